"""The table of built-ins, each declared once."""
