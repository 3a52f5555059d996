"""The unconstrained scales of hyperparameters."""

import math
from typing import NamedTuple

import numpy as np

from stanlite.protocols import FloatArray


class Scale(NamedTuple):
    """How a natural quantity in (`low`, `high`) is unconstrained."""

    label: str
    low: float
    high: float
    initial: float

    def unconstrained(self, value: float) -> float:
        if self.low == -math.inf:
            return value
        return math.log(value - self.low) - (math.log(self.high - value) if self.high < math.inf else 0.0)

    def natural(self, theta: FloatArray) -> FloatArray:
        if self.low == -math.inf:
            return theta
        if self.high == math.inf:
            return np.exp(theta)
        return np.asarray(self.low + (self.high - self.low) / (1 + np.exp(-theta)))


SCALES = {
    "precision": Scale("log_precision", 0.0, math.inf, 4.0),
    "size": Scale("log_size", 0.0, math.inf, 2.0),
    "correlation": Scale("logit_correlation", -1.0, 1.0, 1.0),
    "share": Scale("logit_share", 0.0, 1.0, 0.0),
    "scale": Scale("scale", -math.inf, math.inf, 1.0),
}
