"""The modified Bessel functions I and K. The work is bounded whatever the order and argument."""

from stanlite_runtime.elementary import digamma, exp, expm1, lgamma, log, log1p
from stanlite_runtime.gamma import EULER, HALF_LOG_TWO_PI
from stanlite_runtime.primitives import INF, NAN, asinh, hypot, sqrt
from stanlite_runtime.subset import routine

_DEBYE_FROM = 50.0
_DEBYE_TERMS = 12


def _debye_coefficients() -> tuple[float, ...]:
    """The polynomials U_k(p) / p^k in p² (DLMF 10.41.9), one after another, lowest power first."""
    flat: list[float] = []
    row = [1.0]
    for k in range(_DEBYE_TERMS):
        flat += row
        following = [0.0] * (k + 2)
        for j, c in enumerate(row):
            power = k + 2 * j
            following[j] += c * (power / 2 + 1 / (8 * (power + 1)))
            following[j + 1] -= c * (power / 2 + 5 / (8 * (power + 3)))
        row = following
    return tuple(flat)


_DEBYE = _debye_coefficients()


@routine
def _angle(v: float, x: float) -> float:
    """asinh(v / x), even where the ratio overflows."""
    return asinh(v / x) if v < 1e150 * x else log(2.0 * v) - log(x)


@routine
def _debye(v: float, x: float) -> tuple[float, float, float]:
    r = hypot(v, x)
    p, c = v / r, x / r
    total, by_r, by_square = 0.0, 0.0, 0.0
    scale = 1.0
    for k in range(_DEBYE_TERMS):
        polynomial, slope = 0.0, 0.0
        for j in range(k, -1, -1):
            slope = slope * (p * p) + polynomial
            polynomial = polynomial * (p * p) + _DEBYE[k * (k + 1) // 2 + j]
        total += scale * polynomial
        by_r -= k * scale * polynomial
        by_square += scale * slope
        scale /= r
    angle = _angle(v, x)
    value = r - v * angle - HALF_LOG_TWO_PI - 0.5 * log(r) + log(total)
    radial, turning = (by_r / total - 0.5) / r, 2.0 * by_square / total * p * c / r
    return value, radial * p + turning * c - angle, r / x + radial * c - turning * p


@routine
def _series(v: float, x: float) -> tuple[float, float, float]:
    """The power series, over 1 / Γ(v + 2) so that an order of -1 is no special case."""
    quarter_square = 0.25 * x * x
    term, harmonic = quarter_square, 0.0
    rest, by_v, by_x = term, 1.0, term
    for k in range(2, 200):
        term *= quarter_square / (k * (v + k))
        harmonic += 1.0 / (v + k)
        rest += term
        by_v -= term * harmonic
        by_x += k * term
        if not term > 1e-18 * rest:
            break
    total = (v + 1.0) + rest
    log_half = log(x) - 0.6931471805599453
    value = log1p(rest) if v == 0.0 else v * log_half + log(total) - lgamma(v + 2.0)
    return value, log_half + by_v / total - digamma(v + 2.0), (v + 2.0 * by_x / total) / x


@routine
def _log_bessel_i(v: float, x: float) -> tuple[float, float, float]:
    """log I for v >= -1, and its slopes in v and x."""
    if not (v >= -1.0 and x >= 0.0):
        return NAN, NAN, NAN
    if x == 0.0:
        return 0.0 if v == 0.0 else (-INF if v > 0.0 else INF), 0.0, 0.0
    if x == INF or v == INF:
        return INF if x == INF else -INF, 0.0, 0.0
    if v == -1.0 and x < 1e-100:
        return log(0.5 * x), 4.0 / (x * x), 1.0 / x
    if hypot(v, x) < _DEBYE_FROM:
        return _series(v, x)
    return _debye(v, x)


@routine
def log_bessel_i(v: float, x: float) -> float:
    value, _by_v, _by_x = _log_bessel_i(v, x)
    return value


@routine
def log_bessel_i_slope_v(v: float, x: float) -> float:
    _value, by_v, _by_x = _log_bessel_i(v, x)
    return by_v


@routine
def log_bessel_i_slope_x(v: float, x: float) -> float:
    _value, _by_v, by_x = _log_bessel_i(v, x)
    return by_x


@routine
def bessel_i(n: int, x: float) -> float:
    size = exp(log_bessel_i(float(abs(n)), abs(x)))
    return -size if x < 0.0 and abs(n) % 2 == 1 else size


@routine
def bessel_k(n: int, x: float) -> float:
    """Half the integral of exp(n t - x cosh t), by the trapezoid rule about its peak."""
    v = float(abs(n))
    if not x > 0.0:
        return NAN
    if x < 1e-9:
        return -log(0.5 * x) - EULER if n == 0 else 0.5 * exp(lgamma(v) - v * log(0.5 * x))
    r = hypot(v, x)
    log_peak = v * _angle(v, x) - r
    if not log_peak > -750.0:
        return 0.0
    right, left = 0.5 * (r + v), 0.5 * x * (x / (r + v))
    step = min(0.2, 0.5 / sqrt(r))
    total = 1.0
    for k in range(1, 300):
        s = k * step
        rising, falling = expm1(s) - s, expm1(-s) + s
        pair = exp(-right * rising - left * falling) + exp(-right * falling - left * rising)
        total += pair
        if pair < 1e-18:
            break
    return exp(log_peak + log(0.5 * step * total))
