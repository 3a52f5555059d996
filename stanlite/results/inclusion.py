"""The result of `Model.inclusion`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stanlite.calls import checked_call
from stanlite.protocols import FloatArray
from stanlite.results.average import Average
from stanlite.results.evidence import Verdict, exponential_text, verdict_on
from stanlite.results.model_source import ProgramResult
from stanlite.results.tables import Table

_BEST_SHOWN = 5


@dataclass(eq=False)
class Inclusion(ProgramResult):
    """For each element in `names`, the Bayes factor for including it, averaged over the other elements' subsets.

    `std_error` is that of `log_bayes_factor`. `subsets` has a row for each that was visited, the most probable first,
    with a column for each element. After a search, the probability of a rare subset includes that of others which it
    stands for.
    """

    _saved_as = "inclusion"

    of: tuple[str, ...]
    names: tuple[str, ...]
    prior_probability: FloatArray
    log_bayes_factor: FloatArray
    std_error: FloatArray
    subsets: NDArray[np.bool_] = field(repr=False)
    subset_probability: FloatArray = field(repr=False)
    subset_log_evidence: FloatArray = field(repr=False)
    reliable: bool
    imprecise: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    is_quick: bool = field(repr=False)  # Whether importance sampling about the modes passed its checks.

    @property
    def verdict(self) -> Verdict:
        """One of "reliable", "imprecise" (sound, but above the tolerance) and "doubtful"."""
        return verdict_on(self.reliable, self.imprecise)

    @property
    def probability(self) -> FloatArray:
        """Each element's posterior probability of inclusion."""
        return np.asarray(special.expit(self.log_bayes_factor + special.logit(self.prior_probability)))

    @checked_call
    def average(self, draws: int = 4000, seed: int | None = 1, *, executor: Any = None) -> Average:
        """So many `draws` of the parameters, averaged over the subsets, as an `Average`.

        An element is exactly zero in the draws of a subset that leaves it out. One `seed` gives the same draws, with or
        without an `executor`.
        """
        found: Average = self.model._averaged(self, draws, seed, executor)
        return found

    def _columns(self) -> dict[str, list[float]]:
        names = ("prior_probability", "probability", "log_bayes_factor", "std_error")
        return {name: getattr(self, name).tolist() for name in names}

    @checked_call
    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, but for the subsets, ready for JSON."""
        found = {
            "names": list(self.names),
            **self._columns(),
            "reliable": self.reliable,
            "verdict": self.verdict,
        }
        return found | {"warnings": list(self.warnings), "notes": list(self.notes)}

    @checked_call
    def summary(self) -> Any:
        """A pandas data frame with a row for each element."""
        import pandas

        return pandas.DataFrame(self._columns(), list(self.names))

    def _table(self) -> Table:
        rows = [
            [name, f"{prior:.4g}", f"{posterior:.4g}", f"{log:.4f} ± {error:.2g}", exponential_text(log)]
            for name, prior, posterior, log, error in zip(self.names, *self._columns().values(), strict=True)
        ]
        best = [
            [", ".join(np.array(self.names)[subset]) or "none", f"{probability:.4g}"]
            for subset, probability in zip(self.subsets[:_BEST_SHOWN], self.subset_probability, strict=False)
        ]
        header = ["element", "prior", "probability", "log Bayes factor", "Bayes factor"]
        captions = [
            f"Bayes factors are for inclusion; ± is one standard error. The verdict is {self.verdict}."
        ]
        return Table(
            rows,
            header,
            captions,
            self.notes,
            self.warnings,
            below=Table(best, ["best subsets", "probability"]),
        )
