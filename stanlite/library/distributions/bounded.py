"""Distributions on an interval, and on the circle."""

import math

from stanlite.library.conditions import FINITE, NON_NEGATIVE_FINITE, POSITIVE_FINITE, PROBABILITY
from stanlite.library.distributions.formulas import ANY_Y, EVERY_SUFFIX, INFINITY, beta_tails, in_cdfs, tails
from stanlite.library.entries import Arg, Condition, Distribution, Scalar
from stanlite.library.functions import expansions
from stanlite.library.scalars import derivative
from stanlite.library.signatures import listed
from stanlite_runtime import cumulative

_PROPORTION = Arg("y", PROBABILITY)
_SUCCESSES, _FAILURES = "(mu * kappa)", "((1 - mu) * kappa)"
_PROPORTION_TAILS = beta_tails(_SUCCESSES, _FAILURES, "y", "1 - y", below="y <= 0", above="y >= 1")
_PROPORTION_SIGNATURES = listed("reals, reals, ints|reals -> real")
_ARC = (Arg("start"), Arg("width"), Arg("kappa"))
_ARC_ODDS = "log_arc_mass(-pi() - mu, pi() + y, kappa) - log_arc_mass(mu - pi(), pi() - y, kappa)"
# How far the log density falls along the arc.
_ARC_FALL = "(2 * kappa * sin(start + 0.5 * width) * sin(0.5 * width))"


def _arc_density(angle: str) -> str:
    return f"exp(-2 * kappa * square(sin(0.5 * ({angle}))) - value)"


ENTRIES = (
    Distribution(
        "uniform",
        ANY_Y,
        (
            Arg("alpha", FINITE),
            Arg("beta", Condition(f"x > alpha && x < {INFINITY}", "finite and above alpha")),
        ),
        ("-log(beta - alpha)",),
        inside="y >= alpha && y <= beta",
        support=("alpha", "beta"),
        **tails(
            "log_share(y - alpha, beta - y)",
            "log_share(beta - y, y - alpha)",
            cdf="(y - alpha) / (beta - alpha)",
            below="y < alpha",
            above="y > beta",
        ),
        rng="alpha + (beta - alpha) * standard_uniform_rng()",
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "beta",
        _PROPORTION,
        (Arg("alpha", POSITIVE_FINITE), Arg("beta", POSITIVE_FINITE)),
        (
            "-lgamma_positive(alpha)",
            "-lgamma_positive(beta)",
            "lgamma_positive(alpha + beta)",
            "times_or_zero(alpha - 1, log(y))",
            "times_or_zero(beta - 1, unchecked_log1p(-y))",
        ),
        support=("0", "1"),
        **beta_tails("alpha", "beta", "y", "1 - y", below="y <= 0", above="y >= 1"),
        rng="inv_logit(log_odds_rng(alpha, beta))",
        approximated=("cdf",),
        unchecked_if_empty=EVERY_SUFFIX,
        example=(0.7, 2.5, 1.8),
    ),
    Distribution(
        "beta_proportion",
        _PROPORTION,
        (Arg("mu", Condition("x > 0 && x < 1", "above 0 and below 1")), Arg("kappa", POSITIVE_FINITE)),
        (
            "lgamma_positive(kappa)",
            f"-lgamma_positive({_SUCCESSES}) - lgamma_positive({_FAILURES})",
            f"times_or_zero({_SUCCESSES} - 1, log(y)) + times_or_zero({_FAILURES} - 1, unchecked_log1p(-y))",
        ),
        support=("0", "1"),
        lcdf=_PROPORTION_TAILS["lcdf"],
        lccdf=_PROPORTION_TAILS["lccdf"],
        rng=f"inv_logit(log_odds_rng({_SUCCESSES}, {_FAILURES}))",
        signatures={
            **dict.fromkeys(("lpdf", "lcdf", "lccdf"), _PROPORTION_SIGNATURES),
            "rng": listed(
                "real, int|real -> real",
                "real, int[]|vector|row_vector|real[] -> real[]",
                "vector|row_vector|real[], ints|reals -> real[]",
            ),
        },
        unchecked_if_empty=EVERY_SUFFIX,
        example=(0.7, 0.4, 3.8),
    ),
    # The density is periodic, and normalised on any one turn; the CDFs take the turn from -pi.
    Distribution(
        "von_mises",
        Arg("y", FINITE),
        (Arg("mu", FINITE), Arg("kappa", NON_NEGATIVE_FINITE)),
        ("kappa * cos(y - mu)", "-log_modified_bessel_first_kind(0, kappa)", "-log(2 * pi())"),
        support=("-pi()", "pi()"),
        period=math.tau,
        sliver="log_arc_mass(low_end - mu, width, kappa) - log_arc_mass(0.0, pi(), kappa) - log(2.0)",
        **tails(
            f"log_inv_logit({_ARC_ODDS})",
            f"log1m_inv_logit({_ARC_ODDS})",
            below="y <= -pi()",
            above="y >= pi()",
        ),
        rng="fmod(fmod(mu, 2 * pi()) + 2 * pi(), 2 * pi()) + centred_von_mises_rng(kappa)",
        conditions=in_cdfs(y=Condition("abs(x) <= pi()", "between -pi and pi"), kappa=POSITIVE_FINITE),
        approximated=("cdf", "lcdf", "lccdf"),
        example=(0.7, 0.4, 1.8),
    ),
    Scalar(
        "log_arc_mass",
        _ARC,
        routine=cumulative.log_arc_mass,
        partials=(
            f"""{_ARC_FALL} > 0 ? {_arc_density("start")} * expm1(-{_ARC_FALL})
                                : -{_arc_density("start + width")} * expm1({_ARC_FALL})""",
            _arc_density("start + width"),
            "log_arc_mass_slope(start, width, kappa)",
        ),
        expansion=expansions.LOG_ARC_MASS,
        private=True,
    ),
    derivative(cumulative.log_arc_mass_slope, _ARC),
)
