"""Elementary functions that LLVM can vectorise, which it cannot do with calls to the C library.

Each is within a few units in the last place, and has no loop, table or call. A conditional expression
here is a selection, so special arguments run the same instructions as all others.
"""

import math

from stanlite_runtime.primitives import (
    INF,
    NAN,
    bits_float,
    c_exp,
    c_expm1,
    c_log,
    c_log1p,
    copysign,
    float_bits,
    floor,
    shift_right_unsigned,
    wrapping_add,
    wrapping_shift_left,
)
from stanlite_runtime.subset import routine

_PI = math.pi
_LOG2_E = 1.4426950408889634
_LOG_TWO_HIGH = 0.6931471803691238  # Has 32 bits, so its product with an exponent is exact.
_LOG_TWO_LOW = 1.9082149292705877e-10
_SMALLEST_NORMAL = 2.0**-1022
_TWO_TO_52 = 2.0**52
_BIAS = 1023
_HEADROOM = 64  # Powers of two that keep the scale of a subnormal result normal.
_UNDO_HEADROOM = 2.0**-_HEADROOM
# Adding this rounds to a whole number, and leaves that, plus twice the exponent's bias, in the low bits.
_ROUNDER = 1.5 * _TWO_TO_52 + 2 * _BIAS
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_TWO_TO_52 = 0x4330000000000000
_FRACTION_BITS = 2**52 - 1
_ASYMPTOTIC_FROM = 8.0
_STIRLING_CONSTANT = 0.4189385332046727  # (log(2π) - 1) / 2
_DIGAMMA_ROOT_HIGH = 1.4616321449683622
_DIGAMMA_ROOT_LOW = 9.549995429965697e-17

# Polynomials, lowest power first, fitted at Chebyshev's nodes in 60 digits.
# (exp(r) - 1 - r) / r², for |r| ≤ log(2) / 2
_EXP = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662403, 0.008333333333329997,
    0.001388888891726128, 0.00019841269863288475, 2.48015212220707e-05, 2.7557268151821757e-06,
    2.762012357888969e-07, 2.5100517067561994e-08,
)  # fmt: skip
# (2 atanh(s) / s - 2) / s² in s², for |s| ≤ 3 - √8
_ATANH_NARROW = (
    0.666666666666667, 0.3999999999989945, 0.28571428626001427, 0.22222211130560726,
    0.18182889433757515, 0.15331711346672997, 0.14616576421644387,
)  # fmt: skip
# The same for |s| ≤ 1/3
_ATANH_WIDE = (
    0.6666666666666666, 0.40000000000014585, 0.2857142856710876, 0.22222222717427864,
    0.18181789436132859, 0.15385570064958623, 0.13314144209654935, 0.12001072809590713,
    0.08800738486144674, 0.1616404561194353,
)  # fmt: skip
# (sin(πr) / (πr) - 1) / r² in r², for |r| ≤ 1/2
_SINC = (
    -1.6449340668482264, 0.8117424252833519, -0.19075182412194128, 0.026147847813078808,
    -0.0023460809634923995, 0.00014842817816693618, -6.972960555564221e-06, 2.459180384815939e-07,
)  # fmt: skip
# x times the error of Stirling's formula, in 1 / x², for x ≥ 8
_STIRLING = (
    0.08333333333333333, -0.002777777777773988, 0.0007936507897524059, -0.0005952365845057049,
    0.0008414700852503147, -0.001890382993887715, 0.005065905360156132,
)  # fmt: skip
# x² (log(x) - 1 / 2x - digamma(x)) in 1 / x², for x ≥ 8
_DIGAMMA_TAIL = (
    0.08333333333333333, -0.008333333333278636, 0.0039682539119537084, -0.0041666448230497,
    0.007571689620283902, -0.020697987372370493, 0.06362150587634356,
)  # fmt: skip
# lgamma(1 + t) / (t (t - 1)), for 0 ≤ t ≤ 7
_LGAMMA_NUMERATOR = (
    0.5772156649015329, 1.787065796264886, 2.1793595405911104, 1.337781115242568,
    0.4396953555467561, 0.07649870026873097, 0.006575139686915943, 0.00024039596996445434,
    2.65943072742288e-06, 1.715142161583302e-09,
)  # fmt: skip
_LGAMMA_DENOMINATOR = (
    1.0, 3.520897453699828, 5.002342052112525, 3.6944437073865006,
    1.5269986245351674, 0.35569119092128154, 0.04495710683184669, 0.0028250511246901036,
    7.431446266423529e-05, 5.489502482900006e-07,
)  # fmt: skip
# x digamma(x) / (x - its positive root), for 0 ≤ x ≤ 8
_DIGAMMA_NUMERATOR = (
    0.6841666717870696, 2.495176649829775, 2.974296942855912, 1.6425687876482518,
    0.4726124288507278, 0.07299869355177711, 0.005886437495587788, 0.00022633444260062186,
    3.4040271489261244e-06, 1.2195377805603547e-08,
)  # fmt: skip
_DIGAMMA_DENOMINATOR = (
    1.0, 2.385648062077065, 2.1200520050049008, 0.9249840354593977,
    0.2162857341231049, 0.0274704678105923, 0.0018209695290649518, 5.6809714913544316e-05,
    6.694221686580184e-07, 1.691454977261715e-09,
)  # fmt: skip


@routine(inline=True)
def _degree_6(x: float, c0: float, c1: float, c2: float, c3: float, c4: float, c5: float, c6: float) -> float:
    """By Estrin's scheme, which has half the latency of Horner's."""
    x2 = x * x
    return (c0 + c1 * x) + x2 * (c2 + c3 * x) + x2 * x2 * (c4 + c5 * x + c6 * x2)


@routine(inline=True)
def degree_7(
    x: float, c0: float, c1: float, c2: float, c3: float, c4: float, c5: float, c6: float, c7: float
) -> float:
    return c0 + x * _degree_6(x, c1, c2, c3, c4, c5, c6, c7)


@routine(inline=True)
def degree_9(
    x: float, c0: float, c1: float, c2: float, c3: float, c4: float,
    c5: float, c6: float, c7: float, c8: float, c9: float,
) -> float:  # fmt: skip
    x2 = x * x
    x4 = x2 * x2
    return (c0 + c1 * x) + x2 * (c2 + c3 * x) + x4 * ((c4 + c5 * x) + x2 * (c6 + c7 * x) + x4 * (c8 + c9 * x))


@routine(inline=True)
def _reduced_expm1(x: float) -> tuple[float, int]:
    """q, and a biased k, with exp(x) = 2^k (1 + q)."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG_TWO_HIGH - k * _LOG_TWO_LOW
    return r + r * r * degree_9(r, *_EXP), float_bits(rounded)


@routine(inline=True)
def _power_of_two(biased_exponent: int) -> float:
    return bits_float(wrapping_shift_left(biased_exponent, 52))


@routine(inline=True, python=c_exp)
def exp(x: float) -> float:
    q, exponent = _reduced_expm1(min(max(x, -746.0), 710.0))
    # Scaling in two halves overflows and underflows as it should.
    half = shift_right_unsigned(exponent, 1)
    scale = _power_of_two(half)
    return (q * scale + scale) * _power_of_two(exponent - half)


@routine(inline=True, python=c_expm1)
def expm1(x: float) -> float:
    q, exponent = _reduced_expm1(min(max(x, -40.0), 710.0))
    half_scale = _power_of_two(exponent - (_BIAS + 1))
    result = 2.0 * (q * half_scale + (half_scale - 0.5))
    return x if abs(x) < 1e-17 else result


@routine(inline=True)
def split_exponent(x: float) -> tuple[float, int]:
    """m in [√½, √2), and a biased k, with x = 2^k m. For normal, positive x."""
    bits = wrapping_add(float_bits(x), _BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    return bits_float((bits & _FRACTION_BITS) + _BITS_OF_ROOT_HALF), shift_right_unsigned(bits, 52)


@routine(inline=True)
def _joined_log(f: float, exponent: int, bias: float) -> float:
    """log(2^(exponent - bias) (1 + f)), by log(1 + f) = 2 atanh(f / (2 + f))."""
    k = bits_float(exponent | _BITS_OF_TWO_TO_52) - (_TWO_TO_52 + bias)  # AVX2 cannot convert an int64.
    s = f / (2.0 + f)
    z = s * s
    return k * _LOG_TWO_HIGH + (f + k * _LOG_TWO_LOW - s * (f - z * _degree_6(z, *_ATANH_NARROW)))


@routine(inline=True, python=c_log)
def log_of_normal(x: float) -> float:
    """`log` in fewer steps, for an x that is positive, finite and not subnormal."""
    m, exponent = split_exponent(x)
    return _joined_log(m - 1.0, exponent, _BIAS)


@routine(inline=True, python=c_log)
def log(x: float) -> float:
    subnormal = x < _SMALLEST_NORMAL
    m, exponent = split_exponent(x * _TWO_TO_52 if subnormal else x)
    result = _joined_log(m - 1.0, exponent, _BIAS + 52 if subnormal else _BIAS)
    result = result if x < INF else x
    return result if x > 0.0 else -INF if x == 0.0 else NAN


@routine(inline=True, python=c_log1p)
def log1p(x: float) -> float:
    rounded = 1.0 + x
    m, exponent = split_exponent(rounded)
    lost = 0.5 * _power_of_two(2 * _BIAS + 1 - exponent) * (x - (rounded - 1.0))
    result = _joined_log(m - 1.0 + lost, exponent, _BIAS)
    result = result if (x < INF) & (x != 0.0) else x
    return result if x > -1.0 else -INF if x == -1.0 else NAN


@routine(inline=True, python=math.log1p)
def log1p_of_fraction(x: float) -> float:
    """For x in [0, 1], where no reduction is needed."""
    s = x / (2.0 + x)
    z = s * s
    return x - s * (x - z * degree_9(z, *_ATANH_WIDE))


@routine(inline=True, python=lambda x: c_exp(-abs(x)))
def decay(x: float) -> float:
    """exp(-|x|), to the last bit, in fewer steps."""
    q, exponent = _reduced_expm1(max(-abs(x), -746.0))
    scale = _power_of_two(exponent - (_BIAS - _HEADROOM))
    return (q * scale + scale) * _UNDO_HEADROOM


@routine(inline=True)
def inv_logit(x: float) -> float:
    small = decay(x)  # The same as in log1p_exp, so that a value and its derivative share it.
    return (small if x < 0.0 else 1.0) / (1.0 + small)


@routine(inline=True)
def log1p_exp(x: float) -> float:
    return max(x, 0.0) + log1p_of_fraction(decay(x))


@routine(inline=True)
def lesser_ratio(a: float, b: float) -> float:
    """The lesser of exp(a) and exp(b) over the greater."""
    return decay(0.0 if a == b else a - b)  # Equal infinities have no difference.


@routine(inline=True)
def log_sum_exp(a: float, b: float) -> float:
    return max(a, b) + log1p_of_fraction(lesser_ratio(a, b))


@routine(inline=True)
def _sin_pi_over_pi(r: float) -> float:
    """For |r| ≤ 1/2."""
    z = r * r
    return r + r * z * degree_7(z, *_SINC)


@routine(inline=True)
def lgamma_positive(x: float) -> float:
    """lgamma for x ≥ 0, in less code and time. NaN for a negative x."""
    large = x >= _ASYMPTOTIC_FROM
    t = x if x < 1.0 else x - 1.0
    numerator = t * (t - 1.0) * degree_9(t, *_LGAMMA_NUMERATOR)
    denominator = degree_9(t, *_LGAMMA_DENOMINATOR)
    quotient = (1.0 if large else numerator) / (x if large else denominator)
    log_x = log(x)
    correction = _STIRLING_CONSTANT + quotient * _degree_6(quotient * quotient, *_STIRLING)
    return (x - 0.5) * (log_x - 1.0) + correction if large else quotient + (-log_x if x < 1.0 else 0.0)


@routine(inline=True)
def lgamma(x: float) -> float:
    """Beside its zeros at negative x, the error is small absolutely but not relatively."""
    size = abs(x)
    result = lgamma_positive(size)
    if x < 0.0:
        fraction = size - floor(size)
        distance = min(fraction, 1.0 - fraction)
        reflected = -log(size * _sin_pi_over_pi(distance)) - result
        result = result if size < 1e-20 else reflected if distance > 0.0 else INF
    return result


@routine(inline=True)
def digamma_positive(x: float) -> float:
    """digamma for x > 0, in less code and time. NaN for any other x."""
    large = x >= _ASYMPTOTIC_FROM
    numerator = (x - _DIGAMMA_ROOT_HIGH - _DIGAMMA_ROOT_LOW) * degree_9(x, *_DIGAMMA_NUMERATOR)
    denominator = x * degree_9(x, *_DIGAMMA_DENOMINATOR)
    quotient = (1.0 if large else numerator) / (x if large else denominator)
    w = quotient * quotient
    asymptotic = log(x) - (0.5 * quotient + w * _degree_6(w, *_DIGAMMA_TAIL))
    return asymptotic if large else quotient if x > 0.0 else NAN


@routine(inline=True)
def digamma(x: float) -> float:
    """NaN at the poles. Beside its zeros at negative x, the error is small absolutely but not relatively."""
    result = digamma_positive(1.0 - x if x < 0.0 else x)
    if x < 0.0:
        fraction = -x - floor(-x)
        distance = min(fraction, 1.0 - fraction)
        cotangent = _sin_pi_over_pi(0.5 - distance) / _sin_pi_over_pi(distance)
        result += _PI * copysign(cotangent, 0.5 - fraction) if distance > 0.0 else NAN
    return result
