"""Guesses at the field's mode, from which Newton's method starts."""

from collections.abc import Callable, Sequence

import numpy as np

from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray

_REACH = 3.0  # In standard deviations of θ: how far a trend is followed.


class Starts:
    """During the search for θ's modes, the best so far. After that, a linear trend from the nearest of them."""

    def __init__(self, first: FloatArray) -> None:
        self.first, self._best, self._height = first, first, -np.inf
        self._trends: list[tuple[Normal, FloatArray, FloatArray]] = []

    def remember(self, heights: FloatArray, x: FloatArray) -> None:
        if not self._trends and heights.max() > self._height:
            self._best, self._height = x[heights.argmax()].copy(), heights.max()

    def settle(
        self, modes: Sequence[Normal], modes_at: Callable[[FloatArray], FloatArray], follows: bool
    ) -> None:
        """`modes_at` gives the field's modes. Unless it `follows` θ, each guess is a constant."""
        trends = []
        for mode in modes:
            dim = len(mode.mean)
            axes = np.eye(dim)[: dim * follows]
            centre, *_ = found = modes_at(mode.at(np.vstack([np.zeros(dim), axes, -axes])))
            ahead, behind = found[1:].reshape(2, len(axes), len(centre))
            trends.append(
                (mode, np.where(np.isfinite(centre), centre, self._best), np.nan_to_num(ahead - behind) / 2)
            )
        self._trends = trends

    def at(self, thetas: FloatArray) -> FloatArray:
        found = np.tile(self._best, (len(thetas), 1))
        nearest = np.full(len(thetas), np.inf)
        for mode, centre, trend in self._trends:
            standard = mode.standardise(thetas)
            distances = np.square(standard).sum(axis=1)
            rows, nearest = distances < nearest, np.minimum(distances, nearest)
            found[rows] = centre + np.clip(standard[rows, : len(trend)], -_REACH, _REACH) @ trend
        return found
