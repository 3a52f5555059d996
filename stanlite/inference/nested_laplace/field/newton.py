"""The field's mode at many values of θ at once, by Newton's method with a line search in each block."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.nested_laplace.field.protocols import Conditionals, Expansion, Field, Given
from stanlite.protocols import FloatArray
from stanlite_runtime.stopping import raise_if_stopped

Shape = Callable[[Given, Expansion], Sequence[FloatArray]]

_MOST_HALVINGS, _MOST_ATTEMPTS = 60, 8
_CLOSE = 1e-4  # A Newton decrement below which rounding may hide the gain.
_NEAR = 1.0
_ENOUGH = 0.1  # Of the promised gain. With none, steps in a heavy tail can hop from side to side of the peak.
_SETBACK, _MOST_SETBACKS = 1e-3, 6  # Steps that gain little, and less than this share of their promise.


class Search(NamedTuple):
    """`tolerance` is of each block's Newton decrement. `shape` gives weights to use in place of the true ones."""

    tolerance: float
    steps: int = 60
    shape: Shape | None = None


# The determinant moves with the mode at first order, so the decrement must be tiny.
TIGHT = Search(1e-13)


def conditionals(given: Given, starts: FloatArray, search: Search = TIGHT) -> Conditionals:
    if given.field.is_normal:
        # A second expansion takes out the rounding of a long step.
        first = _standin(given, given.expansion(starts), None)
        at = given.expansion(np.nan_to_num(first.means))
        step = first.factors.solve(at.gradient)
        return first._replace(at=at, step=step, is_found=np.abs((step * at.gradient).sum(axis=1)) < _NEAR)
    at, previous = given.expansion(starts), np.full(len(starts), np.inf)
    setbacks, is_rough = np.zeros(len(starts)), search.tolerance > _CLOSE
    for done in range(search.steps + 1):
        raise_if_stopped()
        found = _standin(given, at, search.shape)
        gains = by_block(given.field, found.step * at.gradient)
        largest = np.abs(gains).max(axis=1)
        # Steps that have stopped shrinking, and that are tiny, have met rounding.
        has_stalled = (previous / 2 < largest) & (largest < _CLOSE) & found.is_exact
        is_found = (largest < search.tolerance) | has_stalled
        if not is_rough:  # On a slope that levels off for ever the gain is tiny too.
            is_found &= np.abs(found.step).max(axis=1) < 1e-3 * (1 + np.abs(at.x).max(axis=1))
        is_going = ~is_found & (setbacks < _MOST_SETBACKS) & np.isfinite(largest + at.heights.sum(axis=1))
        if not is_going.any() or done == search.steps:
            break
        if 4 * is_going.sum() <= len(starts):  # The few that are left go on alone.
            x, rows = at.x.copy(), np.flatnonzero(is_going)
            x[rows] = conditionals(given.take(rows), x[rows], search._replace(steps=search.steps - done)).at.x
            at, previous[rows], setbacks[:] = given.expansion(x), 0.0, np.inf
            continue
        step, gains = (np.where(is_going[:, None], each, 0.0) for each in (found.step, gains))
        moved = _moved(given, at, step, gains, search.tolerance / 10)
        rises = (moved.heights - at.heights).max(axis=1)
        setbacks += (rises < np.minimum(_SETBACK * largest, _NEAR)) & (largest > _CLOSE)
        setbacks[(rises < search.tolerance) if is_rough else (moved.x == at.x).all(axis=1)] = np.inf
        at, previous = moved, np.where(is_going, largest, previous)
    is_found |= is_rough & (setbacks == np.inf)  # As on a kink, where the slope never vanishes.
    return found._replace(is_found=is_found & np.isfinite(at.heights.sum(axis=1)))


def _standin(given: Given, at: Expansion, shape: Shape | None) -> Conditionals:
    subspace, weights = given.field.subspace, at.weights if shape is None else shape(given, at)
    factors = subspace.factor(given.precisions(weights))
    is_exact, is_finite = factors.is_definite, np.isfinite(at.heights.sum(axis=1) + at.gradient.sum(axis=1))
    for attempt in range(0 if given.field.is_normal else _MOST_ATTEMPTS):
        if not (is_lost := is_finite & ~factors.is_definite).any() or not (
            safer := given.convexified(at, attempt)
        ):
            break
        weights = [_where(is_lost, *pair) for pair in zip(safer, weights, strict=True)]
        factors = subspace.factor(given.precisions(weights))
    return Conditionals(at._replace(weights=weights), factors, factors.solve(at.gradient), is_exact, is_exact)


def _where(rows: NDArray[np.bool_], chosen: FloatArray, other: FloatArray) -> FloatArray:
    return np.where(rows.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def by_block(field: Field, values: NDArray[Any]) -> FloatArray:
    """Sums of a value for each variable."""
    blocks = field.blocks
    if (count := int(blocks.max()) + 1) == 1:
        return np.asarray(values.sum(axis=1, keepdims=True))
    places = np.arange(len(values))[:, None] * count + blocks
    return np.bincount(places.ravel(), values.ravel(), len(values) * count).reshape(-1, count).astype(float)


def _moved(given: Given, at: Expansion, step: FloatArray, gains: FloatArray, least: float) -> Expansion:
    """Each block takes the longest of its step, a half, a quarter and so on that raises it enough.

    One that could gain no more than `least` stays.
    """

    def are_worse(trial: Expansion, rows: NDArray[np.intp] | slice) -> NDArray[np.bool_]:
        heights = at.heights[rows]
        rounding, promised = 1e-6 + 1e-13 * np.abs(heights), lengths[rows] * gains[rows]
        needed = np.where(gains[rows] < _CLOSE, -rounding, _ENOUGH * promised)
        return np.asarray(~(trial.heights >= heights + needed) & np.isfinite(heights))

    trial, blocks = given.expansion(at.x + step), given.field.blocks
    lengths = np.ones(gains.shape)
    if not (worse := are_worse(trial, slice(None))).any():
        return trial
    for halvings in range(_MOST_HALVINGS):
        lengths[worse] *= 0.5 if halvings < 2 else 0.1
        lengths[worse & ~(lengths * np.abs(gains) > least)] = 0.0
        if not len(rows := np.flatnonzero((worse := worse & (lengths > 0)).any(axis=1))):
            break
        worse[rows] = are_worse(
            given.take(rows).expansion(at.x[rows] + lengths[rows][:, blocks] * step[rows]), rows
        )
    lengths[worse] = 0.0
    return given.expansion(at.x + lengths[:, blocks] * step)


def log_integrals(given: Given, found: Conditionals) -> FloatArray:
    """Of the stand-ins: Laplace's approximation, where they are at the mode. It is NaN where one has none."""
    gains = (found.step * found.at.gradient).sum(axis=1)
    # Far from the mode the gain would cancel the height, and leave only rounding.
    gains[np.abs(gains) > (_NEAR if given.field.is_normal else 10 * _NEAR * found.step.shape[1])] = np.nan
    constant = given.field.subspace.dimension * math.log(math.tau)
    return np.asarray(given.log_joint(found.at) + (gains + constant - found.factors.log_determinants) / 2)
