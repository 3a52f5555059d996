"""Checks on the arrays that another sampler made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stanlite.data.labels import axes_of, named_axis, require_paired, require_same_order
from stanlite.errors import UsageError
from stanlite.numerics.arrays import as_reals
from stanlite.protocols import FloatArray

Indices = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class Sample:
    """Draws (n, d) with their scores, an integrand's values, and weights in any scale."""

    points: FloatArray
    scores: FloatArray
    values: FloatArray
    weights: FloatArray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Sample":
        return Sample(self.points[rows], self.scores[rows], self.values[rows], self.weights[rows])

    def mean(self, values: FloatArray) -> Any:
        """The weighted mean along the first axis."""
        total = self.weights.sum()
        if not total > 0:
            raise UsageError(
                "a part of the draws has no weight", hint="use fewer folds, or more even weights"
            )
        return self.weights @ values / total


def held_out(count: int, folds: int) -> list[NDArray[np.bool_]]:
    """Each fold is a run of draws, so that a chain's neighbours and repeats do not predict one another."""
    if count < 2 * folds:
        raise UsageError(f"{count} draws are too few for {folds} folds", hint="give more, or use fewer folds")
    return [np.arange(count) * folds // count == fold for fold in range(folds)]


def reals(name: str, given: ArrayLike, shape: tuple[int | str, ...], *, logs: bool = False) -> FloatArray:
    """A letter in `shape` is any positive size, and the axis `d` may be left out. `logs` may be -inf."""
    try:
        array = as_reals(given)
    except (TypeError, ValueError):
        raise UsageError(f"`{name}` must be an array of real numbers") from None
    found = array.shape
    if len(shape) > 1 and shape[1] in ("d", 1) and array.ndim == len(shape) - 1:
        array = np.expand_dims(array, 1)
    if array.ndim != len(shape) or not all(
        size > 0 if isinstance(wanted, str) else size == wanted
        for size, wanted in zip(array.shape, shape, strict=True)
    ):
        raise UsageError(f"`{name}` must have shape ({', '.join(map(str, shape))}), not {found}")
    for place in np.argwhere(~(np.isfinite(array) | (logs & (array == -np.inf))))[:1]:
        raise UsageError(f"`{name}` must be finite, but is {array[tuple(place)]} at {place.tolist()}")
    return array


def draws_and_scores(samples: ArrayLike, scores: ArrayLike) -> tuple[FloatArray, FloatArray]:
    require_paired(samples=(samples, "nd"), scores=(scores, "nd"))
    points = reals("samples", samples, ("N", "d"))
    return points, reals("scores", scores, points.shape)


def indices(name: str, given: ArrayLike, count: int | None, *, distinct: bool = True) -> Indices:
    """Positions among `count` things, or among any number."""
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iu":
        raise UsageError(f"`{name}` must be a list of whole numbers, with at least one")
    if array.min() < 0 or (count is not None and array.max() >= count):
        limit = "" if count is None else f" to {count - 1}"
        outside = array.min() if array.min() < 0 else array.max()
        raise UsageError(f"`{name}` counts from 0{limit}, but has {outside}")
    if distinct and len(np.unique(array)) < len(array):
        raise UsageError(f"`{name}` has a number twice")
    return array.astype(np.intp)


def ladder(name: str, given: ArrayLike, *, complete: bool = True) -> FloatArray:
    """Rising temperatures from 0; a `complete` ladder ends at 1."""
    rungs = reals(name, given, ("T",))
    if rungs[0] != 0 or (np.diff(rungs) <= 0).any() or rungs[-1] > 1 or (complete and rungs[-1] != 1):
        raise UsageError(f"`{name}` must rise strictly from 0 to {'1' if complete else 'at most 1'}")
    return rungs


def require_in_order_of(temperatures: ArrayLike, loglike: ArrayLike) -> None:
    """The columns of `loglike` may be labelled as the temperatures are, or with the temperatures themselves."""
    columns = [axis for axis in axes_of("loglike", loglike) if axis.dimension == 1]
    for rungs in (
        *axes_of("temperatures", temperatures),
        named_axis("temperatures", np.asarray(temperatures), "element"),
    ):
        require_same_order([rungs, *(axis for axis in columns if axis.index and not axis.index.is_made_up)])


def weights_from(log_weights: FloatArray) -> FloatArray:
    """They sum to one."""
    if log_weights.max() == -np.inf:
        raise UsageError("every draw has weight zero")
    weights: FloatArray = np.exp(log_weights - log_weights.max())
    return weights / float(weights.sum())
