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
_WINDOW, _DEPTH, _THIN = 40, 4, 2
_MOST_WINDOWS, _GROWTH = 14, 2.0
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
            _spread_out(chain, density.dim, min(_WINDOW, 2 * count))
            points = chain.draw(count * _THIN, thin=_THIN, at_least=8).points
            if np.abs(points).max() < _WIDEST and points.std(axis=0).min() > 0:
                return PriorDraws(points, None)
        except StanliteError:  # Far out a program may fail in ways that say nothing of the posterior.
            pass
    reference = Reference.around(known)
    return PriorDraws(reference.draw(random, count), reference)


def _spread_out(chain: Chain, dim: int, window: int) -> None:
    """Adapt until the draws stop widening. A prior may be a million times as wide as the posterior."""
    widths, settled = np.ones(dim), 0
    for _ in range(_MOST_WINDOWS):
        chain.warm_up(window // 2, adapt_metric=False)
        points = chain.draw(window, at_least=0).points
        if chain.is_late or settled == 2:
            return
        before, widths = (
            widths,
            np.maximum(np.ptp(np.quantile(points, [0.1, 0.9], axis=0), axis=0) / 2.5, widths / 10),
        )
        settled = 0 if (widths > _GROWTH * before).any() else settled + 1
        chain.set_inverse_metric(widths**2)
    chain.warm_up(window // 2, adapt_metric=False)
