"""The two back ends that turn the subset of Python into machine code, and their cache."""
