"""Link functions, and arithmetic on logarithms."""

from stanlite.library.conditions import NOT_NAN, PROBABILITY
from stanlite.library.entries import Arg
from stanlite.library.scalars import binary, derivative, reals, scalar, unary
from stanlite.library.signatures import int_real_vectorised
from stanlite.syntax.types import INT
from stanlite_runtime import elementary, logspace

_OVERLAP = "exp(a + b - 2 * log_mix(theta, a, b))"
_SHARES = "log_mix_slope_first(theta, a, b) * log_mix_slope_second(theta, a, b)"

ENTRIES = (
    unary("logit", logspace.logit, "1 / (x * (1 - x))"),
    unary("inv_logit", elementary.inv_logit, "value * (1 - value)"),
    unary("inv_cloglog", logspace.inv_cloglog, "exp(x - exp(x))"),
    unary("log1p_exp", elementary.log1p_exp, "inv_logit(x)"),
    unary("log1m_exp", logspace.log1m_exp, "-log_diff_exp_excess(0.0, x)"),
    unary("log_inv_logit", "-log1p_exp(-x)"),
    unary("log1m_inv_logit", "-log1p_exp(x)"),
    binary("log_inv_logit_diff", "log1m_exp(b - a) - log1p_exp(-a) - log1p_exp(b)"),
    binary("log_sum_exp", elementary.log_sum_exp, "log_sum_exp_share(a, b)", "log_sum_exp_share(b, a)"),
    binary(
        "log_diff_exp", logspace.log_diff_exp, "1 + log_diff_exp_excess(a, b)", "-log_diff_exp_excess(a, b)"
    ),
    binary("lmultiply", logspace.lmultiply, "log(b)", "a / (a == 0 && !(b > 0) ? 1.0 : b)"),
    scalar(
        "log_mix",
        (Arg("theta", PROBABILITY), Arg("a", NOT_NAN), Arg("b", NOT_NAN)),
        logspace.log_mix,
        "log_mix_slope_theta(theta, a, b)",
        "log_mix_slope_first(theta, a, b)",
        "log_mix_slope_second(theta, a, b)",
    ),
    scalar(
        "binary_log_loss",
        (Arg("y", type=INT), Arg("p")),
        "y != 0 ? -log(p) : -log1m(p)",
        signatures=int_real_vectorised,
    ),
    scalar(
        "log_chance",
        (Arg("n", type=INT), Arg("theta")),
        logspace.log_chance,
        None,
        "1 / (n == 1 ? theta : -(1 - theta))",
        private=True,
    ),
    derivative(
        logspace.log_sum_exp_share,
        reals("a b"),
        "value * log_sum_exp_share(b, a)",
        "-value * log_sum_exp_share(b, a)",
    ),
    derivative(logspace.log_diff_exp_excess, reals("a b"), "-value * (1 + value)", "value * (1 + value)"),
    derivative(logspace.log_mix_slope_theta, reals("theta a b"), "-square(value)", _OVERLAP, f"-{_OVERLAP}"),
    derivative(logspace.log_mix_slope_first, reals("theta a b"), _OVERLAP, _SHARES, f"-{_SHARES}"),
    derivative(logspace.log_mix_slope_second, reals("theta a b"), f"-{_OVERLAP}", f"-{_SHARES}", _SHARES),
)
