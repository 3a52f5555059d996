"""The search for modes: of a whole posterior, or of the hyperparameters of a latent field."""
