"""Special functions of a stretch of a loop's passes at once."""

import math

from stanlite_runtime.elementary import decay, exp, log, log1p_of_fraction, split_exponent
from stanlite_runtime.primitives import (
    NAN,
    c_log,
    float_bits,
    isfinite,
    long_simd,
    shift_right_unsigned,
    simd,
)
from stanlite_runtime.subset import Ints, Reals, routine

LONGEST = 496  # A stretch's columns stay in the nearest cache, and so many factors up to 2 cannot overflow.
_LOG_TWO = math.log(2.0)
_BIAS = 1023
# Each factor rounds the product once. Below this mean logarithm, that would show in the sum's relative error.
_LEAST_MEAN = 1 / 256


@routine
def exps(R: Reals, I: Ints, x: int, n: int, y: int, scratch: int) -> int:
    for i in long_simd(n):
        R[y + i] = exp(R[x + i])
    return 0


@routine
def decays(R: Reals, I: Ints, x: int, n: int, y: int, scratch: int) -> int:
    for i in long_simd(n):
        R[y + i] = decay(R[x + i])
    return 0


@routine
def _common_weight(R: Reals, x: int, weights: int, n: int, neutral: float) -> float:
    """NaN if there is none. A term that has no weight and whose logarithm is zero does not count."""
    first = 0
    while first < n - 1 and R[weights + first] == 0.0:
        first += 1
    weight = R[weights + first]
    for i in range(n):
        if R[weights + i] != weight and (R[weights + i] != 0.0 or R[x + i] != neutral):
            return NAN
    return weight


@routine
def weighted_logs(
    R: Reals, I: Ints, x: int, n: int, weights: int, _n: int, shift: int, result: int, scratch: int
) -> int:
    """The sum of weights * log(shift + x), for a shift of 0 or 1 and from 1 to LONGEST terms."""
    offset = float(shift)
    weight, product, exponents, abnormal, misfits = R[weights], 1.0, 0, 0, 0
    for i in simd(n):
        fraction, exponent = split_exponent(offset + R[x + i])
        product *= fraction
        exponents += exponent
        # It stays within 11 bits only if each factor is positive and normal.
        abnormal |= (exponent - 2) | (exponent + 2)
        misfits |= float_bits(R[weights + i] - weight)
    if misfits != 0:
        weight = _common_weight(R, x, weights, n, 1.0 - offset)
    total = c_log(product) + _LOG_TWO * (exponents - _BIAS * n)
    if isfinite(weight) and shift_right_unsigned(abnormal, 11) == 0 and abs(total) >= _LEAST_MEAN * n:
        R[result] = weight * total
        return 0
    total = 0.0
    for i in simd(n):
        factor = offset + R[x + i]
        lost = (R[x + i] - (factor - offset)) / factor
        total += R[weights + i] * (log(factor) + (lost if abs(lost) < 1.0 else 0.0))
    R[result] = total
    return 0


@routine
def weighted_logs_of_fractions(
    R: Reals, I: Ints, x: int, n: int, weights: int, _n: int, shift: int, result: int, scratch: int
) -> int:
    """The same for a shift of 1 and x in [0, 1]."""
    weight, product, misfits = R[weights], 1.0, 0
    for i in long_simd(n):
        product *= 1.0 + R[x + i]
        misfits |= float_bits(R[weights + i] - weight)
    if misfits != 0:
        weight = _common_weight(R, x, weights, n, 0.0)
    total = c_log(product)
    if isfinite(weight) and total >= _LEAST_MEAN * n:
        R[result] = weight * total
        return 0
    total = 0.0
    for i in simd(n):
        total += R[weights + i] * log1p_of_fraction(R[x + i])
    R[result] = total
    return 0
