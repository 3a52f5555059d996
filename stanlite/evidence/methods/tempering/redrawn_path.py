"""The path from a reference that follows a funnel where chains cannot, or that covers several modes.

That reference has no gradient, so a move proposes a new draw from it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.methods.tempering.particles import Move, Particles, Path
from stanlite.numerics.proposals.adaptive import StudentMixture
from stanlite.numerics.proposals.conditional import ConditionalProposal
from stanlite.protocols import FloatArray


@dataclass(frozen=True, slots=True)
class _Redraw(Move):
    def apply(
        self, path: Path, temperature: float, start: Particles, random: np.random.Generator
    ) -> tuple[Particles, float]:
        end = path.at(path.draw(random, len(start.points)), temperature)
        accepted = temperature * (end.loglike - start.loglike) > -random.standard_exponential(len(end.points))
        return end.where(accepted, start), float(accepted.mean())


@dataclass(frozen=True, slots=True)
class RedrawnPath:
    """The reference's log density is costly, so each point carries it as a last column."""

    reference: ConditionalProposal | StudentMixture
    target: Callable[[FloatArray], FloatArray]

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        if isinstance(self.reference, StudentMixture):
            points = self.reference.draw(random, count)
            return np.column_stack([points, self.reference.log_density(points)])
        # Mirror images are neighbours, so they share an island.
        return np.column_stack(self.reference.draw(random, count // 2)).reshape(count, -1)

    def at(self, points: FloatArray, temperature: float) -> Particles:
        own = points[:, -1]
        loglike = self.target(points[:, :-1]) - own
        heights = own + temperature * loglike if temperature else own
        return Particles.cleaned(points, heights, np.empty((len(points), 0)), loglike)

    def move(self, particles: Particles, step: float) -> Move:
        return _Redraw(np.empty(0), step)

    def unconstrained(self, points: FloatArray) -> FloatArray:
        return points[:, :-1]

    def problems(self) -> list[str]:
        return []
