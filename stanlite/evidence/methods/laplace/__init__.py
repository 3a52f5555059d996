"""Laplace's approximation, and the importance sampling that checks it. Quadrature starts from both."""
