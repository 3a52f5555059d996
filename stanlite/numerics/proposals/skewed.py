"""A proposal whose whitened coordinates each have their own skew and tails.

A mirror image removes only the first order of skew, and what is left adds up over coordinates. Here each goes
through a power transform with an exponent for each side (after Yeo and Johnson 2000), fitted by matching gradients.
"""

from dataclasses import dataclass

import numpy as np

from stanlite.numerics.proposals.elliptical import Pairs, Proposal, fit_proposal
from stanlite.protocols import FloatArray

_STEPS = 12
_MOST_NUMBERS = 300_000  # In the draws used for fitting.
_FEWEST_DRAWS = 300
# A row for each of: the centre, and the logarithms of the bend's width, the slope and the two exponents.
_START = np.array([0.0, 0.4, 0.0, 0.0, 0.0])[:, None]
_REACH = np.array([3.0, 4.0, 4.0, 3.0, 3.0])[:, None]


@dataclass(frozen=True, slots=True)
class SkewedProposal:
    """`inner` is the distribution of the transformed values of `outer`'s whitened coordinates."""

    outer: Proposal
    shape: FloatArray
    inner: Proposal

    def pair(self, points: FloatArray) -> Pairs:
        z, log_slopes, _ = _straightened(self.shape, self.outer.whiten(points))
        inner = self.inner.pair(z)
        own = inner.own + log_slopes.sum(axis=1) - self.outer.log_volume
        return Pairs(points, own, *self._place(inner.mirrored, inner.own))

    def draw(self, random: np.random.Generator, count: int) -> Pairs:
        inner = self.inner.draw(random, count)
        return Pairs(*self._place(inner.points, inner.own), *self._place(inner.mirrored, inner.own))

    def _place(self, z: FloatArray, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        centre, (width, slope, above, below) = self.shape[0], np.exp(self.shape[1:])
        power = np.where(z >= 0, above, below)
        logs = np.minimum(np.log1p(power * np.abs(z) / (slope * width)) / power, 600.0)
        y = centre + np.copysign(width * np.expm1(logs), z)
        log_slopes = ((power - 1) * logs).sum(axis=1) + self.shape[2].sum()
        return self.outer.unwhiten(y), own + log_slopes - self.outer.log_volume


def _straightened(
    shape: FloatArray, y: FloatArray, sides: FloatArray | None = None
) -> tuple[FloatArray, ...]:
    """The transform, the logarithm of its slope, and that logarithm's derivative."""
    centre, (width, slope, above, below) = shape[0], np.exp(shape[1:])
    sides = np.where(y >= centre, 1.0, -1.0) if sides is None else sides
    power, distances = np.where(sides > 0, above, below), sides * (y - centre)
    logs = np.log1p(distances / width)
    z = sides * slope * width * np.expm1(power * logs) / power
    return z, shape[2] + (power - 1) * logs, sides * (power - 1) / (width + distances)


def fit_skewed(outer: Proposal, points: FloatArray, gradients: FloatArray) -> SkewedProposal:
    y, slopes = outer.whiten(points), outer.whiten_gradients(gradients)
    some = slice(None, None, max(1, len(y) // max(_FEWEST_DRAWS, min(1000, _MOST_NUMBERS // y.shape[1]))))
    shape = _match_gradients(y[some], slopes[some])
    z, log_slopes, bends = _straightened(shape, y)
    fitted = fit_proposal(z, (slopes - bends) * np.exp(-log_slopes))
    # The gradients may have fixed the moments better than the draws can.
    ones = np.ones(y.shape[1])
    standard = Proposal(0 * ones, ones, ones, 0.0, fitted.freedom)
    noise = y.shape[1] / len(y) * (3 if fitted.factor.ndim == 1 else 3 + y.shape[1] / 2)
    gain = (fitted.log_density(z) - standard.log_density(z)).mean()
    return SkewedProposal(outer, shape, fitted if gain > 2 * noise else standard)


def _match_gradients(y: FloatArray, slopes: FloatArray) -> FloatArray:
    """Levenberg and Marquardt's method on each coordinate, towards a transformed slope of minus the value."""

    def misfits(shape: FloatArray, sides: FloatArray | None = None) -> FloatArray:
        z, log_slopes, bends = _straightened(shape, y, sides)
        return np.asarray(z + (slopes - bends) * np.exp(-log_slopes))

    shape, damping = np.tile(_START, y.shape[1]), np.full(y.shape[1], 1e-2)
    errors, identity = misfits(shape), np.eye(len(shape))
    for _ in range(_STEPS):
        sides = np.where(y >= shape[0], 1.0, -1.0)  # Held, since the misfit jumps at the centre.
        changes = np.array([misfits(shape + 1e-6 * unit[:, None], sides) - errors for unit in identity]) * 1e6
        changes = np.nan_to_num(changes).transpose(2, 0, 1)
        normal = changes @ changes.transpose(0, 2, 1) + len(y) * damping[:, None, None] * identity
        step = np.linalg.solve(normal, changes @ errors.T[..., None])[..., 0].T
        trial = np.clip(shape - np.clip(step, -0.7, 0.7), _START - _REACH, _START + _REACH)
        new_errors = misfits(trial)
        better = (new_errors**2).sum(axis=0) < (errors**2).sum(axis=0)
        shape, errors = np.where(better, trial, shape), np.where(better, new_errors, errors)
        damping = np.where(better, damping / 4, damping * 8)
    return shape
