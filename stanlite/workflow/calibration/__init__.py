"""Simulation-based calibration of posteriors and of Bayes factors."""
