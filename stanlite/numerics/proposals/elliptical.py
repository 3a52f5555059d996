"""A normal or Student-t distribution fitted to posterior draws."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stanlite.errors import InferenceError
from stanlite.protocols import FloatArray

_FREEDOMS = (math.inf, 200.0, 60.0, 25.0, 12.0, 7.0, 4.0)
_LARGEST_DENSE = 3000  # Dimensions; beyond this only variances are fitted.

Moments = tuple[FloatArray, FloatArray]  # A mean, and a covariance or its diagonal.


class Pairs(NamedTuple):
    """Points and their mirror images, with a proposal's log density at each. Mirroring keeps it invariant."""

    points: FloatArray
    own: FloatArray
    mirrored: FloatArray
    own_at_mirrored: FloatArray


@dataclass(frozen=True, slots=True)
class Proposal:
    """`mean + factor @ z`, for a spherical z of unit variance. A diagonal factor is held as a vector."""

    mean: FloatArray
    factor: FloatArray
    inverse_factor: FloatArray
    log_volume: float
    freedom: float = math.inf

    @property
    def covariance(self) -> FloatArray:
        """A matrix, or a vector of variances."""
        return self.factor @ self.factor.T if self.factor.ndim == 2 else self.factor**2

    def whiten(self, points: FloatArray) -> FloatArray:
        return _times(self.inverse_factor, points - self.mean)

    def unwhiten(self, rows: FloatArray) -> FloatArray:
        return self.mean + _times(self.factor, rows)

    def whiten_gradients(self, gradients: FloatArray) -> FloatArray:
        return _times(self.factor.T, gradients)

    def squared_radii(self, points: FloatArray) -> FloatArray:
        return _squares(self.whiten(points))

    def log_density(self, points: FloatArray) -> FloatArray:
        return self._log_density_at(self.squared_radii(points))

    def pair(self, points: FloatArray) -> Pairs:
        own = self.log_density(points)
        return Pairs(points, own, 2 * self.mean - points, own)

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        z = random.standard_normal((count, len(self.mean)))
        if self.freedom < math.inf:
            z *= np.sqrt((self.freedom - 2) / random.chisquare(self.freedom, (count, 1)))
        offsets, own = _times(self.factor, z), self._log_density_at(_squares(z))
        return Pairs(self.mean + offsets, own, self.mean - offsets, own)

    def _log_density_at(self, squared_radii: FloatArray) -> FloatArray:
        dim, freedom = len(self.mean), self.freedom
        if freedom == math.inf:
            return -0.5 * squared_radii - (0.5 * dim * math.log(2 * math.pi) + self.log_volume)
        constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2)
        constant -= 0.5 * dim * math.log((freedom - 2) * math.pi) + self.log_volume
        return constant - 0.5 * (freedom + dim) * np.log1p(squared_radii / (freedom - 2))


def score_matched(points: FloatArray, gradients: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A mean, and the geometric mean of the draws' covariance and the inverse of the gradients'.

    It is exact for a normal posterior as soon as there are more draws than dimensions.
    """
    root = np.linalg.cholesky(np.cov(points.T))
    values, vectors = np.linalg.eigh(np.cov((gradients @ root).T))
    half = root @ vectors * values**-0.25
    covariance = half @ half.T
    return points.mean(axis=0) + covariance @ gradients.mean(axis=0), covariance


def fit_proposal(points: FloatArray, gradients: FloatArray | None) -> Proposal:
    """The normal or Student t, of several fits to the draws, that best predicts their last quarter from the rest."""
    cut = 3 * len(points) // 4
    ranked = []
    with np.errstate(all="ignore"):
        for way in _ways(points, gradients):
            if trial := _attempt(way, cut):
                radii = trial.squared_radii(points[cut:])
                scores = [replace(trial, freedom=f)._log_density_at(radii).mean() for f in _FREEDOMS]
                ranked.append((np.nan_to_num(max(scores), nan=-np.inf), _FREEDOMS[np.argmax(scores)], way))
        for _, freedom, way in sorted(ranked, key=lambda entry: -entry[0]):
            if fitted := _attempt(way, len(points)):
                return replace(fitted, freedom=freedom)
    raise InferenceError(
        "the draws do not move, or have no finite spread",
        hint="check that the posterior is proper and that the model can be sampled",
    )


Way = Callable[[int], Moments]  # From the first so many draws.


def _ways(points: FloatArray, gradients: FloatArray | None) -> Iterator[Way]:
    dim = points.shape[1]
    yield lambda n: (points[:n].mean(axis=0), points[:n].var(axis=0, ddof=1))
    if 1 < dim <= _LARGEST_DENSE:
        yield lambda n: _shrunk_moments(points[:n], 0.0)
        yield lambda n: _shrunk_moments(points[:n], dim / (dim + n))
        if gradients is not None and len(points) > 2 * dim:
            yield lambda n: score_matched(points[:n], gradients[:n])


def _shrunk_moments(points: FloatArray, weight: float) -> Moments:
    covariance = np.cov(points.T)
    return points.mean(axis=0), (1 - weight) * covariance + weight * np.diag(covariance.diagonal())


def _attempt(way: Way, count: int) -> Proposal | None:
    try:
        return proposal_from(*way(count))
    except np.linalg.LinAlgError:
        return None


def proposal_from(mean: FloatArray, covariance: FloatArray) -> Proposal:
    """A normal one. Raises `LinAlgError` unless the covariance, or its diagonal, is finite and positive."""
    if covariance.ndim == 2:
        factor = np.linalg.cholesky(covariance).astype(float)
        scales = factor.diagonal()
        inverse = np.linalg.inv(factor / scales[:, None]) / scales  # Unit rows, for accuracy.
    else:
        factor = scales = np.sqrt(covariance)
        inverse = 1 / factor
    if not all(np.isfinite(part).all() for part in (mean, factor, inverse)):
        raise np.linalg.LinAlgError("the moments are not finite")
    return Proposal(mean, factor, inverse, float(np.log(scales).sum()))


def _times(factor: FloatArray, rows: FloatArray) -> FloatArray:
    return rows @ factor.T if factor.ndim == 2 else rows * factor


def _squares(rows: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
