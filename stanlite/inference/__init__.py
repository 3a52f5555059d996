"""Sampling, optimisation and diagnostics on any `Density`."""
