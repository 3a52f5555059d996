"""Random variates from xoshiro256++, whose state is the four ints at `I[state]`.

Callers check arguments. A bad one gives a meaningless draw, but never an endless loop.
"""

import math

from stanlite_runtime.elementary import exp, lgamma, log, log1p
from stanlite_runtime.primitives import (
    INF,
    NAN,
    atan,
    floor,
    shift_right_unsigned,
    sqrt,
    tan,
    wrapping_add,
    wrapping_shift_left,
)
from stanlite_runtime.subset import Ints, routine

_PI = math.pi
_GRID = 2.0**-52
_LARGEST_INT = 2**63 - 1
_LARGEST_COUNT = 2.0**53
_SEARCH_BELOW = 10.0  # The mean up to which a count is found by adding up probabilities.
_TAIL = 3.6541528853610088  # Where the lowest of 256 layers of equal area meets the normal curve.


def _ziggurat() -> tuple[float, ...]:
    """The width of each layer, from the lowest up, and then 0."""
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return (*widths, 0.0)


_WIDTHS = _ziggurat()


@routine(inline=True)
def _rotate(x: int, places: int) -> int:
    return wrapping_shift_left(x, places) | shift_right_unsigned(x, 64 - places)


@routine
def bits(I: Ints, state: int) -> int:
    """The next 64 bits (Blackman and Vigna 2021)."""
    a = int(I[state])
    b = int(I[state + 1])
    c = int(I[state + 2]) ^ a
    d = int(I[state + 3])
    result = wrapping_add(_rotate(wrapping_add(a, d), 23), a)
    I[state] = a ^ d ^ b
    I[state + 1] = b ^ c
    I[state + 2] = c ^ wrapping_shift_left(b, 17)
    I[state + 3] = _rotate(d ^ b, 45)
    return result


@routine(inline=True)
def _unit(word: int) -> float:
    return (float(shift_right_unsigned(word, 12)) + 0.5) * _GRID


@routine
def uniform(I: Ints, state: int) -> float:
    """Uniform between 0 and 1, and never either."""
    return _unit(bits(I, state))


@routine
def integer(I: Ints, state: int, low: int, high: int) -> int:
    """Uniform on `low` to `high`, both included."""
    count = high - low + 1
    if count <= 1:
        return low
    limit = _LARGEST_INT - _LARGEST_INT % count
    word = limit
    while word >= limit:
        word = shift_right_unsigned(bits(I, state), 1)
    return low + word % count


@routine
def _normal_tail(I: Ints, state: int) -> float:
    excess = INF
    while excess * excess > -2.0 * log(uniform(I, state)):
        excess = -log(uniform(I, state)) / _TAIL
    return _TAIL + excess


@routine
def normal(I: Ints, state: int) -> float:
    """Standard normal, by the ziggurat method (Marsaglia and Tsang 2000)."""
    while True:
        word = bits(I, state)
        layer = word & 255
        outer = _WIDTHS[layer]
        inner = _WIDTHS[layer + 1]
        x = (2.0 * _unit(word) - 1.0) * outer
        if abs(x) < inner:
            break
        if layer == 0:
            x = _normal_tail(I, state) * (1.0 if x > 0.0 else -1.0)
            break
        bottom = exp(0.5 * (x * x - outer * outer))
        top = exp(0.5 * (x * x - inner * inner))
        if bottom + uniform(I, state) * (top - bottom) < 1.0:
            break
    return x


@routine
def _gamma_from_one(I: Ints, state: int, shape: float) -> float:
    """For a shape of 1 or more (Marsaglia and Tsang 2000)."""
    if not 1.0 <= shape < INF:
        return NAN
    centre = shape - 1.0 / 3.0
    spread = 1.0 / (3.0 * sqrt(centre))
    while True:
        z = normal(I, state)
        step = spread * z
        growth = step * (3.0 + step * (3.0 + step))
        if step > -1.0:
            u = uniform(I, state)
            if u < 1.0 - 0.0331 * (z * z) * (z * z):
                break
            if log(u) < 0.5 * z * z + centre * (3.0 * log1p(step) - growth):
                break
    return centre * (1.0 + step) * (1.0 + step) * (1.0 + step)


@routine
def log_gamma(I: Ints, state: int, shape: float) -> float:
    """The log of a gamma variate, which stays finite for shapes so small that the variate underflows."""
    if shape >= 1.0:
        return log(_gamma_from_one(I, state, shape))
    return log(_gamma_from_one(I, state, shape + 1.0)) + log(uniform(I, state)) / shape


@routine
def gamma(I: Ints, state: int, shape: float) -> float:
    """Gamma with rate 1."""
    if shape >= 1.0:
        return _gamma_from_one(I, state, shape)
    return exp(log_gamma(I, state, shape))


@routine
def poisson(I: Ints, state: int, rate: float) -> int:
    """By search for a small rate, else by transformed rejection (Hörmann 1993, PTRS)."""
    if not 0.0 < rate < _LARGEST_COUNT:
        return 0
    if rate < _SEARCH_BELOW:
        count = 0
        mass = exp(-rate)
        left = uniform(I, state) - mass
        while left > 0.0 and mass > _GRID:
            count += 1
            mass *= rate / count
            left -= mass
        return count
    b = 0.931 + 2.53 * sqrt(rate)
    a = -0.059 + 0.02483 * b
    while True:
        u = uniform(I, state) - 0.5
        v = uniform(I, state)
        margin = 0.5 - abs(u)
        k = floor((2.0 * a / margin + b) * u + rate + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            break
        if k >= 0.0 and (margin >= 0.013 or v <= margin):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
            if log(height) <= k * log(rate) - rate - lgamma(k + 1.0):
                break
    return int(k)


@routine
def _binomial_to_half(I: Ints, state: int, trials: int, chance: float) -> int:
    """By search for a small mean, else by transformed rejection (Hörmann 1993, BTRS)."""
    if trials <= 0 or not chance > 0.0:
        return 0
    n = float(trials)
    odds = chance / (1.0 - chance)
    if n * chance < _SEARCH_BELOW:
        count = 0
        mass = exp(n * log1p(-chance))
        left = uniform(I, state) - mass
        while left > 0.0 and mass > _GRID and count < trials:
            mass *= odds * (n - count) / (count + 1.0)
            left -= mass
            count += 1
        return count
    deviation = sqrt(n * chance * (1.0 - chance))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    mode = floor((n + 1.0) * chance)
    while True:
        u = uniform(I, state) - 0.5
        v = uniform(I, state)
        margin = 0.5 - abs(u)
        k = floor((2.0 * a / margin + b) * u + n * chance + 0.5)
        if 0.0 <= k <= n:
            if margin >= 0.07 and v <= 0.92 - 4.2 / b:
                break
            height = v * (2.83 + 5.1 / b) * deviation / (a / (margin * margin) + b)
            ways = lgamma(mode + 1.0) - lgamma(k + 1.0) + (lgamma(n - mode + 1.0) - lgamma(n - k + 1.0))
            if log(height) <= ways + (k - mode) * log(odds):
                break
    return int(k)


@routine
def binomial(I: Ints, state: int, trials: int, chance: float) -> int:
    if chance > 0.5:
        return trials - _binomial_to_half(I, state, trials, 1.0 - chance)
    return _binomial_to_half(I, state, trials, chance)


@routine
def hypergeometric(I: Ints, state: int, draws: int, good: int, bad: int) -> int:
    """How many of `draws` are good, with no replacement.

    Give each item a uniform key and draw the lowest. A binomial split of the keys near the last one drawn
    settles most items at once, and leaves a much smaller problem of the same kind.
    """
    found = 0
    while good > 0 and bad > 0 and 0 < draws < good + bad:
        share = float(draws) / float(good + bad)
        low_good = binomial(I, state, good, share)
        low_bad = binomial(I, state, bad, share)
        if low_good + low_bad <= draws:
            found += low_good
            draws -= low_good + low_bad
            good -= low_good
            bad -= low_bad
        else:
            good = low_good
            bad = low_bad
    return found + min(draws, good)


@routine
def von_mises(I: Ints, state: int, concentration: float) -> float:
    """An angle about 0, by rejection from a wrapped Cauchy (Best and Fisher 1979).

    With t = tan(angle / 2) the envelope is a Cauchy in t, and nothing cancels at any concentration.
    """
    if not 0.0 <= concentration < INF:
        return NAN
    # The envelope is 1 / (offset + drop), where drop = concentration * (1 - cos(angle)).
    root = concentration if concentration > 1e150 else sqrt(0.25 + concentration * concentration)
    offset = 0.5 + 0.25 / (root + concentration)
    scale = sqrt(0.5 * offset / (0.5 * offset + concentration))
    while True:
        t = scale * tan(_PI * (uniform(I, state) - 0.5))
        level = offset + concentration * (2.0 * t * t / (1.0 + t * t))
        if uniform(I, state) <= level * exp(1.0 - level):
            break
    return 2.0 * atan(t)
