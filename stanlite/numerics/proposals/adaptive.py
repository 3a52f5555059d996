"""A mixture of many Student-t distributions, which grows where it covers a population worst."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray

# From a point and a guess at the scales there, the mean and root of a normal that is like the density about it.
Shapes = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]

_FREEDOM, _HEAVY_FREEDOM, _LIGHT_FREEDOM = 12.0, 3.0, 200.0
_NUMBERS = 2**17  # Held at a time, so that they stay in the processor's cache.
_SWEEPS = 5
_KEPT_FOR_FLOORS = 0.1  # Of the draws.


@dataclass(frozen=True)
class StudentMixture:
    """Component k is `means[k] + roots[k] @ t`. One with a positive floor keeps that much, relatively, of a reserve."""

    shares: FloatArray
    means: FloatArray
    roots: FloatArray
    freedoms: FloatArray
    floors: FloatArray

    @classmethod
    def of_modes(cls, means: FloatArray, roots: FloatArray, log_masses: FloatArray) -> Self:
        """Light modes get more than their share, since their masses are rough."""
        masses, floors = (np.exp(power * (log_masses - log_masses.max())) for power in (1.0, 0.5))
        floors /= floors.sum()
        return cls((masses / masses.sum() + floors) / 2, means, roots, np.full(len(means), _FREEDOM), floors)

    @classmethod
    def around(cls, points: FloatArray, width: float = 1.0) -> Self:
        """One component with heavy tails."""
        root = width * _root(_spread(points))
        return cls(np.ones(1), points.mean(axis=0)[None], root[None], np.full(1, _HEAVY_FREEDOM), np.zeros(1))

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, "StudentMixture"]]) -> Self:
        shares = np.concatenate([share * part.shares for share, part in parts])
        rest = zip(*((part.means, part.roots, part.freedoms, part.floors) for _, part in parts), strict=True)
        return cls(shares / shares.sum(), *map(np.concatenate, rest))

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def _whitening(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each inverse root, minus its product with the mean, and the log of each weighted density's constant."""
        dim, scales = self.means.shape[1], np.linalg.norm(self.roots, axis=2)
        unit = self.roots / scales[:, :, None]  # Unit rows, for accuracy.
        inverses = np.linalg.inv(unit) / scales[:, None, :]
        constants = np.log(self.shares) - np.linalg.slogdet(unit)[1] - np.log(scales).sum(axis=1)
        from scipy.special import gammaln  # Slow to import, and most fits never come here.

        constants += gammaln((self.freedoms + dim) / 2) - gammaln(self.freedoms / 2)
        constants -= dim / 2 * np.log(self.freedoms * math.pi)
        return inverses, -np.einsum("kij,kj->ki", inverses, self.means), constants

    def _squared_radii(self, points: FloatArray) -> FloatArray:
        """A row for each component."""
        (inverses, offsets, _), (count, dim) = self._whitening, self.means.shape
        matrix = np.concatenate([inverses, offsets[..., None]], axis=2).reshape(count * dim, dim + 1)
        columns = np.vstack([points.T, np.ones(len(points))])
        found, step = np.empty((count, len(points))), max(_NUMBERS // (count * dim), 32)
        for start in range(0, len(points), step):
            white = (matrix @ columns[:, start : start + step]).reshape(count, dim, -1)
            np.einsum("kin,kin->kn", white, white, out=found[:, start : start + step])
        return found

    def _parts(self, radii: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density, and each component's share of it."""
        freedoms = self.freedoms[:, None]
        parts = np.log1p(radii / freedoms)
        parts *= -(freedoms + self.means.shape[1]) / 2
        parts += self._whitening[2][:, None]
        parts -= (top := parts.max(axis=0))
        np.exp(parts, out=parts)
        parts /= (total := parts.sum(axis=0))
        return top + np.log(total), parts

    def log_density(self, points: FloatArray) -> FloatArray:
        pieces = np.array_split(points, -(-len(points) * len(self) // _NUMBERS) or 1)
        return np.concatenate([self._parts(self._squared_radii(piece))[0] for piece in pieces])

    def owners(self, points: FloatArray) -> NDArray[np.intp]:
        """The component under which each point is most probable."""
        return np.asarray(self._parts(self._squared_radii(points))[1].argmax(axis=0))

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        counts = random.multinomial(count, self.shares)
        freedoms = np.repeat(self.freedoms, counts)
        points = random.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(freedoms / random.chisquare(freedoms))[:, None]
        for own, mean, root in zip(
            np.split(points, np.cumsum(counts[:-1])), self.means, self.roots, strict=True
        ):
            own[:] = mean + own @ root.T
        return points[random.permutation(count)]

    def grown(
        self,
        points: FloatArray,
        values: FloatArray,
        count: int,
        shapes_at: Shapes,
        random: np.random.Generator,
    ) -> "StudentMixture":
        """With `count` more components, at points whose log densities, `values`, most exceed the mixture's.

        Every other one has the shape of the point's neighbours. The rest have that of the density at the point, and
        a floor, as they may cover a part that has too few points to be fitted.
        """
        log_density, owned = self._parts(self._squared_radii(points))
        urgency, near = values - log_density, min(5 * points.shape[1] + 10, len(points) - 1)
        means, roots = np.empty((count, points.shape[1])), np.empty((count, *self.roots.shape[1:]))
        for k in range(count):
            centre = int(np.argmax(urgency + random.gumbel(size=len(points))))
            if k % 2:
                owner = owned[:, centre].argmax()
                white = (points - points[centre]) @ self._whitening[0][owner].T
                neighbours = points[np.argpartition(np.einsum("ij,ij->i", white, white), near)[:near]]
                means[k] = (points[centre] + neighbours.mean(axis=0)) / 2
                roots[k] = _root(_spread(neighbours) + 0.02 * self.roots[owner] @ self.roots[owner].T)
            else:
                means[k], roots[k] = shapes_at(
                    points[centre], np.linalg.norm(self.roots[owned[:, centre].argmax()], axis=1)
                )
            added = StudentMixture.of_modes(means[k : k + 1], roots[k : k + 1], np.zeros(1))
            log_density = np.logaddexp(log_density, added.log_density(points) - math.log(len(self) + count))
            urgency = np.minimum(urgency, values - log_density)
            urgency[centre] = -np.inf
        ones = np.ones(count)
        floors = (1 - np.arange(count) % 2) / (len(self) + count)
        new = StudentMixture(ones / count, means, roots, _FREEDOM * ones, floors)
        return self.blend([(len(self), self), (count, new)])

    def fitted(self, points: FloatArray) -> "StudentMixture":
        """By EM. A component with few points stays much as it is or, unless it has a floor, is dropped."""
        mixture, dim = self, points.shape[1]
        pulls = np.where(self.floors > 0, dim * (dim + 3) / 2 + 5, dim + 2.0)
        before = self.roots @ self.roots.transpose(0, 2, 1)
        for _ in range(_SWEEPS):
            owned = mixture._parts(radii := mixture._squared_radii(points))[1]
            sizes, means, spreads = owned.sum(axis=1), mixture.means.copy(), before.copy()
            for k in np.flatnonzero(sizes > dim):
                own, pull = np.flatnonzero(owned[k] > 0.01), pulls[k]
                weights = owned[k, own] * (_FREEDOM + dim) / (_FREEDOM + radii[k, own])
                means[k] = (weights @ points[own] + pull * self.means[k]) / (weights.sum() + pull)
                offsets = points[own] - means[k]
                spreads[k] = (offsets.T * weights @ offsets + pull * before[k]) / (weights.sum() + pull)
            freedoms = np.full(len(self), _FREEDOM)
            mixture = StudentMixture(
                (sizes + 0.1) / sizes.sum(), means, _root(spreads), freedoms, self.floors
            )
        kept = (sizes > dim) | (self.floors > 0) | (sizes == sizes.max())
        shares = (sizes / sizes.sum() + _KEPT_FOR_FLOORS * self.floors / max(self.floors.sum(), 1e-300))[kept]
        return StudentMixture(
            shares / shares.sum(), means[kept], mixture.roots[kept], freedoms[kept], self.floors[kept]
        )

    def nearly_normal(self) -> "StudentMixture":
        return replace(self, freedoms=np.full(len(self), _LIGHT_FREEDOM))

    def with_heavy_tails(self, share: float) -> "StudentMixture":
        """The heaviest components again, wider and with polynomial tails, which bounds the weights."""
        top = np.argsort(-self.shares)[: 4 + len(self) // 4]
        freedoms, shares = np.full(len(top), _HEAVY_FREEDOM), self.shares[top] / self.shares[top].sum()
        wide = StudentMixture(shares, self.means[top], 1.5 * self.roots[top], freedoms, 0 * freedoms)
        return self.blend([(1 - share, self), (share, wide)])


def _spread(points: FloatArray) -> FloatArray:
    offsets = points - points.mean(axis=0)
    spread = offsets.T @ offsets / len(points)
    return np.asarray(spread + np.diag(spread.diagonal()) * points.shape[1] / len(points) ** 2)


def _root(spreads: FloatArray) -> FloatArray:
    """Cholesky factors, with a ridge against rounding."""
    diagonals = np.einsum("...ii->...i", spreads)[..., None]
    return np.asarray(
        np.linalg.cholesky(spreads + np.eye(spreads.shape[-1]) * (1e-12 * diagonals + 1e-200)), float
    )
