"""The log likelihood of each observation, from a program's own terms."""
