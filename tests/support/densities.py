"""Small hand-made densities with known integrals, for testing inference without the compiler."""

import functools
import math
from types import SimpleNamespace

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from stanlite.errors import EvaluationError, Location

REALS = types.CPointer(types.float64)
NORMAL, STUDENT, LOG_GAMMA, MIXTURE, FUNNEL, WEDGE, FATAL_BEYOND, FLAT = range(8)
PLACE = Location("model.stan", 7, 3, "  x ~ something();")


@intrinsic
def _reals_at(typing, address):
    def generate(context, builder, signature, args):
        return builder.inttoptr(args[0], context.get_value_type(REALS))

    return REALS(types.int64), generate


def _evaluate(context, x, weights, g, terms):
    """The context holds the kind, the dimension, a constant to add, then the kind's own numbers."""
    c = _reals_at(context)
    kind, n, value, status = int(c[0]), int(c[1]), 0.0, 0
    for i in range(n):
        g[i] = 0.0
    if kind in (NORMAL, STUDENT):  # Degrees of freedom, the centre, the precision.
        for i in range(n):
            for j in range(n):
                g[i] -= c[4 + n + i * n + j] * (x[j] - c[4 + j])
            value += 0.5 * g[i] * (x[i] - c[4 + i])
        if kind == STUDENT:
            for i in range(n):
                g[i] *= (c[3] + n) / (c[3] - 2 * value)
            value = -0.5 * (c[3] + n) * math.log1p(-2 * value / c[3])
    elif kind == LOG_GAMMA:  # The shapes.
        for i in range(n):
            value += c[3 + i] * x[i] - math.exp(x[i])
            g[i] = c[3 + i] - math.exp(x[i])
    elif kind == MIXTURE:  # Unit normals at c[5] -+ c[3] on the first axis, with weights 1 and c[4].
        odds = math.log(c[4]) + 2 * c[3] * (x[0] - c[5])
        value = max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))
        value += (c[5] - c[3]) * x[0] - 0.5 * (c[5] - c[3]) ** 2
        g[0] = c[5] + c[3] * math.tanh(odds / 2)
    elif kind == FUNNEL:  # x[0] ~ normal(0, c[3]), and the rest ~ normal(0, exp(x[0])).
        value, g[0] = -0.5 * (x[0] / c[3]) ** 2, -x[0] / c[3] ** 2
        for i in range(1, n):
            g[i] = -x[i] * math.exp(-2 * x[0])
            value += 0.5 * g[i] * x[i] - x[0]
            g[0] -= g[i] * x[i] + 1
    elif kind == WEDGE and x[0] + x[1] < c[3]:
        status = 1
    elif kind == FATAL_BEYOND and x[0] > c[3]:
        status = 2
    if kind in (MIXTURE, WEDGE, FATAL_BEYOND):
        for i in range(n):
            value -= 0.5 * x[i] ** 2
            g[i] -= x[i]
    for i in range(n):
        g[i] *= weights[1]
    terms[0] = weights[0] * c[2] + weights[1] * value if status == 0 else -math.inf
    terms[1], terms[2], terms[3] = c[2], value, 0.0
    return status


@functools.cache
def _compiled():
    kernel = numba.cfunc(types.int64(types.int64, *[REALS] * 4), error_model="numpy")(_evaluate)

    @numba.njit(nogil=True)
    def batch(context, points, weights, gradients, terms):
        worst = 0
        for i in range(len(points)):
            x, g, out = points[i].ctypes.data, gradients[i].ctypes.data, terms[i].ctypes.data
            w = _reals_at(weights.ctypes.data)
            worst = max(worst, kernel(context, _reals_at(x), w, _reals_at(g), _reals_at(out)))
        return worst

    return kernel, batch


class HandMadeDensity:
    """A `Density` over one vector `x`, whose integral is exp(`log_integral`)."""

    def __init__(self, kind, dim, numbers=(), log_integral=0.0, log_normaliser=0.0):
        self.dim, self.log_integral = dim, log_integral
        self.coordinate_names = tuple(f"x[{i + 1}]" for i in range(dim))
        self._context = np.array([kind, dim, log_integral - log_normaliser, *numbers], dtype=float)

    def kernel(self, *, gradient):
        return SimpleNamespace(address=_compiled()[0].address, context=self._context.ctypes.data)

    def terms_and_gradients(self, points, weights, threads=1):
        points = np.ascontiguousarray(points, dtype=float)
        terms, gradients = np.empty((len(points), 4)), np.empty_like(points)
        if _compiled()[1](self._context.ctypes.data, points, np.array(weights), gradients, terms) == 2:
            self.raise_failure(points[np.isinf(terms[:, 0])][0])
        return terms, gradients

    def terms(self, points, weights, threads=1):
        return self.terms_and_gradients(points, weights)[0]

    def raise_failure(self, point):
        raise EvaluationError(f"x[1] is {point[0]}", PLACE)

    def variables(self, points, *, derived, seed=0, report=None):
        found = {"x": points.copy()}
        if derived:
            rows = np.arange(len(points))
            found["noise"] = np.random.default_rng(seed).normal(size=len(points))
            found["grid"] = 100 * rows[:, None, None, None] + np.arange(24).reshape(2, 3, 4)
            found["pair"] = (rows * 0.5, np.stack([rows, -rows], axis=1))
            found["z"] = rows + 2j
        return found

    def unconstrain(self, values, fallback=None):
        return np.array(values.get("x", fallback), dtype=float)


def normal(mean, covariance, log_integral=-7.5):
    dim, precision = len(mean), np.linalg.inv(covariance)
    normaliser = 0.5 * np.linalg.slogdet(2 * np.pi * np.asarray(covariance))[1]
    return HandMadeDensity(NORMAL, dim, [0, *mean, *precision.ravel()], log_integral, normaliser)


def standard_normal(dim):
    return normal(np.zeros(dim), np.eye(dim))


def student(freedom, dim):
    normaliser = (
        math.lgamma(freedom / 2) - math.lgamma((freedom + dim) / 2) + dim / 2 * math.log(freedom * math.pi)
    )
    return HandMadeDensity(STUDENT, dim, [freedom, *np.zeros(dim), *np.eye(dim).ravel()], 3.0, normaliser)


def log_gamma(*shapes):
    """The logarithms of independent gamma variables: skewed, with one very light tail."""
    return HandMadeDensity(LOG_GAMMA, len(shapes), shapes, -400.0, sum(map(math.lgamma, shapes)))


def mixture(distance, odds, centre=0.0, dim=2):
    normaliser = math.log1p(odds) + dim / 2 * math.log(2 * math.pi)
    return HandMadeDensity(MIXTURE, dim, [distance, odds, centre], 1.0, normaliser)


def funnel(scale, dim):
    return HandMadeDensity(FUNNEL, dim, [scale], 2.0, math.log(scale) + dim / 2 * math.log(2 * math.pi))


def wedge(least):
    """A standard normal in two dimensions that rejects x[1] + x[2] < `least`."""
    return HandMadeDensity(WEDGE, 2, [least], 0.5, math.log(math.pi * max(math.erfc(least / 2), 1e-300)))


def fatal_beyond(limit):
    return HandMadeDensity(FATAL_BEYOND, 1, [limit])


def flat():
    return HandMadeDensity(FLAT, 1)
