"""Nested sampling from the prior, made precise by a proposal that is fitted to what it finds."""

from dataclasses import replace

from stanlite.errors import InferenceError
from stanlite.evidence.methods.surveyed import by_survey
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.survey import survey
from stanlite.numerics import options
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate
from stanlite.results.nested import NestedFit

_DRAWS = 4000
_FEWEST_LIVE = 50
_DOUBTED = 1e-4  # A p-value of the insertion ranks.


def nested(density: Density, plan: Plan, *, live_points: object = 1000) -> Estimate:
    found = survey(density, plan, live_points=options.whole_number("live_points", live_points, _FEWEST_LIVE))
    if (run := found.nested) is None:
        raise InferenceError("the likelihood is zero at every draw from the prior", hint='use method="auto"')
    estimate, notes = by_survey(found, plan), []
    assert estimate.draws is not None
    if not run.is_complete:
        notes.append("nested sampling ran out of time, so it found what it had reached, and is no check")
    elif run.insertion_p_value < _DOUBTED:
        notes.append("nested sampling's new points do not rank evenly, so its own estimate may be biased")
    points = found.symmetry.scattered(estimate.draws(plan.random, _DRAWS), plan.random)
    details = NestedFit(
        density,
        points,
        seed=int(plan.random.integers(2**32)),
        log_integral=found.nested_value if run.is_complete else None,
        std_error=run.std_error if run.is_complete else None,
        information=run.information,
        live_points=run.live_points,
        evaluations=run.evaluations,
        insertion_p_value=run.insertion_p_value,
    )
    return replace(estimate, method="nested", notes=(*estimate.notes, *notes), details=details)
