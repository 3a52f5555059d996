"""Components for the thin ridges of a posterior, as where one of two variances can take over the other's part.

Too few draws fall on a ridge for a fit to find its shape, so that is read from the curvature at the one with the
largest weight.
"""

import math
from dataclasses import replace

import numpy as np

from stanlite.evidence.methods.inla.marginal import Marginal
from stanlite.evidence.methods.inla.modes import HyperMode, curvature_at, nearest
from stanlite.evidence.plan import Plan
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.proposals.elliptical import Proposal, proposal_from
from stanlite.numerics.proposals.mixture import Mixture
from stanlite.protocols import FloatArray

_LARGE_WEIGHT = 3.0  # Times the mean.
_MOST, _MOST_A_ROUND = 12, 4
_DRAWS_AN_ENTRY = 10  # A curvature must cost little beside the draws that showed the need for it.
_LEAST_SHARE, _MOST_SHARE = 0.015, 0.3
_FREEDOM, _WIDENING = 6.0, 1.8
_FLATTEST = 0.7  # A curvature, in units of the whole posterior's.
_LONGEST_MOVE = 2.0  # Standard deviations.


class Ridges:
    def __init__(self, marginal: Marginal, plan: Plan) -> None:
        self._marginal, self._plan = marginal, plan
        self._components: list[Proposal] = []
        self._shares: list[float] = []

    def added_to(self, mixture: Mixture) -> Mixture:
        shares = np.append(self._shares, mixture.shares)
        return Mixture((*self._components, *mixture.components), shares / shares.sum())

    def extend(
        self, mixture: Mixture, core: Proposal, thetas: FloatArray, log_posteriors: FloatArray
    ) -> bool:
        """Cover the θ at which the normalised posterior is far above the mixture. Says whether any were."""
        dim, before = thetas.shape[1], len(self._components)
        affordable = len(thetas) // (_DRAWS_AN_ENTRY * dim * (dim + 1))
        for _ in range(min(_MOST - before, _MOST_A_ROUND, affordable)):
            log_weights = log_posteriors - self.added_to(mixture).log_density(thetas)
            worst = log_weights.argmax()
            if not log_weights[worst] > math.log(_LARGE_WEIGHT):
                break
            if (component := self._component_at(thetas[worst], core)) is None:
                break
            share = np.exp(log_posteriors[worst] - component.log_density(thetas[[worst]])[0])
            self._components.append(component)
            self._shares.append(float(np.clip(share, _LEAST_SHARE, _MOST_SHARE)))
        return len(self._components) > before

    def _component_at(self, theta: FloatArray, core: Proposal) -> Proposal | None:
        newton, hyper_modes = self._marginal.newton, self._marginal.hyper_modes
        start = hyper_modes[nearest(hyper_modes, theta[None])[0]].guess(theta[None])
        (height,), (mode,) = newton.laplace(theta[None], start)
        if not np.isfinite(height):
            return None
        here = HyperMode(Normal(theta, core.factor), height, mode, np.zeros((len(theta), len(mode))))
        if (found := curvature_at(newton, self._plan, here, 0.2)) is None:
            return None
        values, vectors = np.linalg.eigh(found.matrix)
        variances = 1 / np.maximum(values, _FLATTEST)
        # Onto the crest, but not along it.
        reach = _LONGEST_MOVE * np.sqrt(variances)
        moves = np.clip(variances * (found.slope @ vectors), -reach, reach) * (1 - _FLATTEST * variances)
        normal = here.normal.moved(vectors @ moves, _WIDENING * variances, vectors)
        return replace(proposal_from(normal.mean, normal.covariance), freedom=_FREEDOM)
