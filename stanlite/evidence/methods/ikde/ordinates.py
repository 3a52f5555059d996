"""Estimates of one coordinate's density at one value, from draws of a restricted model."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanlite.evidence.posterior.health import variance_of_mean
from stanlite.numerics.logs import log_density, log_mean_exp
from stanlite.protocols import POSTERIOR, Density, FloatArray

_CUT = 3.0  # The reweighted kernel is a normal cut off at this many bandwidths.
_LOG_KERNEL_MASS = math.log(math.sqrt(2 * math.pi) * math.erf(_CUT / math.sqrt(2)))


class LogDensity(NamedTuple):
    """An estimate with its variance and, where smoothing leaves one, its estimated bias."""

    value: float
    variance: float
    bias: float = 0.0


_UNKNOWN = LogDensity(-math.inf, math.inf)


@dataclass(frozen=True, slots=True)
class ReweightedKernel:
    """A kernel estimate with no smoothing bias (Chen 1994).

    Each draw slides along `direction` until coordinate `index` is at `value`, and its kernel value is
    multiplied by the ratio of the density there to its own. The mean is the ordinate at any bandwidth.
    """

    density: Density
    index: int
    value: float
    direction: FloatArray  # Zero before `index`, and one there.
    centre: float
    bandwidth: float

    def log_terms(self, points: FloatArray) -> FloatArray:
        """One term for each full point."""
        terms = self._log_kernel(points[:, self.index])
        near = np.isfinite(terms)
        slid = self._slid(points[near], self.value)
        terms[near] += log_density(self.density, slid) - log_density(self.density, points[near])
        return terms

    def relative_variance(self, points: FloatArray, random: np.random.Generator) -> float:
        """A term's relative variance. Draws seldom land where terms are large, so the whole kernel is probed too.

        It is infinite if the kernel reaches where the density is zero, which would bias the estimate.
        """
        terms = self.log_terms(points)
        if (mean := log_mean_exp(terms)) == -math.inf:
            return math.inf
        by_draws = log_mean_exp(2 * terms) - 2 * mean
        points, terms = points[np.isfinite(terms)], terms[np.isfinite(terms)]
        steps = np.linspace(-_CUT, _CUT, len(points) + 2)[1:-1]
        targets = self.centre + self.bandwidth * random.permutation(steps)
        on_slice = log_density(self.density, self._slid(points, self.value))
        probed = log_density(self.density, self._slid(points, targets))
        squares = 2 * self._log_kernel(targets) + math.log(2 * _CUT * self.bandwidth) + on_slice - probed
        by_probes = log_mean_exp(terms + squares) - log_mean_exp(terms) - mean
        return math.expm1(min(max(by_probes, by_draws), 700.0)) if by_probes < math.inf else math.inf

    def _log_kernel(self, x: FloatArray) -> FloatArray:
        u = (x - self.centre) / self.bandwidth
        return np.where(np.abs(u) < _CUT, -0.5 * u**2 - _LOG_KERNEL_MASS - math.log(self.bandwidth), -np.inf)

    def _slid(self, points: FloatArray, to: float | FloatArray) -> FloatArray:
        return np.asarray(points + np.outer(to - points[:, self.index], self.direction))


def tune_kernel(
    density: Density, points: FloatArray, index: int, value: float, random: np.random.Generator
) -> ReweightedKernel | None:
    """The kernel of least variance on these full points, or None if an edge of the support spoils all."""
    x = points[:, index]
    mean, scale = float(x.mean()), robust_scale(x)
    if not scale > 0:
        return None
    shapes = [(mean, float(x.std())), (mean, 0.7 * scale)]
    shapes += [(value, fraction * scale) for fraction in (0.4, 0.2, 0.1, 0.04)]
    trial = points[:: max(1, len(points) // 500)]
    best, least = None, 1e3
    for direction in _directions(density, points, index):
        for centre, bandwidth in shapes:
            if scale / bandwidth > 2 * (1 + least):  # So few draws fall under this kernel that it cannot win.
                break
            kernel = ReweightedKernel(density, index, value, direction, centre, bandwidth)
            if (variance := kernel.relative_variance(trial, random)) < least:
                best, least = kernel, variance
    return best


def _directions(density: Density, points: FloatArray, index: int) -> Iterator[FloatArray]:
    """How later coordinates move with this one: not at all, by regression, or so the slope varies least."""
    yield (np.arange(density.dim) == index).astype(float)
    free = points[:, index:] - points[:, index:].mean(axis=0)
    yield np.concatenate([np.zeros(index), free.T @ free[:, 0] / (free[:, 0] @ free[:, 0])])
    if len(points) > 1.5 * free.shape[1]:
        gradients = density.terms_and_gradients(points, POSTERIOR)[1][:, index:]
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            products = gradients.T @ gradients
            rest = np.linalg.solve(products[1:, 1:], -products[1:, 0])
            if np.isfinite(rest).all():
                yield np.concatenate([np.zeros(index), [1.0], rest])


def mean_of_terms(log_terms: FloatArray) -> LogDensity:
    value = log_mean_exp(log_terms)
    return LogDensity(value, variance_of_mean(np.exp(log_terms - value))) if value > -math.inf else _UNKNOWN


def local_quadratic(x: FloatArray, value: float) -> LogDensity:
    """Local likelihood with a quadratic log density (Loader 1996), which is exact for a normal.

    The bandwidth shrinks faster than is optimal, so that the remaining bias is small beside the error.
    """
    room = min(value - x.min(), x.max() - value)
    bandwidth = min(robust_scale(x) * len(x) ** (-1 / 7), room / 3)
    if not bandwidth > 0:
        return _UNKNOWN
    u = (x - value) / bandwidth
    kernel = _normal(u)
    if kernel.sum() < 3:
        return _UNKNOWN
    weights = kernel / kernel.mean()
    mean = float((weights * u).mean())
    variance = float((weights * (u - mean) ** 2).mean())
    if not variance > 0:
        return _UNKNOWN
    estimate = math.log(kernel.mean() / bandwidth) - 0.5 * math.log(variance) - 0.5 * mean**2 / variance
    by_variance = 0.5 * (mean**2 / variance - 1) / variance
    influence = weights * (1 - mean / variance * (u - mean) + by_variance * ((u - mean) ** 2 - variance))
    return LogDensity(estimate, variance_of_mean(influence))


def silverman(x: FloatArray, value: float) -> LogDensity:
    """Silverman's adaptive kernel estimate. Its bias is measured against `local_quadratic`."""
    reference = local_quadratic(x, value)
    if reference.value == -math.inf:
        return _UNKNOWN
    bandwidth = 0.9 * robust_scale(x) * len(x) ** -0.2
    log_pilot = np.log(_pilot_density(x, bandwidth))
    widths = bandwidth * np.exp(-0.5 * (log_pilot - log_pilot.mean()))
    u = (x - value) / widths
    terms = _normal(u) / widths
    # A draw also narrows its neighbours' kernels, which adds to the variance.
    through_pilot = 0.25 * (1 - u**2 / 2) * _normal(u / math.sqrt(2)) / (math.sqrt(2) * widths)
    estimate = math.log(terms.mean())
    variance = variance_of_mean((terms + through_pilot) / terms.mean())
    return LogDensity(estimate, max(variance, reference.variance), estimate - reference.value)


SMOOTHERS: dict[str, Callable[[FloatArray, float], LogDensity]] = {
    "local_quadratic": local_quadratic,
    "silverman": silverman,
}


def robust_scale(x: FloatArray) -> float:
    low, high = np.quantile(x, [0.25, 0.75])
    return float(min(x.std(), (high - low) / 1.34))


def _normal(u: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-0.5 * u**2) / math.sqrt(2 * math.pi))


def _pilot_density(x: FloatArray, bandwidth: float, bins_a_bandwidth: int = 20) -> FloatArray:
    """The fixed-bandwidth estimate at each draw, from counts in bins. Wide gaps are closed up first."""
    reach = 6 * bins_a_bandwidth
    occupied, where, counts = np.unique(
        np.rint((x - np.median(x)) / bandwidth * bins_a_bandwidth), return_inverse=True, return_counts=True
    )
    places = np.concatenate([[0], np.cumsum(np.minimum(np.diff(occupied), reach + 1))]).astype(int)
    kernel = _normal(np.arange(-reach, reach + 1) / bins_a_bandwidth) / (bandwidth * len(x))
    return np.asarray(np.convolve(np.bincount(places, counts), kernel)[reach + places][where])
