"""Finding that one set of draws covers two modes."""

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.logs import log_density
from stanlite.protocols import Density, FloatArray

_FEWEST = 8
# The gap between two clusters' means over the sum of their deviations. Cutting a uniform gives 1.73.
_LEAST_SEPARATION = 2.3
_LEAST_DEPTH = 1.5


def split_between_modes(density: Density, points: FloatArray) -> NDArray[np.bool_] | None:
    """Which draws lie on one side, if some coordinate has two clusters with a low density between."""
    count = len(points)
    if count < 8 * _FEWEST:
        return None
    ordered = np.sort(points, axis=0)
    centred = ordered - ordered[count // 2]
    sizes = np.arange(1, count + 1)[:, None]

    def running_moments(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        means = np.cumsum(values, axis=0) / sizes
        return means, np.sqrt(np.maximum(np.cumsum(values**2, axis=0) / sizes - means**2, 0))

    with np.errstate(all="ignore"):
        low_mean, low_spread = (part[:-1] for part in running_moments(centred))
        high_mean, high_spread = (part[-2::-1] for part in running_moments(centred[::-1]))
        separation = np.nan_to_num((high_mean - low_mean) / (low_spread + high_spread))
    separation[: _FEWEST - 1] = separation[1 - _FEWEST :] = 0
    cut, index = np.unravel_index(np.argmax(separation), separation.shape)
    side = points[:, index] <= ordered[cut, index]
    if separation[cut, index] < _LEAST_SEPARATION or side.all():
        return None
    path = log_density(density, np.linspace(points[side].mean(axis=0), points[~side].mean(axis=0), 9))
    return side if path.min() < min(path[0], path[-1]) - _LEAST_DEPTH else None
