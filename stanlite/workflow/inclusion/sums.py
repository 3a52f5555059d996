"""For each element, the sum over the subsets that leave it out and the sum over those that include it.

An array of both has a row for each of these two states, and a column for each element.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray
from stanlite.workflow.evidences import LogEvidence
from stanlite.workflow.inclusion.subsets import Subset

_NEGLIGIBLE_SHARE = 1e-3


def by_state(subsets: Subset, logs: FloatArray) -> FloatArray:
    """Each subset's log in the sums that it is part of, with the axes (state, subset, element)."""
    return np.where(np.array([~subsets, subsets]), logs[:, None], -np.inf)


@dataclass(frozen=True, slots=True)
class Remainder:
    """The last subsets of a `Sums`, which were drawn so many `times` from those not yet visited.

    Each stands for `log_counts` subsets. A surrogate guessed its weight as `log_guesses`, and the sums over all that
    were not visited as `log_totals`, with these relative `variances`.
    """

    times: Any
    log_counts: FloatArray
    log_guesses: FloatArray
    log_totals: FloatArray
    variances: FloatArray


@dataclass(frozen=True)
class Sums:
    """Over these `subsets`, and by a ratio estimate over any `remainder`."""

    subsets: Subset
    evidences: Sequence[LogEvidence]
    log_priors: FloatArray
    remainder: Remainder | None = None

    @property
    def visited(self) -> int:
        """How many of the subsets stand only for themselves."""
        return len(self.subsets) - (len(self.remainder.times) if self.remainder else 0)

    @cached_property
    def log_weights(self) -> FloatArray:
        found = np.array([each.value for each in self.evidences]) + self.log_priors
        found[self.visited :] += self.remainder.log_counts if self.remainder else 0.0
        return np.asarray(found)

    @cached_property
    def _guesses(self) -> FloatArray:
        """Each drawn subset's share of the guesses in each sum."""
        assert self.remainder is not None
        logs = by_state(self.subsets[self.visited :], self.remainder.log_guesses + self.remainder.log_counts)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(logs - np.logaddexp.reduce(logs, 1, keepdims=True)))

    @cached_property
    def _logs(self) -> FloatArray:
        logs, rest = by_state(self.subsets, self.log_weights), self.remainder
        if rest is not None:
            ratios = self.log_weights[self.visited :] - rest.log_counts - rest.log_guesses
            with np.errstate(divide="ignore"):
                logs[:, self.visited :] = np.log(self._guesses) + rest.log_totals[:, None] + ratios[:, None]
        return logs

    @cached_property
    def log_totals(self) -> FloatArray:
        return np.asarray(special.logsumexp(self._logs, axis=1))

    @cached_property
    def shares_by_state(self) -> FloatArray:
        return np.asarray(np.exp(self._logs - self.log_totals[:, None]))

    @property
    def shares(self) -> FloatArray:
        """Of each subset, in each element's sum that it is part of."""
        return np.asarray(self.shares_by_state.sum(0))

    @property
    def own_variances(self) -> FloatArray:
        """Those of the log odds, from the errors of the evidences."""
        return np.asarray(np.square([each.std_error for each in self.evidences]) @ np.square(self.shares))

    @property
    def search_variances(self) -> FloatArray:
        """Those of the log totals, from the choice of draws. A residual like the largest may not have been met, and a
        few draws tell nothing of the spread."""
        if (rest := self.remainder) is None:
            return np.zeros_like(self.log_totals)
        shares, times = self.shares_by_state[:, self.visited :], rest.times[:, None]
        residuals = (shares - self._guesses * shares.sum(1, keepdims=True)) / times
        size = np.maximum(shares.sum(1), np.exp(np.minimum(rest.log_totals - self.log_totals, 0)))
        spread = (times * residuals**2).sum(1) + np.square(residuals).max(1, initial=0.0)
        return np.asarray(spread + size**2 * (rest.variances + np.exp(-(self._guesses > 0).sum(1) / 2)))

    @property
    def std_errors(self) -> FloatArray:
        return np.asarray(np.sqrt(self.own_variances + self.search_variances.sum(0)))

    @property
    def doubts(self) -> tuple[str, ...]:
        """Those of the subsets that count."""
        return tuple(
            x
            for k in np.flatnonzero(self.shares.max(1) > _NEGLIGIBLE_SHARE).tolist()
            for x in self.evidences[k].doubts
        )
