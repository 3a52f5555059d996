"""Reading data, and checking it against declarations."""
