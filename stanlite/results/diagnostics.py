"""R-hat and effective sample sizes, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes one quantity's draws as (chains, draws). It gives NaN where they are too few, not
finite, or all equal.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from stanlite.protocols import FloatArray

R_HAT_LIMIT = 1.01


def r_hat(draws: FloatArray) -> float:
    """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""
    if is_degenerate(draws):
        return math.nan
    halves = split_chains(draws)
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(folded))))


def ess_bulk(draws: FloatArray) -> float:
    return math.nan if is_degenerate(draws) else _effective_size(_normal_scores(split_chains(draws)))


def ess_tail(draws: FloatArray) -> float:
    """The smaller effective size of the 5% and 95% quantiles."""
    if is_degenerate(draws):
        return math.nan
    low, high = (ess_mean((draws <= level).astype(float)) for level in np.quantile(draws, [0.05, 0.95]))
    return float(np.fmin(low, high))


def ess_mean(draws: FloatArray) -> float:
    return math.nan if is_degenerate(draws) else _effective_size(split_chains(draws))


def variance_of_mean(draws: FloatArray) -> float:
    """The squared Monte Carlo error of the mean; zero for a constant."""
    if np.isfinite(draws).all() and draws.min() == draws.max():
        return 0.0
    size = ess_mean(draws)
    return math.nan if math.isnan(size) else float(draws.var(ddof=1)) / size


def is_degenerate(draws: FloatArray) -> bool:
    return bool(draws.shape[1] < 4 or not np.isfinite(draws).all() or draws.min() == draws.max())


def split_chains(draws: FloatArray) -> FloatArray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> FloatArray:
    """Blom's normal score of each rank 1, 1.5, 2, ... `size`. SciPy would cost more to import."""
    levels = (np.arange(2, size + 2) / 2 - 0.375) / (size + 0.25)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float, size)
    return np.concatenate([lower, -lower[-2::-1]])


def _normal_scores(draws: FloatArray) -> FloatArray:
    _, group, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    twice_mean_rank = 2 * np.cumsum(counts) - counts + 1
    scores: FloatArray = _score_table(draws.size)[twice_mean_rank - 2][group]
    return scores.reshape(draws.shape)


def _plain_r_hat(draws: FloatArray) -> float:
    n = draws.shape[1]
    within, between = draws.var(axis=1, ddof=1).mean(), draws.mean(axis=1).var(ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt((n - 1) / n + between / within))


def _effective_size(draws: FloatArray) -> float:
    """Geyer's initial monotone sequence over the chains' joint autocorrelation."""
    n = draws.shape[1]
    if draws.min() == draws.max():
        return math.nan
    draws = draws - draws.mean()
    draws /= np.abs(draws).max()
    means = draws.mean(axis=1, keepdims=True)
    length = 1 << (2 * n - 1).bit_length()
    power = (np.abs(np.fft.rfft(draws - means, length)) ** 2).mean(axis=0)
    covariance = np.fft.irfft(power, length)[:n] / n
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1.0
    count = max(1, (n - 1) // 2)
    pairs = correlation[0 : 2 * count : 2] + correlation[1 : 2 * count : 2]
    ends = np.flatnonzero(pairs <= 0)
    last = ends[0] if len(ends) else count - 1
    # Half of the next pair steadies the estimate for antithetic chains.
    extra = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0.0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:last]).sum() + extra
    return float(draws.size / max(time, 1 / math.log10(draws.size)))
