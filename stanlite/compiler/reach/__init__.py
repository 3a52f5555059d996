"""Finds the statements that a data set can reach, so that only those are compiled."""
