"""Marginals of the latent field: mixtures, over the points of θ, of the normal approximations there."""

import heapq
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stanlite.errors import UsageError
from stanlite.inference.nested_laplace.rules import Rule
from stanlite.latent.conditional import Surface
from stanlite.latent.marginal import PERCENTILES, Marginal, probabilities, summary_columns
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_LEFT_OUT = 2e-5  # The posterior mass of the lightest points, at which the field is not worked out.
_MOST_PARTS, _FEWEST_PARTS, _MOST_NUMBERS = 64, 16, 2**21
_CHUNK = 2**18  # Numbers drawn at a time.


class Marginals:
    """Those of an array's elements. `mean` and `sd` are arrays, and an index or a label gives a `Marginal`."""

    def __init__(
        self,
        weights: FloatArray,
        means: FloatArray,
        variances: FloatArray,
        labels: Sequence[str] | None = None,
    ) -> None:
        """`means` and `variances` have the mixture's parts along their last axis."""
        self._weights, self._means, self._variances, self._labels = weights, means, variances, labels
        self.mean: FloatArray = means @ weights
        self.sd: FloatArray = np.sqrt((variances + np.square(means - self.mean[..., None])) @ weights)

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return f"<Marginals of shape {self.mean.shape}>"

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """A `Marginal`, or the `Marginals` of several elements."""
        if isinstance(index, str) and index in (labels := list(self._labels or ())):
            index = (..., labels.index(index))
        try:
            chosen = np.arange(self.mean.size).reshape(self.mean.shape)[index]
        except IndexError:
            hint = f"the labels are {', '.join(self._labels)}" if self._labels else None
            raise UsageError(f"there is no element {index!r} in shape {self.mean.shape}", hint=hint) from None
        means, variances = (
            each.reshape(-1, len(self._weights))[chosen] for each in (self._means, self._variances)
        )
        if np.ndim(chosen):
            return Marginals(self._weights, means, variances)
        if not variances.all():
            raise UsageError(
                f"element {index!r} has no density, since it is fixed at {means @ self._weights:g}"
            )
        sds, levels = np.sqrt(variances), special.ndtr(np.linspace(-5, 5, 101))
        x = _quantiles(self._weights, means, sds, levels)
        even = np.linspace(x[0], x[-1], 101)  # For any gap between modes.
        x = np.union1d(x, even[np.abs(even[:, None] - x).min(axis=1) > (even[1] - even[0]) / 2])
        return Marginal(x, np.exp(-np.square((x[:, None] - means) / sds) / 2) / sds @ self._weights)

    def quantile(self, probability: float) -> FloatArray:
        level = probabilities("`probability`", probability)
        if level.ndim:
            raise UsageError("`probability` must be one number")
        return _quantiles(self._weights, self._means, np.sqrt(self._variances), level)

    def summary(self, percentiles: Sequence[float] = PERCENTILES) -> Any:
        """A pandas data frame with a row for each element."""
        import pandas

        names, levels = summary_columns(percentiles)
        axes = [*map(range, self.mean.shape[:-1]), self._labels or range(self.mean.shape[-1])]
        index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
        columns = [self.mean, self.sd, *map(self.quantile, levels)]
        return pandas.DataFrame(np.column_stack([each.ravel() for each in columns]), index, names)


def _quantiles(weights: FloatArray, means: FloatArray, sds: FloatArray, levels: FloatArray) -> FloatArray:
    """By bisection, between the parts' own quantiles."""
    sds = np.maximum(sds, 1e-300)
    own = means + sds * np.clip(special.ndtri(levels), -40, 40)[..., None]
    low, high = own.min(axis=-1), own.max(axis=-1)
    for _ in range(30):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            is_short = special.ndtr((middle[..., None] - means) / sds) @ weights < levels
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray((low + high) / 2)


class Mixture(NamedTuple):
    """Point `kept[k]` of a rule went into part `parts[k]`. Mirrored pair j of `log_ratios` is from `sources[j]`."""

    kept: IntArray
    parts: IntArray
    means: FloatArray
    variances: FloatArray
    log_ratios: FloatArray
    sources: IntArray
    skew: float


def mix(surface: Surface, rule: Rule, pairs: int, random: np.random.Generator) -> Mixture:
    """Near points share a part with their joint mean and variance, so memory does not grow with the rule."""
    weights = special.softmax(rule.log_weights)
    ascending = np.argsort(weights)
    kept = np.sort(ascending[np.cumsum(weights[ascending]) > _LEFT_OUT])
    weights, points = weights[kept] / weights[kept].sum(), rule.points[kept]
    width = surface.joint.size + surface.joint.count
    parts = _clusters(points, weights, int(np.clip(_MOST_NUMBERS // width, _FEWEST_PARTS, _MOST_PARTS)))
    masses = np.zeros(parts.max() + 1)
    means, variances = np.zeros((2, len(masses), width))
    counts = np.diff(np.floor(np.append(0, np.cumsum(weights)) * pairs + random.random())).astype(int)
    ratios, most, skew = [np.empty((2, 0))], max(_CHUNK // width, 4), 0.0
    for theta, weight, part, count in zip(points, weights, parts, counts, strict=True):
        conditional = surface.conditional(theta)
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
