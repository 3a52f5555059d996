"""The first chains. Their metric is adapted from gradients as well as draws, which needs little warm-up."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanlite.evidence.plan import ADAPT_DELTAS, Plan
from stanlite.inference.nuts.chain import Chain
from stanlite.inference.nuts.metrics import GRADIENT_WINDOWS, dense_from_gradients, diagonal_from_gradients
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results.chains import ChainDraws

PILOT_DRAWS = 500
_WARMUP = 500
_SLOW = 10  # Leapfrog steps a draw, above which a dense metric is worth trying.
_VERY_SLOW = 50  # Likewise, where the draws are too few and it must come from Hessians.
_FEW, _LARGEST_HESSIAN = 30, 600  # Dimensions.
_HESSIANS = 12
_CORRELATED = 100.0  # A condition number.


@dataclass(frozen=True, slots=True)
class Pilot:
    """A chain's first draws, and the metric that it adapted."""

    draws: ChainDraws
    inverse_metric: FloatArray


def run_pilots(density: Density, plan: Plan, starts: Sequence[FloatArray]) -> list[Pilot]:
    tasks = zip(starts, plan.random.spawn(len(starts)), strict=True)
    return plan.workers.map(partial(_pilot, density, plan), tasks)


def _pilot(density: Density, plan: Plan, task: tuple[FloatArray, np.random.Generator]) -> Pilot:
    chain = Chain(density, *task, max_treedepth=plan.max_treedepth, deadline=plan.deadline)
    chain.warm_up(
        plan.iter_warmup or _WARMUP,
        adapt_delta=plan.adapt_delta or ADAPT_DELTAS[0],
        windows=GRADIENT_WINDOWS,
        learn_metric=partial(_metric_of_either_shape, density),
    )
    draws = chain.draw(PILOT_DRAWS, at_least=100)
    # Laid out as they would come from another process, so that sums over them round alike.
    return Pilot(ChainDraws(draws.points.copy(), draws.statistics.copy()), chain.inverse_metric)


def mean_leapfrogs(draws: ChainDraws) -> float:
    return float(draws.statistic("n_leapfrog__").mean())


def _metric_of_either_shape(density: Density, window: ChainDraws, current: FloatArray) -> FloatArray:
    leapfrogs = math.inf if current.ndim == 2 else mean_leapfrogs(window)
    dense = dense_from_gradients(window) if density.dim > 1 and leapfrogs > _SLOW else None
    if dense is None and leapfrogs > _VERY_SLOW and _FEW < density.dim <= _LARGEST_HESSIAN:
        is_fresh = current.ndim == 2 and len(window) < _WARMUP / 4  # Only the last window repeats the work.
        dense = current if is_fresh else _inverse_mean_hessian(density, window)
    return diagonal_from_gradients(window) if dense is None else dense


def _inverse_mean_hessian(density: Density, window: ChainDraws) -> FloatArray | None:
    """What gradients would give from more draws than there are. None unless it shows strong correlations."""
    assert window.gradients is not None
    rows = np.linspace(len(window) // 2, len(window) - 1, _HESSIANS).astype(int)
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        steps = np.nan_to_num(1e-3 / window.gradients.std(axis=0), posinf=1e-3)
        changes = np.zeros((density.dim, density.dim))
        for point, gradient in zip(window.points[rows], window.gradients[rows], strict=True):
            terms, moved = density.terms_and_gradients(point + np.diag(steps), POSTERIOR)
            changes += np.where(np.isfinite(terms[:, :1]), (gradient - moved) / steps[:, None], np.nan)
        scales = np.outer(*[changes.diagonal() ** -0.5] * 2)
        values, vectors = np.linalg.eigh((changes + changes.T) / 2 * scales)
        if values[0] > 0 and values[-1] > _CORRELATED * values[0]:
            return np.asarray(vectors / values @ vectors.T * scales * _HESSIANS)
    return None
