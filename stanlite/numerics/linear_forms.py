"""A log density in a latent field x given hyperparameters θ, as functions of linear predictors.

All that depends on θ is a constant times one entry of a vector φ(θ), the *factors*, whose first entry is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanlite.protocols import FloatArray, Kernel

Indexes = NDArray[np.int64]
LARGEST_BLOCK = 3  # Of variables that quadrature integrates together.
OFFSET = -1  # The column of what multiplies no variable.


class LinearForms(NamedTuple):
    """`size` functions of x. Entry e adds `slopes[e] * φ[factors[e]] * x[columns[e]]` to function `rows[e]`."""

    size: int
    rows: Indexes
    columns: Indexes
    factors: Indexes
    slopes: FloatArray

    def where(self, kept: Any) -> "LinearForms":
        return LinearForms(self.size, *(each[kept] for each in self[1:]))

    def reordered(self, order: Indexes) -> "LinearForms":
        """Function k of the result is function `order[k]` of this, for a permutation `order`."""
        return self._replace(rows=np.argsort(order)[self.rows])

    def pattern(self, variables: int) -> sparse.csr_array:
        """Which variables each function reads."""
        read = self.where(self.columns != OFFSET)
        return sparse.csr_array(
            (np.ones(len(read.rows), bool), (read.rows, read.columns)), (self.size, variables)
        )


def stacked(parts: Sequence[LinearForms]) -> LinearForms:
    starts = np.cumsum([0, *(part.size for part in parts)])
    moved = [part._replace(rows=part.rows + start) for part, start in zip(parts, starts, strict=False)]
    rows, columns, factors = (
        np.concatenate([np.empty(0, np.int64), *(each[k] for each in moved)]) for k in (1, 2, 3)
    )
    return LinearForms(
        int(starts[-1]), rows, columns, factors, np.concatenate([[], *(each.slopes for each in parts)])
    )


def of_factors(factors: Any, slopes: Any = 1.0) -> LinearForms:
    """A function for each of these factors, which reads no variable."""
    count = len(factors)
    return LinearForms(
        count,
        np.arange(count),
        np.full(count, OFFSET),
        np.asarray(factors, np.int64),
        np.zeros(count) + slopes,
    )


@dataclass(frozen=True, slots=True)
class QuadraticTerms:
    """Pair p adds -w η[first] η[second], or half of that if the two are one, with w from `weights`."""

    predictors: LinearForms
    first: Indexes
    second: Indexes
    weights: LinearForms


class SiteKernels(Protocol):
    """One scalar term for many sites, as `compiler.sites.SiteFunction` documents it."""

    predictors: int
    coefficients: int
    shared: int

    def derivatives(
        self, data: FloatArray, eta: FloatArray, coefficients: FloatArray, shared: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]: ...

    def pullback(
        self,
        data: FloatArray,
        eta: FloatArray,
        coefficients: FloatArray,
        shared: FloatArray,
        slope_weights: FloatArray,
        curvature_weights: FloatArray,
    ) -> tuple[FloatArray, FloatArray, FloatArray]: ...

    def lanes(self, data: FloatArray) -> Kernel: ...


@dataclass(frozen=True, slots=True)
class Sites:
    """`count` terms that are one `function` of their own arguments.

    `predictors` and `coefficients` have a run of `count` forms for each such argument, and `data` a row.
    """

    function: SiteKernels
    count: int
    data: FloatArray
    predictors: LinearForms
    coefficients: LinearForms
    shared: LinearForms
