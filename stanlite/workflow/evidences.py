"""Evidences of models that were made from one, so that any improper priors are the same and cancel."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.errors import EvaluationError, InferenceError, UsageError
from stanlite.evidence.cutoff import INTERRUPTED
from stanlite.inference.workers import Workers
from stanlite.observations import ImproperFactor
from stanlite.results.evidence import IMPROPER, EvidenceResult
from stanlite.syntax.spans import listed

if TYPE_CHECKING:
    from stanlite.model import Model


_NO_START = re.compile(r"each of \d+ random initial values fails: (.*)")


@dataclass(frozen=True, slots=True)
class LogEvidence:
    """One that counts each improper factor as 1 at a fixed point. `log_mass` is the prior's, counted alike.

    `doubts` are reasons not to believe the standard error.
    """

    value: float
    std_error: float
    log_mass: float
    method: str
    doubts: tuple[str, ...] = ()


def evidences(
    models: Sequence[tuple[str, "Model"]], workers: Workers, settings: Mapping[str, Any]
) -> list[EvidenceResult]:
    """Each model comes with the words that say which it is, for errors."""
    if not workers.has_executor:
        return [evidence_of(each, settings) for each in models]
    quiet = {**settings, "show_progress": False}
    return workers.map(partial(evidence_of, settings=quiet), models, items_are_constant=True)


def evidence_of(labelled: tuple[str, "Model"], settings: Mapping[str, Any]) -> EvidenceResult:
    label, model = labelled
    try:
        found = model.evidence(**settings)
    except (EvaluationError, InferenceError) as error:
        problem, hint = f"{label}, {error.problem}", error.hint
        if (failure := _NO_START.match(error.problem)) and label.startswith("under"):
            problem, hint = f"{label}, the model is undefined or rules these data out: {failure[1]}", None
        raise type(error)(problem, error.location, hint) from None
    if INTERRUPTED in found.warnings:  # The user does not want to wait for the other models.
        raise KeyboardInterrupt
    return found


def log_evidence(result: EvidenceResult, label: str) -> LogEvidence:
    """Raises if there is none, even with improper priors set aside."""
    log_mass = result.improper_prior.log_mass if result.improper_prior else result.log_prior_mass
    value = result.log_evidence
    if value is None and result.log_integral is not None and log_mass is not None:
        value = result.log_integral - log_mass
    if value is None or not math.isfinite(value):
        raise UsageError(f"{label}, there is no evidence: {'; '.join(result.warnings)}")
    doubts = [] if result.reliable or result.imprecise else result.warnings
    if result.std_error is None:
        doubts = [*doubts, "it is an approximation, whose error is unknown"]
    return LogEvidence(
        value,
        math.nan if result.std_error is None else result.std_error,
        math.nan if log_mass is None else log_mass,
        result.method,
        tuple(f"{label}, {each}" for each in doubts if not each.startswith(IMPROPER)),
    )


def of_union(regions: Sequence[LogEvidence]) -> LogEvidence:
    """The evidence of regions that do not overlap, from each one's own and its prior mass."""
    if len(regions) == 1:
        return regions[0]
    values, errors, masses = np.array([(each.value, each.std_error, each.log_mass) for each in regions]).T
    integral, mass = np.logaddexp.reduce(values + masses), np.logaddexp.reduce(masses)
    # A region's error may lie in its integral or in its mass.
    shares = np.exp(np.maximum(values + masses - integral, masses - mass))
    return LogEvidence(
        float(integral - mass),
        float(np.linalg.norm(shares * errors)),
        float(mass),
        ", ".join(dict.fromkeys(each.method for each in regions)),
        tuple(doubt for each in regions for doubt in each.doubts),
    )


def require_cancelling(model: "Model", others: Sequence["Model"], text: str) -> None:
    """The likelihoods are the same code, so improper priors cancel if their shapes and supports agree."""
    own = model._structure.improper
    for other in others:
        left = list(other._held.factors if other._held else other._structure.improper)
        unmatched = [factor.name for factor in own if not _take_like(factor, left)]
        if names := set(unmatched) or {each.name for each in left}:
            raise UsageError(
                f"`{text}` cannot be tested: the prior of {listed(names)} is improper, and does not cancel",
                hint=f"give {listed(names)} a proper prior",
            )


def _take_like(factor: ImproperFactor, others: list[ImproperFactor]) -> bool:
    for other in others:
        if len(other.shape) == len(factor.shape) and np.allclose(other.shape, factor.shape, 1e-7, 1e-9):
            others.remove(other)
            return True
    return False


def cautions_of(model: "Model") -> tuple[str, ...]:
    """What its evidence would warn of, even where that is reliable."""
    return tuple(each for each in model._prior().warnings if not each.startswith(IMPROPER))


def refuse_own_settings(settings: Mapping[str, Any], work: str) -> None:
    for name in ("draws", "inits", "latent"):
        if name in settings:
            raise UsageError(f"`{name}` would belong to one model, and {work} has several")
