"""The Bayes factor of a hypothesis over the model as written."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from stanlite.errors import UsageError
from stanlite.inference.workers import Workers
from stanlite.model_records import LiveModel
from stanlite.numerics import options
from stanlite.progress import Activity
from stanlite.results.evidence import EvidenceResult, Transient, shortfalls
from stanlite.results.hypothesis import HypothesisTest, HypothesisTests
from stanlite.results.provenance import Provenance
from stanlite.syntax.spans import listed
from stanlite.workflow.evidences import (
    cautions_of,
    evidences,
    log_evidence,
    of_union,
    refuse_own_settings,
    require_cancelling,
)
from stanlite.workflow.hypotheses.programs import Hypothesis, hypothesis_of

if TYPE_CHECKING:
    from stanlite.model import Model

AS_WRITTEN = "in the model as written"


def hypothesis_tests(
    model: "Model",
    texts: Sequence[Any],
    tolerance: float,
    seed: int | None,
    executor: object,
    settings: dict[str, Any],
) -> HypothesisTests:
    """The evidence of the model as written serves them all."""
    tolerance, seed = options.positive_number("tolerance", tolerance), options.seed_or_random(seed)
    if not texts:
        raise UsageError("there is no hypothesis to test")
    refuse_own_settings(settings, "a hypothesis")
    with Activity("hypothesis", settings.get("show_progress")), Workers(executor) as workers:
        hypotheses = [hypothesis_of(model, text) for text in texts]
        for each in hypotheses:
            require_cancelling(model, each.models, each.text)
        tasks = [(under(each), region) for each in hypotheses for region in each.models]
        own = settings | {"tolerance": tolerance / math.sqrt(2), "seed": seed}
        *found, written = evidences([*tasks, (AS_WRITTEN, model)], workers, own)
    results, provenance = iter(found), LiveModel(model, seed, settings | {"tolerance": tolerance}).provenance
    return HypothesisTests(
        tuple(
            _test(model, each, written, [next(results) for _ in each.models], tolerance, provenance)
            for each in hypotheses
        )
    )


def under(hypothesis: Hypothesis) -> str:
    return f"under `{hypothesis.text}`"


def cancelling_notes(model: "Model") -> list[str]:
    names = {each.name for each in model._structure.improper}
    return [f"the improper prior of {listed(names)} is the same in every model, and cancels"] if names else []


def _test(
    model: "Model",
    hypothesis: Hypothesis,
    written: EvidenceResult,
    regions: Sequence[EvidenceResult],
    tolerance: float,
    provenance: Provenance,
) -> HypothesisTest:
    whole, notes = log_evidence(written, AS_WRITTEN), [*hypothesis.notes, *cancelling_notes(model)]
    if regions:
        part = of_union([log_evidence(each, under(hypothesis)) for each in regions])
        error, doubts = math.hypot(part.std_error, whole.std_error), (*part.doubts, *whole.doubts)
    else:
        part, error, doubts = whole, 0.0, ()
        notes.append("the hypothesis holds wherever the prior has support")
    problems = (*doubts, *shortfalls(error, tolerance))
    log_prior = (
        None
        if hypothesis.has_point or math.isnan(part.log_mass - whole.log_mass)
        else min(part.log_mass - whole.log_mass, 0.0)
    )
    return HypothesisTest(
        hypothesis=hypothesis.text,
        log_bayes_factor=part.value - whole.value,
        std_error=None if math.isnan(error) else error,
        log_prior_probability=log_prior,
        reliable=not problems,
        imprecise=bool(problems) and not doubts,
        warnings=(*problems, *cautions_of(model)),
        notes=tuple(notes),
        as_written=written,
        regions=tuple(regions),
        provenance=provenance,
        _models=Transient(hypothesis.models or (model,)),
    )
