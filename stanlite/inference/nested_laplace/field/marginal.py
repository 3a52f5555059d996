"""The marginal density of θ, with the field integrated out."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stanlite.inference.nested_laplace.field.corrections import (
    UNCORRECTED,
    Correction,
    in_small_blocks,
    near_enough,
    tuned,
)
from stanlite.inference.nested_laplace.field.newton import TIGHT, Search, conditionals, log_integrals
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Field, Given
from stanlite.inference.nested_laplace.field.quadrature import Quadrature, least_reach
from stanlite.inference.nested_laplace.field.starts import Starts
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.inference.nested_laplace.protocols import Estimates
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray

_BATCH_NUMBERS, _LARGEST_BATCH = 2**18, 2**20
_TYPICAL = 4  # Values of θ at which the correction is tuned.
_SETTLING = 20  # Values of θ, which is about the least that tuning needs.
_GRID_STEPS, _GRID_REACH = (0.6, 1.0, 1.3), 5.2  # Of a fixed grid, by its dimension.
_GRID_DIFFERENCE = 1e-6
# How far the error of Laplace's approximation may move θ, in standard deviations. A larger grid costs more.
_ASTRAY = (0.5, 2.0, 4.0)
_CHECKED_SHARE = 6

# Is shown some rows of the stand-ins that matter, and may raise.
Check = Callable[[Given, Conditionals, np.random.Generator, Any], None]


class FieldMarginal:
    """A `Marginal`. `start` is a value of the field at which there is a density.

    Corrections are tuned to reach the standard error `target`. Unless it `is_concave`, Laplace's approximation of
    small blocks has poles and jumps, where a block's mode flattens or changes, so a fixed grid stands for it.
    """

    def __init__(
        self,
        field: Field,
        start: FloatArray,
        is_concave: bool,
        target: float = 0.0,
        check: Check | None = None,
    ) -> None:
        self.field, self.dim, self.is_concave, self.starts = field, field.dim, is_concave, Starts(start)
        self.correction: Correction | None = None
        self._grid: Quadrature | None = None
        self._target, self._check, self._offset, self._floor = target, check, 0.0, -math.inf
        if not is_concave:
            self.use_grid()

    def use_grid(self, reach: float = _GRID_REACH, fineness: float = 1.0) -> bool:
        """In place of Laplace's approximation, if the field is in small blocks."""
        if isinstance(self.field, StructuredField) and in_small_blocks(self.field):
            dim = np.diff(self.field.block_starts).max()
            step, fineness = _GRID_STEPS[dim - 1], fineness ** (1 / dim)
            self._grid, self.starts = (
                Quadrature(self.field, step / fineness, max(reach, least_reach(dim, self.is_concave))),
                Starts(self.starts.first),
            )
        return self._grid is not None

    def is_astray(self, mode: Normal) -> bool:
        """Whether Laplace's approximation would mislead the search for θ. If so, a grid takes its place."""
        if (
            self._grid
            or not self.dim
            or not isinstance(self.field, StructuredField)
            or not in_small_blocks(self.field)
        ):
            return False
        axes = mode.factor.T[: 2 * _TYPICAL]
        thetas = mode.mean + np.vstack([axes, -axes])
        rough, starts = self.laplace(thetas), self.starts
        self.use_grid()
        ahead, behind = (self.laplace(thetas) - rough).reshape(2, -1)
        if (
            np.linalg.norm(ahead - behind) / 2 > _ASTRAY[np.diff(self.field.block_starts).max() - 1]
            and self.dim <= 4 * _TYPICAL
        ):
            return self.use_grid(1.5 * _GRID_REACH, 1.3)
        self._grid, self.starts = None, starts
        return False

    @property
    def cost(self) -> float:
        extra = self.correction or self._grid
        return (1 if self.field.is_normal else 2.5) * self.field.cost + (extra.cost if extra else 0.0)

    def _in_batches(self, work: Callable[..., Any], lanes: int, *arrays: Any) -> list[Any]:
        """Enough rows at a time to spread the cost of a call, and few enough to stay in the cache."""
        numbers = self.field.width + self.field.subspace.size * lanes // 8
        size = max(_BATCH_NUMBERS // numbers, min(4, _LARGEST_BATCH // numbers), 1)
        parts = (np.array_split(each, max(round(len(each) / size), 1)) for each in arrays)
        with np.errstate(all="ignore"):
            return list(map(np.concatenate, zip(*map(work, *parts), strict=True)))

    def conditionals(self, thetas: FloatArray, search: Search = TIGHT) -> tuple[Given, Conditionals]:
        given = self.field.given(thetas)
        return given, self._found(given, thetas, lambda given, x: conditionals(given, x, search))

    def _found(
        self, given: Given, thetas: FloatArray, find: Callable[[Given, FloatArray], Conditionals]
    ) -> Conditionals:
        """From the guessed modes, or where those fail from the first start."""
        found = find(given, self.starts.at(thetas))
        if self.field.is_normal or found.is_found.all():
            return found
        rows, x = np.flatnonzero(~found.is_found), found.at.x.copy()
        again = find(given.take(rows), np.tile(self.starts.first, (len(rows), 1)))
        is_better = again.is_found | ~np.isfinite(found.at.heights[rows].sum(axis=1))
        x[rows[is_better]] = again.at.x[is_better]
        return find(given, x) if again.is_found.any() else found

    def _values(self, given: Given, found: Conditionals) -> FloatArray:
        values = log_integrals(given, found)
        if self._grid and isinstance(given, StructuredGiven):
            values += self._grid.with_edges(given, found, None)[0]
        is_usable = np.isfinite(values) & (bool(self._grid) or found.is_found & found.is_exact)
        return np.where(is_usable, values, -np.inf)

    def _laplace(self, thetas: FloatArray, with_gradients: bool) -> tuple[FloatArray, FloatArray]:
        search = near_enough(self.is_concave)._replace(tolerance=1e-3) if self._grid else TIGHT
        given, found = self.conditionals(thetas, search)
        values, x = self._values(given, found), found.at.x
        self.starts.remember(values, x)
        if not with_gradients:
            return values, values
        if not self._grid:
            return values, given.laplace_gradients(found)

        def rises(moved: FloatArray, rows: Any) -> tuple[FloatArray]:
            # A grid's value is smooth in θ wherever the field is expanded, so there it need not move.
            given = self.field.given(moved)
            return (
                self._values(given, conditionals(given, x[rows], search._replace(steps=0))) - values[rows],
            )

        gradients = np.zeros(thetas.shape)
        rows, axes = np.nonzero(np.isfinite(values)[:, None] & np.ones(self.dim, bool))
        if len(rows):
            moved = thetas[rows] + _GRID_DIFFERENCE * np.eye(self.dim)[axes]
            gradients[rows, axes] = self._in_batches(rises, self._lanes, moved, rows)[0] / _GRID_DIFFERENCE
        return values, gradients

    @property
    def _lanes(self) -> int:
        return self._grid.lanes if self._grid else 1

    def laplace(self, thetas: FloatArray) -> FloatArray:
        return np.asarray(self._in_batches(lambda some: self._laplace(some, False), self._lanes, thetas)[0])

    def laplace_and_gradients(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, gradients = self._in_batches(lambda some: self._laplace(some, True), self._lanes, thetas)
        return values, gradients

    def modes_at(self, thetas: FloatArray) -> FloatArray:
        """The field's, which are NaN where it has none."""

        def work(some: FloatArray) -> tuple[FloatArray]:
            found = self.conditionals(some, Search(1e-4))[1]
            return (np.where(np.isfinite(found.at.heights.sum(axis=1, keepdims=True)), found.at.x, np.nan),)

        return np.asarray(self._in_batches(work, 1, thetas)[0])

    def settle(self, modes: Sequence[Normal]) -> None:
        """From now on, Newton's method starts from a trend about the nearest of these modes of θ."""
        self.starts.settle(modes, self.modes_at, follows=not self.field.is_normal)

    @np.errstate(all="ignore")
    def tune(
        self, modes: Sequence[Normal], random: np.random.Generator, deadline: Deadline | None = None
    ) -> None:
        if deadline and deadline.seconds_left() < _SETTLING * self.cost:
            self.correction = UNCORRECTED
            return
        self.settle(modes)
        normals = random.standard_normal((_TYPICAL - 1 if self.dim else 0, self.dim))
        thetas = modes[0].at(np.vstack([np.zeros(self.dim), normals]))
        x = self.modes_at(thetas)
        is_usable = np.isfinite(x).all(axis=1) | (np.arange(len(x)) == 0)
        self.correction = correction = tuned(
            self.field, thetas[is_usable], x[is_usable], self.is_concave, self._target, random, deadline
        )
        if correction is UNCORRECTED:
            return
        peak, given = float(self.laplace(thetas[:1])[0]), self.field.given(thetas[:1])
        self._floor = peak - 6 - self.dim / 2 - 2 * math.sqrt(self.dim)
        if not self.field.is_normal:
            self._offset = float(log_integrals(given, correction.standins(given, x[:1]))[0]) - peak

    def estimates(self, thetas: FloatArray, random: np.random.Generator) -> Estimates:
        correction = self.correction
        assert correction is not None

        def work(some: FloatArray) -> Estimates:
            given = self.field.given(some)
            found = self._found(given, some, correction.standins)
            rough, corrections = log_integrals(given, found), correction.rule(given, found, random)
            values = rough + corrections
            is_checked = (values > self._floor) & (random.integers(_CHECKED_SHARE, size=len(some)) == 0)
            if self._check and is_checked.any():
                self._check(given, found, random, is_checked)
            failed = ~(values < math.inf) | ~np.isfinite(found.at.heights.sum(axis=1))
            return Estimates(np.where(values < math.inf, values, -np.inf), corrections + self._offset, failed)

        return Estimates(*self._in_batches(work, correction.lanes, thetas))
