"""Marginals of the latent field: mixtures, over the points of θ, of the normal approximations there."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.latent.conditional import ThetaPosterior
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_LEFT_OUT = 2e-5  # The posterior mass of the lightest points, at which the field is not worked out.
_MOST_PARTS, _FEWEST_PARTS, _MOST_NUMBERS = 64, 16, 2**21
_CHUNK = 2**18  # Numbers drawn at a time.


class Mixture(NamedTuple):
    """Point `kept[k]` of a rule went into part `parts[k]`. Mirrored pair j of `log_ratios` is from `sources[j]`."""

    kept: IntArray
    parts: IntArray
    means: FloatArray
    variances: FloatArray
    log_ratios: FloatArray
    sources: IntArray
    skew: float


def mix(posterior: ThetaPosterior, rule: Rule, pairs: int, random: np.random.Generator) -> Mixture:
    """Near points share a part with their joint mean and variance, so memory does not grow with the rule."""
    weights = special.softmax(rule.log_weights)
    ascending = np.argsort(weights)
    kept = np.sort(ascending[np.cumsum(weights[ascending]) > _LEFT_OUT])
    weights, points = weights[kept] / weights[kept].sum(), rule.points[kept]
    width = posterior.joint.size + posterior.joint.count
    parts = _clusters(points, weights, int(np.clip(_MOST_NUMBERS // width, _FEWEST_PARTS, _MOST_PARTS)))
    masses = np.zeros(parts.max() + 1)
    means, variances = np.zeros((2, len(masses), width))
    counts = np.diff(np.floor(np.append(0, np.cumsum(weights)) * pairs + random.random())).astype(int)
    ratios, most, skew = [np.empty((2, 0))], max(_CHUNK // width, 4), 0.0
    for theta, weight, part, count in zip(points, weights, parts, counts, strict=True):
        conditional = posterior.conditional(theta)
        moments = conditional.moments()
        skew += weight * moments.skew
        masses[part] += weight
        share, gap = weight / masses[part], moments.means - means[part]
        means[part] += share * gap
        variances[part] += share * (moments.variances + (1 - share) * np.square(gap) - variances[part])
        ratios += [conditional.log_ratios(random, min(most, count - done)) for done in range(0, count, most)]
    return Mixture(kept, parts, means.T, variances.T, np.hstack(ratios), np.repeat(kept, counts), skew)


def _clusters(points: FloatArray, weights: FloatArray, most: int) -> IntArray:
    """Halves the cluster with the most scatter, again and again. The root of the weights serves the tails."""
    if len(points) <= most:
        return np.arange(len(points))
    z, weights = (
        points / np.sqrt(np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)).diagonal()),
        np.sqrt(weights),
    )

    def entry(members: IntArray) -> tuple[float, int, IntArray, Any]:
        gaps = z[members] - np.average(z[members], axis=0, weights=weights[members])
        scatter = weights[members] @ np.square(gaps)
        return -float(scatter.max()), int(members[0]), members, gaps[:, scatter.argmax()] > 0

    clusters = [entry(np.arange(len(points)))]
    while len(clusters) < most and 0 < clusters[0][3].sum() < len(clusters[0][3]):
        *_, members, is_above = heapq.heappop(clusters)
        for half in (members[is_above], members[~is_above]):
            heapq.heappush(clusters, entry(half))
    parts = np.empty(len(points), np.int64)
    for number, (*_, members, _) in enumerate(clusters):
        parts[members] = number
    return parts
