"""Marginals of the latent field: mixtures, over the points of θ, of the skew normal approximations there."""

import heapq
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.latent.conditional import Conditional
from stanlite.latent.posterior import ThetaPosterior
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_LEFT_OUT = 2e-5  # The posterior mass of the lightest points, at which the field is not worked out.
_MOST_PARTS, _FEWEST_PARTS, _MOST_NUMBERS = 64, 16, 2**21
_CHUNK = 2**18  # Numbers worked out at a time.
_SKEW_NUMBERS, _FEWEST_GROUPS, _MOST_GROUPS = 2**24, 16, 256


class Mixture(NamedTuple):
    """Point `kept[k]` of a rule went into part `parts[k]`. `shift` is the mean of `Moments.shifts`."""

    kept: IntArray
    parts: IntArray
    means: FloatArray
    variances: FloatArray
    skews: FloatArray | None
    shift: float


def mix(posterior: ThetaPosterior, rule: Rule, random: np.random.Generator) -> Mixture:
    """Near points share a part with their joint mean and variance, so memory does not grow with the rule.

    A part has the third cumulants of its heaviest point.
    """
    weights = special.softmax(rule.log_weights)
    ascending = np.argsort(weights)
    kept = np.sort(ascending[np.cumsum(weights[ascending]) > _LEFT_OUT])
    weights, points = weights[kept] / weights[kept].sum(), rule.points[kept]
    width = posterior.joint.size + posterior.joint.count
    parts = _clusters(points, weights, int(np.clip(_MOST_NUMBERS // width, _FEWEST_PARTS, _MOST_PARTS)))
    means, variances, cumulants = np.zeros((3, parts.max() + 1, width))
    groups, shift = int(np.clip(_SKEW_NUMBERS // means.size, _FEWEST_GROUPS, _MOST_GROUPS)), 0.0
    for part in range(len(means)):
        members, mass = np.flatnonzero(parts == part), 0.0
        for some in np.array_split(
            members, min(len(members) * posterior.field.width // _CHUNK + 1, len(members))
        ):
            moments, own = Conditional(posterior, points[some]).moments(), weights[some]
            shift, mass = shift + own @ moments.shifts, mass + own.sum()
            mean = means[part] + own @ (moments.means - means[part]) / mass
            old = (1 - own.sum() / mass) * (variances[part] + np.square(means[part] - mean))
            means[part], variances[part] = (
                mean,
                old + own @ (moments.variances + np.square(moments.means - mean)) / mass,
            )
        if not posterior.field.is_normal:
            heaviest = Conditional(posterior, points[members[[weights[members].argmax()]]])
            heaviest.moments()
            cumulants[part] = heaviest.third_cumulants(groups, random)
    skews = (
        None
        if posterior.field.is_normal
        else (cumulants / np.where(variances > 0, variances, np.inf) ** 1.5).T
    )
    return Mixture(kept, parts, means.T, variances.T, skews, float(shift))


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
