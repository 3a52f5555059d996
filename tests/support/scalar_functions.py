"""Stan's functions of scalars in mpmath, each with ordinary and extreme arguments.

An argument written as an int is an int in Stan too, and has no derivative.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import mpmath

mp = mpmath.mp.clone()
mp.dps = 60
Point = tuple[Any, ...]


class Case(NamedTuple):
    reference: Callable[..., Any]
    points: Sequence[Point]
    floor: float = 1e-300  # Errors are relative to this where the truth is smaller.


def exact(point: Point) -> list[Any]:
    return [x if isinstance(x, int) else mp.mpmathify(x) for x in point]


def slope(function: Callable[..., Any], point: Point, position: int, direction: complex = 1) -> Any:
    """A central difference, with digits to spare."""
    above, below = exact(point), exact(point)
    step = mp.mpf(10) ** -22 * (abs(above[position]) or 1)
    above[position] += step * direction
    below[position] -= step * direction
    return (function(*above) - function(*below)) / (2 * step)


def log_gamma_tail(a, x, upper):
    if x < a + 1:
        near = a * mp.log(x) - x - mp.loggamma(a + 1) + mp.log(mp.hyp1f1(1, a + 1, x, maxterms=10**6))
    else:
        near = mp.log(mp.gammainc(a, x, regularized=True))
    return near if upper == (x >= a + 1) else mp.log1p(-mp.exp(near))


def log_inc_beta(a, b, x):
    if x > (a + 1) / (a + b + 2):
        return mp.log1p(-mp.exp(log_inc_beta(b, a, 1 - x)))
    term, total, k = 1, 1, 0
    while term > total * 1e-50:
        term *= (a + b + k) * x / (a + 1 + k)
        total, k = total + term, k + 1
    return a * mp.log(x) + b * mp.log1p(-x) - mp.log(a * mp.beta(a, b) / total)


def log_Phi(z):
    return mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))


def _inv_log_Phi(log_p):
    if log_p > -0.5:
        return -_inv_log_Phi(mp.log(-mp.expm1(log_p)))
    z = -mp.sqrt(-2 * log_p)
    for _ in range(12):
        z -= (log_Phi(z) - log_p) * mp.ncdf(z) / mp.npdf(z)
    return z


def _inv_inc_beta(a, b, p):
    from scipy.special import betaincinv

    x = mp.mpf(betaincinv(float(a), float(b), float(p)))
    for _ in range(3):
        x -= (mp.exp(log_inc_beta(a, b, x)) - p) * mp.beta(a, b) / (x ** (a - 1) * (1 - x) ** (b - 1))
    return x


def _owens_t(h, a):
    integral = mp.quad(
        lambda x: mp.exp(-((h * x) ** 2) / 2) / (1 + x * x), [0, a / 4, a], method="gauss-legendre"
    )
    return mp.exp(-h * h / 2) * integral / (2 * mp.pi)


def _lgamma(x):
    return mp.loggamma(x).real


def _expit(x):
    return 1 / (1 + mp.exp(-x))


def _log1p_exp(x):
    return mp.log1p(mp.exp(x))


def _each(*values: Any) -> list[Point]:
    return [(x,) for x in values]


_SIGNED = _each(0.7, -1.3, 1e-9, 0.2, 21.0, -30.0)
_POSITIVE = _each(0.7, 2.5, 1e-12, 1e12)
_UNIT = _each(0.3, -0.8, 1e-9, 1 - 1e-9)
_CHANCES = _each(0.3, 0.8, 0.05, 0.5 + 1e-9, 1e-200, 1 - 1e-12)
_STEPS = _each(0.3, -0.8, 2.6, -7.2)
_PAIRS = [(0.7, 2.5), (1.5, -0.4), (-30.0, 12.5), (-2.0, -7.5)]
_SHAPES = [(0.7, 2.5), (12.5, 3.0), (1e-8, 0.3), (0.5, 1e10), (3e6, 2e6)]
_GAMMA_POINTS = [(2.5, 1.5), (0.01, 0.4), (3.0, 45.0), (250.0, 240.0), (30.0, 0.01)]
_BESSEL_POINTS = [(0, 0.7), (1, 2.5), (-3, 8.0), (5, 0.01), (2, 70.0), (40, 31.0)]

REAL_CASES = {
    "abs": Case(abs, _SIGNED),
    "exp": Case(mp.exp, _SIGNED),
    "exp2": Case(lambda x: 2**x, _SIGNED),
    "expm1": Case(mp.expm1, _SIGNED),
    "log": Case(mp.log, _POSITIVE),
    "log2": Case(lambda x: mp.log(x, 2), _POSITIVE),
    "log10": Case(mp.log10, _POSITIVE),
    "log1p": Case(mp.log1p, _UNIT),
    "log1m": Case(lambda x: mp.log1p(-x), _UNIT),
    "square": Case(lambda x: x * x, _SIGNED),
    "inv": Case(lambda x: 1 / x, _SIGNED),
    "inv_square": Case(lambda x: x**-2, _SIGNED),
    "sqrt": Case(mp.sqrt, _POSITIVE),
    "inv_sqrt": Case(lambda x: 1 / mp.sqrt(x), _POSITIVE),
    "cbrt": Case(lambda x: mp.sign(x) * mp.cbrt(abs(x)), _SIGNED),
    "pow": Case(mp.power, [(0.7, 2.5), (12.5, -3.0), (1.0001, 3e6), (1e-100, 0.5), (2.0, 1.0), (5.0, 3.0)]),
    "hypot": Case(mp.hypot, [*_PAIRS, (3e200, 4e200)]),
    "fma": Case(lambda x, y, z: x * y + z, [(0.7, 2.5, -1.1), (0.1, 10.0, -1.0)]),
    "ldexp": Case(mp.ldexp, [(0.7, 3), (-2.5, -40)]),
    **{
        name: Case(getattr(mp, name), _SIGNED)
        for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "asinh")
    },
    **{name: Case(getattr(mp, name), _UNIT) for name in ("asin", "acos", "atanh")},
    "tanh": Case(mp.tanh, _each(0.7, -1.3, 1e-9, 0.2, 21.0)),
    "acosh": Case(mp.acosh, _each(1.7, 1 + 1e-9, 1e200)),
    "atan2": Case(mp.atan2, _PAIRS),
    "floor": Case(mp.floor, _STEPS),
    "ceil": Case(mp.ceil, _STEPS),
    "round": Case(mp.nint, _STEPS),
    "trunc": Case(int, _STEPS),
    "step": Case(lambda x: int(x > 0), _STEPS),
    "fmax": Case(max, _PAIRS),
    "fmin": Case(min, _PAIRS),
    "fdim": Case(lambda a, b: max(a - b, 0), _PAIRS),
    "fmod": Case(lambda a, b: a - b * int(a / b), [*_PAIRS, (1.0, 0.1)]),
    "logit": Case(lambda p: mp.log(p / (1 - p)), _CHANCES),
    "inv_logit": Case(_expit, _each(0.7, -1.3, 6.0, -600.0)),
    "inv_cloglog": Case(lambda x: -mp.expm1(-mp.exp(x)), _each(0.7, -1.3, 3.0, -300.0)),
    "log1p_exp": Case(_log1p_exp, [*_SIGNED, (800.0,)]),
    "log1m_exp": Case(lambda x: mp.log1p(-mp.exp(x)), _each(-0.3, -1.3, -1e-14, -50.0)),
    "log_inv_logit": Case(lambda x: -_log1p_exp(-x), [*_SIGNED, (-800.0,)]),
    "log1m_inv_logit": Case(lambda x: -_log1p_exp(x), [*_SIGNED, (800.0,)]),
    "log_inv_logit_diff": Case(
        lambda a, b: mp.log(_expit(a) - _expit(b)),
        [(0.7, -2.5), (41.0, 40.0), (-700.0, -720.0), (0.3, 0.2999)],
    ),
    "log_sum_exp": Case(lambda a, b: mp.log(mp.exp(a) + mp.exp(b)), [*_PAIRS, (900.0, 901.0), (1.5, 1.5)]),
    "log_diff_exp": Case(
        lambda a, b: mp.log(mp.exp(a) - mp.exp(b)),
        [(0.7, -2.5), (901.0, 900.0), (1e-12, -1e-12), (2.0, -30.0)],
    ),
    "log_mix": Case(
        lambda theta, a, b: mp.log(theta * mp.exp(a) + (1 - theta) * mp.exp(b)),
        [(0.3, -0.7, -2.5), (0.9, -901.0, -900.0), (1e-12, 3.0, -30.0), (0.4, 1.5, 1.5)],
        floor=1e-20,
    ),
    "lmultiply": Case(lambda a, b: a * mp.log(b), _SHAPES),
    "binary_log_loss": Case(lambda y, p: -mp.log(p if y else 1 - p), [(0, 0.3), (1, 0.3), (0, 1e-12)]),
    "erf": Case(mp.erf, _each(0.7, -1.3, 1e-9, 0.2, 5.0)),
    "erfc": Case(mp.erfc, _each(0.7, -1.3, 1e-9, -5.0, 25.0)),
    "inv_erfc": Case(lambda p: -_inv_log_Phi(mp.log(p / 2)) / mp.sqrt(2), _each(0.3, 1.2, 1.99, 1e-200)),
    "Phi": Case(mp.ncdf, _each(0.7, -1.3, 7.0, -4.9, -37.0)),
    "Phi_approx": Case(lambda x: _expit(0.07056 * x**3 + 1.5976 * x), _each(0.7, -1.3, -12.0)),
    "inv_Phi": Case(lambda p: _inv_log_Phi(mp.log(p)), _CHANCES),
    "std_normal_qf": Case(lambda p: _inv_log_Phi(mp.log(p)), _each(0.3, 0.99)),
    "std_normal_log_qf": Case(_inv_log_Phi, _each(-0.3, -2.0, -0.01, -1e-30, -50.0, -900.0, -1e7)),
    "owens_t": Case(_owens_t, [(0.7, 0.5), (-1.5, -2.5), (6.0, 0.9), (0.01, 4.0), (25.0, 0.1)]),
    "tgamma": Case(mp.gamma, _each(0.7, 4.5, -2.5, 1e-9, 150.0)),
    "lgamma": Case(_lgamma, [*_POSITIVE, (-2.2,)]),
    "digamma": Case(mp.digamma, [*_POSITIVE, (-2.2,)]),
    "trigamma": Case(lambda x: mp.psi(1, x), [*_POSITIVE, (-2.2,), (10.0,)]),
    "lmgamma": Case(
        lambda k, x: k * (k - 1) * mp.log(mp.pi) / 4 + sum(_lgamma(x - j / 2) for j in range(k)),
        [(1, 0.7), (4, 2.5), (3, 1e6)],
    ),
    "lbeta": Case(lambda a, b: mp.log(mp.beta(a, b)), _SHAPES),
    "beta": Case(lambda a, b: abs(mp.beta(a, b)), [*_SHAPES[:4], (0.3, 1e-14), (-2.4, 1e12)]),
    "lchoose": Case(
        lambda n, k: mp.log(mp.binomial(n, k)),
        [(7.5, 2.0), (20.0, 17.5), (1e12, 3.0), (3e6, 1e6), (0.5, -0.6), (-0.5, 0.2), (4.0, 4.5)],
    ),
    "rising_factorial": Case(mp.rf, [(0.7, 3), (-2.5, 6), (-2.0, 5), (4.0, 0), (1e5, 30)]),
    "falling_factorial": Case(mp.ff, [(0.7, 3), (-2.5, 6), (2.0, 5), (4.0, 0), (1e5, 30)]),
    "log_rising_factorial": Case(
        lambda x, n: _lgamma(x + n) - _lgamma(x), [*_SHAPES, (1e12, 2.5), (3.0, -2.7)]
    ),
    "log_falling_factorial": Case(
        lambda x, n: _lgamma(x + 1) - _lgamma(x - n + 1), [(7.5, 2.0), (1e12, 3.0), (4.0, 4.5), (2.0, -3.5)]
    ),
    "gamma_p": Case(lambda a, x: mp.exp(log_gamma_tail(a, x, False)), _GAMMA_POINTS),
    "gamma_q": Case(lambda a, x: mp.exp(log_gamma_tail(a, x, True)), _GAMMA_POINTS[:4]),
    "inc_beta": Case(
        lambda a, b, x: mp.exp(log_inc_beta(a, b, x)),
        [(2.5, 1.5, 0.3), (3.0, 4.0, 0.9), (0.01, 0.5, 0.2), (250.0, 300.0, 0.45), (20.0, 2.0, 1e-6)],
    ),
    "inv_inc_beta": Case(_inv_inc_beta, [(2.5, 1.5, 0.3), (0.3, 40.0, 0.99), (20.0, 2.0, 1e-30)]),
    "bessel_first_kind": Case(mp.besselj, [*_BESSEL_POINTS, (3, -1.5)]),
    "bessel_second_kind": Case(mp.bessely, _BESSEL_POINTS),
    "modified_bessel_first_kind": Case(lambda v, x: mp.besseli(abs(v), x), [*_BESSEL_POINTS, (3, -1.5)]),
    "modified_bessel_second_kind": Case(mp.besselk, _BESSEL_POINTS),
    "log_modified_bessel_first_kind": Case(
        lambda v, x: mp.log(mp.besseli(v, x)),
        [(0.0, 0.7), (2.5, 12.0), (-0.7, 0.1), (0.5, 1e5), (300.0, 2.0), (30.0, 41.0), (-0.9, 55.0)],
        floor=1e-4,
    ),
    "lambert_w0": Case(mp.lambertw, _each(0.7, -0.3, -0.3678, 1e-12, 1e300)),
    "lambert_wm1": Case(lambda x: mp.lambertw(x, -1), _each(-0.1, -0.3, -0.3678, -1e-300)),
    "hypergeometric_1F0": Case(lambda a, z: (1 - z) ** -a, [(2.5, 0.3), (-1.5, -0.9)]),
    "hypergeometric_2F1": Case(
        mp.hyp2f1,
        [
            (0.5, 1.5, 2.2, 0.3),
            (2.5, 1.2, 4.0, -7.0),
            (30.0, 20.0, 45.0, -0.4),
            (-3.0, 2.5, 1.5, 0.6),
            (-3.0, 2.0, 2.5, -1.0),
            (0.0, 2.0, 0.5, -2.5),
            (1.5, -2.0, 4.5, -50.0),
            (1.0, 1.0, 2.0, 0.5),
        ],
    ),
}

_PLANE = _each(*(complex(x, y) for x, y in product((0.4, -1.7), (0.9, -2.3))), 1.5j + 0.0, 0.6 + 0j)
_INVERSE_PLANE = _PLANE[:4] + _each(0.6 + 0j, 0.3j + 0.0)

COMPLEX_CASES = {
    **{
        name: Case(getattr(mp, name), _PLANE)
        for name in (
            "exp",
            "log",
            "log10",
            "sqrt",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "conj",
            "arg",
        )
    },
    **{name: Case(getattr(mp, name), _INVERSE_PLANE) for name in ("asin", "acos", "atan", "asinh", "atanh")},
    "acosh": Case(mp.acosh, _PLANE[:5]),
    "abs": Case(abs, _PLANE),
    "norm": Case(lambda z: abs(z) ** 2, _PLANE),
    "proj": Case(lambda z: z, _PLANE[:1]),
    "pow": Case(mp.power, [(0.4 + 0.9j, -1.7 + 0.3j), (-2 - 0.5j, 2 + 0j)]),
    "polar": Case(lambda r, theta: r * mp.expj(theta), [(1.5, 0.7), (0.2, -4.0)]),
}
