"""Independent blocks of a few variables, each integrated on a grid about its normal stand-in.

The rule is the trapezoid's, which converges as fast as Gauss-Hermite on a smooth integrand. Unlike that it is
unbiased once it is shifted at random, so its error shows in the spread of the estimates. A sinh stretches the grid
into the tails.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.nested_laplace.field.protocols import Conditionals
from stanlite.inference.nested_laplace.field.remainders import Remainders, lane_cost
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.numerics.sparse_cholesky import compiled
from stanlite.protocols import FloatArray
from stanlite_runtime import fields

_BEND = 3.0  # In standard deviations: where the grid starts to widen.
_EDGE = 3e-4  # The most mass, summed over the blocks, that the outermost nodes may hold.
_WIDER, _WIDEST = 1.3, 45.0
_MOST_NUMBERS = 2**24
_SELDOM = 0.1  # A peak's width over the grid's spacing, below which too few shifts meet it.


def least_reach(dim: int, is_concave: bool) -> float:
    """A concave block shows at the grid's edge whether it has more mass. Any other may have a wide slab beyond."""
    return 4.0 if is_concave else 24.0 if dim == 1 else 5.2


def resolves(distances: FloatArray, widths: FloatArray, reach: float) -> NDArray[np.bool_]:
    """Whether a grid takes in peaks at these distances and of these widths, both in its standard units."""
    is_inside = (distances + 2 * widths < _BEND * math.sinh(reach / _BEND)) | (
        np.hypot(distances, widths - 1) < 0.5
    )
    return np.asarray(is_inside & (widths > _SELDOM * np.hypot(1, distances / _BEND)))


@dataclass(frozen=True, slots=True)
class Quadrature:
    """The grid has this `step`, and fills a ball of radius `reach` before it is stretched."""

    field: StructuredField
    step: float
    reach: float

    @property
    def dim(self) -> int:
        return int(np.diff(self.field.block_starts).max())

    @property
    def lanes(self) -> int:
        return int(_grid(self.dim, self.reach / self.step)[0].shape[1])

    @property
    def cost(self) -> float:
        return self.lanes * lane_cost(self.field)

    def wider(self) -> "Quadrature | None":
        found = Quadrature(self.field, self.step, self.reach * _WIDER)
        return (
            found
            if found.reach < _WIDEST and found.lanes * self.field.subspace.size < _MOST_NUMBERS
            else None
        )

    def __call__(
        self, given: StructuredGiven, found: Conditionals, random: np.random.Generator | None
    ) -> FloatArray:
        """The log of each integral over its stand-in's. It is NaN where no grid is wide enough."""
        rule, (values, edges) = self, self.with_edges(given, found, random)
        while (is_short := edges > _EDGE).any():
            if (wider := rule.wider()) is None:
                return np.where(is_short, np.nan, values)
            rule, rows = wider, np.flatnonzero(is_short).tolist()
            for row in rows:
                values[[row]], edges[[row]] = rule.with_edges(given, found, random, row)
        return values

    def widened_for(self, given: StructuredGiven, found: Conditionals) -> "Quadrature":
        """With a reach that is enough for most of these."""
        rule = self
        while np.mean(rule.with_edges(given, found, None)[1] > _EDGE) > 0.3 and (wider := rule.wider()):
            rule = wider
        return rule

    def with_edges(
        self,
        given: StructuredGiven,
        found: Conditionals,
        random: np.random.Generator | None,
        row: int | None = None,
    ) -> tuple[FloatArray, FloatArray]:
        """For all values of θ, or for one `row`. With no `random` the grids are not shifted."""
        field, dim, starts = self.field, self.dim, self.field.block_starts
        remainders = Remainders(given, found, row)
        (grid, inner), count, blocks = _grid(dim, self.reach / self.step), len(remainders), len(starts) - 1
        shape, width = (count, blocks, dim), grid.shape[1]
        shifts = np.zeros(shape) if random is None else random.random(shape) - 0.5
        lanes, logs = np.empty((count, field.subspace.size, width)), np.empty((count, blocks, width))
        ups = (np.exp(self.step / _BEND * each) for each in (grid, shifts))
        compiled(fields.place_nodes)(
            count, blocks, dim, width, starts, _BEND, *ups, lanes, logs, np.empty(2 * width)
        )
        remainders.factors.colour_lanes(lanes, 0, len(field.subspace.pattern.supernodes) - 1)
        remainders.add(lanes, logs, field.site_blocks)
        totals, edges = np.empty((2, count))
        compiled(fields.add_up_blocks)(count, blocks, width, inner, logs, totals, edges)
        return totals + blocks * dim * math.log(self.step / math.sqrt(math.tau)), edges


@cache
def _grid(dim: int, radius: float) -> tuple[FloatArray, int]:
    """Points of a unit lattice, nearest first and filling whole vectors; and how many are not at the edge."""
    line = np.arange(-math.ceil(radius) - 4, math.ceil(radius) + 4) + 0.5
    points = np.stack(np.meshgrid(*[line] * dim)).reshape(dim, -1)
    lengths = np.linalg.norm(points, axis=0)
    order = np.argsort(lengths, kind="stable")[: -(-np.count_nonzero(lengths <= radius) // 4) * 4]
    return np.ascontiguousarray(points[:, order]), int(
        np.count_nonzero(lengths[order] < lengths[order[-1]] - 0.7)
    )
