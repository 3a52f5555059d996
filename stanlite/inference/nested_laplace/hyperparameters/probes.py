"""Laplace's approximation at points that a search chooses, which may lie where the program fails."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import EvaluationError
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.optimiser.batched import Iterates, Rows, maximise_each
from stanlite.protocols import FloatArray

GRADIENT_COST = 3  # In values.
_HISTORY = 20
_ABSURD, _ABSURD_PEAK = 20.0, 1e6
_NEARBY = 1e-7 * np.arange(8)


def values_at(marginal: Marginal, thetas: FloatArray) -> FloatArray:
    """The log density, which is -inf wherever it cannot be had."""
    return _guarded(lambda some: marginal.laplace(some)[:, None], thetas, 1)[:, 0]


def gradients_at(marginal: Marginal, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The log density and its gradient, which are -inf and zeros unless both can be had."""
    both = _guarded(
        lambda some: np.column_stack(marginal.laplace_and_gradients(some)), thetas, 1 + marginal.dim
    )
    return both[:, 0], both[:, 1:]


@np.errstate(all="ignore")
def rounding_at(marginal: Marginal, thetas: FloatArray) -> FloatArray:
    """The noise in the log density about each row. It is NaN where too few points nearby have a density."""
    nearby = (thetas[:, None] + _NEARBY[:, None]).reshape(-1, marginal.dim)
    bends = np.diff(values_at(marginal, nearby).reshape(-1, len(_NEARBY)), 2)
    is_known = np.isfinite(bends)
    return np.asarray(np.sqrt(np.square(bends).sum(axis=1, where=is_known) / is_known.sum(axis=1) / 6))


def is_mirage(marginal: Marginal, thetas: FloatArray, excesses: FloatArray) -> NDArray[np.bool_]:
    """Whether rounding explains by how much each row's log density is higher than expected.

    Far down a funnel, as of a gamma with a shape of 1e20, the terms cancel and leave any number at all.
    """
    found = (excesses > 0) & (marginal.dim > 0)
    if found.any():
        thetas, excesses = thetas[found], excesses[found]
        noise = rounding_at(marginal, thetas)
        # Noise can defeat Newton's method too. A value with no neighbours may also be a true peak on an edge.
        is_absurd = excesses > np.where(values_at(marginal, thetas) > -np.inf, _ABSURD_PEAK, _ABSURD)
        found[found] = np.where(np.isnan(noise), is_absurd, noise > np.maximum(excesses / 100, 1))
    return found


def _guarded(evaluate: Callable[[FloatArray], FloatArray], thetas: FloatArray, width: int) -> FloatArray:
    found, usable = np.full((len(thetas), width), np.nan), np.isfinite(thetas).all(axis=1)
    try:
        if usable.any():
            found[usable] = evaluate(thetas[usable])
    except EvaluationError:
        if len(thetas) > 1:
            return np.vstack([_guarded(evaluate, half, width) for half in np.array_split(thetas, 2)])
    found[~np.isfinite(found).all(axis=1)] = np.append(-np.inf, np.zeros(width - 1))
    return found


def ascend(
    marginal: Marginal,
    units: Normal,
    starts: FloatArray,
    steps: int,
    is_wanted: Callable[[int, Iterates], NDArray[np.bool_]],
    held: FloatArray | None = None,
) -> Iterates:
    """L-BFGS from each start, in the standard units of `units`. None moves along its row of `held`, a unit vector."""

    def evaluate(rows: Rows, points: FloatArray, before: Iterates) -> Iterates:
        values, gradients = gradients_at(marginal, units.at(points))
        gradients = gradients @ units.factor
        if held is not None:
            gradients -= held[rows] * (held[rows] * gradients).sum(axis=1, keepdims=True)
        return Iterates(points, values, gradients, before.scales)

    scales = np.ones(marginal.dim)
    return maximise_each(evaluate, starts, scales, steps=steps, history=_HISTORY, is_wanted=is_wanted)[0]
