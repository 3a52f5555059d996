"""Arithmetic on logarithms, free of branches.

A slope repeats its function's costly steps to the letter, so that in one loop they are computed once.
"""

from stanlite_runtime.elementary import decay, exp, expm1, lesser_ratio, log, log1p
from stanlite_runtime.primitives import INF, NAN, copysign
from stanlite_runtime.subset import routine

LOG_HALF = -0.6931471805599453


@routine(inline=True)
def log1m_exp(x: float) -> float:
    small = exp(x)
    rest = -expm1(x) if x > LOG_HALF else 1.0 - small
    # One logarithm serves both ranges. In the far one, what rounding took from `rest` is put back.
    return log(rest) + (0.0 if x > LOG_HALF else (1.0 - rest) - small)


@routine(inline=True)
def log_diff_exp(a: float, b: float) -> float:
    return a + log1m_exp(b if b == -INF else b - a)


@routine(inline=True)
def log_diff_exp_excess(a: float, b: float) -> float:
    """How far the slope in `a` exceeds 1, which is minus the slope in `b`."""
    gap = b if b == -INF else b - a
    return exp(gap) / abs(expm1(gap))


@routine(inline=True)
def log_sum_exp_share(a: float, b: float) -> float:
    """The slope of log_sum_exp(a, b) in `a`. Two impossible terms share equally, and so give no NaN."""
    ratio = lesser_ratio(a, b)
    inverse = 1.0 / (1.0 + ratio)
    return inverse if a > b else ratio * inverse


@routine(inline=True)
def _mixture(theta: float, a: float, b: float) -> tuple[float, float, float]:
    """exp(a), exp(b) and their mixture, each over the larger of the first two."""
    ratio = decay(a - b)
    first = 1.0 if a >= b else ratio
    second = 1.0 if b >= a else ratio
    return first, second, theta * first + (1.0 - theta) * second


@routine(inline=True)
def log_mix(theta: float, a: float, b: float) -> float:
    _first, _second, total = _mixture(theta, a, b)
    mixed = (a if a > b else b) + log(total)
    return b if theta == 0.0 else (a if theta == 1.0 else mixed)


@routine(inline=True)
def log_mix_slope_theta(theta: float, a: float, b: float) -> float:
    first, second, total = _mixture(theta, a, b)
    return (first - second) * (1.0 / total)


@routine(inline=True)
def log_mix_slope_first(theta: float, a: float, b: float) -> float:
    first, _second, total = _mixture(theta, a, b)
    return theta if total < 1e-308 else theta * first * (1.0 / total)


@routine(inline=True)
def log_mix_slope_second(theta: float, a: float, b: float) -> float:
    _first, second, total = _mixture(theta, a, b)
    return 1.0 - theta if total < 1e-308 else (1.0 - theta) * second * (1.0 / total)


@routine(inline=True)
def lmultiply(a: float, b: float) -> float:
    return a * log(1.0 if a == 0.0 and b == 0.0 else b)


@routine(inline=True)
def logit(p: float) -> float:
    """Relatively accurate at 1/2 too, where the odds round to 1."""
    lesser = 1.0 - p if p > 0.5 else p
    # The odds against a subnormal chance would overflow.
    tiny = 0.0 < lesser < 1e-290
    size = log1p((1.0 - 2.0 * lesser) / (lesser * 18446744073709551616.0 if tiny else abs(lesser)))
    size = size + 44.3614195558365 if tiny else size
    return copysign(size, p - 0.5) if lesser >= 0.0 else NAN


@routine(inline=True)
def inv_cloglog(x: float) -> float:
    return -expm1(-exp(x))


@routine(inline=True, exact=True)
def log_chance(n: int, theta: float) -> float:
    """log(theta) if n is 1, else log1p(-theta), with one logarithm for both."""
    rest = 1.0 - theta
    return log(theta if n == 1 else rest) + (0.0 if n == 1 else (1.0 - rest) - theta)
