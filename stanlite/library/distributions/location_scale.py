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
from stanlite.library.signatures import listed

_MU, _SIGMA = Arg("mu", FINITE), Arg("sigma", POSITIVE_FINITE)
_Z = "((y - mu) * inv(sigma))"
_GUMBEL_Z = "((y - mu) * inv(beta))"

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
        **symmetric_tails("log_student_below({}, nu)", _Z),
        rng="mu + sigma * standard_normal_rng() * sqrt(0.5 * nu / standard_gamma_rng(0.5 * nu))",
        example=(0.7, 3.5, -0.4, 1.3),
    ),
    # The incomplete beta function has an infinite slope at t = 0, so the centre takes the tangent.
    Definition(
        "log_student_below",
        ("t", "nu"),
        listed("real, real -> real"),
        """
        real ratio = square(t) / nu;
        real result;
        if (ratio * (nu + 1) < 1e-16) {
          result = log(0.5 + t * exp(log_gamma_ratio(0.5 * nu, 0.5)) * inv_sqrt(nu * pi()));
        } else {
          real beyond = log_inc_beta(0.5 * nu, 0.5, inv(1 + ratio), inv(1 + inv(ratio))) - log(2.0);
          result = t < 0 ? beyond : log1m_exp(beyond);
        }
        return result;
        """,
        private=True,
    ),
    Distribution(
        "cauchy",
        ANY_Y,
        (_MU, _SIGMA),
        (f"-unchecked_log1p(square({_Z}))", "-log(sigma)", "-log(pi())"),
        **symmetric_tails("log_cauchy_below({})", _Z),
        rng="mu + sigma * tan(pi() * (standard_uniform_rng() - 0.5))",
        unchecked_if_empty=("lpdf",),
        example=(0.7, -0.4, 1.3),
    ),
    Scalar(
        "log_cauchy_below",
        (Arg("z"),),
        formula="z < 0 ? log(atan2(1.0, -z) / pi()) : log1m(atan2(1.0, z) / pi())",
        private=True,
    ),
    Distribution(
        "logistic",
        Arg("y", FINITE),
        (_MU, _SIGMA),
        (f"{_Z} - 2 * log1p_exp({_Z})", "-log(sigma)"),
        **symmetric_tails("log_inv_logit({})", _Z),
        rng="mu + sigma * logit(standard_uniform_rng())",
        conditions=in_cdfs(y=NOT_NAN),
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "double_exponential",
        Arg("y", FINITE),
        (_MU, _SIGMA),
        ("-abs(y - mu) * inv(sigma)", "-log(sigma)", "-log(2.0)"),
        **symmetric_tails("log_laplace_below({}, 0.5, 0.5)", _Z),
        rng="mu + sigma * log(standard_uniform_rng() / standard_uniform_rng())",
        conditions=in_cdfs(y=NOT_NAN),
        unchecked_if_empty=("lpdf",),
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
        **tails(f"log_laplace_below({_Z}, tau, 1 - tau)", f"log_laplace_below(-{_Z}, 1 - tau, tau)"),
        rng=f"mu + 0.5 * sigma * ({STANDARD_EXPONENTIAL} / tau - {STANDARD_EXPONENTIAL} / (1 - tau))",
        unchecked_if_empty=("lpdf",),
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
    Distribution(
        "gumbel",
        ANY_Y,
        (_MU, Arg("beta", POSITIVE)),
        (f"-{_GUMBEL_Z} - exp(-{_GUMBEL_Z})", "-log(beta)"),
        inside=f"y > {MINUS_INFINITY}",
        **tails(f"-exp(-{_GUMBEL_Z})", f"log_inv_cloglog(-{_GUMBEL_Z})"),
        rng=f"mu - beta * log({STANDARD_EXPONENTIAL})",
        conditions={"rng": {"beta": POSITIVE_FINITE}},
        example=(0.7, -0.4, 1.3),
    ),
)
