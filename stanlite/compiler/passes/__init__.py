"""Optimisations: each maps loop IR to loop IR with the same results."""
