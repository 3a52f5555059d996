"""Sums over the subsets that include each element, and over those that leave it out.

With few elements every subset is summed. With more, the sum is exact over those that have been visited, and the rest is
estimated by importance sampling. Each of the sums has a proposal of its own, so that of a strong effect's absence is as
precise as any, where a chain over the subsets would never go.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stanlite.numerics.deadlines import Deadline
from stanlite.protocols import FloatArray
from stanlite.workflow.evidences import LogEvidence
from stanlite.workflow.inclusion.subsets import Subset

MOST_ENUMERATED = 12
# The evidences of these subsets, to these standard errors.
Evaluate = Callable[[Sequence[Subset], Any], list[LogEvidence]]


@dataclass(frozen=True, slots=True)
class Settings:
    rough_error: float = 0.05  # Of each subset's first estimate.
    first_draws: int = 400
    growth: float = 1.5
    most_draws: int = 200_000
    least_chance: float = 0.02  # In a proposal, of either state of an element.
    fewest_rounds: int = 2
    negligible_share: float = 1e-3


SETTINGS = Settings()


@dataclass(frozen=True, slots=True)
class Sums:
    """A row for each subset. `log_counts` say how many each stands for: 1 unless it was drawn, when that is an estimate.

    `drawn` is how many times each was drawn, of `draws` in all.
    """

    subsets: Subset
    evidences: Sequence[LogEvidence]
    log_priors: FloatArray
    log_counts: FloatArray
    drawn: FloatArray
    draws: int = 0

    @property
    def log_weights(self) -> FloatArray:
        return np.asarray(
            np.array([each.value for each in self.evidences]) + self.log_priors + self.log_counts
        )

    @property
    def log_totals(self) -> FloatArray:
        """A row for leaving out and one for including, with a column for each element."""
        return np.asarray(special.logsumexp(self._by_state(), axis=1))

    def _by_state(self) -> FloatArray:
        return np.where(np.array([~self.subsets, self.subsets]), self.log_weights[:, None], -np.inf)

    @property
    def shares(self) -> FloatArray:
        """Of each subset, in each element's sum that it is part of."""
        return np.asarray(np.exp(self._by_state() - self.log_totals[:, None]).sum(0))

    @property
    def own_variances(self) -> FloatArray:
        """Those of the log odds, from the errors of the evidences."""
        return np.asarray(np.square([each.std_error for each in self.evidences]) @ np.square(self.shares))

    @property
    def search_variances(self) -> FloatArray:
        """Those of the log totals, from the choice of draws. A weight like the largest may not have been met."""
        if not self.draws:
            return np.zeros((2, self.subsets.shape[1]))
        is_drawn = self.drawn > 0
        each = np.exp(self._by_state() - self.log_totals[:, None])[:, is_drawn] / self.drawn[is_drawn, None]
        times = self.drawn[is_drawn, None]
        spread = (times * each**2).sum(1) - (times * each).sum(1) ** 2 / self.draws
        return np.asarray(spread + each.max(1, initial=0.0) ** 2)

    @property
    def std_errors(self) -> FloatArray:
        return np.sqrt(self.own_variances + self.search_variances.sum(0))

    @property
    def doubts(self) -> tuple[str, ...]:
        """Those of the subsets that count."""
        counts = self.shares.max(1) > SETTINGS.negligible_share
        return tuple(
            doubt
            for each, matters in zip(self.evidences, counts, strict=True)
            if matters
            for doubt in each.doubts
        )


class Search:
    def __init__(
        self, evaluate: Evaluate, log_odds: FloatArray, tolerance: float, deadline: Deadline
    ) -> None:
        """`log_odds` are each element's prior ones."""
        self._evaluate, self._log_odds, self._tolerance, self._deadline = (
            evaluate,
            log_odds,
            tolerance,
            deadline,
        )
        self._size = len(log_odds)
        self._known: dict[bytes, LogEvidence] = {}

    def enumerated(self) -> Sums:
        codes = np.arange(2**self._size)[:, None]
        subsets = codes >> np.arange(self._size) & 1 > 0
        self._visit(subsets)
        return self._refined(self._exact(subsets), self._tolerance / 2)

    def sampled(self, random: np.random.Generator) -> Sums:
        for start in (False, True):
            self._climb(np.full(self._size, start))
        found, count = self._exact(self._visited()), SETTINGS.first_draws
        efforts, rounds = np.ones((2, self._size)), 0
        while True:
            began, known = self._deadline.seconds_left(), len(self._known)
            found, rounds = (
                self._refined(self._round(found, efforts, count, random), self._tolerance / 2),
                rounds + 1,
            )
            excess = (found.std_errors.max() / self._tolerance) ** 2
            if rounds >= SETTINGS.fewest_rounds and (excess <= 1 or count >= SETTINGS.most_draws):
                return found
            # Only the last round's draws count, so one that time would cut short is worth less than this.
            room = self._deadline.seconds_left() / max(began - self._deadline.seconds_left(), 1e-9)
            growth = (
                min(max(SETTINGS.growth, min(excess, 4.0)), room)
                if len(self._known) > known
                else SETTINGS.growth
            )
            if growth < 1:
                return found
            efforts, count = (
                np.sqrt(found.search_variances + 1e-12),
                min(int(count * growth), SETTINGS.most_draws),
            )

    def _visited(self) -> Subset:
        return np.frombuffer(b"".join(self._known), bool).reshape(-1, self._size)

    def _visit(self, subsets: Subset) -> None:
        new = [each for each in subsets if each.tobytes() not in self._known]
        found = self._evaluate(new, SETTINGS.rough_error)
        self._known.update(zip((each.tobytes() for each in new), found, strict=True))

    def _sums(self, subsets: Subset, log_counts: FloatArray, drawn: FloatArray, draws: int) -> Sums:
        found = [self._known[each.tobytes()] for each in subsets]
        return Sums(subsets, found, subsets @ self._log_odds, log_counts, drawn, draws)

    def _exact(self, subsets: Subset) -> Sums:
        return self._sums(subsets, np.zeros(len(subsets)), np.zeros(len(subsets)), 0)

    def _refined(self, found: Sums, target: float) -> Sums:
        """Estimate again the subsets whose errors count. A share s needs an error of `target / sqrt(2 * s)`."""
        if math.sqrt(found.own_variances.max()) <= target:
            return found
        with np.errstate(divide="ignore"):
            needed = target / np.sqrt(2 * found.shares.max(1))
        again = np.flatnonzero(needed < [each.std_error for each in found.evidences])
        better = self._evaluate(list(found.subsets[again]), 0.9 * needed[again])
        self._known.update(zip((each.tobytes() for each in found.subsets[again]), better, strict=True))
        return self._sums(found.subsets, found.log_counts, found.drawn, found.draws)

    def _climb(self, subset: Subset) -> None:
        """To a subset that no single change improves. Every change that gains is tried at once first."""
        while True:
            near = np.vstack([subset, subset ^ np.eye(self._size, dtype=bool)])
            self._visit(near)
            logs = self._exact(near).log_weights
            if not logs.argmax() or self._deadline.seconds_left() < 0:
                return
            self._visit(leap := (subset ^ (logs[1:] > logs[0]))[None])
            subset = leap[0] if self._exact(leap).log_weights[0] > logs.max() else near[logs.argmax()]

    def _round(self, before: Sums, efforts: FloatArray, count: int, random: np.random.Generator) -> Sums:
        """In a proposal the elements are independent, with the chances that they have in its sum so far."""
        shares = (
            np.exp(before._by_state() - before.log_totals[:, None])
            .transpose(0, 2, 1)
            .reshape(2 * self._size, -1)
        )
        chances = np.clip(shares @ before.subsets, SETTINGS.least_chance, 1 - SETTINGS.least_chance)
        own = np.arange(2 * self._size)
        chances[own, own % self._size] = own // self._size
        mixture = 0.8 * efforts.ravel() / efforts.sum() + 0.2 / len(own)
        draws = random.random((count, self._size)) < chances[random.choice(own, count, p=mixture)]
        visited = self._visited()
        new, times = np.unique(draws, axis=0, return_counts=True)
        is_new = np.array([each.tobytes() not in self._known for each in new])
        new, times = new[is_new], times[is_new]
        self._visit(new)
        proposal = sum(
            share * np.where(new, chance, 1 - chance).prod(1)
            for share, chance in zip(mixture, chances, strict=True)
        )
        none = np.zeros(len(visited))
        log_counts = np.append(none, np.log(times / count / proposal))
        return self._sums(np.vstack([visited, new]), log_counts, np.append(none, times), count)
