"""Iterated kernel density estimation."""
