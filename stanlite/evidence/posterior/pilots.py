"""The first chains. They choose their coordinates in warm-up, as those of `sample` do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stanlite.evidence.plan import ADAPT_DELTAS, Plan
from stanlite.inference.nuts.chain import Chain, Metric
from stanlite.inference.nuts.reparameterising import warm_up
from stanlite.protocols import Density, FloatArray
from stanlite.results.chains import ChainDraws

if TYPE_CHECKING:
    from stanlite.inference.nuts.transport.mapping import Transport

PILOT_DRAWS = 500
_WARMUP = 500
_MOST_OF_TIME = 0.6  # For all of them, so that one slow chain does not take the others' time.


@dataclass(frozen=True, slots=True)
class Pilot:
    """A chain's first draws, and the metric that it adapted in the coordinates of its `transport`."""

    draws: ChainDraws
    inverse_metric: Metric
    transport: "Transport | None"


def run_pilots(density: Density, plan: Plan, starts: Sequence[FloatArray]) -> list[Pilot]:
    tasks = zip(starts, plan.random.spawn(len(starts)), strict=True)
    turns = 1 if plan.workers.has_executor else -(-len(starts) // plan.threads)
    return plan.workers.map(partial(_pilot, density, plan, _MOST_OF_TIME / turns), tasks)


def _pilot(density: Density, plan: Plan, share: float, task: tuple[FloatArray, np.random.Generator]) -> Pilot:
    chain = Chain(density, *task, max_treedepth=plan.max_treedepth, deadline=plan.deadline.part(share))
    warm_up(density, chain, plan.iter_warmup or _WARMUP, plan.adapt_delta or ADAPT_DELTAS[0])
    draws = chain.draw(PILOT_DRAWS, at_least=100)
    # Laid out as they would come from another process, so that sums over them round alike.
    copied = ChainDraws(draws.points.copy(), draws.statistics.copy())
    return Pilot(copied, chain.inverse_metric, chain.transport)


def best_of(pilots: Sequence[Pilot]) -> Pilot:
    """The quickest, of those with a transport if any has one. The others may not have met the funnel yet."""
    return min(pilots, key=lambda pilot: (pilot.transport is None, mean_leapfrogs(pilot.draws)))


def mean_leapfrogs(draws: ChainDraws) -> float:
    return float(draws.statistic("n_leapfrog__").mean())
