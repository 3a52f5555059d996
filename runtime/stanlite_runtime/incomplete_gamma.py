"""The regularised incomplete gamma functions P(a, x) and Q(a, x) = 1 - P(a, x), and their logarithms.

At the ends of the range of x, the logarithms' slopes are zero, as those of Stan's log CDFs are.
"""

from stanlite_runtime.elementary import digamma, exp, lgamma, log, log1p
from stanlite_runtime.gamma import HALF_LOG_TWO_PI, STIRLING_FROM, stirling_error
from stanlite_runtime.incomplete import (
    MOST_STEPS,
    NEAR_TAIL,
    TINY_SHAPE,
    complement,
    fraction_step,
    log_less_tangent,
    lower_fraction,
    small_log_gamma_ratio,
    unsettled,
)
from stanlite_runtime.primitives import INF, NAN
from stanlite_runtime.subset import routine


@routine
def _log_front(a: float, x: float) -> float:
    """The logarithm of x^a exp(-x) / Γ(a), which is x times the density."""
    if a < STIRLING_FROM:
        return a * log(x) - x - lgamma(a)
    log_ratio = log(x / a) if x / a > 1e-300 else log(x) - log(a)
    return a * log_less_tangent((x - a) / a, log_ratio) + 0.5 * log(a) - HALF_LOG_TWO_PI - stirling_error(a)


@routine
def _upper_fraction(a: float, x: float, d_a: float) -> tuple[float, float]:
    """The front over Q, for x >= a + 1: Legendre's fraction."""
    gap = (x - a) + 1.0
    ratio = 1.0 / (gap + 2.0)
    d_ratio = d_a * ratio * ratio
    term, d_term = (a - 1.0) * ratio, d_a * ratio + (a - 1.0) * d_ratio
    total, d_total = gap + term, d_term - d_a
    for m in range(2, MOST_STEPS):
        ratio, d_ratio, term, d_term = fraction_step(
            m * (a - m), m * d_a, gap + 2 * m, -d_a, ratio, d_ratio, term, d_term
        )
        total += term
        d_total += d_term
        if not unsettled(total, d_total, term, d_term):
            return total, d_total
    return NAN, NAN


@routine
def _tiny_shape(a: float, x: float) -> tuple[float, float]:
    """log P and its slope in a, for x < a + 1."""
    power, series, d_series = 1.0, 0.0, 0.0
    for n in range(1, 22):
        power *= -x / n
        series += power * a / (a + n)
        d_series += power * n / ((a + n) * (a + n))
    value = a * log(x) - small_log_gamma_ratio(1.0, a) + log1p(series)
    return value, log(x) - digamma(a + 1.0) + d_series / (1.0 + series)


@routine
def _log_tail(a: float, x: float, upper: bool, d_a: float) -> tuple[float, float]:
    """log Q if `upper` and else log P, and `d_a` times its slope in a."""
    if not (a > 0.0 and x >= 0.0) or (a == INF and x == INF):
        return NAN, NAN
    above = x - a >= 1.0
    if x == 0.0 or x == INF or a == INF:
        return -INF if above == upper else 0.0, 0.0
    if a < TINY_SHAPE and not above:
        value, slope = _tiny_shape(a, x)
        slope *= d_a
    else:
        if above:
            fraction, d_fraction = _upper_fraction(a, x, d_a)
        else:
            fraction, d_fraction = lower_fraction(a, x, 0.0, 1.0, d_a, 0.0)
        value = _log_front(a, x) - log(fraction)
        slope = 0.0 if d_a == 0.0 else d_a * (log(x) - digamma(a)) - d_fraction / fraction
    if above != upper:
        value, slope = complement(value, slope)
    return value, slope


@routine
def _hazard(a: float, x: float, upper: bool, log_tail: float) -> float:
    """The density over the tail's probability."""
    if x == 0.0 or x == INF or a == INF:
        return 0.0
    if log_tail > NEAR_TAIL or upper != (x - a >= 1.0):
        return exp(_log_front(a, x) - log_tail - log(x))
    if upper:
        fraction, _slope = _upper_fraction(a, x, 0.0)
    else:
        fraction, _slope = lower_fraction(a, x, 0.0, 1.0, 0.0, 0.0)
    return fraction / x


@routine
def log_gamma_p(a: float, x: float) -> float:
    value, _slope = _log_tail(a, x, False, 0.0)
    return value


@routine
def log_gamma_q(a: float, x: float) -> float:
    value, _slope = _log_tail(a, x, True, 0.0)
    return value


@routine
def log_gamma_p_slope_a(a: float, x: float) -> float:
    _value, slope = _log_tail(a, x, False, 1.0)
    return slope


@routine
def log_gamma_q_slope_a(a: float, x: float) -> float:
    _value, slope = _log_tail(a, x, True, 1.0)
    return slope


@routine
def log_gamma_p_slope_x(a: float, x: float, value: float) -> float:
    return _hazard(a, x, False, value)


@routine
def log_gamma_q_slope_x(a: float, x: float, value: float) -> float:
    return -_hazard(a, x, True, value)


@routine
def gamma_p(a: float, x: float) -> float:
    return exp(log_gamma_p(a, x))


@routine
def gamma_q(a: float, x: float) -> float:
    return exp(log_gamma_q(a, x))


@routine
def gamma_p_slope_x(a: float, x: float) -> float:
    if x == 0.0:
        return 0.0 if a > 1.0 else (1.0 if a == 1.0 else INF)
    return 0.0 if x == INF else exp(_log_front(a, x) - log(x))
