"""The curves that an evidence estimate keeps: how it settled, and its path of temperatures."""

from dataclasses import dataclass, field, replace

import numpy as np

from stanlite.protocols import FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class Convergence:
    """The estimate and its standard error after each amount of `work`, which is counted in `unit`.

    In a result the values are on the scale of `log_evidence`, or of `log_integral` where there is no evidence,
    and the last is the result's own. An error that is unknown is NaN.
    """

    unit: str
    work: FloatArray
    values: FloatArray
    std_errors: FloatArray

    def ending_at(self, value: float, std_error: float | None, shared_error: float) -> "Convergence":
        """Moved by a constant, whose own error is `shared_error`."""
        errors = np.hypot(self.std_errors, shared_error)
        errors[-1] = np.nan if std_error is None else std_error
        return replace(self, values=self.values - self.values[-1] + value, std_errors=errors)


@dataclass(frozen=True, slots=True)
class TemperingCurve:
    """The log likelihood's mean and variance at each temperature, and each step's part of the estimate.

    On the reference path the "likelihood" is the ratio of the posterior's kernel to the reference. The standard
    error is the hypotenuse of `monte_carlo_error` and `discretisation_bias`, which is zero for SMC.
    """

    _saved_as = "tempering"

    temperatures: FloatArray = field(repr=False)
    means: FloatArray = field(repr=False)
    variances: FloatArray = field(repr=False)
    log_ratios: FloatArray = field(repr=False)
    monte_carlo_error: float
    discretisation_bias: float
    particles: int
