"""Derivatives of the IR."""
