"""Integrates a program's latent Gaussian parameters out, and then its hyperparameters.

θ (`theta`) is the hyperparameters' coordinates, and the latent ones are the *field*.
Only the compiled gradient is used.
"""
