"""Zero-variance control variates (Mira, Solgi and Imparato 2013; South, Oates, Mira and Drovandi 2019)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call, checked_init
from stanlite.errors import UsageError
from stanlite.evidence.methods.tempering import arrays
from stanlite.evidence.methods.tempering.arrays import Sample
from stanlite.evidence.methods.tempering.elastic_net import Regression, cross_validated
from stanlite.numerics import options
from stanlite.protocols import FloatArray

_LARGEST_DESIGN = 10**7
_MOST_MIXED_TERMS = 3000  # The elastic net holds a square matrix of this side.


@checked_init
@dataclass(frozen=True, slots=True)
class Polynomial:
    """Control variates from the monomials of degree 1 to `polyorder` in the coordinates `apriori`.

    Order 0 is the plain mean, and `math.inf` raises the order until the cross-validated error stops falling.
    `polyorder_max` caps it; by default the design has at most 10⁷ entries. With `regul_reg` the fit is an
    elastic net (`alpha_elnet` 1 is lasso, 0 is ridge) whose penalty is chosen on `nfolds` folds; without, it
    is least squares. With no `intercept` the integrand is centred first.
    """

    polyorder: float = 2
    regul_reg: bool = True
    alpha_elnet: float = 1.0
    nfolds: int = 10
    apriori: Sequence[int] | None = None
    intercept: bool = True
    polyorder_max: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.polyorder, float) and self.polyorder == math.inf):
            options.whole_number("polyorder", self.polyorder, 0)
        if self.polyorder_max is not None:
            options.whole_number("polyorder_max", self.polyorder_max, 0)
        options.flag("regul_reg", self.regul_reg)
        options.flag("intercept", self.intercept)
        options.whole_number("nfolds", self.nfolds, 2)
        if not isinstance(self.alpha_elnet, Real) or not 0 <= self.alpha_elnet <= 1:
            raise UsageError(f"`alpha_elnet` must be a number from 0 to 1, not {self.alpha_elnet!r}")
        if self.apriori is not None:
            object.__setattr__(self, "apriori", tuple(arrays.indices("apriori", self.apriori, None).tolist()))


@dataclass(frozen=True, slots=True)
class FittedPolynomial:
    """`constant + at(...)` predicts the integrand. The monomials are in centred coordinates."""

    option: Polynomial
    constant: float
    coefficients: FloatArray
    columns: arrays.Indices
    centres: FloatArray

    def at(self, points: FloatArray, scores: FloatArray) -> FloatArray:
        """The control variate, whose mean is zero."""
        offsets = points[:, self.columns] - self.centres
        design = _design(offsets, scores[:, self.columns], int(self.option.polyorder))
        return design @ self.coefficients


@checked_call
def stein_polynomials(samples: ArrayLike, scores: ArrayLike, polyorder: int = 2) -> FloatArray:
    """The design matrix of zero-variance control variates: ΔP + ∇P · s at each of `samples` (N, d).

    `scores` are s, the gradients of the log density there. There is a column for each monomial P up to the
    degree `polyorder`: x₁, x₂, …, x₁², x₁x₂, …, x₂², …
    """
    points, slopes = arrays.draws_and_scores(samples, scores)
    order = options.whole_number("polyorder", polyorder, 0)
    if len(points) * _term_count(points.shape[1], order) > 10 * _LARGEST_DESIGN:
        raise UsageError(f"a design of order {order} is too large", hint="give fewer draws or coordinates")
    return _design(points, slopes, order)


def obstacle(option: Polynomial, count: int, dim: int) -> str | None:
    """Why `count` draws cannot be fitted so, if they cannot."""
    terms = _term_count(len(_columns(option, dim)), int(option.polyorder))
    size = f"a polynomial of order {option.polyorder} has {terms} terms"
    if terms and not option.regul_reg and terms + 1 >= count:
        return f"{size}, too many for least squares on {count} draws"
    if option.polyorder_max is None and terms * count > _LARGEST_DESIGN:
        return f"{size}, and its design on {count} draws is over 10⁷ entries, which needs `polyorder_max`"
    if terms * count > 30 * _LARGEST_DESIGN:
        return f"{size}, and its design on {count} draws is too large for memory"
    if option.regul_reg and 0 < option.alpha_elnet < 1 and terms > _MOST_MIXED_TERMS:
        return f"{size}, too many for an `alpha_elnet` other than 0 or 1"
    return None


def fit_polynomial(option: Polynomial, sample: Sample) -> FittedPolynomial:
    if reason := obstacle(option, *sample.points.shape):
        raise UsageError(reason, hint="lower `polyorder`, choose coordinates with `apriori`, or use lasso")
    columns = _columns(option, sample.points.shape[1])
    centres = sample.mean(sample.points[:, columns])
    offsets = sample.points[:, columns] - centres
    design = _design(offsets, sample.scores[:, columns], int(option.polyorder))
    problem = design, sample.values, sample.weights, option.intercept
    if not option.polyorder:
        constant, coefficients = float(sample.mean(sample.values)), np.empty(0)
    elif option.regul_reg:
        constant, coefficients = cross_validated(*problem, option.alpha_elnet, option.nfolds)
    else:
        constant, coefficients = Regression(*problem).solve()
    return FittedPolynomial(option, constant, coefficients, columns, centres)


def _columns(option: Polynomial, dim: int) -> arrays.Indices:
    return np.arange(dim) if option.apriori is None else arrays.indices("apriori", option.apriori, dim)


def _term_count(dim: int, order: int) -> int:
    return math.comb(dim + order, dim) - 1


def _design(points: FloatArray, scores: FloatArray, order: int) -> FloatArray:
    """With L for the Stein operator, L(xP) = x LP + sP + 2 ∂P/∂x builds each column from an earlier one."""
    count, dim = points.shape
    x, s = np.ascontiguousarray(points.T), np.ascontiguousarray(scores.T)
    table = np.zeros((1 + _term_count(dim, order), count))
    rows: dict[tuple[int, ...], int] = {(): 0}
    monomials: dict[tuple[int, ...], FloatArray] = {(): np.ones(count)}
    for degree in range(1, order + 1):
        for factors in combinations_with_replacement(range(dim), degree):
            rest, j = factors[:-1], factors[-1]
            row = rows[factors] = len(rows)
            table[row] = x[j] * table[rows[rest]] + s[j] * monomials[rest]
            if j in rest:
                table[row] += 2 * rest.count(j) * monomials[rest[:-1]]
            if degree < order:
                monomials[factors] = x[j] * monomials[rest]
    return table[1:].T
