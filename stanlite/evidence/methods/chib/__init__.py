"""Chib's method, from Gibbs output."""
