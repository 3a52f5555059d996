"""Hypotheses, sensitivity, inclusion, simulation and calibration, against exact answers and peers."""
