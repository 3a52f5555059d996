"""The rules that give each term its role. docs/prior-and-likelihood.md numbers them."""
