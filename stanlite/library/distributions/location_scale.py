"""Distributions on the whole line with heavier tails than the normal's."""

from stanlite.library.conditions import FINITE, NOT_NAN, POSITIVE, POSITIVE_FINITE, PROBABILITY
from stanlite.library.distributions.formulas import (
    ANY_Y,
    MINUS_INFINITY,
    STANDARD_EXPONENTIAL,
    in_cdfs,
    symmetric_tails,
    tails,
)
from stanlite.library.entries import Arg, Definition, Distribution, Scalar
from stanlite.library.scalars import reals
from stanlite.library.signatures import listed

_MU, _SIGMA = Arg("mu", FINITE), Arg("sigma", POSITIVE_FINITE)
_Z = "((y - mu) * inv(sigma))"
_GUMBEL_Z = "((y - mu) * inv(beta))"
_WINDOW = "(low_end - mu) / sigma, (high_end - mu) / sigma, width / sigma"

ENTRIES = (
    Distribution(
        "student_t",
        ANY_Y,
        (Arg("nu", POSITIVE_FINITE), _MU, _SIGMA),
        (
            f"-(0.5 * nu + 0.5) * unchecked_log1p(square({_Z}) * inv(nu))",
            "log_gamma_ratio(0.5 * nu, 0.5) - 0.5 * log(nu)",
            "-log(sigma)",
            "-0.5 * log(pi())",
        ),
        centre="mu",
        **symmetric_tails("log_student_below({}, nu)", _Z),
        rng="mu + sigma * standard_normal_rng() * sqrt(0.5 * nu / standard_gamma_rng(0.5 * nu))",
        scale=(3, 1),
        example=(0.7, 3.5, -0.4, 1.3),
    ),
    # The incomplete beta function has an infinite slope at t = 0, so the centre takes Taylor's series.
    Definition(
        "log_student_below",
        ("t", "nu"),
        listed("real, real -> real"),
        """
        real result;
        if (abs(t) < 1e-3 * sqrt(nu / (nu + 1))) {
          real fall = square(t) * (1 + inv(nu));
          real run = t * (1 - fall * (1.0 / 6 - square(t) * (1 + 3 / nu) / 40));
          result = log(0.5 + run * exp(log_gamma_ratio(0.5 * nu, 0.5)) * inv_sqrt(nu * pi()));
        } else {
          real beyond = log_student_beyond(t, nu);
          result = t < 0 ? beyond : log1m_exp(beyond);
        }
        return result;
        """,
        private=True,
    ),
    # Before the square of t overflows, the tail has become a power.
    Scalar(
        "log_student_beyond",
        reals("t nu"),
        formula="""
            abs(t) > 1e50 * sqrt(nu) ? nu * (0.5 * log(nu) - log(abs(t))) - log(nu) - lbeta(0.5 * nu, 0.5)
            : log_inc_beta(0.5 * nu, 0.5, inv(1 + square(t) / nu), inv(1 + nu / square(t))) - log(2.0)
        """,
        private=True,
    ),
    Distribution(
        "cauchy",
        ANY_Y,
        (_MU, _SIGMA),
        (f"-unchecked_log1p(square({_Z}))", "-log(sigma)", "-log(pi())"),
        centre="mu",
        **symmetric_tails("log_cauchy_below({})", _Z),
        rng="mu + sigma * tan(pi() * (standard_uniform_rng() - 0.5))",
        unchecked_if_empty=("lpdf",),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
    Scalar(
        "log_cauchy_below",
        (Arg("z"),),
        formula="""
            z < -1e50 ? -log(-z) - log(pi()) : z < 0 ? log(atan2(1.0, -z) / pi()) : log1m(atan2(1.0, z) / pi())
        """,
        private=True,
    ),
    Distribution(
        "logistic",
        Arg("y", FINITE),
        (_MU, _SIGMA),
        (f"{_Z} - 2 * log1p_exp({_Z})", "-log(sigma)"),
        centre="mu",
        **symmetric_tails("log_inv_logit({})", _Z),
        rng="mu + sigma * logit(standard_uniform_rng())",
        conditions=in_cdfs(y=NOT_NAN),
        concave_in=(0, 1),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "double_exponential",
        Arg("y", FINITE),
        (_MU, _SIGMA),
        ("-abs(y - mu) * inv(sigma)", "-log(sigma)", "-log(2.0)"),
        centre="mu",
        sliver=f"log_laplace_between({_WINDOW}, 0.5, 0.5)",
        **symmetric_tails("log_laplace_below({}, 0.5, 0.5)", _Z),
        rng="mu + sigma * log(standard_uniform_rng() / standard_uniform_rng())",
        conditions=in_cdfs(y=NOT_NAN),
        unchecked_if_empty=("lpdf",),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "skew_double_exponential",
        ANY_Y,
        (_MU, _SIGMA, Arg("tau", PROBABILITY)),
        (
            "-2 * (y < mu ? 1 - tau : tau) * abs(y - mu) * inv(sigma)",
            "-log(sigma)",
            "log(tau) + log1m(tau)",
            "log(2.0)",
        ),
        sliver=f"log_laplace_between({_WINDOW}, tau, 1 - tau)",
        **tails(f"log_laplace_below({_Z}, tau, 1 - tau)", f"log_laplace_below(-{_Z}, 1 - tau, tau)"),
        rng=f"mu + 0.5 * sigma * ({STANDARD_EXPONENTIAL} / tau - {STANDARD_EXPONENTIAL} / (1 - tau))",
        unchecked_if_empty=("lpdf",),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3, 0.3),
    ),
    # `left` and `right` are the masses on either side of 0.
    Scalar(
        "log_laplace_below",
        (Arg("z"), Arg("left"), Arg("right")),
        formula="""
            z < 0 ? log(left) + 2 * right * z
            : left < 0.5 ? log1m_exp(log1m(left) - 2 * left * z) : log1m(right * exp(-2 * left * z))
        """,
        private=True,
    ),
    Scalar(
        "log_laplace_between",
        reals("low high width left right"),
        formula="""
            high <= 0 ? log(left) + 2 * right * high + log1m_exp(-2 * right * width)
            : low >= 0 ? log(right) - 2 * left * low + log1m_exp(-2 * left * width)
            : log(-left * expm1(2 * right * low) - right * expm1(-2 * left * high))
        """,
        private=True,
    ),
    Distribution(
        "gumbel",
        ANY_Y,
        (_MU, Arg("beta", POSITIVE)),
        (f"-{_GUMBEL_Z} - exp(-{_GUMBEL_Z})", "-log(beta)"),
        inside=f"y > {MINUS_INFINITY}",
        **tails(f"minus_exp(-{_GUMBEL_Z})", f"log_inv_cloglog(-{_GUMBEL_Z})"),
        rng=f"mu - beta * log({STANDARD_EXPONENTIAL})",
        conditions={"rng": {"beta": POSITIVE_FINITE}},
        concave_in=(0, 1),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
)
