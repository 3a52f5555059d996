"""The inner half of nested Laplace approximation: the integral over the latent field x, given θ."""
