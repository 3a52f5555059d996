"""The Stan grammar, installed as the package data of `stanlite.grammar`."""
