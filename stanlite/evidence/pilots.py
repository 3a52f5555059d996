"""The first chains. Their metric is adapted from gradients as well as draws, which needs little warm-up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.plan import ADAPT_DELTAS, Plan
from stanlite.inference.chain import Chain, Draws
from stanlite.inference.metrics import GRADIENT_WINDOWS, dense_from_gradients, diagonal_from_gradients
from stanlite.inference.threads import map_on_threads
from stanlite.protocols import Density, FloatArray

PILOT_DRAWS = 500
_WARMUP = 500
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
            windows=GRADIENT_WINDOWS,
            learn_metric=_metric_of_either_shape,
        )
        return Pilot(chain.draw(100 if plan.out_of_time() else PILOT_DRAWS), chain.inverse_metric)

    return map_on_threads(work, zip(starts, plan.random.spawn(len(starts)), strict=True), plan.threads)


def mean_leapfrogs(draws: Draws) -> float:
    return float(draws.statistic("n_leapfrog__").mean())


def _metric_of_either_shape(window: Draws, current: FloatArray) -> FloatArray:
    tries_dense = len(current) > 1 and (current.ndim == 2 or mean_leapfrogs(window) > _SLOW)
    dense = dense_from_gradients(window) if tries_dense else None
    return diagonal_from_gradients(window) if dense is None else dense
