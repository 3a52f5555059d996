"""A program run once on its data, as a record of which scalar was made from which."""
