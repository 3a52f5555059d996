"""Draws, estimates, diagnostics, tables and the stored format."""
