"""Where nested sampling starts: draws from the prior, or from a wide stand-in for it."""

from typing import NamedTuple

import numpy as np

from stanlite.errors import StanliteError
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.logs import forgiving_terms, log_mean_exp
from stanlite.numerics.proposals.adaptive import StudentMixture
from stanlite.numerics.proposals.reference import Reference
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights

_PRIOR = Weights(likelihood=0.0)
_WARMUP, _DEPTH, _THIN = 150, 4, 2
_WIDEST = 1e12  # Draws that go farther are from a prior with no mass to speak of.
_DRAWS_FOR_MASS = 4000
GRADIENTS_A_DRAW = _THIN * 2 ** (_DEPTH - 1)


class PriorDraws(NamedTuple):
    """Draws from the `reference` or, with none, from the prior."""

    points: FloatArray
    reference: Reference | None

    def log_mass(self, density: Density, random: np.random.Generator) -> float:
        """That of the law that was drawn from, where the program rejects nothing. Its error is mostly downward."""
        if self.reference is not None:
            return self.reference.log_mass
        proposal = StudentMixture.around(self.points)
        points = proposal.draw(random, _DRAWS_FOR_MASS)
        return log_mean_exp(forgiving_terms(density, points, _PRIOR)[0][:, 0] - proposal.log_density(points))


def prior_draws(
    density: Density,
    known: FloatArray,
    count: int,
    random: np.random.Generator,
    deadline: Deadline,
) -> PriorDraws:
    """`known` are points of the posterior, which place the stand-in. Past the deadline there may be fewer draws."""
    if getattr(density, "has_proper_prior", False) and density.terms(known[-2:], POSTERIOR)[:, 2].any():
        try:
            chain = Chain(density, known[-1], random, weights=_PRIOR, max_treedepth=_DEPTH, deadline=deadline)
            chain.warm_up(min(_WARMUP, 2 * count))
            points = chain.draw(count * _THIN, thin=_THIN, at_least=8).points
            if np.abs(points).max() < _WIDEST and points.std(axis=0).min() > 0:
                return PriorDraws(points, None)
        except StanliteError:  # Far out a program may fail in ways that say nothing of the posterior.
            pass
    reference = Reference.around(known)
    return PriorDraws(reference.draw(random, count), reference)
