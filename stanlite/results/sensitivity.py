"""The results of `Model.sensitivity` and of power-scaling."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.protocols import FloatArray
from stanlite.results.base import Result
from stanlite.results.evidence import Verdict, exponential_text, worst_of
from stanlite.results.provenance import Provenance
from stanlite.results.tables import Table

NOTABLE = 0.05  # The sensitivity from which priorsense takes notice.
CONFLICT, STRONG_PRIOR = "prior-data conflict", "strong prior, weak likelihood"
_MOST_ROWS = 40


@dataclass(frozen=True, slots=True, eq=False)
class Sensitivity(Result):
    """The log evidence, and the log Bayes factor of any `hypothesis`, at each of `values`.

    The datum `name` takes the values or, if it `is_prior_scale`, they multiply the scale of that parameter's prior.
    `written` is the value in the model as given. `std_error` is that of the log Bayes factor if there is one, and else
    of the log evidence, which is NaN under an improper prior. `methods` and `verdicts` have an entry for each value.
    """

    _saved_as = "sensitivity"

    name: str
    is_prior_scale: bool
    written: float
    hypothesis: str | None
    values: FloatArray
    log_evidence: FloatArray
    log_bayes_factor: FloatArray | None
    std_error: FloatArray
    methods: tuple[str, ...]
    verdicts: tuple[Verdict, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    provenance: Provenance = field(repr=False)

    @property
    def verdict(self) -> Verdict:
        """The worst of the `verdicts`."""
        return worst_of(self.verdicts)

    @property
    def reliable(self) -> bool:
        """Whether every value's is."""
        return self.verdict == "reliable"

    @property
    def _varied(self) -> str:
        return f"scale of {self.name}, times" if self.is_prior_scale else self.name

    def _columns(self) -> dict[str, Any]:
        names = ("values", "log_evidence", "log_bayes_factor", "std_error", "methods", "verdicts")
        return {
            name: None if (x := getattr(self, name)) is None else np.asarray(x).tolist() for name in names
        }

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        names = ("name", "is_prior_scale", "written", "hypothesis", "reliable", "verdict")
        found = {name: getattr(self, name) for name in names} | self._columns()
        return found | {"warnings": list(self.warnings), "notes": list(self.notes)}

    @checked_call
    def summary(self) -> Any:
        """A pandas data frame with a row for each value."""
        import pandas

        columns = {name.removesuffix("s"): x for name, x in self._columns().items() if x is not None}
        return pandas.DataFrame(columns).set_index("value")

    def _table(self) -> Table:
        header, rows = [self._varied, "log evidence"], []
        for k, value in enumerate(self.values):
            error, evidence = (
                f" ± {self.std_error[k]:.2g}",
                f"{self.log_evidence[k]:.4f}".replace("nan", "none"),
            )
            cells = [evidence + error]
            if (logs := self.log_bayes_factor) is not None:
                cells = [
                    evidence,
                    f"{logs[k]:.4f}{error}",
                    exponential_text(logs[k]),
                    exponential_text(-logs[k]),
                ]
            rows.append([f"{value:.4g}", *cells, self.verdicts[k]])
        caption = "± is one standard error."
        if self.hypothesis is not None:
            header += ["log Bayes factor", "for", "against"]
            caption = f"Bayes factors are of `{self.hypothesis}` over the model as written; {caption}"
        return Table(rows, [*header, "verdict"], [caption], self.notes, self.warnings)


@dataclass(frozen=True, slots=True, eq=False)
class PowerScaling(Result):
    """How far each of the scalars in `names` moves when a part of the model is raised to a power near 1.

    The arrays have an entry for each: `likelihood`, `priors` by the variable that each is the prior of, and `prior`
    for all those in `together`, which leaves out the priors of random effects. From 0.05 a sensitivity is notable.
    """

    _saved_as = "power_scaling"

    names: tuple[str, ...]
    prior: FloatArray
    likelihood: FloatArray
    priors: dict[str, FloatArray]
    together: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: Provenance = field(repr=False)

    @property
    def diagnoses(self) -> tuple[str, ...]:
        """For each scalar, what its two sensitivities suggest, or "-"."""
        return tuple(
            "-" if not prior >= NOTABLE else CONFLICT if likelihood >= NOTABLE else STRONG_PRIOR
            for prior, likelihood in zip(self.prior, self.likelihood, strict=True)
        )

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, ready for JSON."""
        found: dict[str, Any] = {
            name: list(getattr(self, name)) for name in ("names", "together", "diagnoses", "warnings")
        }
        found |= {"prior": self.prior.tolist(), "likelihood": self.likelihood.tolist()}
        return found | {"priors": {name: each.tolist() for name, each in self.priors.items()}}

    @checked_call
    def summary(self) -> Any:
        """A pandas data frame with a row for each scalar, and a column for each prior after priorsense's three."""
        import pandas

        columns = {"prior": self.prior, "likelihood": self.likelihood, "diagnosis": self.diagnoses}
        return pandas.DataFrame(
            columns | {f"prior of {k}": x for k, x in self.priors.items()}, list(self.names)
        )

    def _table(self) -> Table:
        rows, own = [], {name: self.priors[name] for name in self.together}
        for k, diagnosis in enumerate(self.diagnoses[:_MOST_ROWS]):
            most = max(own, key=lambda name: own[name][k], default=None)
            strongest = "-" if most is None else f"{most}: {own[most][k]:.3f}"
            rows.append(
                [self.names[k], f"{self.prior[k]:.3f}", f"{self.likelihood[k]:.3f}", strongest, diagnosis]
            )
        captions = [
            f"Sensitivity to power-scaling. From {NOTABLE} it is notable, and a diagnosis is a reason to look."
        ]
        captions += [
            f"{more} more rows are in `summary()`." for more in [len(self.names) - len(rows)] if more
        ]
        left = [f"`{name}`" for name in self.priors if name not in own]
        notes = [f"the column `prior` leaves out the prior of {', '.join(left)}"] * bool(left)
        return Table(
            rows, ["", "prior", "likelihood", "strongest prior", "diagnosis"], captions, notes, self.warnings
        )
