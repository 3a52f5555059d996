"""Comparison of a model with real Stan, and of a person's own translation with the program."""
