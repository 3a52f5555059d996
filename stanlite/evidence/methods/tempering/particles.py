"""Many points that are resampled and moved at once."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from stanlite.evidence.methods.tempering.arrays import Indices
from stanlite.protocols import FloatArray

_LONGEST_TIME = 2.2  # Of a trajectory, in standard deviations: about a third of an orbit.
_MOST_LEAPFROGS = 24


@dataclass(frozen=True, slots=True)
class Particles:
    """Points with the tempered log density, its gradient, and its derivative in the temperature."""

    points: FloatArray
    heights: FloatArray
    scores: FloatArray
    loglike: FloatArray

    @classmethod
    def cleaned(
        cls, points: FloatArray, heights: FloatArray, scores: FloatArray, loglike: FloatArray
    ) -> "Particles":
        """What overflowed has no density. Any finite force keeps Hamiltonian moves valid."""
        if not math.isfinite(scores.sum()):
            scores[~np.isfinite(scores).all(axis=1)] = 0.0
        heights = np.where(heights < np.inf, heights, -np.inf)
        return cls(
            points, heights, scores, np.where((loglike < np.inf) & (heights > -np.inf), loglike, -np.inf)
        )

    def where(self, keep: Any, others: "Particles") -> "Particles":
        return Particles(
            np.where(keep[:, None], self.points, others.points),
            np.where(keep, self.heights, others.heights),
            np.where(keep[:, None], self.scores, others.scores),
            np.where(keep, self.loglike, others.loglike),
        )


class Path(Protocol):
    """Densities from one that can be drawn from, at temperature 0, to the posterior at 1."""

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        """Points at temperature 0. Long runs of them are nearly independent of each other."""

    def at(self, points: FloatArray, temperature: float) -> Particles: ...

    def move(self, particles: Particles, step: float) -> "Move":
        """A Markov move that suits these particles."""

    def unconstrained(self, points: FloatArray) -> FloatArray:
        """The model's coordinates of these points."""

    def problems(self) -> list[str]:
        """Signs that the path misses part of what it should cover."""


@dataclass(frozen=True, slots=True)
class Move:
    """Hamiltonian Monte Carlo. Each particle takes a random fraction of the step, so some suit narrow places."""

    spread: FloatArray  # A square root of the particles' covariance; a diagonal one is a vector.
    step: float

    def apply(
        self, path: Path, temperature: float, start: Particles, random: np.random.Generator
    ) -> tuple[Particles, float]:
        """The particles after one trajectory each, and the share that moved."""
        times = np.matmul if self.spread.ndim == 2 else np.multiply
        leapfrogs = math.ceil(_LONGEST_TIME / self.step)
        step = _LONGEST_TIME / leapfrogs
        steps = step * np.sqrt(random.random((len(start.points), 1)))
        momenta = random.standard_normal(start.points.shape)
        floors = start.heights - _kinetic(momenta) - random.standard_exponential(len(momenta))
        end, kicks = start, steps / 2
        for _ in range(min(leapfrogs, _MOST_LEAPFROGS)):
            momenta += kicks * times(end.scores, self.spread)
            end, kicks = path.at(end.points + steps * times(momenta, self.spread.T), temperature), steps
        momenta += steps / 2 * times(end.scores, self.spread)
        accepted = end.heights - _kinetic(momenta) > floors
        return end.where(accepted, start), float(accepted.mean())


def resampled(weights: FloatArray, random: np.random.Generator) -> Indices:
    """Systematic resampling within each row, as indices into all rows laid end to end."""
    rows, size = weights.shape
    totals = np.cumsum(np.where(weights.any(axis=1, keepdims=True), weights, 1.0), axis=1)
    reached = np.minimum(np.floor(totals / totals[:, -1:] * size + random.random((rows, 1))), size)
    return np.repeat(np.arange(rows * size), np.diff(reached, prepend=0).astype(np.intp).ravel())


def _kinetic(momenta: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij,ij->i", momenta, momenta) / 2)
