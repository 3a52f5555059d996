"""The integral of a density along one coordinate."""

import math

import numpy as np

from stanlite.numerics.logs import log_density, log_mean_exp
from stanlite.protocols import Density, FloatArray

_FIRST_SPACING = 1 / 8
_NEGLIGIBLE = 30.0
_FURTHEST = 100  # On the stretched axis.
_MOST_NODES = 100_000


def log_line_integral(density: Density, point: FloatArray, index: int, scale: float) -> tuple[float, float]:
    """The log integral through `point`, and its error: the trapezoid rule on a sinh-stretched axis."""

    def log_integrand(nodes: FloatArray) -> FloatArray:
        parts = []
        for block in np.array_split(nodes, -(-len(nodes) // 1024)):
            points = np.tile(point, (len(block), 1))
            points[:, index] += scale * np.sinh(block)
            parts.append(log_density(density, points) + np.log(scale * np.cosh(block)))
        return np.concatenate(parts)

    # Go no further than the mass does: far away a program may overflow or fail.
    unit = np.arange(0, 1, _FIRST_SPACING)
    low, high = -3, 3
    values = log_integrand(np.arange(low, high, _FIRST_SPACING))
    while low > -_FURTHEST and values[:4].max() > values.max() - _NEGLIGIBLE:
        low -= 1
        values = np.concatenate([log_integrand(low + unit), values])
    while high < _FURTHEST and values[-4:].max() > values.max() - _NEGLIGIBLE:
        values = np.concatenate([values, log_integrand(high + unit)])
        high += 1
    mean, spacing, changes = log_mean_exp(values), _FIRST_SPACING, [math.inf, math.inf]
    while max(changes[-2:]) > 1e-7 and (high - low) / spacing < _MOST_NODES:
        between = log_mean_exp(log_integrand(np.arange(low + spacing / 2, high, spacing)))
        previous, mean, spacing = mean, float(np.logaddexp(mean, between)) - math.log(2), spacing / 2
        changes.append(abs(mean - previous))
    error = max(*changes[-2:], 1e-12) if max(-low, high) < _FURTHEST else math.inf
    return mean + math.log(high - low), error
