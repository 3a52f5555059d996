"""When a Wiener process of unit variance, between boundaries one apart, first hits one of them.

It starts at distance `d` from that boundary, with a drift towards it that is normal: mean `u`, deviation `s`.
"""

import math

from stanlite_runtime.elementary import exp, log, log1p
from stanlite_runtime.primitives import cos, sin
from stanlite_runtime.subset import routine

_PI = math.pi
_LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LATE = 0.5  # Before this time a few reflections are exact to rounding, and after it a few waves.
_NEGLIGIBLE = 36.0


@routine
def _driftless(t: float, d: float) -> tuple[float, float, float]:
    """The log density with no drift, and its slopes in `t` and `d` (Navarro and Fuss 2009)."""
    total = 0.0
    by_t = 0.0
    by_d = 0.0
    if t < _LATE:
        for k in range(-3, 4):
            image = d + 2.0 * k
            height = exp(-2.0 * k * (k + d) / t)
            total += image * height
            by_t += image * height * (0.5 * image * image / t - 1.5) / t
            by_d += height * (1.0 - image * image / t)
        scale = -0.5 * d * d / t - 1.5 * log(t) - _LOG_SQRT_TWO_PI
    else:
        for k in range(1, 5):
            wave = k * _PI
            height = wave * exp(-0.5 * (k * k - 1) * _PI * _PI * t)
            total += height * sin(wave * d)
            by_t -= 0.5 * wave * wave * height * sin(wave * d)
            by_d += wave * height * cos(wave * d)
        scale = -0.5 * _PI * _PI * t
    return scale + log(total), by_t / total, by_d / total


@routine
def log_passage(t: float, d: float, u: float, s: float) -> float:
    value, _by_t, _by_d = _driftless(t, d)
    spread = s * s * t
    return value + 0.5 * ((s * s * d * d + u * (2.0 * d - u * t)) / (1.0 + spread) - log1p(spread))


@routine
def log_passage_slope_time(t: float, d: float, u: float, s: float) -> float:
    _value, by_t, _by_d = _driftless(t, d)
    shrink = 1.0 / (1.0 + s * s * t)
    drift = (u + s * s * d) * shrink
    return by_t - 0.5 * (drift * drift + s * s * shrink)


@routine
def log_passage_slope_distance(t: float, d: float, u: float, s: float) -> float:
    _value, _by_t, by_d = _driftless(t, d)
    return by_d + (u + s * s * d) / (1.0 + s * s * t)


@routine
def _height(time: float, z: float, d: float, u: float, s: float) -> float:
    return log_passage(time * exp(-z), d, u, s) - z


@routine
def passage_peak(time: float, first: float, last: float, d: float, u: float, s: float) -> float:
    """The z from `first` to `last` at which the density of log t peaks, with t = `time` exp(-z)."""
    low = first
    high = last
    for _ in range(20):
        z = 0.5 * (low + high)
        t = time * exp(-z)
        if t * log_passage_slope_time(t, d, u, s) < -1.0:
            low = z
        else:
            high = z
    return first if low == first else high


@routine
def passage_reach(time: float, peak: float, end: float, d: float, u: float, s: float) -> float:
    """The share of the way from `peak` to `end` beyond which that density is negligible."""
    level = _height(time, peak, d, u, s) - _NEGLIGIBLE
    if _height(time, end, d, u, s) > level:
        return 1.0
    near = 0.0
    far = 1.0
    while far - near > 0.1 * far and far > 1e-30:
        middle = 0.5 * (near + far)
        if _height(time, peak + middle * (end - peak), d, u, s) > level:
            near = middle
        else:
            far = middle
    return far
