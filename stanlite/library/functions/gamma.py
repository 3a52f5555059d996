"""The gamma function and its relatives."""

from collections.abc import Iterator

from stanlite.library.conditions import NON_NEGATIVE, NOT_NAN
from stanlite.library.entries import Arg, Condition, Scalar
from stanlite.library.functions import expansions
from stanlite.library.scalars import approximated, binary, derivative, reals, scalar, unary
from stanlite.library.signatures import (
    binary_vectorised,
    int_int_vectorised,
    int_real_vectorised,
    real_int_vectorised,
)
from stanlite.syntax.types import INT
from stanlite_runtime import elementary, gamma, primitives

# Stan lets NaN through these checks.
_NO_POLE = Condition("!(x <= 0 && x == floor(x))", "neither zero nor a negative integer")
_NOT_NEGATIVE = Condition("!(x < 0)", "zero or more")
_POSITIVE = Condition("!(x <= 0)", "positive")
_FROM_MINUS_ONE = Condition("!(x < -1)", "at least -1")
_CHOOSABLE = Condition("!(fmin(x + 1, n + 1 - x) < 0)", "between -1 and n + 1")

_COUNT = Arg("n", NON_NEGATIVE, INT)
_GAP_PARTIALS = ("trigamma(x + n) - trigamma(x)", "trigamma(x + n)")


def _factorials_of_ints() -> Iterator[Scalar]:
    for name in ("rising_factorial", "falling_factorial"):
        fits = Condition(
            f"x >= 0 && abs({name}(1.0 * m, x)) <= 9e18",
            "zero or more, and give a product that an int can hold",
        )
        yield Scalar(
            name,
            (Arg("m", type=INT), Arg("n", fits, INT)),
            result=INT,
            formula=f"whole_part({name}(1.0 * m, n))",
            signatures=int_int_vectorised,
        )


_ENTRIES = (
    unary("tgamma", primitives.tgamma, "value * digamma(x)", _NO_POLE),
    unary("lgamma", elementary.lgamma, "digamma(x)"),
    approximated(unary("digamma", elementary.digamma, "trigamma(x)")),
    approximated(unary("trigamma", gamma.trigamma, "polygamma(2, x)")),
    scalar(
        "lmgamma",
        (Arg("k", type=INT), Arg("x")),
        gamma.lmgamma,
        None,
        "lmgamma_slope(k, x)",
        expansion=expansions.LMGAMMA,
        signatures=int_real_vectorised,
    ),
    binary("lbeta", gamma.lbeta, "-digamma_gap(a, b)", "-digamma_gap(b, a)", condition=_NOT_NEGATIVE),
    binary(
        "beta",
        gamma.beta,
        "-value * log_rising_factorial_slope(a, b)",
        "-value * log_rising_factorial_slope(b, a)",
    ),
    scalar(
        "lchoose",
        (Arg("n", _FROM_MINUS_ONE), Arg("k", _CHOOSABLE)),
        gamma.lchoose,
        "lchoose_slope_n(n, k)",
        "lchoose_slope_k(n, k)",
        signatures=binary_vectorised,
    ),
    scalar(
        "rising_factorial",
        (Arg("x", NOT_NAN), _COUNT),
        gamma.rising_factorial,
        "rising_factorial_slope(x, n)",
        None,
        expansion=expansions.RISING_FACTORIAL,
        signatures=real_int_vectorised,
    ),
    scalar(
        "falling_factorial",
        (Arg("x", NOT_NAN), _COUNT),
        "(1 - 2 * (n % 2)) * rising_factorial(-x, n) + 0.0",
        signatures=real_int_vectorised,
    ),
    *_factorials_of_ints(),
    scalar(
        "log_rising_factorial",
        (Arg("x", _POSITIVE), Arg("n")),
        gamma.log_rising_factorial,
        "log_rising_factorial_slope(x, n)",
        "digamma(x + n)",
        signatures=binary_vectorised,
    ),
    scalar(
        "log_falling_factorial",
        (Arg("x", _POSITIVE), Arg("n")),
        gamma.log_falling_factorial,
        "-log_rising_factorial_slope(x + 1, -n)",
        "digamma(x - n + 1)",
        signatures=binary_vectorised,
    ),
    # lgamma(x + n) - lgamma(x) with no check or branch, for x > 0 and n >= 0.
    scalar(
        "log_gamma_ratio",
        reals("x n"),
        gamma.log_gamma_ratio,
        "digamma_gap(x, n)",
        "digamma(x + n)",
        private=True,
    ),
    derivative(gamma.polygamma, (Arg("n", type=INT), Arg("x")), None, "polygamma(n + 1, x)"),
    derivative(gamma.digamma_gap, reals("x n"), *_GAP_PARTIALS),
    derivative(
        gamma.lchoose_slope_n, reals("n k"), "trigamma(n + 1) - trigamma(n - k + 1)", "trigamma(n - k + 1)"
    ),
    derivative(
        gamma.lchoose_slope_k, reals("n k"), "trigamma(n - k + 1)", "-trigamma(n - k + 1) - trigamma(k + 1)"
    ),
    derivative(gamma.lmgamma_slope, (Arg("k", type=INT), Arg("x"))),
    derivative(gamma.rising_factorial_slope, (Arg("x"), Arg("n", type=INT))),
    derivative(gamma.log_rising_factorial_slope, reals("x n"), *_GAP_PARTIALS),
)

# Stan takes these, or their slopes, from differences that cancel at large arguments.
_CANCELLING = {
    "beta",
    "rising_factorial",
    "falling_factorial",
    "log_rising_factorial",
    "log_falling_factorial",
}
ENTRIES = tuple(approximated(entry) if entry.name in _CANCELLING else entry for entry in _ENTRIES)
