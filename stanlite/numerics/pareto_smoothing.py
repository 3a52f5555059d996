"""Pareto smoothing of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import math

import numpy as np

from stanlite.protocols import FloatArray

K_LIMIT = 0.7  # Above this shape, no feasible number of draws gives a trustworthy mean.
FINITE_VARIANCE = 0.5  # The largest shape that has one.
_SHORTEST_TAIL = 5


def smoothed(log_weights: FloatArray, efficiency: float = 1.0) -> tuple[FloatArray, float]:
    """The log weights with their largest replaced by a fitted tail's quantiles, and that tail's shape k.

    The weights have a variance only if k < 0.5. It is infinite where too few are positive to tell, and minus
    infinity where the largest are equal up to rounding. `efficiency` is the effective share of the draws.
    """
    count = len(log_weights)
    length = math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency)))
    if length < _SHORTEST_TAIL:
        return log_weights, math.inf
    largest = np.argpartition(log_weights, count - length - 1)[count - length - 1 :]
    cut, *tail = largest[np.argsort(log_weights[largest])]
    top = log_weights[tail[-1]]
    if not np.isfinite(log_weights[cut]) or not np.isfinite(top):
        return log_weights, math.inf
    floor = math.exp(log_weights[cut] - top)
    excesses = np.exp(log_weights[tail] - top) - floor
    if excesses[-1] < 1e-9:
        return log_weights, -math.inf
    k, scale = _fit(excesses[excesses > 0])
    if not math.isfinite(k):
        return log_weights, math.inf
    levels = -np.log1p(-(np.arange(length) + 0.5) / length)
    with np.errstate(over="ignore"):
        quantiles = scale * (np.expm1(k * levels) / k if k else levels)
    result = log_weights.copy()
    result[tail] = top + np.log(np.minimum(quantiles + floor, 1.0))
    return result, k


def _fit(excesses: FloatArray) -> tuple[float, float]:
    """Shape and scale from sorted values (Zhang and Stephens 2009), the shape drawn a little towards 0.5."""
    count = len(excesses)
    if count < _SHORTEST_TAIL:
        return math.inf, math.nan
    nodes = 30 + int(math.sqrt(count))
    with np.errstate(all="ignore"):
        spread = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
        rates = 1 / excesses[-1] + spread / (3 * excesses[int(count / 4 + 0.5) - 1])
        shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
        log_likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
        weights = np.exp(log_likelihoods - log_likelihoods.max())
        rate = rates @ weights / weights.sum()
        k = float(np.log1p(-rate * excesses).mean())
        return (count * k + 5) / (count + 10), float(-k / rate)
