"""The normal approximation of the field given θ, for many values of θ at once."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.spans import MOST_MATRICES, Span, find_span
from stanlite.evidence.methods.inla.sparsity import Colouring, refuse_large
from stanlite.numerics.batched_cholesky import Stack, factor_each
from stanlite.numerics.sparse_cholesky import Pattern
from stanlite.protocols import FloatArray

# Squared Newton decrements at which to stop: for a value that is smooth in θ, and for a proposal.
TIGHT, LOOSE = 1e-7, 0.2
_STEP = 2.0**-15  # Of a conditional standard deviation.
_HESSIANS, _STEPS_A_HESSIAN, _SHORTENINGS = 40, 3, 12
_DAMPINGS = (1e-3, 0.1, 1.0, 10.0, 1e3, 1e6)
_BLOCK = 2**17  # Numbers in one batch.
_OVERFLOWS = 30.0  # Beyond this a coordinate's transform may round onto its bound.


class Conditionals(NamedTuple):
    """A row for each θ. Where Newton's method `failed`, the height is -inf but the density may not be zero."""

    thetas: FloatArray
    modes: FloatArray
    heights: FloatArray
    factors: Stack
    failed: NDArray[np.bool_]

    def some(self, rows: NDArray[np.bool_]) -> "Conditionals":
        factors = Stack(self.factors.pattern, self.factors.rows[rows])
        return Conditionals(
            self.thetas[rows], self.modes[rows], self.heights[rows], factors, self.failed[rows]
        )

    @property
    def log_integrals(self) -> FloatArray:
        """Laplace's approximation."""
        volumes = 0.5 * self.modes.shape[1] * math.log(math.tau) - np.log(self.factors.roots).sum(axis=1)
        return np.where(np.isfinite(self.heights), self.heights + volumes, -np.inf)


class Newton:
    """Hessians are differences of the gradient. `adjustment` is added to their entries."""

    def __init__(self, field: Field, colouring: Colouring) -> None:
        n, rows, columns = field.size, colouring.rows, colouring.columns
        refuse_large(colouring.count * n, n)
        self.field, self.colouring, self.pattern = field, colouring, Pattern(n, rows, columns)
        refuse_large(self.pattern.nonzeros, n)
        self.is_normal, self.scales = False, np.ones(n)
        self.adjustment: FloatArray | float = 0.0
        self._span: Span | None = None
        self._probes = np.empty((0, n))
        self._moves = colouring.colours == np.arange(colouring.count)[:, None]
        self._sources = colouring.colours[columns] * n + rows
        self._diagonal = np.flatnonzero(rows == columns)[np.argsort(rows[rows == columns])]

    @property
    def gradients(self) -> int:
        """How many a Hessian takes."""
        return self.colouring.count if self._span is None else len(self._probes)

    @property
    def work(self) -> float:
        """The cost of one factored Hessian, in units of about the time that one coordinate of a gradient takes."""
        return (self.gradients + 6) * self.field.density.dim + self.pattern.multiplications / 30

    def batch_size(self, vectors: int = 1) -> int:
        numbers = max(self.gradients, vectors) * self.field.density.dim + self.pattern.nonzeros
        return max(1, _BLOCK // numbers)

    def rescale(self, theta: FloatArray, x: FloatArray) -> None:
        """Take the steps of the differences from the conditional standard deviations here."""
        diagonal = self.hessians(theta[None], x[None], self.field.at(theta[None], x[None])[1])[
            0, self._diagonal
        ]
        self.scales = np.where(diagonal > 0, diagonal**-0.5, self.scales)

    def hessians(self, thetas: FloatArray, x: FloatArray, slopes: FloatArray) -> FloatArray:
        """The Hessians of minus the log density in the field: for each θ, a row of the pattern's entries."""
        if self._span is None:
            return self._by_colours(thetas, x, slopes)
        entries, explained = self._span.place(self._responses(thetas, x, slopes))
        for row in np.flatnonzero(~explained):
            entries[row] = self._by_colours(thetas[[row]], x[[row]], slopes[[row]])[0]
        return entries

    def try_span(self, theta: FloatArray, x: FloatArray, random: np.random.Generator) -> None:
        """Look for a shorter way to a normal field's Hessians, near these θ."""
        if not self.is_normal or not len(theta) or self.colouring.count <= MOST_MATRICES:
            return

        def at(thetas: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            same = np.tile(x, (len(thetas), 1))
            return thetas, same, self.field.at(thetas, same)[1]

        self._probes = self.scales * random.choice([-1, 1], (2, len(x))) * random.uniform(1, 2, (2, len(x)))
        thetas = theta + random.uniform(-1, 1, (MOST_MATRICES + 4, len(theta)))
        self._span = find_span(thetas, lambda h: self._responses(*at(h)), lambda h: self._by_colours(*at(h)))

    def _responses(self, thetas: FloatArray, x: FloatArray, slopes: FloatArray) -> FloatArray:
        changes = slopes[:, None] - self.field.at(thetas, x[:, None] + self._probes)[1]
        return np.asarray((changes * self._probes).reshape(len(x), -1))

    def _by_colours(self, thetas: FloatArray, x: FloatArray, slopes: FloatArray) -> FloatArray:
        steps = np.exp2(np.round(np.log2(self.scales))) * (1.0 if self.is_normal else _STEP)
        changes = slopes[:, None] - self.field.at(thetas, x[:, None] + self._moves * steps)[1]
        return np.asarray(
            changes.reshape(len(x), -1).take(self._sources, axis=1) / steps[self.colouring.columns]
        )

    def conditionals(self, thetas: FloatArray, starts: FloatArray, enough: float) -> Conditionals:
        x = np.array(np.broadcast_to(starts, (len(thetas), self.field.size)))
        heights, slopes = self.field.at(thetas, x)
        if (lost := heights == -np.inf).any():
            x[lost] = 0.0
            heights[lost], slopes[lost] = self.field.at(thetas[lost], x[lost])
        failed = np.isfinite(heights) | (np.abs(thetas).max(axis=1, initial=0) > _OVERFLOWS)
        factors = np.full((len(x), self._factor(np.empty((0, len(self._sources))))[0].rows.shape[1]), np.nan)
        going = np.flatnonzero(np.isfinite(heights))
        for _ in range(1 if self.is_normal else _HESSIANS):
            if not len(going):
                break
            own = thetas[going], x[going], heights[going], slopes[going]
            stack, is_definite = self._factor(self.hessians(own[0], own[1], own[3]) + self.adjustment)
            first, last = self._descend(stack, *own, enough)
            done = is_definite & (last < LOOSE if self.is_normal else first < enough)
            stalled = ~(own[2] > heights[going])  # Rounding has the last word.
            failed[going] = ~(done | (stalled & is_definite & (first < LOOSE)))
            _, x[going], heights[going], slopes[going] = own
            factors[going] = stack.rows
            going = going[~(done | stalled)]
        return Conditionals(
            thetas, x, np.where(failed, -np.inf, heights), Stack(self.pattern, factors), failed
        )

    def laplace(
        self, thetas: FloatArray, starts: FloatArray, enough: float = TIGHT
    ) -> tuple[FloatArray, FloatArray]:
        """The log integrals and the modes, for any number of values of θ."""
        starts = np.broadcast_to(starts, (len(thetas), self.field.size))
        values, modes, size = np.empty(len(thetas)), np.empty(starts.shape), self.batch_size()
        for start in range(0, len(thetas), size):
            part = slice(start, start + size)
            found = self.conditionals(thetas[part], starts[part], enough)
            values[part], modes[part] = found.log_integrals, found.modes
        return values, modes

    def _factor(self, entries: FloatArray) -> tuple[Stack, NDArray[np.bool_]]:
        """A matrix that is not positive definite is damped, so that it still gives a way up."""
        stack, is_definite = factor_each(self.pattern, entries)
        pending = np.flatnonzero(~is_definite)
        for damping in _DAMPINGS:
            if self.is_normal or not len(pending):
                break
            damped = entries[pending]
            damped[:, self._diagonal] += damping * (np.abs(damped[:, self._diagonal]) + self.scales**-2)
            again, works = factor_each(self.pattern, damped)
            stack.rows[pending], pending = again.rows, pending[~works]
        return stack, is_definite

    def _descend(
        self,
        stack: Stack,
        thetas: FloatArray,
        x: FloatArray,
        heights: FloatArray,
        slopes: FloatArray,
        enough: float,
    ) -> tuple[FloatArray, FloatArray]:
        """Take some Newton steps with one factor, in place. Gives the first Newton decrements and the last."""
        decrements = []
        for _ in range(_STEPS_A_HESSIAN + self.gradients // 8):
            steps = stack.solve(slopes)
            decrements.append(gains := np.einsum("ij,ij->i", steps, slopes))
            pending = np.flatnonzero(gains > 1e-3 * (TIGHT if self.is_normal else enough))
            if not len(pending):
                break
            for shortening in range(_SHORTENINGS):
                length = 0.25**shortening
                trial = x[pending] + length * steps[pending]
                new_heights, new_slopes = self.field.at(thetas[pending], trial)
                slack = 1e-12 * np.abs(heights[pending]) - 0.05 * length * gains[pending]
                better = new_heights >= heights[pending] - slack
                moved, pending = pending[better], pending[~better]
                x[moved], heights[moved], slopes[moved] = (
                    trial[better],
                    new_heights[better],
                    new_slopes[better],
                )
                if not len(pending) or self.is_normal:
                    break
        return decrements[0], decrements[-1]
