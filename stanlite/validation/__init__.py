"""Comparison with real Stan."""
