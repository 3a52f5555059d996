"""The default: an estimate, and a second one that fails differently.

Importance sampling fails where the proposal misses mass, and a bridge that leans on its draws fails where the
chains do.
"""

import math
from dataclasses import replace

from stanlite.errors import InferenceError
from stanlite.evidence.methods import METHODS
from stanlite.evidence.methods.bridge.estimator import bridge_error, by_bridge
from stanlite.evidence.methods.bridge.meng_wong import bridge_ratios
from stanlite.evidence.methods.bridge.ratios import Ratios, gather_ratios
from stanlite.evidence.methods.importance import by_importance
from stanlite.evidence.methods.inla.suitability import LARGE, suits_inla
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.given_draws import Given
from stanlite.evidence.structured import Structured, is_structured
from stanlite.numerics.deadlines import Deadline
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate

_DISAGREEMENT = 4.0  # Standard errors.
_LOOSE_CHECK = 0.05
_LEAST_LEFT = 0.3  # The share of the time with which chains are still worth starting.


def auto(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    nested = None
    if given is None and is_structured(density) and suits_inla(density, plan):
        nested = _by_inla(density, plan)
    if nested is None:
        return _by_chains(density, plan, given)
    if nested.reliable or plan.seconds_left() < _LEAST_LEFT * plan.max_seconds:
        return nested
    sampled = _by_chains(density, plan, given)
    shortfall = tuple(plan.shortfall(nested.std_error or 0.0))
    if sampled.reliable or not shortfall:
        return sampled
    # It ran out of time, which its last problem says of its own share of the budget.
    nested = replace(nested, problems=(*nested.problems[:-1], *shortfall))
    return min(sampled, nested, key=lambda found: found.std_error or 0.0)


def _by_inla(density: Structured, plan: Plan) -> Estimate | None:
    """The `inla` estimate, or None if it does not apply or would be slow. A small model keeps time for the chains."""
    from stanlite.evidence.methods.inla.estimator import attempted

    if density.dim <= LARGE:
        plan = replace(plan, deadline=Deadline(plan.max_seconds / 2), max_seconds=plan.max_seconds / 2)
    return attempted(density, plan)


def _by_chains(density: Density, plan: Plan, given: Given | None) -> Estimate:
    plan.load_sampler()
    ratios = gather_ratios(density, plan, given, bridge_error)
    bridged, importance = replace(by_bridge(ratios), method="bridge"), by_importance(ratios)
    if ratios.importance.problems:
        return _checked_by_tempering(bridged, density, plan, ratios)
    # Troubled chains can bias a bridge, but light-tailed weights do not rest on them.
    trusts_weights = ratios.problems and importance.problems == bridged.problems
    if trusts_weights and ratios.importance.std_error <= max(plan.target, 2 * ratios.bridged.std_error):
        return _checked(
            replace(importance, method="importance"), importance, _balanced(ratios), "bridge sampling", plan
        )
    return _checked(bridged, _balanced(ratios), importance, "importance sampling", plan)


def _balanced(ratios: Ratios) -> Estimate:
    """The bridge with no more proposals than draws."""
    pairs = zip(ratios.at_draws, ratios.at_proposals, strict=True)
    bridged = bridge_ratios(
        ratios.at_draws, [proposals[: max(1000, len(draws))] for draws, proposals in pairs]
    )
    return Estimate(bridged.value, bridged.std_error)


def _checked_by_tempering(estimate: Estimate, density: Density, plan: Plan, ratios: Ratios) -> Estimate:
    """A bridge bounds heavy weights, but importance sampling can then be no check on it."""
    if estimate.reliable and not plan.out_of_time():
        try:
            second = METHODS["smc"].run(density, replace(plan, tolerance=max(plan.target, _LOOSE_CHECK)))
        except InferenceError:
            pass
        else:
            if second.reliable:
                return _checked(estimate, estimate, second, "sequential Monte Carlo", plan)
    return replace(estimate, problems=(*estimate.problems, *ratios.importance.problems))


def _checked(estimate: Estimate, first: Estimate, second: Estimate, name: str, plan: Plan) -> Estimate:
    """`estimate`, judged by whether `first`, which is of its kind, agrees with `second`."""
    assert estimate.std_error is not None and first.std_error is not None and second.std_error is not None
    gap, error = abs(first.value - second.value), math.hypot(first.std_error, second.std_error)
    if gap <= _DISAGREEMENT * error:
        note = f"a check by {name} agrees: it differs by {gap:.2g}, with a standard error of {error:.2g}"
        return replace(estimate, notes=(*estimate.notes, note))
    widened = replace(estimate, std_error=max(estimate.std_error, gap))
    if gap <= plan.target:
        note = f"a check by {name} differs by {gap:.2g}, and the standard error is widened to that"
        return replace(widened, notes=(*estimate.notes, note))
    problem = (
        f"a check by {name} differs by {gap:.2g}, which is {gap / error:.0f} standard errors, so the chains or the "
        "proposal miss part of the posterior: reparameterise (a non-centred form often helps)"
    )
    return replace(widened, problems=(*estimate.problems, problem))
