"""Saved results: a versioned format that every later release opens."""
