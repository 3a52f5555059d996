"""The gamma distribution, its special cases and their reciprocals."""

from stanlite.library.conditions import NON_NEGATIVE, POSITIVE_FINITE
from stanlite.library.distributions.formulas import (
    ANY_Y,
    INFINITY,
    STANDARD_EXPONENTIAL,
    gamma_tails,
    in_cdfs,
    survival_tails,
    tails,
)
from stanlite.library.entries import Arg, Distribution

_ALPHA, _BETA, _NU = (Arg(name, POSITIVE_FINITE) for name in ("alpha", "beta", "nu"))
_CHI_SQUARE_CONSTANT = "-0.5 * log(2.0) * nu - lgamma_positive(0.5 * nu)"


def _reciprocal(
    name: str, params: tuple[Arg, ...], terms: tuple[str, ...], shape: str, scale: str, *example: float
) -> Distribution:
    """The law of `scale` over a standard gamma variate."""
    return Distribution(
        name,
        ANY_Y,
        params,
        terms,
        inside="y > 0",
        support=("0", None),
        **tails(f"log_gamma_q({shape}, {scale} / y)", f"log_gamma_p({shape}, {scale} / y)", below="y <= 0"),
        rng=f"{scale} / standard_gamma_rng({shape})",
        conditions=in_cdfs(y=NON_NEGATIVE),
        approximated=("cdf", "lcdf", "lccdf"),
        is_gamma=True,
        scale=next(((k, 1) for k, arg in enumerate(params, 1) if arg.name == scale), None),
        example=example,
    )


ENTRIES = (
    Distribution(
        "exponential",
        Arg("y", NON_NEGATIVE),
        (_BETA,),
        ("log(beta)", "-beta * y"),
        support=("0", None),
        **survival_tails("-beta * y", start="0"),
        rng=f"{STANDARD_EXPONENTIAL} / beta",
        link=(1, "log"),
        is_gamma=True,
        scale=(1, -1),
        example=(0.7, 2.5),
    ),
    Distribution(
        "gamma",
        Arg("y", POSITIVE_FINITE),
        (_ALPHA, _BETA),
        ("-lgamma_positive(alpha)", "alpha * log(beta)", "(alpha - 1) * log(y)", "-beta * y"),
        support=("0", None),
        **gamma_tails("alpha", "beta * y"),
        rng="standard_gamma_rng(alpha) / beta",
        conditions=in_cdfs(y=NON_NEGATIVE),
        approximated=("cdf", "lcdf", "lccdf"),
        link=(2, "log"),
        is_gamma=True,
        scale=(2, -1),
        example=(0.7, 2.5, 1.8),
    ),
    Distribution(
        "chi_square",
        Arg("y", NON_NEGATIVE),
        (_NU,),
        (_CHI_SQUARE_CONSTANT, "times_or_zero(0.5 * nu - 1, log(y))", "-0.5 * y"),
        inside=f"y < {INFINITY}",
        support=("0", None),
        **gamma_tails("0.5 * nu", "0.5 * y"),
        rng="2 * standard_gamma_rng(0.5 * nu)",
        approximated=("cdf", "lcdf", "lccdf"),
        is_gamma=True,
        example=(1.7, 3.5),
    ),
    _reciprocal(
        "inv_gamma",
        (_ALPHA, _BETA),
        ("-lgamma_positive(alpha)", "alpha * log(beta)", "-(alpha + 1) * log(y)", "-beta * inv(y)"),
        "alpha",
        "beta",
        *(0.7, 2.5, 1.8),
    ),
    _reciprocal(
        "inv_chi_square",
        (_NU,),
        (_CHI_SQUARE_CONSTANT, "-(0.5 * nu + 1) * log(y)", "-0.5 * inv(y)"),
        "0.5 * nu",
        "0.5",
        *(0.7, 3.5),
    ),
    _reciprocal(
        "scaled_inv_chi_square",
        (_NU, Arg("s", POSITIVE_FINITE)),
        (
            "0.5 * nu * log(0.5 * nu) - lgamma_positive(0.5 * nu)",
            "nu * log(s)",
            "-(0.5 * nu + 1) * log(y)",
            "-(0.5 * nu * square(s)) * inv(y)",
        ),
        "0.5 * nu",
        "0.5 * nu * square(s)",
        *(0.7, 3.5, 1.2),
    ),
)
