"""Steps that the incomplete gamma and beta functions share.

Both are continued fractions, summed together with their derivative in one shape. A name that starts with
`d_` is such a derivative.
"""

from stanlite_runtime.elementary import expm1, log, log1p
from stanlite_runtime.gamma import STIRLING_FROM, digamma_error, stirling_error
from stanlite_runtime.jit import routine
from stanlite_runtime.logspace import log1m_exp

TOLERANCE = 1e-16
# The fractions need about 10 steps times the cube root of the shapes. Past this many the result is NaN.
MOST_STEPS = 1_000_000
# Below this shape nearly all the mass is in the near tail, and a power series keeps the digits of the rest.
TINY_SHAPE = 0.05
# Above this log probability, a slope is accurately the ratio of two exponentials.
NEAR_TAIL = -50.0


@routine(inline=True)
def fraction_step(
    top: float,
    d_top: float,
    bottom: float,
    d_bottom: float,
    ratio: float,
    d_ratio: float,
    term: float,
    d_term: float,
) -> tuple[float, float, float, float]:
    """One step of Steed's method: the next ratio of denominators and term, with their derivatives."""
    carried = top * ratio
    d_carried = d_top * ratio + top * d_ratio
    ratio = 1.0 / (bottom + carried)
    d_ratio = -ratio * (d_bottom + d_carried) * ratio
    factor = -carried * ratio
    d_factor = -d_carried * ratio - carried * d_ratio
    return ratio, d_ratio, factor * term, d_factor * term + factor * d_term


@routine(inline=True)
def unsettled(total: float, d_total: float, term: float, d_term: float) -> bool:
    """False for NaN, so that loops end."""
    return abs(term) > TOLERANCE * abs(total) or abs(d_term) > TOLERANCE * abs(d_total)


@routine
def complement(log_p: float, d_log_p: float) -> tuple[float, float]:
    """log(1 - p), and its derivative."""
    return log1m_exp(log_p), 0.0 if d_log_p == 0.0 else -d_log_p / expm1(-log_p)


@routine
def log_less_tangent(excess: float, log_ratio: float) -> float:
    """log(1 + excess) - excess. `log_ratio` is that logarithm, and serves where `excess` is large."""
    if not abs(excess) < 0.5:
        return log_ratio - excess
    s = excess / (2.0 + excess)
    series = 0.0
    for k in range(35, 1, -2):
        series = (series + 1.0 / k) * (s * s)
    return s * (2.0 * series - excess)


@routine
def small_log_gamma_ratio(x: float, n: float) -> float:
    """lgamma(x + n) - lgamma(x) for x > 0, keeping its digits however small n is."""
    total = 0.0
    while 0.0 < x < STIRLING_FROM:
        total -= log1p(n / x)
        x += 1.0
    errors = -n * digamma_error(x + 0.5 * n) if n < 1e-4 else stirling_error(x + n) - stirling_error(x)
    return total + (x - 0.5) * log1p(n / x) + n * (log(x + n) - 1.0) + errors
