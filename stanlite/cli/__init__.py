"""The `stanlite` command."""
