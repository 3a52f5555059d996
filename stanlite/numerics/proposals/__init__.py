"""Distributions fitted to posterior draws, which can be sampled and have a known density."""
