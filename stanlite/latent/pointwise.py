"""A log density of θ that takes one point at a time, as the `Marginal` that the integral over θ needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.inference.nested_laplace.protocols import Estimates
from stanlite.inference.nested_laplace.undefined import Undefined
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray

_STEPS = (1e-2, 1e-3, 1e-4, 1e-6)  # The first is wide, so that rounding does not matter.


@dataclass(frozen=True, slots=True)
class Pointwise:
    """Its estimates are the values themselves, and its gradients are central differences."""

    log_density: Callable[[FloatArray], float]
    dim: int
    cost: float

    def laplace(self, thetas: FloatArray) -> FloatArray:
        return self.estimates(thetas).values

    def laplace_and_gradients(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, gradients = np.zeros(len(thetas)), np.zeros(thetas.shape)
        for row, theta in enumerate(thetas):
            values[row] = value = self._value(theta)
            if value > -math.inf:
                gradients[row] = [self._slope(theta, value, axis) for axis in np.eye(self.dim)]
        return values, gradients

    def tune(
        self, modes: Sequence[Normal], random: np.random.Generator, deadline: Deadline | None = None
    ) -> None:
        pass

    def estimates(self, thetas: FloatArray, random: np.random.Generator | None = None) -> Estimates:
        values = np.array([self._value(theta) for theta in thetas])
        return Estimates(np.where(failed := np.isnan(values), -np.inf, values), np.zeros(len(values)), failed)

    def _value(self, theta: FloatArray) -> float:
        try:
            return self.log_density(theta)
        except Undefined:
            return math.nan

    def _slope(self, theta: FloatArray, value: float, axis: FloatArray) -> float:
        for step in _STEPS:
            ahead, behind = (self._value(theta + sign * step * axis) - value for sign in (1, -1))
            if abs(ahead + behind) < 1 + 0.1 * abs(ahead - behind):
                break
        return (ahead - behind) / (2 * step)
