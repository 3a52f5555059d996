"""A mixture of Student-t distributions, for a few coordinates of any shape."""

from dataclasses import dataclass, replace

import numpy as np

from stanlite.numerics.proposals.elliptical import Proposal, proposal_from
from stanlite.protocols import FloatArray

_FREEDOM = 20.0
_SWEEPS = 15
_DRAWS_A_NUMBER = 25  # Effective draws for each number that is fitted.
_MOST_COMPONENTS = 4
# One wide, heavy-tailed component bounds the weights where the others fall short.
_GUARD_SHARE, _GUARD_FREEDOM, _GUARD_WIDTH = 0.06, 3.0, 2.5


@dataclass(frozen=True, slots=True)
class Mixture:
    components: tuple[Proposal, ...]
    shares: FloatArray

    def log_density(self, points: FloatArray) -> FloatArray:
        return np.asarray(np.logaddexp.reduce(self._log_parts(points)))

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        counts = random.multinomial(count, self.shares)
        parts = [each.draw(random, n).points for each, n in zip(self.components, counts, strict=True)]
        return random.permutation(np.concatenate(parts))

    def _log_parts(self, points: FloatArray) -> FloatArray:
        return np.asarray(
            [each.log_density(points) for each in self.components] + np.log(self.shares)[:, None]
        )


def fit_mixture(points: FloatArray, weights: FloatArray, guard_share: float = _GUARD_SHARE) -> Mixture:
    """A mixture fitted to weighted points by EM, started from slices along the most skewed coordinate."""
    weights, dim = weights / weights.sum(), points.shape[1]
    effective = 1 / (weights @ weights)
    mean, covariance = _moments(points, weights)
    count = int(np.clip(effective / (_DRAWS_A_NUMBER * (dim + 1) * (dim + 2) / 2), 1, _MOST_COMPONENTS))
    skews = weights @ ((points - mean) / np.sqrt(covariance.diagonal())) ** 3
    order = np.argsort(points[:, np.argmax(np.abs(skews))])
    slices = np.empty(len(points), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * count, count - 1)
    owned = weights * (slices == np.arange(count)[:, None])
    for _ in range(_SWEEPS if count > 1 else 1):
        components = []
        for own in owned[owned.sum(axis=1) > 1e-3]:
            centre, spread = _moments(points, own / own.sum())
            pull = (dim + 2) / (dim + 2 + effective * own.sum())  # So that none collapses on a few draws.
            components.append((proposal_from(centre, (1 - pull) * spread + pull * covariance), own.sum()))
        shares = np.array([share for _, share in components])
        mixture = Mixture(
            tuple(replace(each, freedom=_FREEDOM) for each, _ in components), shares / shares.sum()
        )
        parts = mixture._log_parts(points)
        owned = weights * np.exp(parts - np.logaddexp.reduce(parts))
    return guarded(mixture, mean, covariance, guard_share)


def guarded(mixture: Mixture, mean: FloatArray, covariance: FloatArray, share: float) -> Mixture:
    """The defensive mixture: `mixture` and a wide, heavy-tailed component that takes this `share`."""
    guard = replace(proposal_from(mean, _GUARD_WIDTH**2 * covariance), freedom=_GUARD_FREEDOM)
    return Mixture((*mixture.components, guard), np.append((1 - share) * mixture.shares, share))


def _moments(points: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)
