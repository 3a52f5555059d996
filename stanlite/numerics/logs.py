"""Small things that estimators ask of a density and its logarithms."""

import math
import re

import numpy as np

from stanlite.protocols import POSTERIOR, Density, FloatArray


def log_density(density: Density, points: FloatArray) -> FloatArray:
    """The posterior's log density at each point. It is minus infinity where the point or its density overflows."""
    values = np.full(len(points), -np.inf)
    usable = np.isfinite(points).all(axis=1)
    if usable.any():
        values[usable] = density.terms(points if usable.all() else points[usable], POSTERIOR)[:, 0]
    return np.where(values < np.inf, values, -np.inf)


def log_mean_exp(values: FloatArray) -> float:
    top = float(values.max())
    return top + math.log(np.exp(values - top).mean()) if math.isfinite(top) else top


def parameter_of_each(density: Density) -> np.ndarray:
    """For each coordinate, its parameter's name."""
    return np.array([re.split(r"[\[.]", name)[0] for name in density.coordinate_names])


def rounding_of(value: float) -> float:
    """The least error that a log integral can claim."""
    return 1e-11 * (1 + abs(value))
