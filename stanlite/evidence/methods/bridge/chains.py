"""The chains behind bridge and importance sampling, each with its share of the proposals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from stanlite.evidence.methods.bridge.partition import Partition
from stanlite.evidence.plan import Plan
from stanlite.inference.nuts.chain import Chain
from stanlite.protocols import FloatArray

_KEPT_DRAWS = 5000  # For each chain, for R-hat and refitting.
_FIRST_DRAWS = 1000
_FEWEST_DRAWS = 100  # Once time is up.


class _Start(NamedTuple):
    """The little of a `RatioChain` that a task needs."""

    chain: Chain
    random: np.random.Generator
    transitions: int
    stride: int


class _Batch(NamedTuple):
    chain: Chain
    random: np.random.Generator
    kept: FloatArray
    transitions: int
    divergent: int
    leapfrogs: float
    at_draws: list[FloatArray]
    at_proposals: list[FloatArray]


@dataclass(slots=True)
class RatioChain:
    """The ratios are lists of batches, each a list by region."""

    chain: Chain
    random: np.random.Generator
    kept: FloatArray
    stride: int = 1
    transitions: int = 0
    divergent: int = 0
    leapfrogs: float = 0.0
    at_draws: list[list[FloatArray]] = field(default_factory=list)
    at_proposals: list[list[FloatArray]] = field(default_factory=list)

    def add(self, batch: _Batch) -> None:
        self.chain, self.random, self.leapfrogs = batch.chain, batch.random, batch.leapfrogs
        self.kept = np.concatenate([self.kept, batch.kept])
        while len(self.kept) > _KEPT_DRAWS:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        self.transitions += batch.transitions
        self.divergent += batch.divergent
        self.at_draws.append(batch.at_draws)
        self.at_proposals.append(batch.at_proposals)


def advance(runs: Sequence[RatioChain], partition: Partition, plan: Plan, count: int) -> None:
    """Add `count` draws to each chain, and proposals that cost about as much."""
    starts = [_Start(s.chain, s.random, s.transitions, s.stride) for s in runs]
    plan.workers.map(partial(_batch, partition, count), starts, lambda index, made: runs[index].add(made))


def propose(runs: Sequence[RatioChain], partition: Partition, plan: Plan, count: int) -> None:
    made = plan.workers.map(partial(_proposals, partition, count), [run.random for run in runs])
    for run, (random, ratios) in zip(runs, made, strict=True):
        run.random = random
        run.at_proposals.append(ratios)


def _batch(partition: Partition, count: int, start: _Start) -> _Batch:
    draws = start.chain.draw(count, at_least=_FEWEST_DRAWS)
    points = partition.symmetry.folded(draws.points)
    leapfrogs = float(draws.statistic("n_leapfrog__").mean())
    # A plain proposal costs about one leapfrog step, so this spends about as much on each kind of draw.
    most = 64 if start.transitions + len(draws) > _FIRST_DRAWS else 6  # The first round may be enough.
    some = slice(None, None, min(4, math.ceil(partition.cost / 20)))
    proposals = math.ceil(len(draws) * max(0.25, np.clip(leapfrogs, 4, most) / partition.cost))
    return _Batch(
        start.chain,
        start.random,
        points[-start.transitions % start.stride :: start.stride],
        len(draws),
        int(draws.statistic("divergent__").sum()),
        leapfrogs,
        partition.at_draws(points[some], draws.statistic("lp__")[some]),
        partition.at_proposals(start.random, proposals),
    )


def _proposals(
    partition: Partition, count: int, random: np.random.Generator
) -> tuple[np.random.Generator, list[FloatArray]]:
    return random, partition.at_proposals(random, count)
