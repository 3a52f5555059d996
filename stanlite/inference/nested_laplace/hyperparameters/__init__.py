"""The outer half of nested Laplace approximation: the modes of the hyperparameters θ, and the integral over θ."""

from stanlite.inference.nested_laplace.hyperparameters.modes import find_modes
from stanlite.inference.nested_laplace.hyperparameters.sampling import Integral, integrate

__all__ = ["Integral", "find_modes", "integrate"]
