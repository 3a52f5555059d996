"""A correction for a field whose coordinates are independent given θ, such as thousands of random intercepts.

Each coordinate gets its own randomly shifted grid. The gradient gives its log density there, up to a constant, and
so a way to draw one node. The true density at the nodes drawn, over their probability, estimates the sum on the whole
product grid: an error in reading the gradient adds variance, and no bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.methods.inla.annealing import Annealing
from stanlite.evidence.methods.inla.bases import Indexes
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.newton import Conditionals
from stanlite.evidence.methods.inla.sparsity import Colouring
from stanlite.protocols import FloatArray

_STRETCH = 3.0  # Beyond so many standard deviations the nodes spread out.
_MOST_BEYOND = 1e-4  # The mass at all the grids' ends.
_STEEPEST = 100.0


@dataclass(frozen=True, slots=True)
class Lines:
    """Nodes at `_STRETCH * sinh(t / _STRETCH)` standard deviations, for t evenly spaced within `reach`."""

    spacing: float
    reach: float

    @property
    def vectors(self) -> int:
        return math.ceil(2 * self.reach / self.spacing)

    @property
    def work(self) -> float:
        return 3.0 * self.vectors

    def __call__(
        self, field: Field, given: Conditionals, count: int, random: np.random.Generator
    ) -> FloatArray:
        """The log corrections that `Annealing` gives. That stands in where a grid is too short or leaves the
        support.
        """
        values = np.column_stack([self._once(field, given, random) for _ in range(count)])
        if (rows := np.isnan(values).any(axis=1) & np.isfinite(given.heights)).any():
            values[rows] = Annealing(1)(field, given.some(rows), count, random)
        return np.where(np.isnan(values), -np.inf, values)

    def _once(self, field: Field, given: Conditionals, random: np.random.Generator) -> FloatArray:
        step, scales = self.spacing / _STRETCH, 1 / given.factors.roots[:, None]
        shifts = np.exp(step * random.random(scales.shape))
        growth = shifts * np.exp(step * (np.arange(self.vectors) - self.vectors / 2))[:, None]
        z, widths = (growth - 1 / growth) * (_STRETCH / 2), (growth + 1 / growth) * (self.spacing / 2)
        x = given.modes[:, None] + scales * z
        # The normal part is known, and the rest is integrated by a cubic through four nodes.
        rest = (field.at(given.thetas, x)[1] * scales + z) * widths
        rises = (rest[:, 1:] + rest[:, :-1]) / 2
        limits = (
            np.abs(rest[:, 2:-1] - rest[:, 1:-2]) / 2 + 0.05
        )  # So that a cliff does not spoil its neighbours.
        rises[:, 1:-1] += np.clip((2 * rises[:, 1:-1] - rest[:, :-3] - rest[:, 3:]) / 24, -limits, limits)
        heights = np.zeros_like(z)
        np.cumsum(
            np.clip(rises - np.diff(z * z, axis=1) / 2, -_STEEPEST, _STEEPEST), axis=1, out=heights[:, 1:]
        )
        densities = np.exp(heights - heights.max(axis=1, keepdims=True))
        masses = np.cumsum(densities * widths, axis=1)
        totals = masses[:, -1:]
        drawn = (masses < totals * random.random(totals.shape)).sum(axis=1, keepdims=True)
        values = field.at(given.thetas, np.take_along_axis(x, drawn, axis=1))[0][:, 0] - given.heights
        values += np.log(totals / np.take_along_axis(densities, drawn, axis=1) / math.sqrt(math.tau)).sum(
            axis=(1, 2)
        )
        # An exponential tail through the last two nodes bounds what lies beyond a log-concave density's grid.
        falls = np.maximum(heights[:, [1, -2]] - heights[:, [0, -1]], 1e-3)
        beyond = (densities[:, [0, -1]] * widths[:, [0, -1]] / totals / np.expm1(falls)).sum(axis=(1, 2))
        return np.where(beyond < _MOST_BEYOND, values, np.nan)


def connecting(colouring: Colouring, most: int) -> Indexes | None:
    """A few coordinates, such as fixed effects, without which all the others are independent."""
    # An entry's column is its better connected end.
    found = np.unique(colouring.columns[colouring.rows != colouring.columns])
    return found if len(found) <= min(most, len(colouring.colours) / 4) else None
