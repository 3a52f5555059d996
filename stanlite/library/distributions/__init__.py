"""The table's distributions, a family to a module."""
