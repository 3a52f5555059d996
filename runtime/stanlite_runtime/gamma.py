"""Ratios of gamma functions, and the derivatives of the log gamma function.

A ratio is never a difference of two large logarithms: Stirling's series is subtracted term by term. Arguments
below 10 are first raised by 10, with the recurrence and no branch.
"""

from stanlite_runtime.elementary import digamma, exp, lgamma, lgamma_positive, log, log1p
from stanlite_runtime.primitives import INF, NAN, ceil, floor, fmod, round_away, sin
from stanlite_runtime.subset import routine

PI = 3.141592653589793
EULER = 0.5772156649015329
LOG_PI = 1.1447298858494002
HALF_LOG_TWO_PI = 0.9189385332046728
STIRLING_FROM = 10.0
_ONE_TO_NINE = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0)

# B(2k) / (2k (2k - 1)), B(2k) / 2k and B(2k) for the Bernoulli numbers B, last term first.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DIGAMMA = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
_TRIGAMMA = (-3617 / 510, 7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)


@routine(inline=True)
def stirling_error(x: float) -> float:
    """lgamma(x) - (x - 1/2) log(x) + x - log(2π) / 2, for x >= 10."""
    inverse = 1.0 / x
    series = 0.0
    for c in _STIRLING:
        series = series * (inverse * inverse) + c
    return series * inverse


@routine(inline=True)
def digamma_error(x: float) -> float:
    """log(x) - 1 / 2x - digamma(x), for x >= 10."""
    inverse = 1.0 / x
    series = 0.0
    for c in _DIGAMMA:
        series = series * (inverse * inverse) + c
    return series * (inverse * inverse)


@routine(inline=True)
def _raised(x: float) -> tuple[float, float]:
    """The step that brings x to 10 or more, and the ratio Γ(x + step) / Γ(x)."""
    w = x * (x + 9.0)
    ratio = w * (w + 8.0) * ((w + 14.0) * (w + 18.0)) * (w + 20.0)
    low = x < STIRLING_FROM
    return STIRLING_FROM if low else 0.0, ratio if low else 1.0


@routine(inline=True)
def log_gamma_ratio(x: float, n: float) -> float:
    """lgamma(x + n) - lgamma(x), for x > 0 and x + n not far below x."""
    x_step, x_ratio = _raised(x)
    y_step, y_ratio = _raised(x + n)
    u = x + x_step
    v = x + n + y_step
    gap = n + (y_step - x_step)
    stirling = (u - 0.5) * log1p(gap / u) + gap * (log(v) - 1.0) + (stirling_error(v) - stirling_error(u))
    return stirling + log(x_ratio / y_ratio)


@routine(inline=True)
def digamma_gap(x: float, n: float) -> float:
    """digamma(x + n) - digamma(x), for x >= 0 and x + n not far below x."""
    y = x + n
    # The sum of n / ((x + i) (y + i)) for i from 1 to 9, as one fraction, scaled so that y cannot overflow it.
    scale = 1.0 / (y + 1.0)
    top, bottom = 0.0, 1.0
    for i in _ONE_TO_NINE:
        factor = (x + i) * ((y + i) * scale)
        top, bottom = top * factor + bottom, bottom * factor
    low = min(x, y) < STIRLING_FROM
    u = x + STIRLING_FROM if low else x
    v = u + n
    growth = n / u
    stirling = log1p(growth) + 0.5 * growth * (1.0 / v) + (digamma_error(u) - digamma_error(v))
    return stirling + n / y / x + n * scale * top / bottom if low else stirling


@routine(inline=True)
def lbeta(a: float, b: float) -> float:
    lesser = a if a < b else b
    greater = b if a < b else a
    value = lgamma_positive(lesser) - log_gamma_ratio(greater, lesser)
    value = -INF if greater == INF and lesser > 0.0 else value
    value = INF if lesser == 0.0 and greater >= 0.0 else value
    return 0.0 if a == 1.0 and b == 1.0 else value


@routine(inline=True)
def lchoose(n: float, k: float) -> float:
    fewer = n - k if n > -1.0 and k > 0.5 * n else k
    value = log_gamma_ratio(n + 1.0 - fewer, fewer) - lgamma_positive(fewer + 1.0)
    return 0.0 if fewer == 0.0 and n == n else value


@routine(inline=True)
def lchoose_slope_n(n: float, k: float) -> float:
    return 0.0 if k == 0.0 else digamma_gap(n - k + 1.0, k)


@routine(inline=True)
def lchoose_slope_k(n: float, k: float) -> float:
    gap = digamma_gap(min(k, n - k) + 1.0, abs(n - 2.0 * k))
    return -gap if n < 2.0 * k else gap


@routine
def log_rising_factorial(x: float, n: float) -> float:
    if 0.0 < x < INF and -0.5 * x < n < INF:
        return log_gamma_ratio(x, n)
    return lgamma(x + n) - lgamma(x)


@routine
def log_rising_factorial_slope(x: float, n: float) -> float:
    if abs(n) < 1e-6 * x and 1e-100 < x < 1e100:  # `beta` divides this by n, so it must keep its digits.
        return n * trigamma(x + 0.5 * n)
    if 0.0 < x < INF and -0.5 * x < n < INF:
        return digamma_gap(x, n)
    return digamma(x + n) - digamma(x)


@routine
def log_falling_factorial(x: float, n: float) -> float:
    if abs(n) < 0.5 * x < INF:
        return -log_gamma_ratio(x + 1.0, -n)
    return lgamma(x + 1.0) - lgamma(x - n + 1.0)


@routine
def beta(a: float, b: float) -> float:
    """As in Stan, the absolute value where an argument is negative."""
    if 0.0 < a < INF and 0.0 < b < INF:
        return exp(lbeta(a, b))
    lesser = a if a < b else b
    return exp(lgamma(lesser) - log_rising_factorial(b if a < b else a, lesser))


@routine
def _rising_product(x: float, n: int) -> tuple[float, float]:
    """x (x + 1) ... (x + n - 1), and its derivative in x."""
    vanishes = 0.0 <= -x < n and x == floor(x)
    if n > 400:  # So many factors overflow, unless one is zero.
        negatives = min(float(n), ceil(-x)) if x < 0.0 else 0.0
        overflow = INF if fmod(negatives, 2.0) == 0.0 else -INF
        return 0.0 if vanishes else overflow, NAN
    product = 1.0
    slope = 0.0
    for i in range(n):
        if x + i != 0.0:
            slope = slope * (x + i) + product if i > 0 else 1.0
            product *= x + i
    return 0.0 if vanishes else product, product if vanishes else slope


@routine
def rising_factorial(x: float, n: int) -> float:
    product, _slope = _rising_product(x, n)
    return product


@routine
def rising_factorial_slope(x: float, n: int) -> float:
    _product, slope = _rising_product(x, n)
    return slope


@routine
def real_choose(n: int, k: int) -> float:
    """The binomial coefficient, exact if an int can hold it, and otherwise some larger number."""
    if k < 0 or k > n:
        return 0.0
    count = 1.0
    for i in range(min(k, n - k)):
        count = round_away(count * (n - i) / (i + 1))
        if count > 1e15:
            break
    return count


@routine
def lmgamma(k: int, x: float) -> float:
    total = 0.25 * LOG_PI * k * (k - 1)
    for j in range(k):
        total += lgamma(x - 0.5 * j)
    return total


@routine
def lmgamma_slope(k: int, x: float) -> float:
    total = 0.0
    for j in range(k):
        total += digamma(x - 0.5 * j)
    return total


@routine
def trigamma(x: float) -> float:
    if x <= 0.0:
        if x == floor(x):
            return INF
        sine = sin(PI * (x - round_away(x)))
        return PI * PI / (sine * sine) - trigamma(1.0 - x)
    total = 0.0
    while x < STIRLING_FROM:
        total += 1.0 / (x * x)
        x += 1.0
    series = 0.0
    for c in _TRIGAMMA:
        series = series / (x * x) + c
    return total + (1.0 + (0.5 + series / x) / x) / x


@routine
def polygamma(n: int, x: float) -> float:
    """The nth derivative of digamma, for a small n from 2 up."""
    if x <= 0.0:
        if x == floor(x):
            return NAN
        fraction, sign = x - floor(x), 1.0 if n % 2 == 1 else -1.0
        return polygamma(n, fraction) + sign * (polygamma(n, 1.0 - fraction) - polygamma(n, 1.0 - x))
    total = 0.0
    while x < 2.0 * STIRLING_FROM:
        total += n * _inverse_power(x, n + 1)
        x += 1.0
    series, order = 0.0, 2.0 * len(_TRIGAMMA)
    for c in _TRIGAMMA:
        series = (series + c) * (order + (n - 1)) * (order + (n - 2)) / (order * (order - 1.0) * x * x)
        order -= 2.0
    total += (1.0 + 0.5 * n / x + series) * _inverse_power(x, n)
    for k in range(1, n):
        total *= -k
    return total


@routine
def _inverse_power(x: float, n: int) -> float:
    power = 1.0
    for _ in range(n):
        power /= x
    return power
