"""Powers and the hyperbolic tangent, with no branch or call, so that loops over them vectorise.

Coefficients are least-squares fits made with mpmath; lowest power first.
"""

from stanlite_runtime.elementary import decay, degree_7, degree_9
from stanlite_runtime.primitives import INF, NAN, bits_float, copysign, float_bits, floor, fma, power, sqrt
from stanlite_runtime.subset import routine

_LOG_TWO_HIGH = 0.6931471803691238  # Its low bits are zero, so whole multiples are exact.
_LOG_TWO_LOW = 1.9082149292705877e-10
_TWO_THIRDS = 0.6666666666666666
_TWO_THIRDS_LOW = 3.700743415417188e-17
_TWO_TO_52 = 4503599627370496.0

# fmt: off
# (2 atanh(s) - 2s - 2s³/3) / s⁵ in s², for s up to 0.172.
_ATANH = (0.4, 0.28571428571429375, 0.22222222221650115, 0.18181818336728856, 0.15384594817339395,
    0.13334812698206652, 0.11706019572283131, 0.11725466706453834)
# (exp(r) - 1 - r - r²/2 - r³/6) / r⁴, for |r| up to log(2) / 2.
_EXP = (0.04166666666666667, 0.00833333333333333, 0.001388888888888371, 0.00019841269841286218,
    2.480158732569315e-05, 2.755731919413615e-06, 2.7557273452473314e-07, 2.5052121267246446e-08,
    2.091476828937093e-09, 1.6070031479746005e-10)
# (tanh(x) / x - 1) / x² in x², for x up to 1/4.
_TANH = (-0.3333333333333333, 0.1333333333333111, -0.053968253964336896, 0.021869488201232294,
    -0.008863219642584994, 0.0035916874826407894, -0.0014487119892319738, 0.0005274037286026471)
# fmt: on


@routine(inline=True, exact=True)
def _long_log(x: float) -> tuple[float, float]:
    """The logarithm of a positive, finite x as a sum of two floats, good to about 65 bits."""
    subnormal = x < 2.2250738585072014e-308
    bits = float_bits(x * _TWO_TO_52 if subnormal else x) & 0x7FFFFFFFFFFFFFFF
    fraction = bits_float((bits & 0xFFFFFFFFFFFFF) | 0x3FF0000000000000)
    exponent = bits_float((bits >> 52) | 0x4330000000000000) - _TWO_TO_52 - (1075.0 if subnormal else 1023.0)
    exponent += 1.0 if fraction > 1.4142135623730951 else 0.0
    fraction = 0.5 * fraction if fraction > 1.4142135623730951 else fraction
    # log(f) = 2 atanh(s), with s = (f - 1) / (f + 1).
    above = fraction - 1.0
    inverse = 1.0 / (fraction + 1.0)
    s = above * inverse
    s_low = fma(-s, above, fma(-2.0, s, above)) * inverse
    square = s * s
    cube = square * s
    cube_low = fma(square, s, -cube) + fma(s, s, -square) * s
    series = degree_7(square, *_ATANH)
    head = fma(_TWO_THIRDS, cube, 2.0 * s)
    low = fma(_TWO_THIRDS, cube, 2.0 * s - head) + _TWO_THIRDS * cube_low + _TWO_THIRDS_LOW * cube
    low += 2.0 * s_low * (1.0 + square + square * square) + cube * square * series
    whole = exponent * _LOG_TWO_HIGH
    high = whole + head
    low += (whole - high) + head + exponent * _LOG_TWO_LOW
    total = high + low
    return total, (high - total) + low


@routine(inline=True)
def _two_to(n: float) -> float:
    """2 to a whole power from -1022 to 1023."""
    return bits_float((float_bits(n + (_TWO_TO_52 + 1023.0)) & 0x7FF) << 52)


@routine(inline=True)
def _long_exp(high: float, low: float) -> float:
    """exp(high + low), for |high| up to 750. A result that a float can hold exactly comes out exact."""
    n = floor(high * 1.4426950408889634 + 0.5)
    r_high = high - n * _LOG_TWO_HIGH
    r_low = low - n * _LOG_TWO_LOW
    r = r_high + r_low
    series = 1 / 6 + r * degree_9(r, *_EXP)
    head = 1.0 + r
    rest = ((1.0 - head) + r) + ((r_high - r) + r_low) * head + r * r * r * series
    half = floor(0.5 * n)
    return (head + fma(0.5 * r, r, rest)) * _two_to(half) * _two_to(n - half)


@routine(inline=True, exact=True, python=power)
def real_power(x: float, y: float) -> float:
    """C's `pow`, special cases included."""
    size = abs(x)
    log_high, log_low = _long_log(size)
    log_high = log_high if size < INF else size
    log_high = -INF if size == 0.0 else log_high
    high = y * log_high
    low = fma(y, log_high, -high) + y * log_low
    huge = abs(high) > 750.0
    result = _long_exp(copysign(750.0, high) if huge else high, 0.0 if huge else low)
    result = 1.0 if size == 1.0 and y == y else result
    whole = floor(y) == y
    result = copysign(result, x) if whole and 2.0 * floor(0.5 * y) != y else result
    result = NAN if -INF < x < 0.0 and not whole else result
    result = 1.0 if x == 1.0 or y == 0.0 else result
    # When the exponent is one of these literals, all of the above is compiled away.
    result = x * x * x if y == 3.0 else result
    result = (INF if x == -INF else abs(sqrt(x))) if y == 0.5 else result
    return 1.0 / x if y == -1.0 else result


@routine(inline=True)
def power_slope(x: float, y: float, value: float) -> float:
    """The slope in x, given the power's value."""
    return 1.0 if y == 1.0 else (0.0 if x == 0.0 else y * (value / x))


@routine(inline=True)
def inv_sqrt(x: float) -> float:
    return 1.0 / sqrt(x)


@routine(inline=True)
def tanh(x: float) -> float:
    series = 1.0 + x * x * degree_7(x * x, *_TANH)
    small = decay(2.0 * x)
    return x * series if abs(x) < 0.25 else copysign((1.0 - small) / (1.0 + small), x)


@routine(inline=True)
def tanh_slope(x: float) -> float:
    small = decay(2.0 * x)
    return 4.0 * small / ((1.0 + small) * (1.0 + small))
