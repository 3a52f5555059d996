"""Distributions bounded below whose survival functions are elementary."""

from stanlite.library.conditions import FINITE, NON_NEGATIVE, POSITIVE, POSITIVE_FINITE
from stanlite.library.distributions.formulas import (
    ANY_Y,
    EVERY_SUFFIX,
    INFINITY,
    STANDARD_EXPONENTIAL,
    in_cdfs,
    survival_tails,
    tails,
)
from stanlite.library.entries import Arg, Condition, Distribution

_ALPHA, _SIGMA = Arg("alpha", POSITIVE_FINITE), Arg("sigma", POSITIVE_FINITE)
# Powers are exponentials of these, so that the logs of data and of scalars leave the loop.
_LOG_POWER = "(alpha * (log(y) - log(sigma)))"
_LOG_ODDS = "(beta * (log(y) - log(alpha)))"
_HALF_SQUARE = "(0.5 * square(y * inv(sigma)))"

ENTRIES = (
    Distribution(
        "weibull",
        Arg("y", FINITE),
        (_ALPHA, _SIGMA),
        (f"-exp({_LOG_POWER})", "log(alpha)", "times_or_zero(alpha - 1, log(y))", "-alpha * log(sigma)"),
        inside="y >= 0",
        support=("0", None),
        **tails(f"log_inv_cloglog({_LOG_POWER})", f"minus_exp({_LOG_POWER})", below="y <= 0"),
        rng=f"sigma * pow({STANDARD_EXPONENTIAL}, inv(alpha))",
        conditions=in_cdfs(y=NON_NEGATIVE),
        link=(2, "log"),
        scale=(2, 1),
        example=(0.7, 2.5, 1.3),
    ),
    Distribution(
        "frechet",
        Arg("y", POSITIVE),
        (_ALPHA, _SIGMA),
        (f"-exp(-{_LOG_POWER})", "log(alpha)", "-(alpha + 1) * log(y)", "alpha * log(sigma)"),
        support=("0", None),
        **tails(f"minus_exp(-{_LOG_POWER})", f"log_inv_cloglog(-{_LOG_POWER})", below="y <= 0"),
        rng=f"sigma * pow({STANDARD_EXPONENTIAL}, -inv(alpha))",
        conditions=in_cdfs(y=NON_NEGATIVE),
        scale=(2, 1),
        example=(1.7, 2.5, 1.3),
    ),
    Distribution(
        "rayleigh",
        Arg("y", POSITIVE),
        (Arg("sigma", POSITIVE),),
        (f"-{_HALF_SQUARE}", "-2 * log(sigma)", "log(y)"),
        inside=f"y < {INFINITY}",
        support=("0", None),
        **tails("log_inv_cloglog(2 * log(y * inv(sigma)) - log(2.0))", f"-{_HALF_SQUARE}", below="y <= 0"),
        rng=f"sigma * sqrt(2 * {STANDARD_EXPONENTIAL})",
        conditions={**in_cdfs(y=NON_NEGATIVE), "rng": {"sigma": POSITIVE_FINITE}},
        scale=(1, 1),
        example=(0.7, 1.3),
    ),
    Distribution(
        "loglogistic",
        Arg("y", POSITIVE_FINITE),
        (_ALPHA, Arg("beta", POSITIVE_FINITE)),
        (f"(beta - 1) * log(y) - 2 * log1p_exp({_LOG_ODDS})", "log(beta) - beta * log(alpha)"),
        support=("0", None),
        cdf=f"y <= 0 ? 0.0 : y == {INFINITY} ? 1.0 : inv_logit({_LOG_ODDS})",
        rng="alpha * exp(logit(standard_uniform_rng()) / beta)",
        conditions={"cdf": {"y": NON_NEGATIVE}},
        scale=(1, 1),
        example=(0.7, 1.3, 2.5),
    ),
    Distribution(
        "pareto",
        ANY_Y,
        (Arg("y_min", POSITIVE_FINITE), _ALPHA),
        ("log(alpha)", "-(alpha + 1) * log(y)", "alpha * log(y_min)"),
        inside="y >= y_min",
        support=("y_min", None),
        **survival_tails("-alpha * log1p((y - y_min) * inv(y_min))", start="y_min"),
        rng=f"y_min * exp({STANDARD_EXPONENTIAL} / alpha)",
        conditions=in_cdfs(y=NON_NEGATIVE),
        unchecked_if_empty=EVERY_SUFFIX,
        example=(1.7, 1.3, 2.5),
    ),
    Distribution(
        "pareto_type_2",
        Arg("y", Condition("x >= mu", "at least mu")),
        (Arg("mu"), Arg("lambda", POSITIVE_FINITE), _ALPHA),
        ("log(alpha)", "-log(lambda)", "-(alpha + 1) * log1p((y - mu) * inv(lambda))"),
        support=("mu", None),
        **survival_tails("-alpha * log1p((y - mu) * inv(lambda))", start="mu"),
        rng=f"mu + lambda * expm1({STANDARD_EXPONENTIAL} / alpha)",
        conditions={"rng": {"mu": FINITE}},
        unchecked_if_empty=EVERY_SUFFIX,
        scale=(2, 1),
        example=(1.7, 0.4, 1.3, 2.5),
    ),
)
