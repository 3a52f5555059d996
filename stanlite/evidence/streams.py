"""The chains behind bridge and importance sampling, each with its share of the proposals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from stanlite.evidence.cells import Cells
from stanlite.evidence.plan import Plan
from stanlite.inference.nuts.chain import Chain
from stanlite.protocols import FloatArray

_KEPT_DRAWS = 5000  # For each chain, for R-hat and refitting.
_FIRST_DRAWS = 1000
_FEWEST_DRAWS = 100  # Once time is up.


class _Start(NamedTuple):
    """The little of a stream that a task needs."""

    chain: Chain
    random: np.random.Generator
    transitions: int
    stride: int


class _Stretch(NamedTuple):
    chain: Chain
    random: np.random.Generator
    kept: FloatArray
    transitions: int
    divergent: int
    leapfrogs: float
    at_draws: list[FloatArray]
    at_proposals: list[FloatArray]


@dataclass(slots=True)
class Stream:
    """The ratios are lists of batches, each a list by cell."""

    chain: Chain
    random: np.random.Generator
    kept: FloatArray
    stride: int = 1
    transitions: int = 0
    divergent: int = 0
    leapfrogs: float = 0.0
    at_draws: list[list[FloatArray]] = field(default_factory=list)
    at_proposals: list[list[FloatArray]] = field(default_factory=list)

    def add(self, stretch: _Stretch) -> None:
        self.chain, self.random, self.leapfrogs = stretch.chain, stretch.random, stretch.leapfrogs
        self.kept = np.concatenate([self.kept, stretch.kept])
        while len(self.kept) > _KEPT_DRAWS:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        self.transitions += stretch.transitions
        self.divergent += stretch.divergent
        self.at_draws.append(stretch.at_draws)
        self.at_proposals.append(stretch.at_proposals)


def advance(streams: Sequence[Stream], cells: Cells, plan: Plan, count: int) -> None:
    """Add `count` draws to each stream, and proposals that cost about as much."""
    starts = [_Start(s.chain, s.random, s.transitions, s.stride) for s in streams]
    plan.workers.map(partial(_stretch, cells, count), starts, lambda index, made: streams[index].add(made))


def propose(streams: Sequence[Stream], cells: Cells, plan: Plan, count: int) -> None:
    made = plan.workers.map(partial(_proposals, cells, count), [stream.random for stream in streams])
    for stream, (random, ratios) in zip(streams, made, strict=True):
        stream.random = random
        stream.at_proposals.append(ratios)


def _stretch(cells: Cells, count: int, start: _Start) -> _Stretch:
    draws = start.chain.draw(count, at_least=_FEWEST_DRAWS)
    leapfrogs = float(draws.statistic("n_leapfrog__").mean())
    # A plain proposal costs about one leapfrog step, so this spends about as much on each kind of draw.
    most = 64 if start.transitions + len(draws) > _FIRST_DRAWS else 6  # The first round may be enough.
    some = slice(None, None, min(4, math.ceil(cells.cost / 20)))
    proposals = math.ceil(len(draws) * max(0.25, np.clip(leapfrogs, 4, most) / cells.cost))
    return _Stretch(
        start.chain,
        start.random,
        draws.points[-start.transitions % start.stride :: start.stride],
        len(draws),
        int(draws.statistic("divergent__").sum()),
        leapfrogs,
        cells.at_draws(draws.points[some], draws.statistic("lp__")[some]),
        cells.at_proposals(start.random, proposals),
    )


def _proposals(
    cells: Cells, count: int, random: np.random.Generator
) -> tuple[np.random.Generator, list[FloatArray]]:
    return random, cells.at_proposals(random, count)
