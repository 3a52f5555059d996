"""Which coefficients matter: every subset of them is a model."""
