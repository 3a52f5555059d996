"""Unbiased corrections to Laplace's approximation.

In standard units the log density is -z'z / 2 + r(z). Plain importance weights, exp(r), collapse in a large field,
since r adds up the skew of every coordinate. So each draw gets a momentum, and the pair is moved by a map that keeps
volume: kicks along the gradient of r, at four phases of the normal's own circular orbit. They cancel, to first order,
all of r's cubic terms and the part of its quartic ones that changes along an orbit. Where that is not enough, r is
brought in by stages, as in annealed importance sampling.
"""

import math
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.newton import Conditionals
from stanlite.protocols import FloatArray

# Phases and strengths: the sum of strength * m * sin(m * phase) is -1 for the harmonics m from 1 to 4.
KICKS = (
    (1.98061058, -0.21356984),
    (-1.98061058, 0.21356984),
    (0.83972210, -0.40850526),
    (-0.83972210, 0.40850526),
)
_LEAPS = 4  # In the quarter orbit between stages.


@dataclass(frozen=True, slots=True)
class Annealing:
    """The correction by annealed importance sampling. With no `stages` it is plain importance sampling."""

    stages: int
    vectors = 4  # Fields in memory for each draw.

    @property
    def work(self) -> float:
        """The cost for each coordinate of a draw, in the units of `Newton.work`."""
        return 15.0 * max(2 * self.stages - 1, 0)

    def __call__(
        self, field: Field, given: Conditionals, count: int, random: np.random.Generator
    ) -> FloatArray:
        """`count` logarithms for each θ, whose exponentials average to the true integral over Laplace's."""
        return _log_corrections(field, given, count, self.stages, random)


def _log_corrections(
    field: Field, given: Conditionals, count: int, stages: int, random: np.random.Generator
) -> FloatArray:
    def residual(z: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, slopes = field.at(given.thetas, given.modes[:, None] + given.factors.colour(z))
        return values - given.heights[:, None] + _energy(z), slopes

    def force(z: FloatArray, slopes: FloatArray) -> FloatArray:
        return given.factors.whiten_gradients(slopes) + z

    z = random.standard_normal((len(given.thetas), count, field.size))
    if not stages:
        return _or_nothing(residual(z)[0])
    total, r = np.zeros(z.shape[:2]), np.zeros(z.shape[:2])
    for stage in range(stages):
        p, phase = random.standard_normal(z.shape), 0.0
        total += _energy(z) + _energy(p) - stage / stages * r
        for angle, strength in KICKS:
            z, p = _turned(z, p, angle - phase)
            # Any force keeps volume, so none will do where there is no density.
            p += strength / stages * _zero_if_nan(force(z, residual(z)[1]))
            phase = angle
        z, p = _turned(z, p, -phase)
        (r, slopes), share = residual(z), (stage + 1) / stages
        total -= _energy(z) + _energy(p) - share * r
        if share < 1:  # Hamiltonian Monte Carlo, exact for the normal part.
            y, p, step = z, random.standard_normal(z.shape), math.pi / 2 / _LEAPS
            before, new = _energy(y) + _energy(p) - share * r, r
            for leap in range(_LEAPS):
                y, p = _turned(y, p + share * step * (1 if leap else 0.5) * force(y, slopes), step)
                new, slopes = residual(y)
            after = _energy(y) + _energy(p + share * step / 2 * force(y, slopes)) - share * new
            accepted = after - before < random.standard_exponential(r.shape)
            z, r = np.where(accepted[..., None], y, z), np.where(accepted, new, r)
    return _or_nothing(total)


def _energy(z: FloatArray) -> FloatArray:
    return np.asarray(0.5 * np.einsum("...i,...i->...", z, z))


def _turned(z: FloatArray, p: FloatArray, angle: float) -> tuple[FloatArray, FloatArray]:
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * z + sine * p, cosine * p - sine * z


def _zero_if_nan(forces: FloatArray) -> FloatArray:
    forces[~np.isfinite(forces.sum(axis=-1))] = 0.0
    return forces


def _or_nothing(values: FloatArray) -> FloatArray:
    return np.where(np.isfinite(values), values, -np.inf)
