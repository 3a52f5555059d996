"""A log density to maximise, and its scale in each coordinate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanlite.protocols import Density, FloatArray, Weights

_DIFFERENCE = 1e-5  # Of a coordinate's scale.
_TRIED_STEPS = np.geomspace(1e-12, 1e12, 41)
_ROWS = 64  # Gradients held at once.


class Objective(NamedTuple):
    """The first two functions take points as rows. A value is minus infinity where there is no density.

    `hessian_products` takes one point, and directions as rows.
    """

    values: Callable[[FloatArray], FloatArray]
    values_and_gradients: Callable[[FloatArray], tuple[FloatArray, FloatArray]] | None = None
    hessian_products: Callable[[FloatArray, FloatArray], FloatArray] | None = None

    def at(self, point: FloatArray, scales: FloatArray) -> tuple[float, FloatArray]:
        """The value and the gradient, or minus infinity and zeros unless both are finite.

        An unknown gradient comes from forward differences, in steps that are small beside `scales`.
        """
        if self.values_and_gradients is not None:
            (value,), (gradient,) = self.values_and_gradients(point[None])
        elif np.isfinite(value := self.values(point[None])[0]):
            steps = np.maximum(_DIFFERENCE * scales, 1e-13 * np.abs(point))  # Or rounding would undo them.
            gradient = (self.values(point + np.diag(steps)) - value) / steps
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros_like(point)


def density_objective(density: Density, weights: Weights) -> Objective:
    """The density's terms with these weights. A gradient is NaN where its value is not finite."""

    def values(points: FloatArray) -> FloatArray:
        totals = density.terms(points, weights)[:, 0]
        return np.where(totals < np.inf, totals, -np.inf)

    def values_and_gradients(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        terms, gradients = density.terms_and_gradients(points, weights)
        is_finite = np.isfinite(terms[:, :1])
        return np.where(is_finite[:, 0], terms[:, 0], -np.inf), np.where(is_finite, gradients, np.nan)

    return Objective(values, values_and_gradients)


def local_scales(objective: Objective, point: FloatArray) -> FloatArray:
    """Each coordinate's conditional standard deviation, from the curvature at `point`; 1 where that says nothing."""
    if objective.values_and_gradients is None:
        return axis_scales(objective, point)
    (gradient,) = objective.values_and_gradients(point[None])[1]
    steps = 1e-6 * (1e-3 + np.abs(point))
    curvature = np.empty_like(point)
    for block in np.array_split(np.arange(len(point)), -(-len(point) // _ROWS)):
        rows = np.arange(len(block))
        points = np.tile(point, (len(block), 1))
        points[rows, block] += steps[block]
        slopes = objective.values_and_gradients(points)[1]
        curvature[block] = (gradient[block] - slopes[rows, block]) / steps[block]
    usable = np.isfinite(curvature) & (curvature > 0)
    # Near a bound the density flattens, and its curvature would promise a huge step.
    return np.where(usable, np.minimum(np.abs(curvature) ** -0.5, 1e3 * (1 + np.abs(point))), 1.0)


def axis_scales(objective: Objective, point: FloatArray) -> FloatArray:
    """As `local_scales`, from values alone: by the least step in each coordinate that shows a curvature."""
    scales, pending = np.ones(len(point)), np.arange(len(point))
    value = objective.values(point[None])[0]
    for step in _TRIED_STEPS:
        offsets = step * (pending[:, None] == np.arange(len(point)))
        bends = np.abs(2 * value - objective.values(point + offsets) - objective.values(point - offsets))
        done = bends > 1e-3 + 1e-11 * abs(value)
        scales[pending[done]] = step / np.sqrt(np.where(np.isfinite(bends), bends, 1.0)[done])
        if not len(pending := pending[~done]):
            break
    return scales
