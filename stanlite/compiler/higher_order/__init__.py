"""Lowers the built-ins that take a function. They come after `autodiff`, since solvers need derivatives."""
