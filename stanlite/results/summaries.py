"""Tables and warnings from scalars' draws, each given as (chains, draws)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.protocols import FloatArray
from stanlite.results.diagnostics import R_HAT_LIMIT, Block, by_blocks

_LEAST_ESS_A_CHAIN = 100


def summary_frame(scalars: Mapping[str, FloatArray], percentiles: Sequence[float]) -> Any:
    import pandas

    levels = checked_percentiles(percentiles)
    names = ["Mean", "MCSE", "StdDev", "MAD", *(f"{level:g}%" for level in levels)]
    names += ["ESS_bulk", "ESS_tail", "R_hat"]
    table = by_blocks(scalars.values(), lambda block: _summarise(block, levels), len(names))
    return pandas.DataFrame(table, list(scalars), names)


def resampled_summary_frame(scalars: Mapping[str, FloatArray], percentiles: Sequence[float]) -> Any:
    """For draws that form no chain, and so have no diagnostics."""
    import pandas

    levels = checked_percentiles(percentiles)
    names, shares = ["Mean", "StdDev", *(f"{level:g}%" for level in levels)], [x / 100 for x in levels]
    table = by_blocks(scalars.values(), lambda block: [*moments(block), *block.quantiles(shares)], len(names))
    return pandas.DataFrame(table, list(scalars), names)


def checked_percentiles(percentiles: Sequence[float]) -> list[float]:
    try:
        levels = [float(level) for level in percentiles]
    except (TypeError, ValueError):
        levels = [math.nan]
    if not all(0 <= level <= 100 for level in levels):
        raise UsageError(f"`percentiles` must be numbers from 0 to 100, not {percentiles!r}")
    return levels


def convergence_warnings(scalars: Mapping[str, FloatArray], chains: int) -> list[str]:
    found, names = [], list(scalars)
    r_hats, sizes = by_blocks(
        scalars.values(), lambda block: [block.r_hat(), np.fmin(block.ess_bulk(), block.ess_tail())], 2
    ).T
    if high := np.count_nonzero(r_hats > R_HAT_LIMIT):
        worst = np.nanargmax(r_hats)
        found.append(
            f"R-hat is above {R_HAT_LIMIT} for {high} of {len(names)} parameters "
            f"({r_hats[worst]:.3f} for {names[worst]}), so the chains disagree: run longer, and look for "
            "several modes"
        )
    if (sizes < _LEAST_ESS_A_CHAIN * chains).any():
        worst = np.nanargmin(sizes)
        found.append(f"the effective sample size is only {sizes[worst]:.0f} for {names[worst]}: run longer")
    return found


def moments(block: Block) -> tuple[FloatArray, FloatArray]:
    """The mean and standard deviation."""
    mean = block.pooled.mean(axis=1)
    centred = block.pooled - mean[:, None]
    return mean, np.sqrt(np.vecdot(centred, centred) / (centred.shape[1] - 1))


def _summarise(block: Block, levels: Sequence[float]) -> list[FloatArray]:
    mean, deviation = moments(block)
    return [
        mean,
        deviation / np.sqrt(block.ess_mean()),
        deviation,
        1.4826 * block.median_absolute_deviation(),
        *block.quantiles([level / 100 for level in levels]),
        block.ess_bulk(),
        block.ess_tail(),
        block.r_hat(),
    ]
