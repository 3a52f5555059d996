"""The result of `compare`, and the reasons to doubt it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from stanlite.calls import checked_call
from stanlite.errors import StanliteError, UsageError
from stanlite.results.base import Result
from stanlite.results.evidence import (
    IMPROPER,
    EvidenceResult,
    Verdict,
    exponential,
    exponential_text,
    verdict_on,
    worst_of,
)
from stanlite.results.provenance import Provenance, data_hash
from stanlite.results.soundness import comparable_logs, differences, uncancelled
from stanlite.results.tables import Table

if TYPE_CHECKING:
    from stanlite.results.average import Average

_CAPTIONS = {
    "imprecise": "This comparison is imprecise: it is sound, but a standard error is above the tolerance.",
    "doubtful": "This comparison is doubtful, and NOT reliable.",
    "no evidence": "This comparison is NOT reliable: a model has no evidence.",
}


@dataclass(frozen=True, slots=True)
class BayesFactor:
    """`std_error` is that of the logarithm, and None if either evidence is an approximation.

    `verdict` is the worse of the two models', or "doubtful" if they score different observations.
    """

    log_bayes_factor: float
    std_error: float | None
    reliable: bool
    warnings: tuple[str, ...]
    verdict: Verdict

    @property
    def bayes_factor(self) -> float:
        return exponential(self.log_bayes_factor)


@dataclass(frozen=True, slots=True)
class ComparedModel:
    """One row. The Bayes factor is against the reference, or else the best model.

    `reliable` and `verdict` are about this model alone.
    """

    log_evidence: float | None = None
    std_error: float | None = None
    log_bayes_factor: float | None = None
    log_bayes_factor_error: float | None = None
    bayes_factor: float | None = None
    prior_probability: float | None = None
    probability: float | None = None
    probability_error: float | None = None
    method: str | None = None
    reliable: bool = False
    verdict: Verdict = "no evidence"

    @property
    def _prior_cancels(self) -> bool:
        """Whether its prior is improper, as the others' are, so that it has a Bayes factor but no evidence."""
        return self.log_evidence is None and self.log_bayes_factor is not None


@dataclass(frozen=True, slots=True)
class Comparison(Result):
    """`models` has a row for each model, in the order given, and `best` names the greatest evidence.

    It is `reliable` if each model has a reliable evidence, and they are of the same observations. `results`
    holds each model's evidence, or the error that prevented it. With `same_observations`, the user vouched for that.
    The rows' Bayes factors are against the `reference` or, if that is None, the best.
    """

    _saved_as = "comparison"

    models: dict[str, ComparedModel]
    best: str | None
    reliable: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    results: dict[str, EvidenceResult | StanliteError] = field(repr=False, compare=False)
    same_observations: bool = False
    reference: str | None = None

    @property
    def _against(self) -> str | None:
        return self.best if self.reference is None else self.reference

    @property
    def verdict(self) -> Verdict:
        """The worst of the models' verdicts, or "doubtful" if they score different observations.

        From the worst, the order is "doubtful", "no evidence", "imprecise" and "reliable".
        """
        return self._verdict_among(self.models)

    def _verdict_among(self, names: Iterable[str]) -> Verdict:
        results = {name: self.results[name] for name in names}
        if not self.same_observations and differences(evidences_in(results)):
            return "doubtful"
        return worst_of(self.models[name].verdict for name in results)

    def __getitem__(self, name: str) -> ComparedModel:
        if not isinstance(name, str) or name not in self.models:
            raise UsageError(f"there is no model `{name}`", hint=f"the models are {', '.join(self.models)}")
        return self.models[name]

    @checked_call
    def bayes_factor(self, model: str, against: str) -> BayesFactor:
        """The `BayesFactor` in favour of the model named `model` over that named `against`, with the warnings
        of both.
        """
        pair = {name: self.results[name] for name in (model, against) if self[name]}
        known = evidences_in(pair)
        logs, warnings = comparable_logs(known), comparison_warnings(pair, self.same_observations)
        if logs.keys() != pair.keys():
            raise UsageError(f"there is no Bayes factor: {'; '.join(warnings)}")
        errors = [known[model].std_error, known[against].std_error]
        error = 0.0 if model == against else combined_error(errors, [1.0, 1.0])
        reliable = all(each.reliable for each in known.values()) and (
            self.same_observations or not differences(known)
        )
        return BayesFactor(logs[model] - logs[against], error, reliable, warnings, self._verdict_among(pair))

    @checked_call
    def average(
        self,
        draws: int = 4000,
        seed: int | None = 1,
        *,
        models: Mapping[str, Any] | None = None,
        executor: Any = None,
    ) -> "Average":
        """So many `draws` of the variables that the models share, averaged by their probabilities, as an `Average`.

        A fit gives its own draws, and a model is sampled with a stream of the `seed`, on any `executor`. `models` has
        a model or a fit by name, for any that was compared by a saved evidence, or for all if this was saved.
        """
        from stanlite.results.average import average_of_models

        known = evidences_in(self.results)
        chances = {name: row.probability for name, row in self.models.items() if row.probability is not None}
        if not chances or not isinstance(models, Mapping | None):
            raise UsageError(
                "`models` must map names to models or fits" if chances else "no model has an evidence"
            )
        for name, given in (models or {}).items():
            _require_same_model(
                name, given, known[name].provenance if self[name].probability is not None else None
            )
        origins = {name: known[name]._origin.value for name in chances} | dict(models or {})
        return average_of_models(origins, chances, self.warnings, draws, seed, executor)

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        return {
            "models": {name: asdict(row) for name, row in self.models.items()},
            "best": self.best,
            "reference": self.reference,
            "reliable": self.reliable,
            "verdict": self.verdict,
            "same_observations": self.same_observations,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    @checked_call
    def summary(self) -> Any:
        """A pandas data frame with a row for each model."""
        import pandas

        return pandas.DataFrame([asdict(row) for row in self.models.values()], list(self.models))

    def _table(self) -> Table:
        header = [
            "model",
            "log evidence",
            "log Bayes factor",
            "Bayes factor",
            "prior",
            "probability",
            "verdict",
        ]
        rows = [[name, *_cells(row, name == self._against)] for name, row in self.models.items()]
        captions = []
        if self.best is not None:
            captions.append(f"Bayes factors are against {self._against}; ± is one standard error.")
        if self.verdict != "reliable":
            captions.append(_CAPTIONS[self.verdict])
        return Table(rows, header, captions, self.notes, self.warnings)


def _require_same_model(name: str, given: Any, source: Provenance | None) -> None:
    if source is None or source.stan_code is None:
        return
    model = getattr(given, "model", given)
    if getattr(model, "stan_code", None) != source.stan_code or data_hash(model.data) != source.data_hash:
        raise UsageError(f"`models` has for `{name}` another program, or other data, than was compared")


def evidences_in(results: Mapping[str, EvidenceResult | StanliteError]) -> dict[str, EvidenceResult]:
    return {name: found for name, found in results.items() if isinstance(found, EvidenceResult)}


def model_verdict(result: EvidenceResult | StanliteError, has_bayes_factor: bool) -> Verdict:
    """A model's verdict in a comparison, where an improper prior that cancels is no fault."""
    if isinstance(result, StanliteError):
        return "no evidence"
    return verdict_on(result.reliable, result.imprecise) if has_bayes_factor else result.verdict


def combined_error(errors: Sequence[float | None], slopes: Sequence[float]) -> float | None:
    parts = [
        error * slope for error, slope in zip(errors, slopes, strict=True) if error is not None and slope
    ]
    return None if None in errors else math.hypot(*parts)


def comparison_warnings(
    results: Mapping[str, EvidenceResult | StanliteError], same_observations: bool
) -> tuple[str, ...]:
    known = evidences_in(results)
    logs, warnings = comparable_logs(known), []
    for name, found in results.items():
        reasons = [found.problem] if isinstance(found, StanliteError) else list(found.warnings)
        if name not in logs:
            warnings.append(
                f"`{name}` has no evidence, and the probabilities leave it out: {'; '.join(reasons)}"
            )
            continue
        reasons = [reason for reason in reasons if not reason.startswith(IMPROPER)]
        if known[name].reliable:
            warnings += [f"`{name}`: {reason}" for reason in reasons]
        else:
            fault = "imprecise" if known[name].imprecise else "not reliable"
            warnings.append(f"the evidence of `{name}` is {fault}: {'; '.join(reasons)}")
    if left := uncancelled(known):
        warnings.append(
            "an improper prior cancels only if every model has it, with the same support, on a parameter that enters "
            f"each likelihood alike; that is not so for {', '.join(left)}"
        )
    return (*warnings, *([] if same_observations else differences(known)))


def _figures(value: float | None, error: float | None) -> int:
    """As far as the error's second figure, and from two to six."""
    if error is None and value is not None and value < 0.999:
        return 3
    if not (value and error and math.isfinite(error)):
        return 6
    return min(max(math.floor(math.log10(value)) - math.floor(math.log10(error)) + 2, 2), 6)


def _cells(row: ComparedModel, is_reference: bool) -> list[str]:
    def with_error(value: float | None, form: str, error: float | None) -> str:
        return f"{value:{form}} ± {'?' if error is None else format(error, '.2g')}"

    if row.log_bayes_factor is None:
        return ["none", "-", "-", "-", "-", row.verdict]
    return [
        "none" if row.log_evidence is None else with_error(row.log_evidence, ".4f", row.std_error),
        "0" if is_reference else with_error(row.log_bayes_factor, ".4f", row.log_bayes_factor_error),
        exponential_text(row.log_bayes_factor),
        f"{row.prior_probability:.4g}",
        with_error(
            row.probability, f".{_figures(row.probability, row.probability_error)}g", row.probability_error
        ),
        row.verdict,
    ]
