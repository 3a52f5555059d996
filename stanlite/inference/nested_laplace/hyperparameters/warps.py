"""A monotone change of each hyperparameter that gives it a standard normal profile, as in a Gaussian copula."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.profiles import Profile
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray

_SPACING, _REACH, _SMOOTHING = 0.05, 4.5, 0.2
_SCORES = np.linspace(-_REACH, _REACH, round(2 * _REACH / _SPACING) + 1)
_PIECES = 40  # Between two points of a profile.


class Warp:
    """θ as a function of normal scores. It is linear between the entries of a table, and beyond its ends."""

    def __init__(self, table: FloatArray) -> None:
        self._table, self._rows = table, np.arange(len(table))
        self._slopes = np.diff(table) / _SPACING
        self._log_slopes = np.log(self._slopes)
        self._log_slope_rates = np.gradient(self._log_slopes, _SPACING, axis=1)
        self._log_slope_rates[:, [0, -1]] = 0.0

    def thetas(self, scores: FloatArray) -> FloatArray:
        cells = _cells(scores)
        return np.asarray(
            self._table[self._rows, cells] + (scores - _SCORES[cells]) * self._slopes[self._rows, cells]
        )

    def scores(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The inverse, and the log Jacobian of θ in the scores."""
        cells = np.array(
            [np.searchsorted(row[1:-1], column) for row, column in zip(self._table, thetas.T, strict=True)]
        ).T
        offsets = (thetas - self._table[self._rows, cells]) / self._slopes[self._rows, cells]
        return _SCORES[cells] + offsets, self._log_slopes[self._rows, cells].sum(axis=1)

    def gradients(self, scores: FloatArray, of_thetas: FloatArray) -> FloatArray:
        """The gradient of the scores' log density from that of θ's, with the table's corners smoothed."""
        cells = np.minimum(_cells(scores - _SPACING / 2), len(_SCORES) - 3)
        ahead = np.clip((scores - _SCORES[cells]) / _SPACING - 0.5, 0, 1)
        log_slopes, rates = (
            (1 - ahead) * each[self._rows, cells] + ahead * each[self._rows, cells + 1]
            for each in (self._log_slopes, self._log_slope_rates)
        )
        return np.asarray(of_thetas * np.exp(log_slopes) + rates)


def _cells(scores: FloatArray) -> np.ndarray:
    return np.asarray(np.clip((scores + _REACH) / _SPACING, 0, len(_SCORES) - 2).astype(int))


def linear_warp(normal: Normal) -> Warp:
    return Warp(normal.mean[:, None] + np.outer(np.linalg.norm(normal.factor, axis=1), _SCORES))


def profile_warp(profiles: Sequence[Profile]) -> Warp:
    table = np.array([_quantiles(each.thetas[:, j], each.roots) for j, each in enumerate(profiles)])
    # Derivatives in the scores would magnify any roughness.
    kernel = np.exp(-np.square((_SCORES[1:, None] - _SCORES[1:]) / _SMOOTHING) / 2)
    sums = np.cumsum(np.exp(np.log(np.diff(table)) @ (kernel / kernel.sum(axis=0))), axis=1)
    smooth, middle = np.column_stack([np.zeros(len(table)), sums]), [len(_SCORES) // 2]
    return Warp(smooth - smooth[:, middle] + table[:, middle])


def _quantiles(places: FloatArray, roots: FloatArray) -> FloatArray:
    """Of the density exp(-root² / 2), with a monotone cubic through the roots, which are nearly linear."""
    secants = np.diff(roots) / np.diff(places)
    # One more point at each end lets the density die out.
    rates = np.maximum(secants[[0, -1]], np.maximum(np.abs(roots[[0, -1]]), 1) / np.ptp(places) / 4)
    places = np.concatenate([[places[0] - 5 / rates[0]], places, [places[-1] + 5 / rates[1]]])
    roots = np.concatenate([[roots[0] - 5], roots, [roots[-1] + 5]])
    widths, rises = np.diff(places)[:, None], np.diff(roots)[:, None]
    slopes, t = np.gradient(roots, places)[:, None], (np.arange(_PIECES) + 0.5) / _PIECES
    first, last = (np.clip(each * widths / (rises + 1e-300), 0, 3) for each in (slopes[:-1], slopes[1:]))
    curve = roots[:-1, None] + rises * (t + t * (1 - t) * ((first - 1) * (1 - t) - (last - 1) * t))
    masses = (np.exp(-np.square(np.clip(curve, -10, 10)) / 2) * widths).ravel()
    edges = (places[:-1, None] + widths * (t + 0.5 / _PIECES)).ravel()[:-1]
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    scores = special.ndtri(np.minimum(below, above) / masses.sum()) * np.where(below < above, 1, -1)
    return np.asarray(np.interp(_SCORES, scores, edges))
