"""The error function, and the standard normal's CDF and quantiles."""

from stanlite.library.conditions import NOT_NAN, PROBABILITY
from stanlite.library.entries import Condition
from stanlite.library.scalars import approximated, derivative, reals, scalar, unary
from stanlite_runtime import normal

_LOG_PROBABILITY = Condition("x <= 0", "zero or less")
_ERFC_RANGE = Condition("!(x <= 0 || x >= 2)", "strictly between 0 and 2")

ENTRIES = (
    unary("erf", normal.erf, "erf_slope(x)"),
    unary("erfc", normal.erfc, "-erf_slope(x)"),
    unary("inv_erfc", normal.inv_erfc, "-1 / erf_slope(value)", _ERFC_RANGE),
    unary("Phi", normal.Phi, "Phi_slope(x)", NOT_NAN),
    unary("Phi_approx", "inv_logit(x * (0.07056 * x * x + 1.5976))"),
    approximated(unary("inv_Phi", normal.inv_Phi, "1 / Phi_slope(value)", PROBABILITY)),
    approximated(unary("std_normal_qf", "inv_Phi(x)", condition=PROBABILITY)),
    approximated(
        unary("std_normal_log_qf", normal.inv_log_Phi, "1 / log_Phi_slope(value)", _LOG_PROBABILITY)
    ),
    scalar("log_Phi", reals("z"), normal.log_Phi, "log_Phi_slope(z)", private=True),
    scalar("erf_slope", reals("x"), normal.erf_slope, "-2 * x * value", private=True),
    scalar("Phi_slope", reals("z"), normal.normal_density, "-z * value", private=True),
    derivative(normal.log_Phi_slope, reals("z"), "-value * (z + value)"),
)
