"""Gelman and Rubin's factor and the spectral effective size, as R's coda defines them, beside the modern ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import with_first
from stanlite.errors import DataError
from stanlite.numerics import options
from stanlite.numerics.arrays import as_reals
from stanlite.protocols import FloatArray
from stanlite.results.diagnostics import Block, by_blocks, lagged_products, rescaled, split_chains

_COLUMNS = ["Gelman_Rubin", "Gelman_Rubin_upper", "ESS_spectral", "R_hat", "ESS_bulk", "ESS_tail"]


@checked_call
def diagnostics(draws: ArrayLike | Mapping[str, ArrayLike], *, split: bool = False) -> Any:
    """A pandas data frame with a row for each quantity.

    `draws` has shape (chains, draws) or (chains, draws, quantities), or maps names to arrays of the first
    shape. With `split`, the classic figures take each half of a chain as a chain, as the modern ones always do.
    """
    if isinstance(draws, Mapping):
        columns = {name: _array(f"`{name}`", values, (2,)) for name, values in draws.items()}
    else:
        array = np.atleast_3d(_array("`draws`", draws, (2, 3)))
        columns = dict(enumerate(np.moveaxis(array, 2, 0)))  # type: ignore[arg-type]
    return diagnostics_frame(columns, split)


def diagnostics_frame(columns: Mapping[str, FloatArray], split: bool) -> Any:
    import pandas

    def figures(block: Block) -> list[FloatArray]:
        chains = Block(split_chains(block.draws)) if split and block.draws.shape[2] > 1 else block
        classic = [*chains.where_regular(_gelman_rubin, 2).T, chains.where_regular(_ess_spectral)]
        return [*classic, block.r_hat(), block.ess_bulk(), block.ess_tail()]

    options.flag("split", split)
    return pandas.DataFrame(by_blocks(columns.values(), figures, len(_COLUMNS)), list(columns), _COLUMNS)


def _array(name: str, values: ArrayLike, ranks: tuple[int, ...]) -> FloatArray:
    try:
        array = as_reals(with_first(values, "chain", "draw"))
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, with equally long chains") from None
    if array.ndim not in ranks or not array.size:
        more = " or (chains, draws, quantities)" * (3 in ranks)
        raise DataError(f"{name} must have shape (chains, draws){more}, not {array.shape}")
    return array


def _gelman_rubin(draws: FloatArray) -> FloatArray:
    """Rows of the estimate and its 97.5% bound, with Brooks and Gelman's (1998) correction. NaN for one chain."""
    from scipy import special

    count, m, n = draws.shape
    if m < 2:
        return np.full((count, 2), np.nan)
    draws = rescaled(draws)  # The term in the grand mean then vanishes.
    means, variances = draws.mean(axis=2), draws.var(axis=2, ddof=1)
    within, between, c = variances.mean(axis=1), n * means.var(axis=1, ddof=1), 1 + 1 / m
    pooled, spread = ((n - 1) * within + c * between) / n, variances.var(axis=1, ddof=1) / m
    cross = 2 * (n - 1) * c * n / m * np.vecdot(variances - within[:, None], means**2) / (m - 1)
    variance = ((n - 1) ** 2 * spread + 2 * (c * between) ** 2 / (m - 1) + cross) / n**2
    correction = 1 + 2 * variance / (2 * pooled**2 + variance)  # (d + 3) / (d + 1), even for d = inf.
    quantile = special.fdtri(m - 1, 2 * within**2 / np.maximum(spread, 1e-9 * within**2), 0.975)
    found = [np.sqrt(correction * (n - 1 + factor * c * between / within) / n) for factor in (1.0, quantile)]
    return np.where(within == 0, np.inf, found).T


def _ess_spectral(draws: FloatArray) -> FloatArray:
    """Summed over chains, from the spectrum at zero of an autoregression whose order AIC chooses."""
    n = draws.shape[2]
    centred = rescaled(draws.reshape(-1, 1, n))[:, 0]
    covariances = lagged_products(centred, min(n - 2, int(10 * math.log10(n))) + 1).T / n
    # Levinson and Durbin's recursion gives the Yule-Walker fit of each order.
    weights, noise = covariances[:0], covariances[0]
    criteria, inverse_spectra = [n * np.log(noise)], [(n - 1) / noise]
    for order in range(1, len(covariances)):
        last = (covariances[order] - (weights * covariances[order - 1 : 0 : -1]).sum(axis=0)) / noise
        weights, noise = np.vstack([weights - last * weights[::-1], last]), noise * (1 - last**2)
        criteria.append(n * np.log(noise) + 2 * order)
        inverse_spectra.append((1 - weights.sum(axis=0)) ** 2 * (n - order - 1) / noise)
    best = np.array(inverse_spectra)[np.argmin(criteria, axis=0), np.arange(len(centred))]
    sizes = (covariances[0] * n / (n - 1) * best).reshape(draws.shape[:2])
    return np.asarray(sizes.sum(axis=1, where=np.ptp(draws, axis=2) > 0))
