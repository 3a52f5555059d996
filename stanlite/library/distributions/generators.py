"""The random variates from which the library's `_rng` functions are made."""

from collections.abc import Callable
from typing import Any

from stanlite.library.entries import Arg, Condition, Scalar
from stanlite.syntax.types import INT, REAL, Type
from stanlite_runtime import random

LARGEST_RATE = 2**30  # Stan's limit, which keeps a Poisson count within an int.


def _generator(name: str, routine: Callable[..., Any], result: Type, *args: Arg) -> Scalar:
    partials = (None,) * len(args)
    return Scalar(name, args, result=result, routine=routine, partials=partials, random=True, private=True)


ENTRIES = (
    _generator("standard_uniform_rng", random.uniform, REAL),
    _generator("standard_normal_rng", random.normal, REAL),
    _generator("standard_gamma_rng", random.gamma, REAL, Arg("shape")),
    _generator("log_standard_gamma_rng", random.log_gamma, REAL, Arg("shape")),
    _generator("centred_von_mises_rng", random.von_mises, REAL, Arg("kappa")),
    _generator("integer_rng", random.integer, INT, Arg("low", type=INT), Arg("high", type=INT)),
    _generator(
        "event_count_rng",
        random.poisson,
        INT,
        Arg("rate", Condition(f"x < {LARGEST_RATE}", "below 2^30, so that the count fits an int")),
    ),
    _generator("success_count_rng", random.binomial, INT, Arg("trials", type=INT), Arg("chance")),
    _generator(
        "urn_count_rng",
        random.hypergeometric,
        INT,
        *(Arg(name, type=INT) for name in ("draws", "good", "bad")),
    ),
    # The logit of a beta variate.
    Scalar(
        "log_odds_rng",
        (Arg("a"), Arg("b")),
        formula="log_standard_gamma_rng(a) - log_standard_gamma_rng(b)",
        private=True,
    ),
)
