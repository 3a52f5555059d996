"""Elementary functions."""

import math

from stanlite_runtime.jit import routine
from stanlite_runtime.primitives import INF, NAN, floor, tan

_LOG_MAX = 709.782712893384


@routine(inline=True)
def exp(x: float) -> float:
    return INF if x > _LOG_MAX else math.exp(x)


@routine(inline=True)
def expm1(x: float) -> float:
    return INF if x > _LOG_MAX else math.expm1(x)


@routine(inline=True)
def log(x: float) -> float:
    return math.log(x) if x > 0 else -INF if x == 0 else NAN


@routine(inline=True)
def log1p(x: float) -> float:
    return math.log1p(x) if x > -1 else -INF if x == -1 else NAN


@routine(inline=True)
def inv_logit(x: float) -> float:
    small = exp(-abs(x))
    return (small if x < 0.0 else 1.0) / (1.0 + small)


@routine(inline=True)
def log1p_exp(x: float) -> float:
    return max(x, 0.0) + log1p(exp(-abs(x)))


@routine(inline=True)
def log_sum_exp(a: float, b: float) -> float:
    return max(a, b) + log1p(exp(0.0 if a == b else -abs(a - b)))


@routine(inline=True)
def lgamma(x: float) -> float:
    return INF if x > 2.5e305 or (x <= 0.0 and x == floor(x)) else math.lgamma(x)


@routine(inline=True)
def digamma(x: float) -> float:
    if x <= 0.0:
        return NAN if x == floor(x) else digamma(1.0 - x) - math.pi / tan(math.pi * x)
    total = 0.0
    while x < 20.0:
        total -= 1.0 / x
        x += 1.0
    w = 1.0 / (x * x)
    return total + log(x) - 0.5 / x - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
