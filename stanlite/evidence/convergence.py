"""How an estimate settled: the same estimator on the first half of its draws, the first quarter, and so on."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from stanlite.errors import InferenceError
from stanlite.numerics.importance import importance_estimate
from stanlite.protocols import FloatArray
from stanlite.results.curves import Convergence

_MOST_POINTS = 7
_LARGE = 2**18  # Above this many draws the steps are longer, to keep the record cheap beside the estimate.


def from_points(unit: str, points: Iterable[tuple[float, float, float]]) -> Convergence | None:
    """Each point is the work, the value and its error."""
    kept = [point for point in points if np.isfinite(point[1])]
    return Convergence(unit, *np.array(kept, float).T) if kept else None


def running(
    unit: str, total: int, least: int, value: float, estimate: Callable[[float], tuple[float, float]]
) -> Convergence | None:
    """`estimate` gives the value and error from a share of the work, if that is at least `least`."""
    points, share = [(float(total), value, np.nan)], 1.0
    while len(points) < _MOST_POINTS:
        share /= 4 if share * total > _LARGE else 2
        if share * total < least:
            break
        with suppress(InferenceError), np.errstate(all="ignore"):
            points.insert(0, (round(share * total), *estimate(share)))
    return from_points(unit, points) if np.isfinite(value) else None


def weights_converging(regions: Sequence[FloatArray], value: float) -> Convergence | None:
    """How an importance estimate settled, from the log weights in each region."""

    def early(share: float) -> tuple[float, float]:
        importance = importance_estimate([first(region, share) for region in regions])
        return importance.value, importance.std_error

    return running("proposals", sum(map(len, regions)), 200 * len(regions), value, early)


def first(values: FloatArray, share: float) -> FloatArray:
    """The first `share` of the last axis, and at least one element."""
    return values[..., : max(1, round(share * values.shape[-1]))]
