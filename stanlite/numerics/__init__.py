"""Optimisation, proposals and importance weights, on any `Density`."""
