"""What the Pareto shape k of importance weights allows."""

from stanlite.numerics.logs import log_mean_exp
from stanlite.numerics.pareto_smoothing import smoothed
from stanlite.protocols import FloatArray

K_LIMIT = 0.7  # Above it, no feasible number of draws gives a trustworthy mean.
FINITE_VARIANCE = 0.5  # The largest k that has one.


def tamed(log_weights: FloatArray) -> tuple[FloatArray, float]:
    """As `smoothed`, but only where that lowers a wild tail. Fitted to nearly equal weights, it would raise theirs."""
    result, k = smoothed(log_weights)
    helps = k > FINITE_VARIANCE and log_mean_exp(result) < log_mean_exp(log_weights)
    return result if helps else log_weights, k
