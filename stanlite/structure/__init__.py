"""The factor graph, and what is read off it."""
