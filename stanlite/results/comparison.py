"""The result of `compare`, and the reasons to doubt it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from stanlite.calls import checked_call
from stanlite.errors import StanliteError, UsageError
from stanlite.results.base import Result
from stanlite.results.evidence import EvidenceResult
from stanlite.results.tables import Table

_LARGEST_LOG = 709.0  # Of a double.


@dataclass(frozen=True, slots=True)
class BayesFactor:
    """`std_error` is that of the logarithm, and None if either evidence is an approximation."""

    log_bayes_factor: float
    std_error: float | None
    reliable: bool
    warnings: tuple[str, ...]

    @property
    def bayes_factor(self) -> float:
        return math.exp(self.log_bayes_factor) if self.log_bayes_factor < _LARGEST_LOG else math.inf


@dataclass(frozen=True, slots=True)
class ComparedModel:
    """One row. The Bayes factor is against the best model, and `reliable` is about this evidence alone."""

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


@dataclass(frozen=True, slots=True)
class Comparison(Result):
    """`models` has a row for each model, in the order given, and `best` names the greatest evidence.

    It is `reliable` if each model has a reliable evidence, and they are of the same observations. `results`
    holds each model's evidence, or the error that prevented it.
    """

    _saved_as = "comparison"

    models: dict[str, ComparedModel]
    best: str | None
    reliable: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    results: dict[str, EvidenceResult | StanliteError] = field(repr=False, compare=False)

    def __getitem__(self, name: str) -> ComparedModel:
        if not isinstance(name, str) or name not in self.models:
            raise UsageError(f"there is no model `{name}`", hint=f"the models are {', '.join(self.models)}")
        return self.models[name]

    @checked_call
    def bayes_factor(self, model: str, against: str) -> BayesFactor:
        """The `BayesFactor` in favour of the model named `model` over that named `against`, with the warnings
        of both.
        """
        first, second = self[model], self[against]
        pair = {name: self.results[name] for name in (model, against)}
        warnings = comparison_warnings(pair)
        if first.log_evidence is None or second.log_evidence is None:
            raise UsageError(f"there is no Bayes factor: {'; '.join(warnings)}")
        error = 0.0 if model == against else combined_error([first.std_error, second.std_error], [1.0, 1.0])
        reliable = first.reliable and second.reliable and not unlike_observations(pair, "digest")
        return BayesFactor(first.log_evidence - second.log_evidence, error, reliable, warnings)

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        return {
            "models": {name: asdict(row) for name, row in self.models.items()},
            "best": self.best,
            "reliable": self.reliable,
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
            "reliable",
        ]
        rows = [[name, *_cells(row, name == self.best)] for name, row in self.models.items()]
        captions = []
        if self.best is not None:
            captions.append(f"Bayes factors are against {self.best}; ± is one standard error.")
        if not self.reliable:
            captions.append("This comparison is NOT reliable.")
        return Table(rows, header, captions, self.notes, self.warnings)


def has_evidence(found: EvidenceResult) -> bool:
    return found.log_evidence is not None and math.isfinite(found.log_evidence)


def combined_error(errors: Sequence[float | None], slopes: Sequence[float]) -> float | None:
    parts = [
        error * slope for error, slope in zip(errors, slopes, strict=True) if error is not None and slope
    ]
    return None if None in errors else math.hypot(*parts)


def comparison_warnings(results: Mapping[str, EvidenceResult | StanliteError]) -> tuple[str, ...]:
    warnings = []
    for name, found in results.items():
        reasons = [found.problem] if isinstance(found, StanliteError) else found.warnings
        if isinstance(found, StanliteError) or not has_evidence(found):
            warnings.append(
                f"`{name}` has no evidence, and the probabilities leave it out: {'; '.join(reasons)}"
            )
        elif not found.reliable:
            warnings.append(f"the evidence of `{name}` is not reliable: {'; '.join(reasons)}")
        else:
            warnings += [f"`{name}`: {reason}" for reason in reasons]
    if groups := unlike_observations(results, "digest"):
        warnings.append(
            f"the models were given different observations ({'; '.join(groups)}), so their evidences cannot be "
            "compared: give each the same cases, and a density of the response itself (`y ~ lognormal(...)` "
            "in place of a normal for log(y)), or add the Jacobian"
        )
    return tuple(warnings)


def unlike_observations(results: Mapping[str, EvidenceResult | StanliteError], digest: str) -> list[str]:
    """A description of each group of models with the same observations, unless there is only one."""
    groups: dict[tuple[int, str], list[str]] = {}
    for name, found in results.items():
        if isinstance(found, EvidenceResult) and (seen := found.observations) is not None:
            groups.setdefault((seen.count, getattr(seen, digest)), []).append(f"`{name}`")
    described = [
        f"{count} value{'s' * (count > 1)} for {', '.join(names)}" for (count, _), names in groups.items()
    ]
    return described if len(groups) > 1 else []


def _figures(value: float | None, error: float | None) -> int:
    """As far as the error's second figure, and from two to six."""
    if error is None and value is not None and value < 0.999:
        return 3
    if not (value and error and math.isfinite(error)):
        return 6
    return min(max(math.floor(math.log10(value)) - math.floor(math.log10(error)) + 2, 2), 6)


def _cells(row: ComparedModel, is_best: bool) -> list[str]:
    def with_error(value: float | None, form: str, error: float | None) -> str:
        return f"{value:{form}} ± {'?' if error is None else format(error, '.2g')}"

    if row.log_evidence is None:
        return ["none", "-", "-", "-", "-", "NO"]
    return [
        with_error(row.log_evidence, ".4f", row.std_error),
        "0" if is_best else with_error(row.log_bayes_factor, ".4f", row.log_bayes_factor_error),
        f"{row.bayes_factor:.4g}",
        f"{row.prior_probability:.4g}",
        with_error(
            row.probability, f".{_figures(row.probability, row.probability_error)}g", row.probability_error
        ),
        "yes" if row.reliable else "NO",
    ]
