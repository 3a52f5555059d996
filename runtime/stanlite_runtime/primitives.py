"""Machine operations and the C maths library.

These bodies are Python mode, and return what C would where `math` raises. In machine code each name is an
instruction or a call to the C library; see `jit/operations.py`.
"""

import math
import struct
from typing import NoReturn

from stanlite_runtime.subset.routines import Ints, Reals, SubsetError

INF = math.inf
NAN = math.nan

_LOG_LARGEST = 709.782712893384
_MASK = 2**64 - 1
_SIGN = 2**63
_DOUBLE = struct.Struct("d")
_INT64 = struct.Struct("q")


def simd(start: int, stop: int | None = None, /) -> range:
    """A range whose iterations touch separate memory. Unless a routine is exact, `+=` and `*=` may be reordered."""
    return range(start) if stop is None else range(start, stop)


def long_simd(stop: int, /) -> range:
    """`simd` for a loop that is expected to be long, so that it pays to work on several vectors at once."""
    return range(stop)


def accumulate(total: float, x: float) -> float:
    """`total + x`, in a sum that may be reordered."""
    return total + x


def sqrt(x: float) -> float:
    return math.sqrt(x) if x >= 0 else NAN


def floor(x: float) -> float:
    return math.copysign(math.floor(x), x) if math.isfinite(x) else x


def ceil(x: float) -> float:
    return math.copysign(math.ceil(x), x) if math.isfinite(x) else x


def trunc(x: float) -> float:
    return math.modf(x)[1]


def c_exp(x: float) -> float:
    return INF if x > _LOG_LARGEST else math.exp(x)


def c_expm1(x: float) -> float:
    return INF if x > _LOG_LARGEST else math.expm1(x)


def c_log(x: float) -> float:
    return math.log(x) if x > 0 else -INF if x == 0 else NAN


def c_log1p(x: float) -> float:
    return math.log1p(x) if x > -1 else -INF if x == -1 else NAN


def sin(x: float) -> float:
    return math.sin(x) if math.isfinite(x) else NAN


def cos(x: float) -> float:
    return math.cos(x) if math.isfinite(x) else NAN


def tan(x: float) -> float:
    return math.tan(x) if math.isfinite(x) else NAN


def asin(x: float) -> float:
    return math.asin(x) if abs(x) <= 1 else NAN


def acos(x: float) -> float:
    return math.acos(x) if abs(x) <= 1 else NAN


def atan(x: float) -> float:
    return math.atan(x)


def tanh(x: float) -> float:
    return math.tanh(x)


def asinh(x: float) -> float:
    return math.asinh(x)


def erf(x: float) -> float:
    return math.erf(x)


def erfc(x: float) -> float:
    return math.erfc(x)


def cbrt(x: float) -> float:
    return math.cbrt(x)


def acosh(x: float) -> float:
    return math.acosh(x) if x >= 1 else NAN


def atanh(x: float) -> float:
    return math.atanh(x) if abs(x) < 1 else math.copysign(INF, x) if abs(x) == 1 else NAN


def exp2(x: float) -> float:
    return INF if x >= 1024 else math.exp2(x)


def log2(x: float) -> float:
    return math.log2(x) if x > 0 else -INF if x == 0 else NAN


def log10(x: float) -> float:
    return math.log10(x) if x > 0 else -INF if x == 0 else NAN


def isnan(x: float) -> bool:
    return math.isnan(x)


def isinf(x: float) -> bool:
    return math.isinf(x)


def isfinite(x: float) -> bool:
    return math.isfinite(x)


def copysign(x: float, y: float) -> float:
    return math.copysign(x, y)


def hypot(x: float, y: float) -> float:
    return math.hypot(x, y)


def atan2(y: float, x: float) -> float:
    return math.atan2(y, x)


def round_away(x: float) -> float:
    """The nearest whole number, with halves away from zero."""
    fraction, whole = math.modf(x)
    return whole + math.copysign(1.0, x) if abs(fraction) >= 0.5 else whole


def sinh(x: float) -> float:
    try:
        return math.sinh(x)
    except OverflowError:
        return math.copysign(INF, x)


def cosh(x: float) -> float:
    try:
        return math.cosh(x)
    except OverflowError:
        return INF


def tgamma(x: float) -> float:
    try:
        return math.gamma(x)
    except OverflowError:
        return math.copysign(INF, x)
    except ValueError:
        return math.copysign(INF, x) if x == 0 else NAN


def power(x: float, y: float) -> float:
    try:
        return math.pow(x, y)
    except (OverflowError, ValueError):
        if x < 0 and y % 1 != 0:
            return NAN
        return math.copysign(INF, x) if y % 2 == 1 else INF


def fmod(x: float, y: float) -> float:
    return math.fmod(x, y) if y != 0 and math.isfinite(x) else NAN


def ldexp(x: float, exponent: int) -> float:
    try:
        return math.ldexp(x, int(exponent))
    except OverflowError:
        return math.copysign(INF, x)


def fma(x: float, y: float, z: float) -> float:
    """`x * y + z`, rounded once."""
    if not (math.isfinite(x) and math.isfinite(y)) or x == 0 or y == 0:
        return x * y + z
    if not math.isfinite(z):
        return z
    (a, b), (c, d), (e, f) = (float(operand).as_integer_ratio() for operand in (x, y, z))
    numerator = a * c * f + e * b * d
    try:
        return numerator / (b * d * f)
    except OverflowError:
        return INF if numerator > 0 else -INF


def float_bits(x: float) -> int:
    bits: int = _INT64.unpack(_DOUBLE.pack(x))[0]
    return bits


def bits_float(bits: int) -> float:
    x: float = _DOUBLE.unpack(_INT64.pack(_wrap(int(bits))))[0]
    return x


def _wrap(n: int) -> int:
    return ((n + _SIGN) & _MASK) - _SIGN


def wrapping_add(a: int, b: int) -> int:
    return _wrap(int(a) + int(b))


def wrapping_multiply(a: int, b: int) -> int:
    return _wrap(int(a) * int(b))


def wrapping_shift_left(a: int, count: int) -> int:
    return _wrap(int(a) << (count & 63))


def shift_right_unsigned(a: int, count: int) -> int:
    return _wrap((int(a) & _MASK) >> (count & 63))


def integer_divide(a: int, b: int) -> int:
    """The quotient, truncated toward zero; 0 for a zero divisor."""
    if b == 0:
        return 0
    quotient = abs(int(a)) // abs(int(b))
    return _wrap(quotient if (a < 0) == (b < 0) else -quotient)


def remainder(a: int, b: int) -> int:
    """The remainder, with the sign of `a`; 0 for a zero divisor."""
    if b == 0:
        return 0
    size = abs(int(a)) % abs(int(b))
    return -size if a < 0 else size


def blas_product(
    a_transposed: bool, b_transposed: bool, m: int, n: int, k: int, scale: float,
    A: Reals, a: int, a_step: int, B: Reals, b: int, b_step: int, C: Reals, c: int, c_step: int,
) -> bool:  # fmt: skip
    """C += scale A B by BLAS, and whether that was done. In Python mode it never is."""
    return False


def must_stop(S: Ints, slot: int) -> bool:
    """Counts a step off `S[slot]`. True if none was left, or the flag at the address `S[slot + 1]` is set.

    Python mode hears signals by itself.
    """
    return False


def _native_only(name: str) -> NoReturn:
    raise SubsetError(f"{name} works on addresses, so it runs only as machine code")


def reals_at(address: int) -> Reals:
    _native_only("reals_at")


def ints_at(address: int) -> Ints:
    _native_only("ints_at")


def address_of(memory: Reals | Ints) -> int:
    _native_only("address_of")


def allocate_bytes(count: int) -> int:
    """The address of new, unset memory, or 0 if there is none."""
    _native_only("allocate_bytes")


def free_bytes(address: int) -> None:
    _native_only("free_bytes")


def call_back(address: int, a: int, b: int, c: int) -> int:
    """Call the C function of three int64 at `address`."""
    _native_only("call_back")


def call_subroutine(function: int, R: Reals, I: Ints, G: Reals, S: Ints) -> int:
    """Call a subroutine of a generated module, whose name was passed as an int. It may use no other memory."""
    status: int = function(R, I, G, S, R, R, R, R)  # type: ignore[operator]
    return status


def call_kernel(
    address: int, context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals
) -> int:
    """Call the log density at `address`."""
    _native_only("call_kernel")
