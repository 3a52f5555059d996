"""Small things that estimators ask of a density and its logarithms."""

import math
import re

import numpy as np

from stanlite.errors import StanliteError
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights


def log_density(density: Density, points: FloatArray) -> FloatArray:
    """The posterior's log density at each point. It is minus infinity where the point or its density overflows."""
    values = np.full(len(points), -np.inf)
    usable = np.isfinite(points).all(axis=1)
    if usable.any():
        values[usable] = density.terms(points if usable.all() else points[usable], POSTERIOR)[:, 0]
    return np.where(values < np.inf, values, -np.inf)


def forgiving_terms(
    density: Density, points: FloatArray, weights: Weights = POSTERIOR, gradient: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Terms, and gradients if asked for. The total is minus infinity wherever the program fails or overflows.

    This is for searches: far from the posterior, a fatal error says nothing about it.
    """
    terms, gradients = np.zeros((len(points), 4)), np.zeros((len(points), points.shape[1] * gradient))
    terms[:, 0], pending = -np.inf, [np.flatnonzero(np.isfinite(points).all(axis=1))]
    while pending:
        if not len(rows := pending.pop()):
            continue
        try:
            if gradient:
                terms[rows], gradients[rows] = density.terms_and_gradients(points[rows], weights)
            else:
                terms[rows] = density.terms(points[rows], weights)
        except StanliteError:
            pending += np.array_split(rows, 8) if len(rows) > 1 else []
    failed = ~(np.isfinite(terms[:, 0]) & np.isfinite(gradients).all(axis=1))
    terms[failed, 0], gradients[failed] = -np.inf, 0.0
    return terms, gradients


def log_mean_exp(values: FloatArray) -> float:
    top = float(values.max())
    return top + math.log(np.exp(values - top).mean()) if math.isfinite(top) else top


def parameter_of_each(density: Density) -> np.ndarray:
    """For each coordinate, its parameter's name."""
    return np.array([re.split(r"[\[.]", name)[0] for name in density.coordinate_names])


def rounding_of(value: float) -> float:
    """The least error that a log integral can claim."""
    return 1e-11 * (1 + abs(value))
