"""A log integral from importance weights, smoothed in their tail."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.numerics.logs import log_mean_exp, rounding_of
from stanlite.numerics.pareto import FINITE_VARIANCE, K_LIMIT, tamed
from stanlite.protocols import FloatArray

# A tail may have any shape while its largest weight is below either: times the mean, and as a share of the sum.
_SMALL_WEIGHT, _SMALL_SHARE = 10.0, 1e-3


@dataclass(frozen=True, slots=True)
class Weighed:
    """A log integral from proposals alone. `pareto_k` is the worst of those tails that matter."""

    value: float
    std_error: float
    pareto_k: float

    @property
    def problems(self) -> list[str]:
        if self.pareto_k <= K_LIMIT:
            return []
        return [
            f"the importance weights are heavy-tailed (Pareto k {self.pareto_k:.2f}), so the proposal fits poorly: "
            'reparameterise, or check the value with method="smc"'
        ]


def weigh(at_proposals: Sequence[FloatArray]) -> Weighed:
    """Sums over regions, each with the log ratios of posterior to proposal."""
    values, variances, shapes = np.array([_weigh_region(ratios) for ratios in at_proposals]).T
    value = float(np.logaddexp.reduce(values))
    if not math.isfinite(value):
        return Weighed(value, math.inf, math.inf)
    shares = np.exp(values - value)
    # Rounding in the density itself keeps the error above zero.
    variance = shares**2 @ variances + rounding_of(value) ** 2
    return Weighed(value, math.sqrt(variance), float(shapes[shares > min(1e-3, shares.max() / 2)].max()))


def _weigh_region(ratios: FloatArray) -> tuple[float, float, float]:
    log_weights, k = tamed(ratios)
    value = log_mean_exp(log_weights)
    if value == -math.inf:
        return value, 0.0, math.inf
    weights = np.exp(np.minimum(ratios - value, 300.0))
    variance, largest = float(weights.var()) / len(weights), float(weights.max())
    if k > FINITE_VARIANCE:  # Weights not yet seen then hold about as much as the largest few did.
        variance += (2 * (largest - 1) / len(weights)) ** 2
    matters = largest > max(_SMALL_WEIGHT, _SMALL_SHARE * len(weights))
    return value, variance, k if matters else min(k, FINITE_VARIANCE)
