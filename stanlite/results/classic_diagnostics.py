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
from stanlite.results.diagnostics import ess_bulk, ess_tail, is_degenerate, r_hat, split_chains

_COLUMNS = ["Gelman_Rubin", "Gelman_Rubin_upper", "ESS_spectral", "R_hat", "ESS_bulk", "ESS_tail"]


@checked_call
def diagnostics(draws: ArrayLike | Mapping[str, ArrayLike], *, split: bool = False) -> Any:
    """A pandas data frame with a row for each quantity.

    `draws` has shape (chains, draws) or (chains, draws, quantities), or maps names to arrays of the first
    shape. With `split`, the classic figures take each half of a chain as a chain, as the modern ones always do.
    """
    import pandas

    options.flag("split", split)
    if isinstance(draws, Mapping):
        columns = {name: _array(f"`{name}`", values, (2,)) for name, values in draws.items()}
    else:
        array = np.atleast_3d(_array("`draws`", draws, (2, 3)))
        columns = dict(enumerate(np.moveaxis(array, 2, 0)))  # type: ignore[arg-type]
    rows = []
    for x in columns.values():
        chains = split_chains(x) if split and x.shape[1] > 1 else x
        rows.append([*gelman_rubin(chains), ess_spectral(chains), r_hat(x), ess_bulk(x), ess_tail(x)])
    return pandas.DataFrame(rows, list(columns), _COLUMNS)


def _array(name: str, values: ArrayLike, ranks: tuple[int, ...]) -> FloatArray:
    try:
        array = as_reals(with_first(values, "chain", "draw"))
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, with equally long chains") from None
    if array.ndim not in ranks or not array.size:
        more = " or (chains, draws, quantities)" * (3 in ranks)
        raise DataError(f"{name} must have shape (chains, draws){more}, not {array.shape}")
    return array


def gelman_rubin(draws: FloatArray) -> tuple[float, float]:
    """The estimate and its 97.5% bound, with Brooks and Gelman's (1998) correction. NaN for one chain."""
    from scipy import special

    m, n = draws.shape
    if m < 2 or is_degenerate(draws):
        return math.nan, math.nan
    draws = draws - draws.mean()  # The term in the grand mean then vanishes.
    draws /= np.abs(draws).max()
    means, variances = draws.mean(axis=1), draws.var(axis=1, ddof=1)
    within, between, c = variances.mean(), n * means.var(ddof=1), 1 + 1 / m
    if within == 0:
        return math.inf, math.inf
    pooled, spread = ((n - 1) * within + c * between) / n, variances.var(ddof=1) / m
    cross = 2 * (n - 1) * c * n / m * np.cov(variances, means**2)[0, 1]
    variance = ((n - 1) ** 2 * spread + 2 * (c * between) ** 2 / (m - 1) + cross) / n**2
    correction = 1 + 2 * variance / (2 * pooled**2 + variance)  # (d + 3) / (d + 1), even for d = inf.
    quantile = special.fdtri(m - 1, 2 * within**2 / max(spread, 1e-9 * within**2), 0.975)
    estimate, bound = (
        math.sqrt(correction * (n - 1 + factor * c * between / within) / n) for factor in (1.0, quantile)
    )
    return estimate, bound


def ess_spectral(draws: FloatArray) -> float:
    """Summed over chains, from the spectrum at zero of an autoregression whose order AIC chooses."""
    return math.nan if is_degenerate(draws) else sum(map(_spectral_size, draws))


def _spectral_size(chain: FloatArray) -> float:
    if chain.min() == chain.max():
        return 0.0
    n, centred = len(chain), chain - chain.mean()
    centred /= np.abs(centred).max()
    covariances = np.array(
        [centred[k:] @ centred[: n - k] for k in range(min(n - 2, int(10 * math.log10(n))) + 1)]
    )
    covariances /= n
    # Levinson and Durbin's recursion gives the Yule-Walker fit of each order.
    weights, noise = np.zeros(0), covariances[0]
    fits = [(n * math.log(noise), weights, noise)]
    for order in range(1, len(covariances)):
        last = (covariances[order] - weights @ covariances[order - 1 : 0 : -1]) / noise
        weights, noise = np.append(weights - last * weights[::-1], last), noise * (1 - last**2)
        fits.append((n * math.log(noise) + 2 * order, weights, noise))
    _, weights, noise = min(fits, key=lambda fit: fit[0])
    return float(centred.var(ddof=1) * (1 - weights.sum()) ** 2 * (n - len(weights) - 1) / noise)
