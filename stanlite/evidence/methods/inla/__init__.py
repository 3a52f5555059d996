"""Integrates a program's latent Gaussian parameters out, and then its hyperparameters.

The hyperparameters' coordinates are called *heads*, and the latent ones the *field*.
Only the compiled gradient is used.
"""
