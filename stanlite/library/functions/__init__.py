"""The table's functions, a family to a module."""
