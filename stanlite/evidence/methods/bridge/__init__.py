"""Warp-III bridge sampling. Importance sampling shares its proposals."""
