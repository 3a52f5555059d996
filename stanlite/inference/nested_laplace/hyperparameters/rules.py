"""What a way of integrating over θ gives."""

from collections.abc import Callable
from dataclasses import dataclass

from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.corrections import Adjustment
from stanlite.protocols import FloatArray
from stanlite.results.marginal import Marginal


@dataclass(frozen=True, slots=True)
class Rule:
    """Each of `points` has this log share of the integral. `error` is that of the log integral, if it is known.

    `marginals` takes an `Adjustment`, and gives those of the density so corrected. `holes` are values of θ among
    the mass that had no density, which is a fault unless the prior ends there.
    """

    name: str
    points: FloatArray
    log_weights: FloatArray
    error: float | None
    marginals: Callable[[Adjustment], list[Marginal]]
    problems: tuple[str, ...] = ()
    holes: tuple[FloatArray, ...] = ()

    @property
    def is_design(self) -> bool:
        """Its points then have the posterior's first moments, but nothing of its shape."""
        return self.name.endswith("ccd")

    @property
    def log_integral(self) -> float:
        return float(special.logsumexp(self.log_weights))
