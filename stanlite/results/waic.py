"""Watanabe's information criterion, as in Gelman, Hwang and Vehtari (2014)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import require_paired, with_first
from stanlite.errors import DataError
from stanlite.numerics.arrays import as_reals
from stanlite.protocols import FloatArray
from stanlite.results.tables import Displayed, Table

_LARGEST_SAFE_VARIANCE = 0.4  # Vehtari, Gelman and Gabry (2017).


@dataclass(frozen=True, slots=True)
class Waic(Displayed):
    """`waic` is -2 (`lppd` - `p_waic_2`), and the sum of `pointwise`. `std_error` is its standard error.

    `warnings` are reasons for doubt, and `notes` say how terms were given to observations.
    """

    waic: float
    std_error: float
    lppd: float
    p_waic_1: float
    p_waic_2: float
    pointwise: FloatArray = field(compare=False, repr=False)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def elpd_waic(self) -> float:
        return -self.waic / 2

    def _table(self) -> Table:
        rows = {
            "WAIC": f"{self.waic:.2f}  (standard error {self.std_error:.2f})",
            "lppd": f"{self.lppd:.2f}",
            "pWAIC1": f"{self.p_waic_1:.2f}",
            "pWAIC2": f"{self.p_waic_2:.2f}",
            "points": str(len(self.pointwise)),
        }
        return Table(list(rows.items()), notes=self.notes, warnings=self.warnings)


@checked_call
def waic(log_likelihood: ArrayLike) -> Waic:
    """Watanabe's information criterion, as a `Waic` with its standard error, lppd and both forms of pWAIC.

    `log_likelihood` is a matrix with a row for each draw and a column for each observation.
    """
    require_paired(log_likelihood=(log_likelihood, "sn"))
    try:
        table = as_reals(with_first(log_likelihood, "draw", "sample", "__sample__"))
    except (TypeError, ValueError):
        raise DataError("the log likelihood must be an array of numbers") from None
    if table.ndim != 2:
        raise DataError(f"the log likelihood must have shape (draws, observations), not {table.shape}")
    return waic_in_parts([table])


def waic_in_parts(tables: Iterable[FloatArray]) -> Waic:
    """From the draws, some at a time, so that they need not all be in memory."""
    draws, log_sum, mean, squares = 0, np.array(-np.inf), np.array(0.0), np.array(0.0)
    for table in filter(np.size, tables):
        check_finite(table, draws)
        top, own_mean, count = table.max(axis=0), table.mean(axis=0), len(table)
        log_sum = np.logaddexp(log_sum, top + np.log(np.exp(table - top).sum(axis=0)))
        gap, share = own_mean - mean, count / (draws + count)
        squares = squares + ((table - own_mean) ** 2).sum(axis=0) + gap**2 * draws * share
        mean, draws = mean + gap * share, draws + count
    if draws < 2:
        raise DataError("WAIC needs at least two draws and one observation")
    lppd, variances = log_sum - math.log(draws), squares / (draws - 1)
    pointwise = -2 * (lppd - variances)
    warnings = []
    if large := np.count_nonzero(variances > _LARGEST_SAFE_VARIANCE):
        warnings.append(
            f"the log likelihood's variance is above {_LARGEST_SAFE_VARIANCE} at {large} of {len(lppd)} points, "
            "so WAIC may be biased: prefer `loo`"
        )
    return Waic(
        float(pointwise.sum()),
        math.sqrt(len(lppd) * pointwise.var(ddof=1)) if len(lppd) > 1 else math.nan,
        float(lppd.sum()),
        float(2 * (lppd - mean).sum()),
        float(variances.sum()),
        pointwise,
        tuple(warnings),
    )


def check_finite(table: FloatArray, draws_before: int = 0) -> None:
    if not np.isfinite(table).all():
        draw, point = np.argwhere(~np.isfinite(table))[0]
        raise DataError(
            f"the log likelihood of point {point + 1} is {table[draw, point]} at draw {draws_before + draw + 1}"
        )
