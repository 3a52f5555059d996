"""A hypothesis as a program of its own, whose evidence is set against that of the model as written."""
