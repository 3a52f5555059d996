"""The Bessel functions J and Y of whole order.

Orders 0 and 1 come from Hankel's expansion or Miller's downward recurrence, and the rest from whichever
recurrence is stable. The work grows with the order, which is therefore limited.
"""

from stanlite_runtime.elementary import lgamma, log
from stanlite_runtime.gamma import EULER, PI
from stanlite_runtime.primitives import INF, NAN, cbrt, cos, sin, sqrt
from stanlite_runtime.subset import routine

HIGHEST_ORDER = 1_000_000
_HANKEL_FROM = 25.0
_TINY = 1e-9  # Below it the first term of each power series is enough.


@routine
def _hankel(n: int, x: float) -> tuple[float, float]:
    """J and Y of order 0 or 1, for a large x."""
    even, odd, term = 1.0, 0.0, 1.0
    for k in range(1, 25, 2):
        term *= (4 * n * n - (2 * k - 1) * (2 * k - 1)) / (8.0 * k) / x
        odd += term
        term *= ((2 * k + 1) * (2 * k + 1) - 4 * n * n) / (8.0 * (k + 1)) / x
        even += term
    # The phase is x - (2n + 1) π / 4. Subtracting would lose the digits of a large x.
    cosine, sine = cos(x) + sin(x), sin(x) - cos(x)
    if n == 1:
        cosine, sine = sine, -cosine
    size = sqrt(1.0 / PI) / sqrt(x)
    return size * (even * cosine - odd * sine), size * (even * sine + odd * cosine)


@routine
def _miller(n: int, x: float) -> tuple[float, float, float]:
    """J of order n, and from Neumann's series Y of orders 0 and 1."""
    reach = max(float(n), x)
    above, here = 0.0, 1.0
    wanted, norm, even_sum, odd_sum = 0.0, 0.0, 0.0, 0.0
    for k in range(int(reach + 20.0 + 12.0 * cbrt(reach)), 0, -1):
        below = 2.0 * k / x * here - above
        if k % 2 == 0:
            weight = (2.0 if k % 4 == 0 else -2.0) / k
            norm += 2.0 * here
            even_sum += weight * here
            odd_sum += weight * (below - above)
        above, here = here, below
        if k - 1 == n:
            wanted = here
        if abs(here) > 1e100:
            shrink = 1.0 / abs(here)
            above, here, wanted = above * shrink, here * shrink, wanted * shrink
            norm, even_sum, odd_sum = norm * shrink, even_sum * shrink, odd_sum * shrink
    norm += here
    logarithm = log(0.5 * x) + EULER
    y0 = logarithm * here - 2.0 * even_sum
    y1 = logarithm * above - here / x + odd_sum
    return wanted / norm, 2.0 / PI * y0 / norm, 2.0 / PI * y1 / norm


@routine
def _upward(n: int, x: float, here: float, above: float) -> float:
    """Order n, from orders 0 and 1."""
    for k in range(1, n + 1):
        if abs(here) == INF:
            break
        here, above = above, 2.0 * k / x * above - here
    return here


@routine
def bessel_j(n: int, x: float) -> float:
    order, size = abs(n), abs(x)
    sign = -1.0 if order % 2 == 1 and (n < 0) != (x < 0.0) else 1.0
    if x != x or order > HIGHEST_ORDER + 1:
        return NAN
    if size == INF or order * log(0.5 * size) - lgamma(order + 1.0) < -750.0:
        return 0.0
    if size < _TINY:
        for k in range(1, order + 1):
            sign *= 0.5 * size / k
        return sign
    if size < _HANKEL_FROM or size < order:
        value, _y0, _y1 = _miller(order, size)
        return sign * value
    j0, _y0 = _hankel(0, size)
    j1, _y1 = _hankel(1, size)
    return sign * _upward(order, size, j0, j1)


@routine
def bessel_y(n: int, x: float) -> float:
    order = abs(n)
    if not x > 0.0 or order > HIGHEST_ORDER + 1:
        return NAN
    if x == INF:
        return 0.0
    if x < _TINY:
        y0, y1 = 2.0 / PI * (log(0.5 * x) + EULER), -2.0 / PI / x
    elif x < _HANKEL_FROM:
        _j0, y0, y1 = _miller(0, x)
    else:
        _j0, y0 = _hankel(0, x)
        _j1, y1 = _hankel(1, x)
    return (-1.0 if n < 0 and order % 2 == 1 else 1.0) * _upward(order, x, y0, y1)
