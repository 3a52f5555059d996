"""Chains that start from what the search for modes learnt, and so need little warm-up."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stanlite.evidence.plan import ADAPT_DELTAS, Plan
from stanlite.evidence.posterior.modes import Mode
from stanlite.evidence.posterior.pilots import best_of, mean_leapfrogs
from stanlite.inference.nuts.chain import Chain, Metric
from stanlite.protocols import Density, FloatArray

if TYPE_CHECKING:
    from stanlite.inference.nuts.transport.mapping import Transport

RETUNING = 150
_DENSE_HALVES_SPEED = 200  # Dimensions, roughly.


def adapt_deltas(plan: Plan, modes: Sequence[Mode]) -> tuple[float, ...]:
    """The acceptance rates to try in turn: the user's alone, or ours from the first not seen to diverge."""
    if plan.adapt_delta is not None:
        return (plan.adapt_delta,)
    diverged = any(pilot.draws.statistic("divergent__").any() for mode in modes for pilot in mode.pilots)
    return ADAPT_DELTAS[diverged:]


def tuned_chains(density: Density, plan: Plan, mode: Mode, count: int, adapt_delta: float) -> list[Chain]:
    """`count` chains in a mode, in its best pilot's coordinates, or with the fitted covariance where that pays."""
    start = partial(_start, density, plan, mode.points)
    best = best_of(mode.pilots)
    metric, transport = best.inverse_metric, best.transport
    leapfrogs = np.mean([mean_leapfrogs(pilot.draws) for pilot in mode.pilots])
    gain_needed = 1.5 + density.dim / _DENSE_HALVES_SPEED
    if transport is None and mode.proposal.factor.ndim == 2 and leapfrogs > 5 * gain_needed:
        trial = start(mode.proposal.covariance, None, plan.adapt_delta or ADAPT_DELTAS[0], plan.random)
        if gain_needed * mean_leapfrogs(trial.draw(50, at_least=1)) < leapfrogs:
            metric = trial.inverse_metric
    return plan.workers.map(partial(start, metric, transport, adapt_delta), plan.random.spawn(count))


def _start(
    density: Density,
    plan: Plan,
    points: FloatArray,
    metric: Metric,
    transport: "Transport | None",
    adapt_delta: float,
    random: np.random.Generator,
) -> Chain:
    chain = Chain(
        density,
        points[random.integers(len(points))],
        random,
        inverse_metric=metric,
        transport=transport,
        max_treedepth=plan.max_treedepth,
        deadline=plan.deadline,
    )
    chain.warm_up(RETUNING, adapt_delta=adapt_delta, adapt_metric=False)
    return chain
