"""Nested sampling (Skilling 2006), with slice moves in native code."""
