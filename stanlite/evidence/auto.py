"""The default: strategies in turn, until one gives a sound estimate.

Which are tried follows from the model's structure and from counted work. No clock or option of the sampler has a say.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from stanlite.errors import StanliteError
from stanlite.evidence.methods.bridge.estimator import bridge_error
from stanlite.evidence.methods.bridge.ratios import gather_ratios
from stanlite.evidence.methods.inla.suitability import LARGE, fields_for_inla
from stanlite.evidence.methods.surveyed import by_survey, checked_mixture, cross_checked
from stanlite.evidence.plan import DEFAULT_SECONDS, Plan, best_of
from stanlite.evidence.posterior.given_draws import Given
from stanlite.evidence.posterior.rough import offer_rough_value
from stanlite.evidence.posterior.survey import (
    FEW_DIMENSIONS,
    Survey,
    survey,
    survey_without_chains,
    with_chains,
)
from stanlite.evidence.structured import is_structured
from stanlite.inference.modes.peaks import LARGEST_DIM
from stanlite.numerics.landscape import landscape_of
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate
from stanlite.structure.field.choice import Choice
from stanlite.syntax.spans import listed

_LEAST_LEFT = 0.3  # The share of the time with which another strategy is still worth starting.
_GRADIENTS_OF_CHAINS = 60_000  # Roughly, before chains give any estimate.
_SLOW_CHAINS = 1.0  # Seconds.
_GRADIENTS_A_DIMENSION = 10  # For a mode and its curvature.


class Strategy(NamedTuple):
    """`run` gives None where it finds that it does not apply. It may take this `share` of the time that is left."""

    name: str
    reason: str
    run: Callable[[Density, Plan], Estimate | None]
    share: float = 1.0


def strategies(density: Density, max_seconds: float = DEFAULT_SECONDS) -> Iterator[Strategy]:
    landscape = landscape_of(density)
    chains = _GRADIENTS_OF_CHAINS * landscape.work / 1e9
    for choice, size in fields_for_inla(density, max_seconds) if is_structured(density) else ():
        reason = f"{listed(choice.names)} ({size:,} of {density.dim:,} coordinates) can be integrated out"
        yield Strategy("inla", reason, partial(_by_inla, choice, chains), 1.0 if density.dim > LARGE else 0.5)
    surveys: list[Survey] = []  # What one strategy has searched, the next need not.
    curvature = _GRADIENTS_A_DIMENSION * density.dim * landscape.work / 1e9
    # With few dimensions and no funnel a mixture soon fits, and it needs no gradients.
    is_quicker = chains > _SLOW_CHAINS and density.dim <= FEW_DIMENSIONS and not landscape.has_funnel
    if (is_quicker or chains > max_seconds / 2) and density.dim <= LARGEST_DIM and curvature < max_seconds:
        reason = f"chains would need about {chains:.1g} s, and a mode with its curvature {curvature:.1g} s"
        yield Strategy(
            "importance sampling about the modes",
            reason,
            partial(_about_modes, surveys, chains < max_seconds),
        )
    reason = (
        f"they need about {chains:.1g} s; a mixture takes over for several modes, steps or troubled chains"
    )
    yield Strategy("chains and a bridge", reason, partial(_by_chains, surveys))


def explanation(density: Density) -> list[str]:
    """The plan under the default budget, and the search that goes with it."""
    lines = [f"  {k}. {each.name}: {each.reason}" for k, each in enumerate(strategies(density), 1)]
    landscape = landscape_of(density)
    if landscape.is_concave:
        search = "none, as the density is log-concave"
    elif landscape.hazards:
        search = f"thorough, as the parameters pass through {' and '.join(landscape.hazards)}"
    else:
        search = "brief, as there is no mixture, period or step"
    return ["evidence, by the first of these that is sound:", *lines, f"  search for other modes: {search}"]


def auto(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    if given is not None:
        plan.load_sampler()
        return cross_checked(gather_ratios(density, plan, given, bridge_error), plan)
    if (
        _GRADIENTS_OF_CHAINS * landscape_of(density).work > 1e8 * plan.max_seconds
        and density.dim > LARGEST_DIM
    ):
        plan.load_sampler()
        offer_rough_value(density, plan)
    found: list[Estimate] = []
    for strategy in strategies(density, plan.max_seconds):
        if found and (found[-1].reliable or plan.share_left() < _LEAST_LEFT):
            break
        if (estimate := strategy.run(density, plan.with_share(strategy.share))) is not None:
            found.append(estimate)
            plan.keep(best_of(found), is_finished=True)
    return best_of(found)


def _by_inla(choice: Choice, chain_seconds: float, density: Density, plan: Plan) -> Estimate | None:
    from stanlite.evidence.methods.inla.estimator import attempted

    assert is_structured(density)
    found = attempted(density, plan, choice, chain_seconds)
    if found is not None and plan.has_sampler_options:
        note = 'no chains ran, so the options of the sampler had no effect: method="bridge" uses them'
        return replace(found, notes=(*found.notes, note))
    return found


def _about_modes(surveys: list[Survey], may_yield: bool, density: Density, plan: Plan) -> Estimate | None:
    plan.load_sampler()
    try:
        if (found := survey_without_chains(density, plan)) is None:
            return None
        surveys.append(found)
        return checked_mixture(found, plan, may_yield)
    except StanliteError:  # The chains will meet any fault of the program's, and report it.
        return None


def _by_chains(surveys: list[Survey], density: Density, plan: Plan) -> Estimate:
    plan.load_sampler()
    return by_survey(with_chains(surveys[0], plan) if surveys else survey(density, plan), plan)
