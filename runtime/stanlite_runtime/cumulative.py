"""CDFs with no closed form, by quadrature of positive terms so that far tails keep their digits."""

import math

from stanlite_runtime.elementary import exp, log, log1p, log_sum_exp
from stanlite_runtime.primitives import INF, NAN, asin, erf, erfc, floor, isfinite, sin, sqrt
from stanlite_runtime.subset import routine

_PI = math.pi
_SQRT_HALF = math.sqrt(0.5)
_STEP = 0.1
_NEGLIGIBLE = 45.0  # A fall in the log of an integrand beyond which nothing counts.


def _gauss_legendre(count: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Nodes and weights on (0, 1), by Newton's method; NumPy's polynomials are slow to import."""
    nodes, weights = [], []
    for index in range(count):
        x = math.cos(math.pi * (index + 0.75) / (count + 0.5))
        for _ in range(5):
            previous, value = 1.0, x
            for degree in range(2, count + 1):
                previous, value = value, ((2 * degree - 1) * x * value - (degree - 1) * previous) / degree
            slope = count * (x * value - previous) / (x * x - 1)
            x -= value / slope
        nodes.append((1 - x) / 2)
        weights.append(1 / ((1 - x * x) * slope * slope))
    return tuple(nodes), tuple(weights)


GAUSS_POINTS = 28
_NODES, _WEIGHTS = _gauss_legendre(GAUSS_POINTS)


@routine
def gauss_node(index: int) -> float:
    return _NODES[index % GAUSS_POINTS]


@routine
def gauss_weight(index: int) -> float:
    return _WEIGHTS[index % GAUSS_POINTS]


@routine
def _log_wedge(h: float, a: float) -> float:
    """The log of the integral from `a` up of exp(-h^2 (1 + x^2) / 2) / (pi (1 + x^2)); h, a >= 0.

    This is the skew normal CDF at -h. The trapezoid rule runs in t, with x - a = scale exp(t - exp(-t)).
    """
    scale = 1.0 / (h * h * a + h + 1.0 / (1.0 + a))
    total = 0.0
    for index in range(-38, 450):
        t = _STEP * index
        damping = exp(-t)
        excess = scale * exp(t - damping)
        growth = excess * (2.0 * a + excess)
        term = excess * (1.0 + damping) * exp(-0.5 * h * h * growth) / (1.0 + a * a + growth)
        total += term
        if not term > 1e-18 * total:
            break
    return log(total * _STEP / _PI) - 0.5 * h * h * (1.0 + a * a)


@routine
def log_skew_normal_cdf(z: float, alpha: float) -> float:
    h = abs(z)
    if h > 1e150:
        return 0.0 if z > 0.0 else -INF
    wedge = _log_wedge(h, abs(alpha))
    if z <= 0.0 and alpha >= 0.0:
        return wedge
    if alpha < 0.0 and z > 0.0:
        return log1p(-exp(wedge))
    if z <= 0.0:
        both_tails = log(2.0) + _log_wedge(h, 0.0)
        return both_tails + log1p(-exp(wedge - both_tails))
    if h < 0.5:
        return log(erf(h * _SQRT_HALF) + exp(wedge))
    return log1p(exp(wedge) - erfc(h * _SQRT_HALF))


@routine
def _falling_arc(start: float, width: float, kappa: float) -> tuple[float, float]:
    """As `_arc`, within 0 to pi, where the integrand falls."""
    half = sin(0.5 * start)
    reach = half * half + 0.5 * _NEGLIGIBLE / kappa
    if reach < 1.0:
        width = min(width, 2.0 * asin(sqrt(reach)) - start)
    mass = 0.0
    moment = 0.0
    for index in range(len(_NODES)):
        step = 0.5 * width * _NODES[index]
        fall = 2.0 * sin(start + step) * sin(step)
        term = _WEIGHTS[index] * exp(-kappa * fall)
        mass += term
        moment += term * fall
    return log(mass * width) - 2.0 * kappa * half * half, -2.0 * half * half - moment / mass


@routine
def _arc(start: float, width: float, kappa: float) -> tuple[float, float]:
    """The log of the integral of exp(kappa (cos(t) - 1)) over at most a turn, and its slope in kappa."""
    if not (isfinite(start) and isfinite(kappa)):
        return NAN, NAN
    halves = floor(start / _PI)
    offset = min(max(start - halves * _PI, 0.0), _PI)
    falling = halves == 2.0 * floor(0.5 * halves)
    total = -INF
    slope = 0.0
    for _ in range(3):
        piece = min(width, _PI - offset)
        if piece > 0.0:
            part, part_slope = _falling_arc(offset if falling else _PI - offset - piece, piece, kappa)
            total = log_sum_exp(total, part)
            slope += exp(part - total) * (part_slope - slope)
        width -= piece
        offset = 0.0
        falling = not falling
    return total, slope


@routine
def log_arc_mass(start: float, width: float, kappa: float) -> float:
    total, _ = _arc(start, width, kappa)
    return total


@routine
def log_arc_mass_slope(start: float, width: float, kappa: float) -> float:
    _, slope = _arc(start, width, kappa)
    return slope
