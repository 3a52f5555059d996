"""Solvers that call a program's own functions. `jobs.py` says how."""
