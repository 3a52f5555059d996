"""Pareto-smoothed importance sampling. Posterior draws fit the proposal, and show where it does not reach."""

from functools import partial

import numpy as np

from stanlite.evidence.convergence import weights_converging
from stanlite.evidence.methods.bridge.ratios import Ratios, gather_ratios
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.given_draws import Given
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate

_FEWEST_STRAYS = 5


def importance(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    return by_importance(gather_ratios(density, plan, given, lambda ratios: ratios.importance.std_error))


def by_importance(ratios: Ratios) -> Estimate:
    importance = ratios.importance
    problems = importance.problems
    if (missed := _missed_mass(ratios)) > 3 * importance.std_error:
        problems.append(
            f'{missed:.1%} of the posterior draws lie where no proposal went: use method="bridge"'
        )
    record = partial(weights_converging, ratios.at_proposals, importance.value)
    return ratios.told_in(
        Estimate(importance.value, importance.std_error, tuple(problems), convergence=record)
    )


def _missed_mass(ratios: Ratios) -> float:
    """The share of draws whose weight would be well above every proposal's."""
    pairs = zip(ratios.at_draws, ratios.at_proposals, strict=True)
    strays = sum(int(np.sum(draws > proposals.max() + 1.0)) for draws, proposals in pairs)
    return strays / sum(map(len, ratios.at_draws)) if strays >= _FEWEST_STRAYS else 0.0
