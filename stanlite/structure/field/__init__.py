"""A program's latent field: which parameters form it, and the target as functions of its linear predictors."""
