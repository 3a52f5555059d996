"""Steps that the incomplete gamma and beta functions share.

Both are continued fractions, summed together with their derivative in one shape. A name that starts with
`d_` is such a derivative.
"""

from stanlite_runtime.elementary import expm1, log, log1p
from stanlite_runtime.gamma import STIRLING_FROM, digamma_error, stirling_error
from stanlite_runtime.logspace import log1m_exp
from stanlite_runtime.primitives import NAN
from stanlite_runtime.subset import routine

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
def lower_fraction(a: float, bx: float, x: float, y: float, d_a: float, d_bx: float) -> tuple[float, float]:
    """x^a y^b / B(a, b) over the beta's lower tail (DiDonato and Morris 1992, equation 40), given b x.

    With x = 0 and y = 1 it is that ratio's limit, the gamma's at `bx`.
    """
    gap = (a * y - bx) + 1.0
    d_gap = d_a * y - d_bx
    total = a / (a + 1.0) * gap
    d_total = (d_a * gap / (a + 1.0) + a * d_gap) / (a + 1.0)
    ratio, d_ratio, term, d_term = 1.0, 0.0, -1.0, 0.0
    for m in range(1, MOST_STEPS):
        before = 1.0 / (a + (2 * m - 1))
        after = 1.0 / (a + (2 * m + 1))
        scaled = m * (bx - m * x) * before
        d_scaled = (m * d_bx - d_a * scaled) * before
        share = (a + (m - 1)) * before
        spread = (a + (m - 1)) * x + bx
        top = scaled * share * spread
        d_top = d_scaled * share * spread + scaled * (
            d_a * m * before * (before * spread) + share * (d_a * x + d_bx)
        )
        reach = gap + m * (1.0 + y)
        bottom = m + scaled + (a + m) * after * reach
        d_bottom = d_scaled + (d_a * (m + 1) * after * reach + (a + m) * d_gap) * after
        if m == 1:
            ratio = 1.0 / bottom
            d_ratio = -ratio * d_bottom * ratio
            term, d_term = top * ratio, d_top * ratio + top * d_ratio
        else:
            ratio, d_ratio, term, d_term = fraction_step(
                top, d_top, bottom, d_bottom, ratio, d_ratio, term, d_term
            )
        total += term
        d_total += d_term
        if not unsettled(total, d_total, term, d_term):
            return total, d_total
    return NAN, NAN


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
