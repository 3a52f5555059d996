"""The incomplete gamma and beta functions, and the logarithms on which log CDFs are built."""

from stanlite.library.conditions import NON_NEGATIVE, POSITIVE, PROBABILITY
from stanlite.library.entries import Arg, Condition
from stanlite.library.functions import expansions
from stanlite.library.scalars import approximated, derivative, reals, scalar
from stanlite.library.signatures import binary_real_vectorised
from stanlite_runtime import incomplete_beta as beta
from stanlite_runtime import incomplete_gamma as gamma

# Stan lets NaN through these checks.
_GAMMA_ARGS = (Arg("a", Condition("!(x <= 0)", "positive")), Arg("z", Condition("!(x < 0)", "zero or more")))
_SECOND_SHAPE = Condition("x >= 0 && x + a > 0", "zero or more, and positive if a is zero")

_GAMMA_DENSITY_PARTIALS = ("value * (log(x) - digamma(a))", "value * ((a - 1) / x - 1)")


def _beta_density_partials(rest: str) -> tuple[str, ...]:
    return (
        "value * (log(x) + digamma_gap(a, b))",
        f"value * (log({rest}) + digamma_gap(b, a))",
        f"value * ((a - 1) / x - (b - 1) / ({rest}))",
    )


_PUBLIC = (
    scalar(
        "gamma_p",
        _GAMMA_ARGS,
        gamma.gamma_p,
        "value * log_gamma_p_slope_a(a, z)",
        "gamma_p_slope_x(a, z)",
        expansion=expansions.gamma_tail("gamma_p", "z", upper=False, log=False),
        signatures=binary_real_vectorised,
    ),
    scalar(
        "gamma_q",
        _GAMMA_ARGS,
        gamma.gamma_q,
        "value * log_gamma_q_slope_a(a, z)",
        "-gamma_p_slope_x(a, z)",
        expansion=expansions.gamma_tail("gamma_q", "z", upper=True, log=False),
        signatures=binary_real_vectorised,
    ),
    scalar(
        "inc_beta",
        (Arg("a", NON_NEGATIVE), Arg("b", _SECOND_SHAPE), Arg("z", PROBABILITY)),
        beta.inc_beta,
        "value * log_inc_beta_slope_a(a, b, z, 1 - z)",
        "value * log_inc_beta_slope_b(a, b, z, 1 - z)",
        "inc_beta_slope_x(a, b, z)",
        expansion=expansions.INC_BETA,
    ),
    scalar(
        "inv_inc_beta",
        (Arg("a", POSITIVE), Arg("b", POSITIVE), Arg("p", PROBABILITY)),
        beta.inv_inc_beta,
        "inv_inc_beta_slope(a, b, p, 1.0, 0.0, 0.0)",
        "inv_inc_beta_slope(a, b, p, 0.0, 1.0, 0.0)",
        "inv_inc_beta_slope(a, b, p, 0.0, 0.0, 1.0)",
        expansion=expansions.INV_INC_BETA,
    ),
)

ENTRIES = (
    # Stan sums the derivatives in the shapes to a loose tolerance.
    *map(approximated, _PUBLIC),
    scalar(
        "log_gamma_p",
        reals("a x"),
        gamma.log_gamma_p,
        "log_gamma_p_slope_a(a, x)",
        "log_gamma_p_slope_x(a, x, value)",
        expansion=expansions.gamma_tail("log_gamma_p", "x", upper=False, log=True),
        private=True,
    ),
    scalar(
        "log_gamma_q",
        reals("a x"),
        gamma.log_gamma_q,
        "log_gamma_q_slope_a(a, x)",
        "log_gamma_q_slope_x(a, x, value)",
        expansion=expansions.gamma_tail("log_gamma_q", "x", upper=True, log=True),
        private=True,
    ),
    # The caller gives y = 1 - x. The whole derivative goes through x.
    scalar(
        "log_inc_beta",
        reals("a b x y"),
        beta.log_inc_beta,
        "log_inc_beta_slope_a(a, b, x, y)",
        "log_inc_beta_slope_b(a, b, x, y)",
        "log_inc_beta_slope_x(a, b, x, y, value)",
        None,
        expansion=expansions.LOG_INC_BETA,
        private=True,
    ),
    derivative(gamma.gamma_p_slope_x, reals("a x"), *_GAMMA_DENSITY_PARTIALS),
    derivative(gamma.log_gamma_p_slope_a, reals("a x")),
    derivative(gamma.log_gamma_q_slope_a, reals("a x")),
    derivative(gamma.log_gamma_p_slope_x, reals("a x log_p"), *_GAMMA_DENSITY_PARTIALS, "-value"),
    derivative(gamma.log_gamma_q_slope_x, reals("a x log_q"), *_GAMMA_DENSITY_PARTIALS, "-value"),
    derivative(beta.inc_beta_slope_x, reals("a b x"), *_beta_density_partials("1 - x")),
    derivative(beta.log_inc_beta_slope_a, reals("a b x y")),
    derivative(beta.log_inc_beta_slope_b, reals("a b x y")),
    derivative(
        beta.log_inc_beta_slope_x, reals("a b x y log_p"), *_beta_density_partials("y"), None, "-value"
    ),
    derivative(beta.inv_inc_beta_slope, reals("a b p d_a d_b d_p")),
)
