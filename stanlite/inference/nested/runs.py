"""Independent runs of nested sampling, and their merger into one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stanlite.inference.nested.walkers import Walkers
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.proposals.reference import Reference
from stanlite.protocols import Density, FloatArray
from stanlite_runtime import slices

_REPLACED = 0.3  # The share of the live points that die together.
_LEFT = 1e-3  # A run ends when the live points can hold no more than this share of the mass.
_LIVE_IN_A_RUN, _MOST_RUNS = 250, 16


class Run(NamedTuple):
    """Each point with its level, and the level above which it was drawn: NaN for the first ones.

    `ranks` are those of new points among the live ones, from 0 to 1, and are uniform if the moves mix.
    """

    points: FloatArray
    levels: FloatArray
    births: FloatArray
    ranks: FloatArray
    evaluations: int
    is_complete: bool


@dataclass(frozen=True)
class NestedSamples:
    """The points of all runs by rising level. `log_mean` estimates the log of the mean of exp(level) under the base."""

    runs: Sequence[Run]
    live_points: int

    @cached_property
    def _merged(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        return _weighed(self.runs)

    @property
    def points(self) -> FloatArray:
        return self._merged[0]

    @cached_property
    def log_mean(self) -> float:
        return float(np.logaddexp.reduce(self._merged[2]))

    @cached_property
    def weights(self) -> FloatArray:
        return np.asarray(np.exp(self._merged[2] - self.log_mean))

    @cached_property
    def information(self) -> float:
        """The Kullback-Leibler divergence of the posterior from the base."""
        counts = self.weights > 0
        return max(float(self.weights[counts] @ self._merged[1][counts]) - self.log_mean, 0.0)

    @property
    def std_error(self) -> float:
        """Skilling's, or that of the runs' spread if it is greater."""
        each = [np.logaddexp.reduce(_weighed([run])[2]) for run in self.runs]
        spread = float(np.var(each, ddof=1)) / len(each) if np.isfinite(each).all() else math.inf
        return math.sqrt(max((1 + self.information) / ((1 - _REPLACED / 2) * self.live_points), spread))

    @property
    def is_complete(self) -> bool:
        return all(run.is_complete for run in self.runs)

    @property
    def evaluations(self) -> int:
        return sum(run.evaluations for run in self.runs)

    @property
    def insertion_p_value(self) -> float:
        """Kolmogorov's test of the ranks (Fowlie, Handley and Su 2020). Those of one batch share their yardstick."""
        from scipy.special import kolmogorov

        if not len(ranks := np.sort(np.concatenate([run.ranks for run in self.runs]))):
            return 1.0
        gap = np.abs(ranks - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()
        return float(kolmogorov(gap * math.sqrt(len(ranks) * (1 - _REPLACED))))

    def draws(self, random: np.random.Generator, count: int) -> FloatArray:
        return self.points[random.choice(len(self.weights), count, p=self.weights / self.weights.sum())]


def sample_nested(
    density: Density,
    first: FloatArray,
    reference: Reference | None,
    random: np.random.Generator,
    workers: Workers,
    *,
    moves: int,
    most_evaluations: float,
    deadline: Deadline,
) -> NestedSamples:
    """`first` are draws from the `reference` or, with none, from the prior. A new point takes so many `moves`."""
    count = int(np.clip(len(first) // _LIVE_IN_A_RUN, 2, _MOST_RUNS))
    tasks = zip(np.array_split(random.permutation(first), count), random.spawn(count), strict=True)
    run = partial(_run, density, reference, moves, most_evaluations / count, deadline)
    return NestedSamples(workers.map(run, tasks), len(first))


def _run(
    density: Density,
    reference: Reference | None,
    moves: int,
    most_evaluations: float,
    deadline: Deadline,
    task: tuple[FloatArray, np.random.Generator],
) -> Run:
    first, random = task
    walkers = Walkers(density, slices.PRIOR if reference is None else slices.REFERENCE, random, reference)
    size, live = len(first), walkers.at(first)
    born, dead, births, ranks = np.full(size, np.nan), [], [], [np.empty(0)]
    log_volume, log_mass = 0.0, -math.inf
    while True:
        order = np.argsort(live[:, -1], kind="stable")
        live, born = live[order], born[order]
        levels = live[:, -1]
        # All of a plateau dies at once, as its points have no order. The highest plateau ends the run.
        floor = levels[int(_REPLACED * size)]
        count = int(np.searchsorted(levels, floor, "right" if floor < levels[-1] else "left"))
        is_complete = count == 0 or levels[-1] + log_volume < log_mass + math.log(_LEFT)
        if is_complete or walkers.evaluations > most_evaluations or deadline.seconds_left() < 0:
            break
        floor, survivors = levels[count - 1], live[count:]
        log_mass = np.logaddexp(log_mass, np.logaddexp.reduce(levels[:count]) + log_volume - math.log(size))
        log_volume += math.log(1 - count / size)
        guides = (survivors if len(survivors) > 2 * density.dim else live)[:, :-2]
        parents = np.resize(random.permutation(len(survivors)), count)
        new = walkers.moved(survivors[parents], guides, moves, floor)
        below, above = (np.searchsorted(survivors[:, -1], new[:, -1], side) for side in ("left", "right"))
        ranks.append(random.uniform(below, above + 1) / (len(survivors) + 1))
        dead.append(live[:count])
        births.append(born[:count])
        live, born = np.vstack([new, survivors]), np.append(np.full(count, floor), born[count:])
    rows = np.vstack([*dead, live])
    return Run(
        rows[:, :-2].copy(),
        rows[:, -1].copy(),
        np.concatenate([*births, born]),
        np.concatenate(ranks),
        walkers.evaluations,
        bool(is_complete),
    )


def _weighed(runs: Sequence[Run]) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Points, levels and log masses, by rising level. Each death takes one live point's share of the volume."""
    points, levels, births = (np.concatenate(part) for part in list(zip(*runs, strict=True))[:3])
    order, later = np.argsort(levels, kind="stable"), np.sort(births[~np.isnan(births)])
    levels = levels[order]
    alive = len(births) - len(later) + np.searchsorted(later, levels, "left") - np.arange(len(levels))
    alive = np.maximum(alive, 1)
    with np.errstate(divide="ignore"):
        log_volumes = np.append(0.0, np.cumsum(np.log1p(-1 / np.maximum(alive[:-1], 1.0001))))
    return points[order], levels, levels + log_volumes - np.log(alive)
