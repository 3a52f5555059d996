"""The normal distribution and those made from it."""

from stanlite.library.conditions import FINITE, NON_NEGATIVE, POSITIVE, POSITIVE_FINITE
from stanlite.library.distributions.formulas import (
    ANY_Y,
    INFINITY,
    LOG_SQRT_TWO_PI,
    STANDARD_EXPONENTIAL,
    symmetric_tails,
    tails,
)
from stanlite.library.entries import Arg, Definition, Distribution, Scalar
from stanlite.library.scalars import reals, scalar
from stanlite.library.signatures import listed
from stanlite_runtime import cumulative

_MU, _SIGMA = Arg("mu", FINITE), Arg("sigma", POSITIVE_FINITE)
_Z = "((y - mu) * inv(sigma))"
_LOG_Z = "((log(y) - mu) * inv(sigma))"
# The product of the first two is given apart, since its slope in sigma would be a difference of large terms.
_TILT = f"{_Z}, lambda * sigma, lambda * (y - mu)"
_TILTED = f"log_tilted_Phi({_TILT})"
# The density over the CDF. Far to the left their logarithms cancel, and Laplace's expansion takes over.
_SKEW_SLOPE = f"""(
    value == -{INFINITY} ? 0.0
    : value < -1e5 ? alpha * log_Phi_slope(alpha * z) - z - inv(z)
    : 2 * exp(log_Phi(alpha * z) - 0.5 * square(z) - {LOG_SQRT_TWO_PI} - value)
)"""

ENTRIES = (
    Distribution(
        "normal",
        ANY_Y,
        (_MU, Arg("sigma", POSITIVE)),
        (f"-0.5 * square({_Z})", "-log(sigma)", f"-{LOG_SQRT_TWO_PI}"),
        centre="mu",
        **symmetric_tails("log_Phi({})", _Z),
        rng="mu + sigma * standard_normal_rng()",
        conditions={"rng": {"sigma": POSITIVE_FINITE}},
        approximated=("lcdf", "lccdf"),
        quadratic_in=(0, 1),
        concave_in=(0, 1),
        link=(2, "log"),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "std_normal",
        ANY_Y,
        (),
        ("-0.5 * square(y)", f"-{LOG_SQRT_TWO_PI}"),
        centre="0",
        **symmetric_tails("log_Phi({})", "y"),
        rng="standard_normal_rng()",
        approximated=("lcdf", "lccdf"),
        quadratic_in=(0,),
        concave_in=(0,),
        example=(0.7,),
    ),
    Distribution(
        "lognormal",
        Arg("y", NON_NEGATIVE),
        (_MU, _SIGMA),
        # Stan keeps the constant.
        (f"-0.5 * square({_LOG_Z}) - {LOG_SQRT_TWO_PI}", "-log(sigma)", "-log(y)"),
        inside="y > 0",
        support=("0", None),
        **tails(f"log_Phi({_LOG_Z})", f"log_Phi(-{_LOG_Z})", below="y <= 0"),
        rng="exp(mu + sigma * standard_normal_rng())",
        quadratic_in=(1,),
        concave_in=(1,),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3),
    ),
    Distribution(
        "exp_mod_normal",
        ANY_Y,
        (_MU, _SIGMA, Arg("lambda", POSITIVE_FINITE)),
        (f"{_TILTED} + log(2.0)", "log(lambda)", "-log(2.0)"),
        inside=f"abs(y) < {INFINITY}",
        **tails(f"log_Phi({_Z}) + log1m_exp(log_tilt({_TILT}))", f"log_sum_exp(log_Phi(-{_Z}), {_TILTED})"),
        rng=f"mu + sigma * standard_normal_rng() + {STANDARD_EXPONENTIAL} / lambda",
        example=(0.7, -0.4, 1.3, 0.8),
    ),
    # log(x Phi(-x) / phi(x)), from the series of Mills' ratio. Smaller arguments count as 40.
    Definition(
        "log_scaled_mills",
        ("x",),
        listed("real -> real"),
        """
        real w = inv_square(fmax(x, 40));
        return log1p(w * (-1 + w * (3 + w * (-15 + w * (105 + w * (-945 + w * 10395))))));
        """,
        private=True,
    ),
    # log(exp(v^2 / 2 - v z) Phi(z - v)), whose two parts would cancel far to the left.
    scalar(
        "log_tilted_Phi",
        reals("z v vz"),
        f"""
        v - z > 40 ? log_scaled_mills(v - z) - log(v - z) - 0.5 * square(z) - {LOG_SQRT_TWO_PI}
                   : 0.5 * square(v) - vz + log_Phi(z - v)
        """,
        private=True,
    ),
    # The same less log(Phi(z)). For a tiny v, the difference is v times the slope half way.
    scalar(
        "log_tilt",
        reals("z v vz"),
        f"""
        z < -40 ? log_scaled_mills(v - z) - log_scaled_mills(-z) - log1p(-v / z)
        : v > 1e-4 ? log_tilted_Phi(z, v, vz) - log_Phi(z)
        : 0.5 * square(v) - vz - v * exp(-0.5 * square(z - 0.5 * v) - {LOG_SQRT_TWO_PI} - log_Phi(z - 0.5 * v))
        """,
        private=True,
    ),
    Distribution(
        "skew_normal",
        ANY_Y,
        (_MU, Arg("sigma", POSITIVE), Arg("alpha", FINITE)),
        (f"log_Phi(alpha * {_Z}) + log(2.0)", f"-0.5 * square({_Z})", "-log(sigma)", f"-{LOG_SQRT_TWO_PI}"),
        inside=f"abs(y) < {INFINITY}",
        **tails(f"log_skew_Phi({_Z}, alpha)", f"log_skew_Phi(-{_Z}, -alpha)"),
        rng="mu + sigma * (alpha * abs(standard_normal_rng()) + standard_normal_rng()) / hypot(1.0, alpha)",
        conditions={"rng": {"sigma": POSITIVE_FINITE}},
        concave_in=(0, 1),
        scale=(2, 1),
        example=(0.7, -0.4, 1.3, 1.8),
    ),
    Scalar(
        "log_skew_Phi",
        (Arg("z"), Arg("alpha")),
        routine=cumulative.log_skew_normal_cdf,
        partials=(_SKEW_SLOPE, f"-{_SKEW_SLOPE} * log_Phi_slope(alpha * z) / (1 + square(alpha))"),
        private=True,
    ),
)
