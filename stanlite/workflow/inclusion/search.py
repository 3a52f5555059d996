"""Chooses the subsets whose evidences are estimated: all of them, or those that a search meets.

A search sums exactly over the subsets that it has visited. A quadratic surrogate of the log weight is summed over the
rest by importance sampling, and a sample of true weights corrects that. Each sum has a proposal of its own, so that of
a strong effect's absence is as precise as any, where a chain over the subsets would never go.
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
from stanlite.workflow.inclusion.sums import Remainder, Sums, by_state

MOST_ENUMERATED = 12
# The evidences of these subsets, to these standard errors.
Evaluate = Callable[[Sequence[Subset], Any], list[LogEvidence]]


@dataclass(frozen=True, slots=True)
class Settings:
    rough_error: float = 0.05  # Of each subset's first estimate.
    first_draws: int = 200
    growth: float = 1.6
    fewest_rounds: int = 3
    guesses_a_draw: int = 400
    most_guessed_states: int = 12_000_000
    least_chance: float = 0.02  # In a proposal, of either state of an element.
    defence: float = 0.2  # The share of a choice that is even.
    ridge: float = 0.01  # On the surrogate's interactions.


SETTINGS = Settings()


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
        subsets = np.arange(2**self._size)[:, None] >> np.arange(self._size) & 1 > 0
        self._visit(subsets)
        return self._refined(self._sums(subsets))

    def sampled(self, random: np.random.Generator) -> Sums:
        for start in (False, True):
            self._climb(np.full(self._size, start))
        found, count, rounds = self._sums(self._visited()), SETTINGS.first_draws, 0
        while True:
            began = self._deadline.seconds_left()
            found, rounds = self._refined(self._round(found, count, random)), rounds + 1
            if rounds >= SETTINGS.fewest_rounds and found.std_errors.max() <= self._tolerance:
                return found
            # Only the last round's draws count, so that one may take all the time that is left.
            room = 0.9 * self._deadline.seconds_left() / max(began - self._deadline.seconds_left(), 1e-9)
            if room < 1 or count > 2**self._size:
                return found
            needed = max(SETTINGS.growth, 1.5 * (found.std_errors.max() / self._tolerance) ** 2)
            count = int(count * (SETTINGS.growth if room > 2 * SETTINGS.growth + 1 else min(room, needed)))

    def _visited(self) -> Subset:
        return np.frombuffer(b"".join(self._known), bool).reshape(-1, self._size)

    def _visit(self, subsets: Subset) -> None:
        new = [each for each in subsets if each.tobytes() not in self._known]
        self._known.update(zip(map(bytes, new), self._evaluate(new, SETTINGS.rough_error), strict=True))

    def _sums(self, subsets: Subset, remainder: Remainder | None = None) -> Sums:
        found = [self._known[each.tobytes()] for each in subsets]
        return Sums(subsets, found, subsets @ self._log_odds, remainder)

    def _refined(self, found: Sums) -> Sums:
        """Estimate again the subsets whose errors count. A share s needs an error of `target / sqrt(2 * s)`."""
        if not math.sqrt(found.own_variances.max()) > (target := self._tolerance / 2):
            return found
        with np.errstate(divide="ignore"):
            needed = target / np.sqrt(2 * found.shares.max(1))
        again = np.flatnonzero(needed < [each.std_error for each in found.evidences])
        better = self._evaluate(list(found.subsets[again]), 0.9 * needed[again])
        self._known.update(zip(map(bytes, found.subsets[again]), better, strict=True))
        return self._sums(found.subsets, found.remainder)

    def _climb(self, subset: Subset) -> None:
        """To a subset that no single change improves. Every change that gains is tried at once first."""
        while True:
            self._visit(near := np.vstack([subset, subset ^ np.eye(self._size, dtype=bool)]))
            logs = self._sums(near).log_weights
            if not logs.argmax() or self._deadline.seconds_left() < 0:
                return
            self._visit(leap := (subset ^ (logs[1:] > logs[0]))[None])
            subset = leap[0] if self._sums(leap).log_weights[0] > logs.max() else near[logs.argmax()]

    def _round(self, before: Sums, count: int, random: np.random.Generator) -> Sums:
        visited, efforts = self._visited(), np.sqrt(before.search_variances + 1e-12)
        efforts = (1 - SETTINGS.defence) * efforts / efforts.sum() + SETTINGS.defence / efforts.size
        total = min(SETTINGS.guesses_a_draw * count, SETTINGS.most_guessed_states // self._size)
        guessed, log_counts = _proposed(before, efforts.ravel(), total, random)
        is_new = ~np.isin(_codes(guessed), _codes(visited))
        guessed, log_counts = guessed[is_new], log_counts[is_new]
        if not len(guessed):
            return self._sums(visited)
        guesses = _surrogate(self._sums(visited), guessed)
        log_totals, variances, chances = (
            np.empty_like(efforts),
            np.empty_like(efforts),
            np.zeros(len(guessed)),
        )
        for state, element in np.ndindex(efforts.shape):
            own = guessed[:, element] == state
            log_totals[state, element] = np.logaddexp.reduce(logs := (guesses + log_counts)[own])
            shares = np.exp(logs - log_totals[state, element])
            variances[state, element] = max(shares @ shares - 1 / total, 0.0)
            chances[own] += efforts[state, element] * shares
        chances = (1 - SETTINGS.defence) * chances / chances.sum() + SETTINGS.defence / len(chances)
        rows = random.choice(len(chances), count, p=chances)
        _, first, at, times = np.unique(
            _codes(guessed[rows]), return_index=True, return_inverse=True, return_counts=True
        )
        stands_for = np.log(np.bincount(at, np.exp(log_counts[rows]) / chances[rows]) / count)
        self._visit(new := guessed[rows[first]])
        return self._sums(
            np.vstack([visited, new]),
            Remainder(times, stands_for, guesses[rows[first]], log_totals, variances),
        )


def _codes(subsets: Subset) -> Any:
    return (
        np.pad(np.packbits(subsets, 1), ((0, 0), (0, 7 - (subsets.shape[1] - 1) // 8)))
        .view(np.uint64)
        .ravel()
    )


def _proposed(
    before: Sums, mixture: FloatArray, count: int, random: np.random.Generator
) -> tuple[Subset, FloatArray]:
    """Draws, and the log of how many subsets each stands for.

    In a sum's own proposal the elements are independent, with the chances that they have had in it so far.
    """
    size, own = before.subsets.shape[1], np.arange(len(mixture))
    chances = before.shares_by_state.transpose(0, 2, 1).reshape(len(own), -1) @ before.subsets
    chances = np.clip(chances, SETTINGS.least_chance, 1 - SETTINGS.least_chance)
    chances[own, own % size] = np.where(own // size, 1 - 1e-12, 1e-12)
    draws = random.random((count, size)) < chances[random.choice(own, count, p=mixture)]
    logs = draws @ special.logit(chances).T + np.log1p(-chances).sum(1)
    return draws, -np.log(np.exp(logs) @ mixture * count)


def _surrogate(known: Sums, subsets: Subset) -> FloatArray:
    """Their log weights, by a regression on the known ones that heeds those which are high in any sum."""
    logs, size = by_state(known.subsets, known.log_weights), subsets.shape[1]
    heed = np.exp(0.15 * np.maximum((logs - logs.max(1, keepdims=True)).max((0, 2)), -40))
    best, pairs = known.subsets[known.log_weights.argmax()], np.triu_indices(size)
    changes = known.subsets ^ best
    design = (
        np.column_stack([np.ones(len(changes)), changes[:, pairs[0]] & changes[:, pairs[1]]]) * heed[:, None]
    )
    ridge = np.append(1e-10, np.where(pairs[0] == pairs[1], 1e-10, SETTINGS.ridge))
    top = known.log_weights.max()
    found = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ (heed * (known.log_weights - top)))
    form, changes = np.zeros((size, size)), subsets ^ best
    form[pairs] = found[1:]
    return np.asarray(top + found[0] + (changes @ form * changes).sum(1))
