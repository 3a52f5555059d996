"""Looks for directions in which a density does not fall off fast enough to have an integral."""

import numpy as np

from stanlite.errors import StanliteError
from stanlite.numerics.logs import forgiving_terms, log_density, parameter_of_each
from stanlite.numerics.starts import Init, find_start
from stanlite.protocols import POSTERIOR, Density, FloatArray

# The first few are within the range of a logarithm, for coordinates that are one.
_DISTANCES = np.array([100.0, 300.0, 1e4, 1e8, 1e10, 1e12])
_NEAR_OVERFLOW = 300.0
_LEAST_FALL = 0.05
_MOST_ELEMENTS = 20  # Of each parameter.


def unbounded_parameters(density: Density, inits: Init = None) -> list[str]:
    """The parameters in which the density does not fall off: by one element, all elements, or all parameters.

    Finding none proves nothing.
    """
    random = np.random.default_rng(0)
    start = find_start(density, inits, random, POSTERIOR, gradient=False)
    owners = parameter_of_each(density)
    names = list(dict.fromkeys(owners.tolist()))
    found = []
    for name in names:
        elements = np.flatnonzero(owners == name)
        some = elements[np.unique(np.linspace(0, len(elements) - 1, _MOST_ELEMENTS).astype(int))]
        directions = [owners == name, *(np.arange(density.dim) == element for element in some)]
        if any(_stays_up(density, start, direction) for direction in directions):
            found.append(name)
    return found or (names if _stays_up(density, start, np.ones(density.dim)) else [])


def _stays_up(density: Density, start: FloatArray, direction: np.ndarray) -> bool:
    """Whether distance times density is no smaller at the last distance that has one than at the one before."""
    for sign in (-1.0, 1.0):
        points = start + sign * _DISTANCES[:, None] * direction
        values = np.array([_log_density_far_out(density, point) for point in points]) + np.log(_DISTANCES)
        finite = values[np.isfinite(values)]
        if len(finite) > 1 and finite[-1] > max(finite[-2] - _LEAST_FALL, finite[0] - 50):
            return True
    return False


def _log_density_far_out(density: Density, point: FloatArray) -> float:
    """A failure here says nothing of the program's mass, nor of its other points."""
    try:
        return float(log_density(density, point[None])[0])
    except StanliteError:
        return -np.inf


def overflowing_parameters(density: Density, peak: FloatArray) -> list[str]:
    """Those in which the density rises like a power of the parameter, to this far `peak` and on until overflow."""
    far = np.flatnonzero(np.abs(peak) > _NEAR_OVERFLOW)
    changes = (np.arange(len(peak)) == far[:, None]) * peak
    values = forgiving_terms(density, np.vstack([peak, peak - changes / 2, peak + 2 * changes]))[0][:, 0]
    halfway, beyond = np.split(values[1:], 2)
    slopes = 2 * (values[0] - halfway) / np.abs(peak[far])
    is_cut = (
        (slopes > 0.3) & (slopes < 4) & ((beyond == -np.inf) | (beyond > values[0] + np.abs(peak[far]) / 2))
    )
    return list(dict.fromkeys(parameter_of_each(density)[far[is_cut]].tolist()))
