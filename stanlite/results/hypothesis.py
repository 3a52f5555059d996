"""The result of `Model.hypothesis`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.results.base import Result
from stanlite.results.evidence import (
    EvidenceResult,
    Transient,
    Verdict,
    exponential,
    exponential_text,
    verdict_on,
    worst_of,
)
from stanlite.results.provenance import Provenance
from stanlite.results.tables import Table


@dataclass(frozen=True, slots=True)
class HypothesisTest(Result):
    """The Bayes factor of a `hypothesis` over the model as written. `std_error` is that of its logarithm.

    `log_prior_probability` is None for a hypothesis with an equality. `as_written` is the model's own evidence, and
    `regions` has that of each separate region of the hypothesis, with its program in its `provenance`. Where the
    posterior probability is near 1, `log_complement` may have the log of 1 less that.
    """

    _saved_as = "hypothesis"

    hypothesis: str
    log_bayes_factor: float
    std_error: float | None
    log_prior_probability: float | None
    reliable: bool
    imprecise: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    as_written: EvidenceResult = field(repr=False, compare=False)
    regions: tuple[EvidenceResult, ...] = field(repr=False, compare=False)
    provenance: Provenance = field(repr=False, compare=False)
    log_complement: float | None = None
    _models: Transient = field(default=Transient(), repr=False, compare=False)

    @property
    def verdict(self) -> Verdict:
        """One of "reliable", "imprecise" (sound, but above the tolerance) and "doubtful"."""
        return verdict_on(self.reliable, self.imprecise)

    @property
    def bayes_factor(self) -> float:
        """In favour of the hypothesis."""
        return exponential(self.log_bayes_factor)

    @property
    def prior_probability(self) -> float | None:
        """That of the hypothesis in the model as written, or None if it has an equality."""
        return None if self.log_prior_probability is None else math.exp(self.log_prior_probability)

    @property
    def posterior_probability(self) -> float | None:
        """That of the hypothesis in the model as written, or None if it has an equality."""
        if self.log_prior_probability is None:
            return None
        if self.log_complement is not None:
            return -math.expm1(self.log_complement)
        return math.exp(min(self.log_prior_probability + self.log_bayes_factor, 0.0))

    @property
    def _posterior_text(self) -> str:
        """With no figure that its error leaves unknown."""
        if self.log_prior_probability is None:
            return "-"
        if self.log_complement is not None and self.log_complement < math.log(1e-3):
            return f"1 - {exponential_text(self.log_complement, 3)}"
        log_value = self.log_prior_probability + self.log_bayes_factor
        if self.log_complement is None and self.regions and log_value > math.log(0.99):
            return "above 0.99"
        return (
            exponential_text(min(log_value, 0.0), 3)
            if self.log_complement is None
            else f"{self.posterior_probability:.4f}"
        )

    @property
    def model(self) -> Any:
        """The `Model` of the hypothesis, which can be sampled or compared with others."""
        if self._models.value is None:
            raise UsageError("a saved test does not keep the data", hint="call `model.hypothesis` again")
        if len(self._models.value) > 1:
            raise UsageError(
                f"`{self.hypothesis}` has {len(self.regions)} regions, each with a model of its own"
            )
        return self._models.value[0]

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        names = ("hypothesis", "log_bayes_factor", "std_error", "bayes_factor", "prior_probability")
        found = {
            name: getattr(self, name) for name in (*names, "posterior_probability", "reliable", "verdict")
        }
        return found | {"warnings": list(self.warnings), "notes": list(self.notes)}

    def _table(self) -> Table:
        error = "an approximation" if self.std_error is None else f"standard error {self.std_error:.2g}"
        rows = {
            "hypothesis": self.hypothesis,
            "log Bayes factor": f"{self.log_bayes_factor:.4f}  ({error})",
            "Bayes factor for it": exponential_text(self.log_bayes_factor),
            "Bayes factor against it": exponential_text(-self.log_bayes_factor),
        }
        if self.log_prior_probability is not None:
            rows["prior probability"] = exponential_text(self.log_prior_probability)
            rows["posterior probability"] = self._posterior_text
        rows["verdict"] = self.verdict
        caption = "The hypothesis is set against the model as written."
        return Table(list(rows.items()), captions=[caption], notes=self.notes, warnings=self.warnings)


@dataclass(frozen=True, slots=True)
class HypothesisTests(Result, Sequence[HypothesisTest]):
    """A sequence of `tests` against one model, so the ratio of two Bayes factors compares their hypotheses."""

    _saved_as = "hypotheses"

    tests: tuple[HypothesisTest, ...]

    def __getitem__(self, place: Any) -> Any:
        return self.tests[place]

    def __len__(self) -> int:
        return len(self.tests)

    @property
    def verdict(self) -> Verdict:
        """The worst of the tests'."""
        return worst_of(each.verdict for each in self.tests)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of all the tests."""
        return tuple(dict.fromkeys(warning for each in self.tests for warning in each.warnings))

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """Each test's attributes under `tests`, ready for JSON."""
        return {"tests": [each.to_dict() for each in self.tests], "verdict": self.verdict}

    def _table(self) -> Table:
        rows = [
            [
                each.hypothesis,
                f"{each.log_bayes_factor:.4f} ± {'?' if each.std_error is None else format(each.std_error, '.2g')}",
                *map(exponential_text, (each.log_bayes_factor, -each.log_bayes_factor)),
                "-" if each.log_prior_probability is None else exponential_text(each.log_prior_probability),
                each._posterior_text,
                each.verdict,
            ]
            for each in self.tests
        ]
        header = ["hypothesis", "log Bayes factor", "for", "against", "prior", "posterior", "verdict"]
        caption = "Each is set against the model as written, where it has those probabilities; ± is one standard error."
        owners: dict[str, list[str]] = {}
        for each in self.tests:
            for note in each.notes:
                owners.setdefault(note, []).append(f"`{each.hypothesis}`")
        notes = [f"for {' and '.join(names)}, {note}" for note, names in owners.items()]
        return Table(rows, header, [caption], notes, self.warnings)
