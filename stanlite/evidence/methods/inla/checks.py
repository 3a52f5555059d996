"""What could make the nested integral wrong without its weights showing it."""

import numpy as np

from stanlite.evidence.methods.bridge.meng_wong import bridge_ratios
from stanlite.evidence.methods.inla.marginal import Marginal
from stanlite.evidence.methods.inla.modes import NEGLIGIBLE, HyperMode, ends_from
from stanlite.evidence.methods.inla.newton import TIGHT, Newton
from stanlite.evidence.methods.inla.outer import Integral
from stanlite.evidence.plan import Plan
from stanlite.results.evidence import Estimate

_SPREADS = (2.0, 5.0, 15.0, 50.0)  # Of the starts, in standard deviations.
_STARTS_WORK, _MOST_STARTS = 200_000, 200
_CHAINS, _TRANSITIONS, _DISCARDED = 24, 24, 8


def other_latent_modes(newton: Newton, hyper_mode: HyperMode, plan: Plan) -> list[str]:
    """A problem, if Newton's method finds another mode of the field from far-flung starts or with signs changed."""
    theta, size = hyper_mode.normal.mean[None], newton.field.size
    centre = newton.conditionals(theta, hyper_mode.mode, TIGHT)
    count = int(np.clip(_STARTS_WORK / newton.work, 8, _MOST_STARTS))
    normals = plan.random.standard_normal((1, count, size)) * np.resize(_SPREADS, count)[:, None]
    starts = hyper_mode.mode + centre.factors.colour(normals)[0]
    starts[::5] = plan.random.uniform(-3, 3, starts[::5].shape)
    starts[0], starts[1] = -hyper_mode.mode, hyper_mode.mode[::-1]
    for value, mode in ends_from(
        starts, lambda some: newton.laplace(np.repeat(theta, len(some), axis=0), some)
    ):
        moved = (np.abs(mode - centre.modes[0]) > 0.5 * newton.scales).sum()
        # Coordinates may change mode one by one, at a small part of the whole loss.
        if moved and value > centre.log_integrals[0] - NEGLIGIBLE * (moved if size > 20 else 1):
            return [
                'the latent parameters have several modes, and this is the integral around one: use method="auto"'
            ]
    return []


def bridged_on_hyperparameters(marginal: Marginal, found: Integral, plan: Plan) -> Estimate:
    """A bridge to random-walk Metropolis chains, which can go where the proposal does not."""
    assert found.fit is not None
    sample, mixture, random = found.sample, found.fit.mixture, plan.random
    factors = np.array([each.factor for each in mixture.components]) * 2.0 / sample.thetas.shape[1] ** 0.5
    rows = random.choice(len(sample.thetas), _CHAINS, p=sample.weights)
    thetas, heights, ratios = sample.thetas[rows], sample.values.estimates[rows], []
    for _ in range(_TRANSITIONS):
        shapes = random.choice(factors, _CHAINS, p=mixture.shares)
        trial = thetas + np.einsum("nij,nj->ni", shapes, random.standard_normal(thetas.shape))
        new = marginal.at(trial).estimates
        accepted = heights - new < random.standard_exponential(_CHAINS)
        thetas, heights = np.where(accepted[:, None], trial, thetas), np.where(accepted, new, heights)
        ratios.append(heights - mixture.log_density(thetas))
    bridged = bridge_ratios([np.array(ratios[_DISCARDED:]).T.ravel()], [sample.log_weights[:1024]])
    return Estimate(bridged.value, bridged.std_error)
