"""An estimate of what a survey found, and a second one that fails differently.

Importance sampling fails where the proposal misses mass, and a bridge that leans on its draws fails where the
chains do. Nested sampling needs neither, and is the check on the total.
"""

import math
from dataclasses import replace

from stanlite.errors import InferenceError
from stanlite.evidence.methods.bridge.estimator import bridge_error, by_bridge
from stanlite.evidence.methods.bridge.meng_wong import bridge_ratios
from stanlite.evidence.methods.bridge.ratios import Ratios, ratios_by_chains
from stanlite.evidence.methods.importance import by_importance
from stanlite.evidence.methods.mixture import LARGEST_DIM, NECK, by_mixture
from stanlite.evidence.plan import Plan, best_of
from stanlite.evidence.posterior.search import follow_up
from stanlite.evidence.posterior.survey import Survey
from stanlite.results.evidence import Estimate

_DISAGREEMENT = 4.0  # Standard errors.
_LOOSE_CHECK = 0.05
_NESTED_BIAS = 0.03  # Of the information, for the few moves that each new point is given.
_LEAST_LEFT = 0.25  # Of the time, for a second estimator.


def by_survey(found: Survey, plan: Plan) -> Estimate:
    """A mixture suits a rugged posterior in few dimensions, and a bridge any other. Each is the other's fallback."""
    suits_mixture = found.suits_mixture
    tries = (checked_mixture, _checked_bridge) if suits_mixture else (_checked_bridge, checked_mixture)
    has_fallback = suits_mixture or (
        found.density.dim <= LARGEST_DIM and not (found.hides_neck or found.has_heavy_tail)
    )
    first = tries[0](found, plan, has_fallback)
    if first.reliable or not has_fallback or plan.share_left() < _LEAST_LEFT:
        return first
    plan.keep(first, is_finished=True)
    try:
        second = tries[1](found, plan.with_share(1.0), False)
    except InferenceError:
        return first
    mixture, bridge = (first, second) if suits_mixture else (second, first)
    return best_of(_judged_together(mixture, bridge))


def _judged_together(mixture: Estimate, bridge: Estimate) -> tuple[Estimate, Estimate]:
    """Neither finds mass that is not there, so one that is well below the other has missed some."""
    gap, error = mixture.value - bridge.value, math.hypot(mixture.std_error or 0.0, bridge.std_error or 0.0)
    missed = f"another estimator finds more mass, by {abs(gap):.2g} ± {error:.1g} in its logarithm"
    if gap < -_DISAGREEMENT * error:
        return replace(mixture, problems=(*mixture.problems, missed)), bridge
    if bridge.is_sound:  # Its chains went down any funnel, and found no more.
        mixture = replace(mixture, problems=tuple(each for each in mixture.problems if each != NECK))
    return mixture, replace(bridge, problems=(*bridge.problems, *[missed] * (gap > _DISAGREEMENT * error)))


def checked_mixture(found: Survey, plan: Plan, may_yield: bool) -> Estimate:
    """Where the proposal covers nested sampling's draws, an excess in its total is its own error."""
    fit = by_mixture(found, plan, may_yield)
    return _checked_by_nested(fit.estimate, found, fit.covers_nested)


def _checked_bridge(found: Survey, plan: Plan, may_yield: bool) -> Estimate:
    ratios = ratios_by_chains(follow_up(found, plan), plan, bridge_error, may_yield)
    return _checked_by_nested(cross_checked(ratios, plan), found)


def cross_checked(ratios: Ratios, plan: Plan) -> Estimate:
    bridged, importance = replace(by_bridge(ratios), method="bridge"), by_importance(ratios)
    if ratios.importance.problems:
        return _checked_by_tempering(bridged, plan, ratios)
    # Troubled chains can bias a bridge, but light-tailed weights do not rest on them.
    trusts_weights = not bridged.is_sound and importance.problems == bridged.problems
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


def _checked_by_tempering(estimate: Estimate, plan: Plan, ratios: Ratios) -> Estimate:
    """A bridge bounds heavy weights, but importance sampling can then be no check on it."""
    from stanlite.evidence.methods.tempering.estimators import smc_after

    if estimate.reliable and not plan.out_of_time() and ratios.search is not None:
        try:
            second = smc_after(
                ratios.search, replace(plan, tolerance=max(plan.target, _LOOSE_CHECK), so_far=[])
            )
        except InferenceError:
            pass
        else:
            if second.reliable:
                return _checked(estimate, estimate, second, "sequential Monte Carlo", plan)
    return replace(estimate, problems=(*estimate.problems, *ratios.importance.problems))


def _checked_by_nested(estimate: Estimate, found: Survey, is_covered: bool = False) -> Estimate:
    """Nested sampling may miss a spike that a climb finds, so only more mass than the estimate's casts doubt."""
    if (nested := found.nested) is None or not nested.is_complete or not math.isfinite(found.nested_value):
        return estimate
    excess, error = found.nested_value - estimate.value, nested.std_error
    allowed = _DISAGREEMENT * math.hypot(error, estimate.std_error or 0.0) + _NESTED_BIAS * nested.information
    if excess < -allowed or (excess > allowed and is_covered):
        note = "nested sampling finds no place that the estimate misses, but its own total is no check here"
        return replace(estimate, notes=(*estimate.notes, note))
    if excess > allowed:
        problem = f"nested sampling finds more mass, by {excess:.2g} ± {error:.1g} in its logarithm, so some is missed"
        return replace(estimate, problems=(*estimate.problems, problem))
    note = f"a check by nested sampling agrees: it differs by {abs(excess):.2g}, with a standard error of {error:.2g}"
    return replace(estimate, notes=(*estimate.notes, note))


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
