"""Coordinates in which a latent field is about standard normal, whatever its hyperparameters."""
