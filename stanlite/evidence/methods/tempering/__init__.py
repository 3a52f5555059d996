"""Tempered evidence and control variates. `stanlite.tempering` has the public names."""
