"""Masses that have a formula: of a distribution between two bounds, and of each structured type."""

import math
from collections.abc import Sequence

from stanlite.library.entries import Distribution
from stanlite.library.table import univariate_distributions
from stanlite.structure.symbolic_values import Operations
from stanlite.structure.symbols import INF, Intervals, Scalar, Symbol
from stanlite.syntax import ast
from stanlite.syntax.types import REAL

LOG_HALF = -math.log(2)
# The densities that are normalised on each structured type, and on plain vectors and matrices.
NATIVE_DENSITIES = {
    "simplex": ("dirichlet",),
    "corr_matrix": ("lkj_corr",),
    "cholesky_factor_corr": ("lkj_corr_cholesky",),
    "cov_matrix": ("wishart", "inv_wishart"),
    "cholesky_factor_cov": ("wishart_cholesky", "inv_wishart_cholesky"),
    "": (
        *("multi_normal", "multi_normal_cholesky", "multi_normal_prec", "multi_gp", "multi_gp_cholesky"),
        *("multi_student_t", "multi_student_t_cholesky", "gaussian_dlm_obs"),
    ),
}


def flat_log_mass(keyword: str, size: int) -> float | None:
    """The log volume of a bounded structured type, in the measure that Stan's Jacobian gives it."""
    match keyword:
        case "simplex":
            return -math.lgamma(size)
        case "unit_vector":
            return math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)
        case "cholesky_factor_corr":  # The free part of each row fills a unit ball.
            return sum(k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1) for k in range(1, size))
        case "corr_matrix":  # Lewandowski, Kurowicka and Joe (2009).
            return sum(
                k * (k * math.log(2) + 2 * math.lgamma((k + 1) / 2) - math.lgamma(k + 1))
                for k in range(1, size)
            )
    return None


def radial_log_mass(size: int) -> float:
    """log ∫ r^(size − 1) exp(−r²/2) dr: what Stan's coordinates for a unit vector add to any integral."""
    return (size / 2 - 1) * math.log(2) + math.lgamma(size / 2)


def _named(family: Distribution, params: Sequence[Scalar], text: str) -> Scalar:
    """The value of a parameter's name, or of a number."""
    named = {arg.name: value for arg, value in zip(family.params, params, strict=True)}
    return named[text] if text in named else float(text)


def support(family: Distribution, params: Sequence[Scalar]) -> tuple[Scalar, Scalar]:
    """The ends of the support. The von Mises density repeats for ever."""
    if family.name == "von_mises":
        return -INF, INF
    low, high = (
        default if end is None else _named(family, params, end)
        for end, default in zip(family.support, (-INF, INF), strict=True)
    )
    return low, high


class IntervalMasses:
    """log P(low < X < high): a number where one exists, else a symbol that a normaliser can cancel."""

    def __init__(self, operations: Operations, intervals: Intervals) -> None:
        self.operations, self.intervals = operations, intervals

    def at_most(self, first: Scalar, second: Scalar) -> bool:
        return first == second or self.intervals.highest(first) <= self.intervals.lowest(second)

    def between(self, family: Distribution, params: Sequence[Scalar], low: Scalar, high: Scalar) -> Scalar:
        start, end = support(family, params)
        low, high = -INF if self.at_most(low, start) else low, INF if self.at_most(end, high) else high
        if family.name == "von_mises":
            turns = (high - low) / math.tau if isinstance(low, float) and isinstance(high, float) else INF
            if turns < INF and abs(turns - round(turns)) < 1e-12 and round(turns):
                return math.log(round(turns))
            return self.operations.opaque("", [*params, low, high])
        if low == -INF and high == INF:
            return 0.0
        if low == -INF or high == INF:
            return self.tail(family, "lccdf" if high == INF else "lcdf", low if high == INF else high, params)
        if any(self.at_most(*pair) for pair in ((high, low), (high, start), (end, low))):
            return -INF
        numbers = [arg for arg in (high, low, *params) if not isinstance(arg, Symbol)]
        if family.lcdf and len(numbers) == 2 + len(params):
            return self.operations.window(family.name, *numbers)
        tails = tuple(self.tail(family, "lcdf", bound, params) for bound in (high, low))
        return self.operations.formulas.shared("log_diff_exp", tails)

    def tail(self, family: Distribution, suffix: str, bound: Scalar, params: Sequence[Scalar]) -> Scalar:
        if family.centre and bound == _named(family, params, family.centre):
            return LOG_HALF
        args = (bound, *params)
        if any(isinstance(arg, Symbol) for arg in args) or getattr(family, suffix) is None:
            return self.operations.formulas.shared(suffix, args, family.name)
        start, end = support(family, params)
        if self.at_most(bound, start) or self.at_most(end, bound):
            return 0.0 if self.at_most(bound, start) == (suffix == "lccdf") else -INF
        return self.numeric(f"{family.name}_{suffix}", args)

    def numeric(self, name: str, args: Sequence[Scalar]) -> float:
        operands = [ast.RealLiteral(0.0, type=REAL)] * len(args)
        return float(self.operations.numeric(ast.Call(name, (), conditional=True), operands, args))

    def simplified(self, term: Scalar) -> Scalar:
        """A CDF that the program wrote, in the form that `between` gives it."""
        if not isinstance(term, Symbol):
            return term
        if term.op == "total" and len(term.args) == 1:
            return self.simplified(term.args[0])
        if term.op in ("lcdf", "lccdf") and not univariate_distributions()[term.label].variate.type.is_int:
            return self.tail(univariate_distributions()[term.label], term.op, term.args[0], term.args[1:])
        if term.op == "log_diff_exp":
            return self.operations.formulas.shared(term.op, tuple(map(self.simplified, term.args)))
        return term
