"""R-hat and effective sample sizes, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

`Block` has them for many quantities at once, and the functions for one quantity's draws, given as (chains, draws).
Each is NaN where the draws are too few, not finite, or all equal.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray

R_HAT_LIMIT = 1.01
_BLOCK = 2**15  # Numbers at a time, so that the work stays in the cache.
_DIRECT_LAGS = 16  # Most sequences end sooner, and these cost far less than a Fourier transform.


class Block:
    """The draws of some quantities, as (quantities, chains, draws). Each figure is an array over the quantities."""

    def __init__(self, draws: FloatArray) -> None:
        self.draws, self.pooled = draws, draws.reshape(len(draws), -1)

    @functools.cached_property
    def is_regular(self) -> NDArray[np.bool_]:
        """Whether a quantity has diagnostics."""
        low, high = self.pooled.min(axis=1), self.pooled.max(axis=1)
        return np.asarray((-np.inf < low) & (low < high) & (high < np.inf) & (self.draws.shape[2] >= 4))

    def where_regular(self, figure: Callable[[FloatArray], FloatArray], *shape: int) -> FloatArray:
        """`figure` of the regular quantities' draws, and NaN for the rest. `shape` is that of one quantity's."""
        found = np.full((len(self.draws), *shape), np.nan)
        if self.is_regular.any():
            with np.errstate(all="ignore"):
                found[self.is_regular] = figure(self._regular(self.draws))
        return found

    def quantiles(self, levels: Sequence[float]) -> FloatArray:
        """NumPy's default quantiles, with a row for each of `levels`."""
        ordered = self._ordered
        places = np.array(levels, float) * (ordered.shape[1] - 1)
        below = places.astype(int)
        low, high, share = ordered[:, below], ordered[:, np.ceil(places).astype(int)], places - below
        with np.errstate(invalid="ignore"):
            found = np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))
        return np.where(np.isnan(ordered[:, -1]), np.nan, found.T)

    def median_absolute_deviation(self) -> FloatArray:
        n = self.pooled.shape[1]
        distances = np.abs(self.pooled - _median(self._ordered)[:, None])
        distances.partition(n // 2)  # `np.median` partitions at several places, which is many times slower.
        return np.asarray((distances[:, : (n + 1) // 2].max(axis=1) + distances[:, n // 2]) / 2)

    def r_hat(self) -> FloatArray:
        """The larger of the rank-normalised split R-hats of the draws and of their distances from the median."""

        def figure(draws: FloatArray) -> FloatArray:
            scores, ordered, order = self._ranked
            distances = np.abs(ordered - _median(ordered)[:, None])
            nearest = _flat_order(distances, "stable")  # They fall and then rise, so this is one merge.
            folded = _normal_scores(distances.take(nearest), order.take(nearest)).reshape(scores.shape)
            return np.asarray(np.fmax(_plain_r_hat(scores), _plain_r_hat(folded)))

        return self.where_regular(figure)

    def ess_bulk(self) -> FloatArray:
        return self.where_regular(lambda _: _effective_size(self._ranked[0]))

    def ess_tail(self) -> FloatArray:
        """The smaller effective size of the 5% and 95% quantiles."""

        def figure(draws: FloatArray) -> FloatArray:
            halves, levels = split_chains(draws), self._regular(self.quantiles([0.05, 0.95]).T).T
            low, high = (_effective_size((halves <= level[:, None, None]).astype(float)) for level in levels)
            return np.asarray(np.fmin(low, high))

        return self.where_regular(figure)

    def ess_mean(self) -> FloatArray:
        return self.where_regular(lambda draws: _effective_size(rescaled(split_chains(draws))))

    def _regular(self, values: FloatArray) -> FloatArray:
        return values if self.is_regular.all() else values[self.is_regular]

    @functools.cached_property
    def _ordered(self) -> FloatArray:
        return np.sort(self.pooled)

    @functools.cached_property
    def _ranked(self) -> tuple[FloatArray, FloatArray, NDArray[np.intp]]:
        """The regular quantities' split chains as normal scores; their values in order; and where each was."""
        halves = split_chains(self._regular(self.draws))
        order = _flat_order(halves.reshape(len(halves), -1), "quicksort")
        ordered = halves.take(order)
        return _normal_scores(ordered, order).reshape(halves.shape), ordered, order


def by_blocks(
    columns: Iterable[FloatArray], figures: Callable[[Block], Sequence[FloatArray]], count: int
) -> FloatArray:
    """A table of `count` `figures`, with a row for each of `columns`, which are (chains, draws) of any shapes.

    Only a block's worth of them is copied at a time.
    """
    tables = [np.empty((0, count))]
    for shape, alike in itertools.groupby(columns, np.shape):
        while some := list(itertools.islice(alike, _BLOCK // math.prod(shape) + 1)):
            with np.errstate(all="ignore"):
                tables.append(np.column_stack(figures(Block(np.array(some, float, order="C")))))
    return np.concatenate(tables)


def r_hat(draws: FloatArray) -> float:
    return float(Block(draws[None]).r_hat()[0])


def ess_bulk(draws: FloatArray) -> float:
    return float(Block(draws[None]).ess_bulk()[0])


def variance_of_mean(draws: FloatArray) -> float:
    """The squared Monte Carlo error of the mean; zero for a constant."""
    if np.isfinite(draws).all() and draws.min() == draws.max():
        return 0.0
    size = float(Block(draws[None]).ess_mean()[0])
    return math.nan if math.isnan(size) else float(draws.var(ddof=1)) / size


def split_chains(draws: FloatArray) -> FloatArray:
    """Each half of a chain as a chain. An odd middle draw is left out."""
    half = draws.shape[2] // 2
    kept = np.delete(draws, half, axis=2) if draws.shape[2] % 2 else draws
    return kept.reshape(len(draws), -1, half)


def rescaled(draws: FloatArray) -> FloatArray:
    """Each quantity centred and brought within ±1, so that its squares neither overflow nor vanish."""
    centred: FloatArray = draws - draws.mean(axis=(1, 2), keepdims=True)
    centred /= np.abs(centred).max(axis=(1, 2), keepdims=True)
    return centred


def lagged_products(centred: FloatArray, lags: int) -> FloatArray:
    """The sums of products along the last axis at the first `lags` lags, which become the last axis."""
    n = centred.shape[-1]
    return np.stack([np.vecdot(centred[..., k:], centred[..., : n - k]) for k in range(lags)], axis=-1)


def _median(ordered: FloatArray) -> FloatArray:
    n = ordered.shape[1]
    return np.where(np.isnan(ordered[:, -1]), np.nan, ordered[:, (n - 1) // 2 : n // 2 + 1].mean(axis=1))


def _flat_order(rows: FloatArray, kind: Literal["quicksort", "stable"]) -> NDArray[np.intp]:
    """The indices into the flattened array that sort each row."""
    order = rows.argsort(kind=kind)
    order += np.arange(0, rows.size, rows.shape[1])[:, None]
    return order


@functools.lru_cache(maxsize=4)
def _score_table(size: int) -> FloatArray:
    """Blom's normal score of each rank 1, 1.5, 2, ... `size`. SciPy would cost more to import."""
    levels = (np.arange(2, size + 2) / 2 - 0.375) / (size + 0.25)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float, size)
    return np.concatenate([lower, -lower[-2::-1]])


def _normal_scores(ordered: FloatArray, order: NDArray[np.intp]) -> FloatArray:
    """The scores of sorted rows, put back in the flat places `order`. Ties share their mean rank."""
    n = ordered.shape[1]
    table, scores = _score_table(n), np.empty(ordered.size)
    scores[order] = table[::2]
    repeats = np.zeros(ordered.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, :-1])
    first, last = np.flatnonzero(np.diff(repeats.ravel(), prepend=False)).reshape(-1, 2).T
    shared = table[first % n + last % n]
    scores[order.take(last)] = shared
    scores[order[repeats]] = np.repeat(shared, last - first)
    return scores


def _plain_r_hat(draws: FloatArray) -> FloatArray:
    n, means = draws.shape[2], draws.mean(axis=2)
    centred = draws - means[..., None]
    within = np.vecdot(centred, centred).mean(axis=1) / (n - 1)
    return np.asarray(np.sqrt((n - 1) / n + means.var(axis=1, ddof=1) / within))


def _effective_size(draws: FloatArray) -> FloatArray:
    """From the chains' joint autocorrelation, whose far lags are found only for the quantities that need them."""
    (_, chains, n), means = draws.shape, draws.mean(axis=2)
    centred, between = draws - means[..., None], means.var(axis=1, ddof=1)
    lags = 2 * max(1, (n - 1) // 2)
    near = lagged_products(centred, min(lags, _DIRECT_LAGS)).mean(axis=1) / n
    time, has_ended = _autocorrelation_time(near, between, n)
    if lags > _DIRECT_LAGS and not has_ended.all():
        length = 1 << (2 * n - 1).bit_length()
        spectrum = np.fft.rfft(centred[~has_ended], length)
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        covariance = np.fft.irfft(power, length)[:, :lags] / n
        time[~has_ended] = _autocorrelation_time(covariance, between[~has_ended], n)[0]
    sizes = chains * n / np.maximum(time, 1 / math.log10(chains * n))
    return np.where(draws.min(axis=(1, 2)) < draws.max(axis=(1, 2)), sizes, np.nan)


def _autocorrelation_time(
    covariance: FloatArray, between: FloatArray, n: int
) -> tuple[FloatArray, NDArray[np.bool_]]:
    """By Geyer's initial monotone sequence, and whether that ended within the lags of `covariance`."""
    variance = covariance[:, :1]
    correlation = 1 - (variance * n / (n - 1) - covariance) / (variance + between[:, None])
    correlation[:, 0] = 1.0
    pairs = correlation[:, 0::2] + correlation[:, 1::2]
    ends, rows = ~(pairs > 0), np.arange(len(pairs))
    has_ended = np.asarray(ends.any(axis=1))
    last = np.where(has_ended, ends.argmax(axis=1), pairs.shape[1] - 1)
    # Half of the next pair steadies the estimate for antithetic chains.
    extra = correlation[rows, 2 * last]
    extra = np.where(pairs[rows, last] >= 0, extra, np.maximum(extra, 0.0))
    total = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(pairs.shape[1]) < last[:, None])
    return -1 + 2 * total + extra, has_ended
