"""Tables and warnings from scalars' draws, each given as (chains, draws)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.protocols import FloatArray
from stanlite.results import diagnostics

_LEAST_ESS_A_CHAIN = 100


def summary_frame(scalars: Mapping[str, FloatArray], percentiles: Sequence[float]) -> Any:
    import pandas

    try:
        levels = [float(level) for level in percentiles]
    except (TypeError, ValueError):
        levels = [math.nan]
    if not all(0 <= level <= 100 for level in levels):
        raise UsageError(f"`percentiles` must be numbers from 0 to 100, not {percentiles!r}")
    names = ["Mean", "MCSE", "StdDev", "MAD", *(f"{level:g}%" for level in levels)]
    rows = [_summarise(draws, levels) for draws in scalars.values()]
    return pandas.DataFrame(rows, list(scalars), [*names, "ESS_bulk", "ESS_tail", "R_hat"])


def convergence_warnings(scalars: Mapping[str, FloatArray], chains: int) -> list[str]:
    found = []
    r_hats = {name: diagnostics.r_hat(draws) for name, draws in scalars.items()}
    if high := {name: value for name, value in r_hats.items() if value > diagnostics.R_HAT_LIMIT}:
        worst = max(high, key=high.__getitem__)
        found.append(
            f"R-hat is above {diagnostics.R_HAT_LIMIT} for {len(high)} of {len(scalars)} parameters "
            f"({high[worst]:.3f} for {worst}), so the chains disagree: run longer, and look for "
            "several modes"
        )
    sizes = {name: min(diagnostics.ess_bulk(x), diagnostics.ess_tail(x)) for name, x in scalars.items()}
    if low := {name: size for name, size in sizes.items() if size < _LEAST_ESS_A_CHAIN * chains}:
        worst = min(low, key=low.__getitem__)
        found.append(f"the effective sample size is only {low[worst]:.0f} for {worst}: run longer")
    return found


def _summarise(draws: FloatArray, levels: Sequence[float]) -> list[float]:
    with np.errstate(all="ignore"):
        deviation = draws.std(ddof=1) if draws.size > 1 else math.nan
        robust_deviation = 1.4826 * np.median(np.abs(draws - np.median(draws)))
        return [
            draws.mean(),
            deviation / math.sqrt(diagnostics.ess_mean(draws)),
            deviation,
            robust_deviation,
            *np.percentile(draws, levels),
            diagnostics.ess_bulk(draws),
            diagnostics.ess_tail(draws),
            diagnostics.r_hat(draws),
        ]
