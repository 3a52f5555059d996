"""Gives a program to the nested Laplace engine. θ (`theta`) is the coordinates that are not in the latent field."""
