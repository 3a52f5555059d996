"""L-BFGS from many starts in step, with a trust region in place of a line search.

A step costs one call for all the starts, where SciPy would make one for each. The maxima are rough: they are for
telling modes apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray

Rows = NDArray[np.intp]

_FIRST_RADIUS = 2.0
_NEGLIGIBLE_GAIN = 1e-3
_RECENT_STEPS = 10


class Iterates(NamedTuple):
    """A row for each start. `scales` are the coordinates' conditional standard deviations, or a guess at them."""

    points: FloatArray
    values: FloatArray
    gradients: FloatArray
    scales: FloatArray

    def rows(self, rows: Rows | NDArray[np.bool_]) -> "Iterates":
        return Iterates(*(part[rows] for part in self))


# From the starts' numbers, their trial points, and their iterates so far. Only a trial that has a greater value needs
# a gradient and scales.
Evaluate = Callable[[Rows, FloatArray, Iterates], Iterates]


@np.errstate(all="ignore")
def maximise_each(
    evaluate: Evaluate,
    starts: FloatArray,
    scales: FloatArray,
    *,
    steps: int,
    history: int,
    is_wanted: Callable[[int, Iterates], NDArray[np.bool_]],
) -> tuple[Iterates, FloatArray]:
    """Where each start ends, and what one that ran out of `steps` gained in its last few (zero for the others).

    `is_wanted` is given the step's number and the iterates that are still going, and says which are to go on.
    """
    count, dim = starts.shape
    now = Iterates(
        starts.copy(), np.full(count, -np.inf), np.zeros((count, dim)), np.tile(scales, (count, 1))
    )
    now = evaluate(np.arange(count), now.points, now)
    going, radii, units = np.flatnonzero(np.isfinite(now.values)), np.full(count, _FIRST_RADIUS), scales
    memory, earlier, recent_gains = _Memory(count, dim, history), now.values.copy(), np.zeros(count)
    for step in range(steps):
        if step == steps - _RECENT_STEPS:
            earlier = now.values.copy()
        going = going[is_wanted(step, now.rows(going))]
        here = now.rows(going)
        moves = memory.direction(going, here)
        lengths = np.abs(moves / units).max(axis=1, initial=0)
        # The remembered curvature may be stale, and promise too little.
        promised = np.maximum(
            _dots(moves, here.gradients), np.square(here.gradients * here.scales).sum(axis=1)
        )
        goes_on = (promised > _NEGLIGIBLE_GAIN) & (radii[going] > 1e-4 * lengths)
        goes_on |= (promised > 1) & (radii[going] > 1e-9)
        going, here, moves, lengths = going[goes_on], here.rows(goes_on), moves[goes_on], lengths[goes_on]
        if not len(going):
            break
        moves *= np.minimum(1, radii[going] / lengths)[:, None]
        trial = evaluate(going, here.points + moves, here)
        better = trial.values > here.values
        radii[going] = np.where(better, 2 * radii[going], np.minimum(radii[going], lengths) / 4)
        trial = trial.rows(better)
        memory.add(going[better], moves[better], here.gradients[better] - trial.gradients, trial.scales)
        for part, new in zip(now, trial, strict=True):
            part[going[better]] = new
    recent_gains[going] = now.values[going] - earlier[going]
    return now, recent_gains


class _Memory:
    """Each start's latest moves and the falls in its gradient, newest first. An unused place has no weight."""

    def __init__(self, count: int, dim: int, history: int) -> None:
        self._moves, self._falls = np.zeros((2, history, count, dim))
        self._weights, self._stretches = np.zeros((history, count)), np.ones(count)

    def add(self, rows: Rows, moves: FloatArray, falls: FloatArray, scales: FloatArray) -> None:
        curvatures = _dots(moves, falls)
        is_concave = curvatures > 1e-10
        for kept, new in ((self._moves, moves), (self._falls, falls), (self._weights, 1 / curvatures)):
            kept[1:, rows], kept[0, rows] = kept[:-1, rows], new
        # Where the density is not concave, start afresh with longer steps.
        self._weights[:, rows[~is_concave]] = 0.0
        self._stretches[rows] = np.where(
            is_concave,
            curvatures / np.square(falls * scales).sum(axis=1),
            4 * np.maximum(self._stretches[rows], 0.25),
        )

    def direction(self, rows: Rows, here: Iterates) -> FloatArray:
        """The two-loop recursion (Nocedal 1980)."""
        used = int(self._weights[:, rows].any(axis=1).sum())
        moves, falls, weights = (part[:used, rows] for part in (self._moves, self._falls, self._weights))
        result, shares = here.gradients.copy(), np.empty_like(weights)
        for k in range(used):
            shares[k] = weights[k] * _dots(moves[k], result)
            result -= shares[k][:, None] * falls[k]
        result *= self._stretches[rows, None] * here.scales**2
        for k in reversed(range(used)):
            result += (shares[k] - weights[k] * _dots(falls[k], result))[:, None] * moves[k]
        return result


def _dots(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij,ij->i", first, second))
