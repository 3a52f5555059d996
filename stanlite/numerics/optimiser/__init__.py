"""Maximisation by L-BFGS: from one start by SciPy, or from many at once where a batch of points is cheap."""
