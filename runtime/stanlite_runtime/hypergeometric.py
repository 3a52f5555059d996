"""The generalised hypergeometric series pFq(a; b; z), with its derivatives.

`a` and `b` are offsets of p and q reals. A sum that does not converge, or whose terms cancel until too few
digits are left, is NaN and never an inaccurate number.
"""

from stanlite_runtime.elementary import exp, expm1, log1p
from stanlite_runtime.primitives import INF, NAN, fmod
from stanlite_runtime.subset import Ints, Reals, routine

_MOST_TERMS = 2_000_000
_TOLERANCE = 1e-17
_MOST_CANCELLATION = 1e8
_LEVELS = 8  # Partial sums to extrapolate from.
SCRATCH = 2 * _LEVELS + 2
_NO_SLOPE = -1


@routine
def _ratio(R: Reals, a: int, p: int, b: int, q: int, k: int, which: int) -> tuple[float, float]:
    """The product of a + k over that of b + k, and its slope in parameter `which`, counting a and then b."""
    ratio, slope = 1.0, 0.0
    for i in range(p):
        slope = ratio if i == which else slope * (R[a + i] + k)
        ratio *= R[a + i] + k
    if ratio != 0.0 or slope != 0.0:  # A series that has ended never meets a later pole.
        for i in range(q):
            ratio /= R[b + i] + k
            slope = (-ratio if p + i == which else slope) / (R[b + i] + k)
    return ratio, slope


@routine
def _ratio_bound(R: Reals, a: int, p: int, b: int, q: int, k: int) -> float:
    """A bound on the ratio of successive terms from k on, over |z|."""
    if p > q + 1:
        return INF
    bound = 1.0
    for i in range(q + 1):
        below = k + (R[b + i] if i < q else 1.0)
        if below <= 0.0:
            return INF
        bound *= max(1.0, abs(R[a + i] + k) / below) if i < p else 1.0 / below
    return bound


@routine
def _extrapolate(R: Reals, scratch: int, decay: float, d_decay: float) -> tuple[float, float]:
    """Richardson's limit of partial sums of N, 2N, 4N... terms, whose error falls as N^-decay."""
    slopes = scratch + _LEVELS
    for level in range(_LEVELS - 1):
        weight = 1.0 / expm1(0.6931471805599453 * (decay + level))
        d_weight = -0.6931471805599453 * d_decay * weight * (1.0 + weight)
        for i in range(_LEVELS - 1 - level):
            gain = R[scratch + i + 1] - R[scratch + i]
            R[slopes + i] = R[slopes + i + 1] + weight * (R[slopes + i + 1] - R[slopes + i]) + d_weight * gain
            R[scratch + i] = R[scratch + i + 1] + weight * gain
    return R[scratch], R[slopes]


@routine
def _series(
    R: Reals, a: int, p: int, b: int, q: int, z: float, shift: int, which: int, scratch: int
) -> float:
    """The sum with `shift` added to every parameter, or else its slope in parameter `which`."""
    excess, extent = float(shift * (q - p)), 1.0
    for i in range(p + q):
        parameter = R[a + i] if i < p else R[b + i - p]
        excess += -parameter if i < p else parameter
        extent += abs(parameter)
    # With p = q + 1 the terms end as z^k / k^(excess + 1), too slowly on the unit circle to be summed.
    decay = excess + (1.0 if z < 0.0 else 0.0)
    on_circle = p == q + 1 and abs(z) == 1.0 and decay > 0.0 and extent < 1e3
    checkpoint = 2 * int(8.0 + 4.0 * extent) if on_circle else 0
    level = 0
    term, d_term, total, d_total, bulk = 1.0, 0.0, 1.0, 0.0, 0.0
    for k in range(_MOST_TERMS):
        ratio, d_ratio = _ratio(R, a, p, b, q, k + shift, which)
        d_term = (d_term * ratio + term * d_ratio) * (z / (k + 1))
        term *= ratio * (z / (k + 1))
        total += term
        d_total += d_term
        size = abs(term) + abs(d_term)
        bulk += size
        if not bulk < INF:
            return NAN
        if k + 2 == checkpoint:
            R[scratch + level], R[scratch + _LEVELS + level] = total, d_total
            level += 1
            checkpoint *= 2
            if level == _LEVELS:
                total, d_total = _extrapolate(R, scratch, decay, -1.0 if which < p else 1.0)
                size = 0.0
        scale = abs(total) + abs(d_total)
        if size <= _TOLERANCE * scale:
            margin = 1.0 - abs(z) * _ratio_bound(R, a, p, b, q, k + 1)
            if p == q + 1 and abs(z) <= 1.0 and k > 2.0 * extent:
                margin = max(margin, excess / k)
            if size == 0.0 or size <= _TOLERANCE * scale * margin:
                if bulk > _MOST_CANCELLATION * max(scale, 1e-4):
                    return NAN
                return total if which == _NO_SLOPE else d_total
    return NAN


@routine(inline=True)
def _ends_series(a: float) -> bool:
    return a <= 0.0 and fmod(a, 1.0) == 0.0


@routine
def _parameter_slope(R: Reals, a: int, p: int, b: int, q: int, z: float, which: int, scratch: int) -> float:
    """A Gauss series that ends has a sum at any z, but the series of its slope in what ends it goes on.

    From z = -1 down that diverges, so Pfaff's transformation takes it to an argument in (0, 1).
    """
    if p == 2 and q == 1 and which < p and z <= -1.0:
        ending, other, pair = R[a + which], R[a + 1 - which], scratch + 2 * _LEVELS
        if _ends_series(ending) and not _ends_series(other):
            R[pair], R[pair + 1] = R[b] - ending, other
            return -exp(-other * log1p(-z)) * _series(R, pair, p, b, q, z / (z - 1.0), 0, 0, scratch)
    return _series(R, a, p, b, q, z, 0, which, scratch)


@routine
def pfq_forward(R: Reals, I: Ints, a: int, p: int, b: int, q: int, z: int, result: int, scratch: int) -> int:
    value = 1.0 if R[z] == 0.0 else _series(R, a, p, b, q, R[z], 0, _NO_SLOPE, scratch)
    R[result] = value
    return 0 if value == value else 1


@routine
def pfq_reverse(
    R: Reals,
    I: Ints,
    G: Reals,
    a: int,
    p: int,
    b: int,
    q: int,
    z: int,
    result: int,
    scratch: int,
    active: int,
) -> None:
    adjoint = G[result]
    for which in range(p + q):
        if active & (1 if which < p else 2) != 0 and R[z] != 0.0:
            place = a + which if which < p else b + which - p
            G[place] += adjoint * _parameter_slope(R, a, p, b, q, R[z], which, scratch)
    if active & 4 != 0:
        ratio, _slope = _ratio(R, a, p, b, q, 0, _NO_SLOPE)
        if ratio != 0.0:
            G[z] += adjoint * ratio * _series(R, a, p, b, q, R[z], 1, _NO_SLOPE, scratch)
