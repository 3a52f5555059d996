"""What the formulas of univariate distributions share."""

from typing import TypedDict

from stanlite.library.conditions import NON_NEGATIVE, NOT_NAN
from stanlite.library.entries import Arg, Condition
from stanlite.library.scalars import derivative, reals, scalar
from stanlite.syntax.types import INT
from stanlite_runtime import densities, elementary

INFINITY = "positive_infinity()"
MINUS_INFINITY = "negative_infinity()"
LOG_SQRT_TWO_PI = "0.9189385332046728"
STANDARD_EXPONENTIAL = "(-log(standard_uniform_rng()))"

EVERY_SUFFIX = ("lpdf", "lpmf", "cdf", "lcdf", "lccdf")

ANY_Y = Arg("y", NOT_NAN)
COUNT = Arg("n", NON_NEGATIVE, INT)


class Tails(TypedDict):
    lcdf: str
    lccdf: str
    cdf: str


def tails(
    lcdf: str,
    lccdf: str,
    *,
    cdf: str | None = None,
    below: str = f"y == {MINUS_INFINITY}",
    above: str = f"y == {INFINITY}",
) -> Tails:
    """The three CDFs, from formulas that need not hold where the CDF is 0 (`below`) or 1 (`above`)."""
    return Tails(
        lcdf=f"{below} ? {MINUS_INFINITY} : {above} ? 0.0 : ({lcdf})",
        lccdf=f"{below} ? 0.0 : {above} ? {MINUS_INFINITY} : ({lccdf})",
        cdf=f"{below} ? 0.0 : {above} ? 1.0 : ({cdf or f'exp({lcdf})'})",
    )


def symmetric_tails(log_cdf: str, z: str) -> Tails:
    """The CDFs of a symmetric law, whose `log_cdf` has `{}` in the place of the standardised variate."""
    return tails(log_cdf.format(z), log_cdf.format(f"-({z})"))


def survival_tails(lccdf: str, *, start: str) -> Tails:
    """At `start` itself the log CDF's slope is infinite, which would put NaN in the gradient of a window."""
    lcdf = f"y == {start} ? {MINUS_INFINITY} : log1m_exp({lccdf})"
    return tails(lcdf, lccdf, cdf=f"-expm1({lccdf})", below=f"y < {start}")


def gamma_tails(shape: str, x: str) -> Tails:
    """The CDFs of a positive `y`, of which `x` is an increasing function with a standard gamma law."""
    return tails(f"log_gamma_p({shape}, {x})", f"log_gamma_q({shape}, {x})", below="y <= 0")


def beta_tails(a: str, b: str, x: str, rest: str, *, below: str, above: str = "0") -> Tails:
    """CDFs equal to the incomplete beta function at `x`; `rest` is 1 - `x`."""
    lcdf, lccdf = f"log_inc_beta({a}, {b}, {x}, {rest})", f"log_inc_beta({b}, {a}, {rest}, {x})"
    return tails(lcdf, lccdf, below=below, above=above)


def in_cdfs(**conditions: Condition | None) -> dict[str, dict[str, Condition | None]]:
    """Checks, by argument, that the three CDFs make in place of the density's."""
    return dict.fromkeys(("cdf", "lcdf", "lccdf"), conditions)


ENTRIES = (
    scalar("times_or_zero", reals("weight x"), densities.times_or_zero, "x", "weight", private=True),
    scalar("lgamma_positive", reals("x"), elementary.lgamma_positive, "digamma_positive(x)", private=True),
    derivative(elementary.digamma_positive, reals("x"), "trigamma(x)"),
    # log(part / (part + rest)). Where the part is nothing, the slope is zero and not infinite.
    scalar(
        "log_share",
        reals("part rest"),
        f"part == 0 ? {MINUS_INFINITY} : part < rest ? log(part / (part + rest)) : -log1p(rest / part)",
        private=True,
    ),
    # -exp(u). Once it overflows its slope does too, and would put NaN in the gradient of a window.
    scalar("minus_exp", reals("u"), f"u > 709.78 ? {MINUS_INFINITY} : -exp(u)", private=True),
    # log(1 - exp(-exp(u))), past the points where either exponential leaves the range of floats.
    scalar("log_inv_cloglog", reals("u"), "u < -40 ? u : u > 7 ? 0.0 : log1m_exp(-exp(u))", private=True),
)
