"""The first chains. Their metric is adapted from gradients as well as draws, which needs little warm-up."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.plan import ADAPT_DELTAS, Plan
from stanlite.evidence.proposals import score_matched
from stanlite.inference.chain import Chain, Draws, Windows, regularised_spread
from stanlite.inference.threads import map_on_threads
from stanlite.protocols import Density, FloatArray

PILOT_DRAWS = 500
_WARMUP = 500
_WINDOWS = Windows(first=10, metric=15, last=50)
_SLOW = 10  # Leapfrog steps a draw, above which a dense metric is worth trying.


@dataclass(frozen=True, slots=True)
class Pilot:
    """A chain's first draws, and the metric that it adapted."""

    draws: Draws
    inverse_metric: FloatArray


def run_pilots(density: Density, plan: Plan, starts: Sequence[FloatArray]) -> list[Pilot]:
    def work(task: tuple[FloatArray, np.random.Generator]) -> Pilot:
        chain = Chain(density, *task, max_treedepth=plan.max_treedepth)
        chain.warm_up(
            plan.iter_warmup or _WARMUP,
            adapt_delta=plan.adapt_delta or ADAPT_DELTAS[0],
            windows=_WINDOWS,
            learn_metric=_metric_from_gradients,
        )
        return Pilot(chain.draw(100 if plan.out_of_time() else PILOT_DRAWS), chain.inverse_metric)

    return map_on_threads(work, zip(starts, plan.random.spawn(len(starts)), strict=True), plan.threads)


def mean_leapfrogs(draws: Draws) -> float:
    return float(draws.statistic("n_leapfrog__").mean())


def _metric_from_gradients(window: Draws, current: FloatArray) -> FloatArray:
    points, gradients = window.points, window.gradients
    assert gradients is not None
    fallback = regularised_spread(window, current.diagonal() if current.ndim == 2 else current)
    with np.errstate(all="ignore"):
        if 1 < points.shape[1] < len(points) / 3 and (current.ndim == 2 or mean_leapfrogs(window) > _SLOW):
            with contextlib.suppress(np.linalg.LinAlgError):
                covariance = score_matched(points, gradients)[1]
                if np.isfinite(np.linalg.cholesky(covariance)).all():
                    return covariance
        variances = points.std(axis=0) / gradients.std(axis=0)
    # Where the slope hardly changes, as in an exponential tail, the ratio says nothing of the scale.
    return np.where(variances > 0, np.minimum(variances, 100 * fallback), fallback)
