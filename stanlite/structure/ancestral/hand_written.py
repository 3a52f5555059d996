"""Draws from densities that are no built-in family: ints by summing over their values, and reals by inversion."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from stanlite.numerics.line_integrals import log_line_integrals
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.batch import Batch, Function, Obstacle
from stanlite.structure.ancestral.inversion import FINE_POINTS, Densities, LineDraws
from stanlite.structure.tape.nodes import Ids

_FIRST_COUNTS, _LONGEST_RUN, _LARGEST_COUNT, _LATEST_START = 16, 2048, 2**18, 2**11
_NEGLIGIBLE = 25.0  # On the log scale.
_CELLS, _TOLERANCE = (64, 256, 1024, 4096), 2e-3
_WORST_ERROR = 1e-2
_FINELY_SCANNED = 2**23  # Numbers, at most.
DISTANT_MODES = "its density has modes too far apart to invert: write it as a mixture of built-in densities"
_CROSS_CHECKED = 400  # Leaves, at most, whose masses are found by a second rule too.


@dataclass(frozen=True, slots=True)
class OwnTerms:
    """Each unit's log density: `sums` takes the first nodes of `function` to it.

    If there are more nodes, they are the conditions under which those terms count, and `members` takes them to the
    units. A value at which none counts is a code for a missing one, and has no mass.
    """

    function: Function
    sums: sparse.csr_array
    members: sparse.csr_array

    def __call__(self, batch: Batch, columns: Ids, x: FloatArray) -> FloatArray:
        values, count = batch.tried(self.function, x, columns), self.sums.shape[1]
        values = values.reshape(len(values), -1)
        found = self.sums @ values[:count]
        if len(values) > count:
            found[self.members @ np.abs(values[count:]) == 0] = -np.inf
        return np.where(np.isnan(found), -np.inf, found).reshape(len(found), *x.shape[1:])


def _one_of(logs: FloatArray, batch: Batch) -> tuple[Any, FloatArray]:
    """A place on the last axis, with chances in proportion to `exp(logs)`, and the log of their sum."""
    top = np.maximum(logs.max(-1, keepdims=True), -1e300)
    totals = np.cumsum(np.exp(logs - top), -1)
    chosen = (totals[..., :-1] <= batch.random.random(top.shape) * totals[..., -1:]).sum(-1)
    return chosen, np.log(totals[..., -1]) + top[..., 0]


@dataclass(frozen=True, slots=True)
class Patterns:
    """Small sets of ints that terms tie together, each a row of `leaves`. `patterns` has all the values of a set."""

    terms: OwnTerms
    leaves: Ids
    patterns: FloatArray

    def run(self, batch: Batch) -> None:
        (count, size), total = self.leaves.shape, self.patterns.shape[1]
        found, tried = np.empty((count, size, batch.columns)), np.tile(self.patterns, (count, 1))[:, None]
        for columns in batch.parts(self.terms.function, np.arange(batch.columns), total):
            logs = self.terms(batch, columns, np.broadcast_to(tried, (count * size, len(columns), total)))
            chosen, masses = _one_of(logs, batch)
            found[..., columns] = np.where(np.isfinite(masses), self.patterns[:, chosen], np.nan).swapaxes(
                0, 1
            )
            batch.log_mass[columns] += np.where(np.isfinite(masses), masses, np.nan).sum(0)
        batch.write(self.leaves, found)


@dataclass(frozen=True, slots=True)
class Counts:
    """Ints from their lower bound, or from zero, for as far as they have mass."""

    terms: OwnTerms
    leaves: Ids
    lower: Ids
    upper: Ids

    def run(self, batch: Batch) -> None:
        low, high = batch.whole(self.lower), batch.whole(self.upper)
        low = np.where(low > -np.inf, low, 0.0)
        found, masses = np.full(low.shape, np.nan), np.full(low.shape, -np.inf)
        left, start = np.arange(batch.columns), 0
        while left.size:
            if batch.is_trial and start > _LATEST_START:
                found[:, left] = masses[:, left] = np.nan
                break
            if start > _LARGEST_COUNT:
                raise Obstacle(f"its mass does not end by a count of {_LARGEST_COUNT}", self.leaves)
            steps, going = start + np.arange(np.clip(start, _FIRST_COUNTS, _LONGEST_RUN)), []
            for columns in batch.parts(self.terms.function, left, len(steps)):
                x = low[:, columns, None] + steps
                is_within = x <= high[:, columns, None]
                logs = np.where(
                    is_within, self.terms(batch, columns, np.where(is_within, x, x[..., :1])), -np.inf
                )
                chosen, mass = _one_of(logs, batch)
                total = np.logaddexp(masses[:, columns], mass)
                is_taken = np.log(batch.random.random(mass.shape)) < mass - total
                found[:, columns] = np.where(is_taken, x[..., 0] + chosen, found[:, columns])
                masses[:, columns] = total
                goes_on = (logs[..., -1] > logs[..., -2]) | (logs[..., -1] > total - _NEGLIGIBLE)
                goes_on |= (total == -np.inf) & is_within[..., -1] & (start < _LATEST_START)
                going.append(columns[goes_on.any(0)])
                if start >= _LATEST_START and (np.ptp(logs, axis=-1) == 0).any():
                    raise Obstacle("its mass is infinite", self.leaves)
            left, start = np.concatenate(going), int(steps[-1]) + 1
        batch.log_mass += np.where(np.isfinite(masses), masses, np.nan).sum(0)
        batch.write(self.leaves, found)


@dataclass(frozen=True, slots=True)
class Reals:
    """Reals with a density between their bounds, and perhaps masses at `atoms`: a row for each, padded with NaN."""

    terms: OwnTerms
    leaves: Ids
    lower: Ids
    upper: Ids
    atoms: FloatArray

    def run(self, batch: Batch) -> None:
        low, high = batch.whole(self.lower), batch.whole(self.upper)
        found, masses, errors = np.zeros((3, *low.shape))
        left = np.arange(batch.columns)
        for cells in _CELLS:
            for columns in batch.parts(self.terms.function, left, cells):
                densities = Densities(partial(self.terms, batch, columns), low[:, columns], high[:, columns])
                drawn = densities.draw(batch.random, cells)
                if (is_infinite := (drawn.log_mass == np.inf).any(1)).any():
                    raise Obstacle(
                        "its mass is infinite, or spread beyond any double", self.leaves[is_infinite]
                    )
                found[:, columns], masses[:, columns], errors[:, columns] = (
                    drawn.values,
                    drawn.log_mass,
                    drawn.error,
                )
            left = np.flatnonzero(~(errors <= _TOLERANCE).all(0))
        found[~(errors <= _WORST_ERROR)] = masses[~(errors <= _WORST_ERROR)] = np.nan
        self._cross_check(batch, low, high, LineDraws(found, masses, errors))
        if self.atoms.size:
            x = np.broadcast_to(self.atoms[:, None], (*low.shape, self.atoms.shape[1]))
            logs = np.where(np.isnan(x), -np.inf, self.terms(batch, np.arange(batch.columns), x))
            logs, x = np.dstack([logs, masses]), np.dstack([x, found])
            found = np.take_along_axis(x, _one_of(logs, batch)[0][..., None], -1)[..., 0]
            masses = special.logsumexp(logs, -1)
        batch.log_mass += np.where(np.isfinite(masses), masses, np.nan).sum(0)
        batch.error += errors.sum(0)
        batch.write(self.leaves, np.where(np.isfinite(masses), found, np.nan))

    def _cross_check(self, batch: Batch, low: FloatArray, high: FloatArray, drawn: LineDraws) -> None:
        """A grid about one mode may miss another, which an adaptive rule then finds."""
        columns = np.arange(min(batch.columns, _CROSS_CHECKED // len(low), 8))
        if not columns.size:
            return

        def function(x: FloatArray) -> FloatArray:
            return self.terms(batch, columns, x.reshape(len(low), len(columns), -1)).reshape(x.shape)

        ends = (each[:, columns].ravel() for each in (low, high, 0 * drawn.values + 1e-9))
        other = log_line_integrals(function, *ends).reshape(len(low), -1)
        is_missed = np.isfinite(other) & (other - drawn.log_mass[:, columns] > _WORST_ERROR)
        if len(self.terms.function.nodes) * FINE_POINTS <= _FINELY_SCANNED:
            first = Densities(partial(self.terms, batch, columns[:1]), low[:, :1], high[:, :1])
            is_missed |= first.has_distant_mode()
        if is_missed.any():
            raise Obstacle(DISTANT_MODES, self.leaves[is_missed.any(1)])
