"""The Bayes factor of a hypothesis over the model as written."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stanlite.errors import StanliteError, UsageError
from stanlite.evidence import quick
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
_LIKELY = 0.9
_QUADRATURE_ERROR = 1e-5  # At most, in a prior's mass.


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
        results, provenance = (
            iter(found),
            LiveModel(model, seed, settings | {"tolerance": tolerance}).provenance,
        )
        tests = [
            _test(model, each, written, [next(results) for _ in each.models], tolerance, provenance)
            for each in hypotheses
        ]
        pairs = zip(hypotheses, tests, strict=True)
        return HypothesisTests(tuple(_through_complement(model, *pair, workers, own) for pair in pairs))


def _through_complement(
    model: "Model", hypothesis: Hypothesis, test: HypothesisTest, workers: Workers, settings: dict[str, Any]
) -> HypothesisTest:
    """Near 1, a probability's error would hide its distance from 1. The complement gives that to its own precision."""
    if (
        not (test.reliable and test.regions and (test.posterior_probability or 0.0) > _LIKELY)
        or hypothesis.has_walls
    ):
        return test
    try:
        other = hypothesis_of(model, f"!({hypothesis.text})")
        require_cancelling(model, other.models, other.text)
        found = (
            []
            if other.has_walls
            else evidences([(under(other), each) for each in other.models], workers, settings)
        )
    except StanliteError:  # It may have too many regions. The test stands as it is.
        return test
    rest = _test(model, other, test.as_written, found, math.inf, test.provenance)
    if not (
        found
        and rest.reliable
        and rest.std_error
        and test.std_error
        and (chance := rest.posterior_probability) is not None
    ):
        return test
    assert test.log_prior_probability is not None
    chance = min(chance, 0.5)  # More could only fail the check.
    value, error = math.log1p(-chance) - test.log_prior_probability, chance / (1 - chance) * rest.std_error
    if not quick.agrees(value, error, test.log_bayes_factor, test.std_error):
        problem = (
            "the probabilities of the hypothesis and its complement add up to "
            f"{chance + test.bayes_factor * math.exp(test.log_prior_probability):.3f}"
        )
        return replace(test, reliable=False, warnings=(problem, *test.warnings))
    test = replace(test, log_complement=(rest.log_prior_probability or 0.0) + rest.log_bayes_factor)
    if any(each._structure.mass.remainder for each in (model, *hypothesis.models)):
        return test
    return replace(test, log_bayes_factor=value, std_error=math.hypot(error, _QUADRATURE_ERROR))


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
