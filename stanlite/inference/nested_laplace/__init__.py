"""The numerics of `stanlite.latent`: modes of the hyperparameters, and rules that integrate over them."""
