"""Posterior draws for the estimators: pilot chains, the search for modes, and draws that the user gives."""
