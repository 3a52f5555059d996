"""Exchangeable labels and changes of sign: proposed from the declarations, and confirmed on the density.

Each is an orthogonal map of the unconstrained coordinates. So the integral is that over one *fundamental domain*,
which holds one image of every point, times the order of the group.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.landscape import Block, Indexes
from stanlite.numerics.logs import forgiving_terms
from stanlite.protocols import Density, FloatArray

_MOST_LABELS, _MOST_SUBSETS = 40, 512
_DRAWS, _MOST_EXCHANGED = 8, 8
_VALLEY = 1.0  # How much lower the density must be between a point and its image, for those to be two modes.


class _Axis(NamedTuple):
    """Coordinates with a row for each label; or, as a simplex has, with a row for each of Helmert's contrasts."""

    positions: Indexes
    is_contrasts: bool

    @property
    def size(self) -> int:
        return len(self.positions) + self.is_contrasts

    def permuted(self, points: FloatArray, orders: Indexes) -> None:
        values = points[:, self.positions]
        if self.is_contrasts:
            steps = np.arange(1.0, self.size)
            basis = np.triu(np.ones((self.size, len(steps)))) - steps * np.eye(self.size, len(steps), -1)
            basis /= np.sqrt(steps**2 + steps)
            points[:, self.positions] = basis.T @ np.take_along_axis(basis @ values, orders[..., None], 1)
        else:
            points[:, self.positions] = np.take_along_axis(values, orders[..., None], 1)


@dataclass(frozen=True, slots=True)
class Symmetry:
    """In the domain the coordinates `key` rise, and each pivot has its sign. A flip changes no pivot but its own."""

    axes: tuple[_Axis, ...] = ()
    key: Indexes | None = None
    ranks: Indexes | None = None  # The place of each label in that order.
    flips: tuple[tuple[int, float, NDArray[np.bool_]], ...] = ()  # A pivot, its sign, and what is negated.

    @property
    def log_order(self) -> float:
        return (math.lgamma(self.axes[0].size + 1) if self.axes else 0.0) + len(self.flips) * math.log(2)

    def __bool__(self) -> bool:
        return bool(self.axes or self.flips)

    @property
    def note(self) -> str:
        parts = [f"{self.axes[0].size} exchangeable labels"] if self.axes else []
        parts += [f"{len(self.flips)} change{'s' * (len(self.flips) > 1)} of sign"] * bool(self.flips)
        return f"the posterior has {' and '.join(parts)}: one copy is integrated, and {self.log_order:.4f} is added"

    def contains(self, points: FloatArray) -> NDArray[np.bool_]:
        inside = np.ones(len(points), bool)
        if self.key is not None:
            inside &= (np.diff(points[:, self.key], axis=1) >= 0).all(axis=1)
        for pivot, sign, _ in self.flips:
            inside &= sign * points[:, pivot] >= 0
        return inside

    def folded(self, points: FloatArray, like: FloatArray | None = None) -> FloatArray:
        """Each point's image in the domain, or its image under the map that takes its row of `like` there."""
        like = points if like is None else like
        if self.key is not None and self.ranks is not None:
            points = _permuted(
                self.axes, points, np.argsort(like[:, self.key[self.ranks]], axis=1)[:, self.ranks]
            )
        for pivot, sign, negated in self.flips:
            points = np.where((sign * like[:, pivot, None] < 0) & negated, -points, points)
        return points

    def scattered(self, points: FloatArray, random: np.random.Generator) -> FloatArray:
        """A random image of each point."""
        if self.axes:
            points = _permuted(self.axes, points, np.argsort(random.random((len(points), self.axes[0].size))))
        for *_, negated in self.flips:
            points = np.where((random.random((len(points), 1)) < 0.5) & negated, -points, points)
        return points

    def folded_with(self, point: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A point's image, and that of the root of a covariance there."""
        rows = self.folded(np.vstack([point, root.T]), np.tile(point, (len(point) + 1, 1)))
        return rows[0], rows[1:].T

    def holds_at(self, density: Density, points: FloatArray) -> bool:
        images = [np.where(negated, -points, points) for *_, negated in self.flips]
        if self.axes:
            size = self.axes[0].size
            images += [
                _permuted(self.axes, points, order) for order in (_swap(size), np.roll(np.arange(size), 1))
            ]
        return not self or bool(_are_alike(density, points, np.array([*images, self.folded(points)])).all())


def find_symmetry(
    density: Density, blocks: Sequence[Block], draws: FloatArray, most_values: float
) -> Symmetry:
    """The largest group found that takes the mode of these `draws` to others. The domain holds most of the draws."""
    finder = _Finder(density, draws, int(min(_MOST_SUBSETS, most_values / 8)))
    axes = list(_axes(blocks))
    labels, signs = finder.labels(axes), finder.signs(blocks, axes)
    moved = np.zeros(density.dim, bool)
    for axis in labels.axes:
        moved[axis.positions] = True
    if any((negated & moved).any() for *_, negated in signs.flips):
        return max(labels, signs, key=lambda each: each.log_order)
    return Symmetry(labels.axes, labels.key, labels.ranks, signs.flips)


def exchanged(blocks: Sequence[Block], points: FloatArray) -> FloatArray:
    """The points with each pair of neighbouring labels exchanged. Where that is nearly a symmetry, a mode is there."""
    axes, images = list(_axes(blocks)), [points[:0]]
    for size in {axis.size for axis in axes if 1 < axis.size <= _MOST_EXCHANGED}:
        own = [axis for axis in axes if axis.size == size]
        for k in range(size - 1):
            images.append(_permuted(own, points, np.array([*range(k), k + 1, k, *range(k + 2, size)])))
    return np.vstack(images)


def _axes(blocks: Sequence[Block]) -> Iterator[_Axis]:
    """Every way in which a parameter could have labels. A scalar may be the log odds of one of two."""
    numbered: dict[tuple[str, tuple[int, ...]], list[Indexes]] = {}
    for name, positions, is_structured in blocks:
        for k in range(positions.ndim):
            rows = np.moveaxis(positions, k, 0).reshape(positions.shape[k], -1)
            yield from (_Axis(rows, is_contrasts) for is_contrasts in (False, True)[: 1 + is_structured])
        if not positions.ndim:
            yield _Axis(positions.reshape(1, 1), True)
        numbered.setdefault((re.sub(r"\d+$|_[a-zA-Z]$", "", name), positions.shape), []).append(
            positions.ravel()
        )
    yield from (_Axis(np.array(rows), False) for rows in numbered.values() if len(rows) > 1)


def _swap(size: int) -> Indexes:
    return np.array([1, 0, *range(2, size)])


def _permuted(axes: Sequence[_Axis], points: FloatArray, orders: Indexes) -> FloatArray:
    points, orders = points.copy(), np.broadcast_to(orders, (len(points), axes[0].size))
    for axis in axes:
        axis.permuted(points, orders)
    return points


def _are_alike(density: Density, points: FloatArray, images: FloatArray) -> NDArray[np.bool_]:
    """For each set of images, whether the density there is that at the points, to rounding."""
    values = forgiving_terms(density, np.vstack([points, *images]))[0][:, 0].reshape(-1, len(points))
    return np.asarray(np.isclose(values[1:], values[0], rtol=1e-11, atol=1e-8).all(axis=1))


class _Finder:
    def __init__(self, density: Density, draws: FloatArray, most_subsets: int) -> None:
        self._density, self._most = density, most_subsets
        self._points = draws[:: -(-len(draws) // _DRAWS)]
        self._centre, self._sds = np.median(draws, axis=0), draws.std(axis=0)
        self._values = forgiving_terms(density, self._points)[0][:, 0]

    def _subsets(self, count: int) -> list[tuple[int, ...]]:
        """The largest and the smallest first."""
        sizes = dict.fromkeys(size for k in range(count) for size in (count - k, k + 1))
        return list(islice((each for size in sizes for each in combinations(range(count), size)), self._most))

    def _invariant(self, images: Sequence[FloatArray]) -> Indexes:
        """Which of these images of the first point are as high."""
        if not len(images):
            return np.empty(0, np.intp)
        return np.flatnonzero(
            _are_alike(self._density, self._points[:1], np.reshape(images, (len(images), 1, -1)))
        )

    def _separates(self, images: FloatArray) -> bool:
        between = forgiving_terms(self._density, (self._points + images) / 2)[0][:, 0]
        return bool(np.median(self._values - between) > _VALLEY)

    def labels(self, axes: Sequence[_Axis]) -> Symmetry:
        for size in sorted({axis.size for axis in axes if 1 < axis.size <= _MOST_LABELS}, reverse=True):
            own = [axis for axis in axes if axis.size == size]
            choices = [tuple(own[k] for k in subset) for subset in self._subsets(len(own))]
            turned = np.roll(np.arange(size), 1)
            for k in self._invariant([_permuted(each, self._points[:1], turned) for each in choices]):
                found = self._ordered(choices[k])
                is_apart = found and self._separates(_permuted(found.axes, self._points, turned))
                if is_apart and found.holds_at(self._density, self._points):
                    return found
        return Symmetry()

    def _ordered(self, axes: tuple[_Axis, ...]) -> Symmetry:
        """The key is the column that best tells the labels apart, of those that only one axis moves."""
        uses = np.bincount(np.concatenate([axis.positions.ravel() for axis in axes]))
        keys = [
            key for axis in axes if not axis.is_contrasts for key in axis.positions.T if uses[key].max() == 1
        ]
        if not keys:
            return Symmetry()
        keys = [key[np.argsort(self._centre[key])] for key in keys]
        key = max(
            keys,
            key=lambda key: (np.diff(self._centre[key]) / (self._sds[key[1:]] + self._sds[key[:-1]])).min(),
        )
        return Symmetry(axes, key, np.argsort(key))

    def signs(self, blocks: Sequence[Block], axes: Sequence[_Axis]) -> Symmetry:
        """Whole parameters, or the part of several that has one label."""
        families = [[block.positions.reshape(1, -1) for block in blocks]]
        for size in {axis.size for axis in axes if not axis.is_contrasts and 1 < axis.size <= _MOST_LABELS}:
            families.append([axis.positions for axis in axes if axis.size == size and not axis.is_contrasts])
        masks = []
        for family in families:
            choices = [[family[k] for k in subset] for subset in self._subsets(len(family))]
            firsts = [
                np.where(self._mask(choice, 0), -self._points[0], self._points[0]) for choice in choices
            ]
            for choice in (choices[k] for k in self._invariant(firsts)[:_MOST_LABELS]):
                masks += [self._mask(choice, label) for label in range(len(choice[0]))]
        flips: list[tuple[int, float, NDArray[np.bool_]]] = []
        for mask in sorted(masks, key=np.count_nonzero):
            for pivot, _, negated in flips:  # Gaussian elimination, modulo 2.
                mask = mask ^ negated if mask[pivot] else mask
            images = np.where(mask, -self._points, self._points)
            if (
                mask.any()
                and self._separates(images)
                and _are_alike(self._density, self._points, images[None])[0]
            ):
                pivot = int(np.argmax(np.where(mask, np.abs(self._centre) / self._sds, -1.0)))
                flips = [(own, sign, each ^ mask if each[pivot] else each) for own, sign, each in flips]
                flips.append((pivot, math.copysign(1.0, self._centre[pivot]), mask))
        return Symmetry(flips=tuple(flips))

    def _mask(self, parts: Sequence[Indexes], label: int) -> NDArray[np.bool_]:
        mask = np.zeros(self._density.dim, bool)
        mask[np.concatenate([positions[label] for positions in parts])] = True
        return mask
