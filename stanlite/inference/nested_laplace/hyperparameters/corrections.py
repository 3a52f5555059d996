"""How the error of the Laplace approximation varies with θ."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray

# What to add to the log density of θ, up to a constant, at each row of points.
Adjustment = Callable[[FloatArray], FloatArray]

_PRIOR_VARIANCE = 25.0  # Of each coefficient. It holds those that few draws bear on.


def no_adjustment(points: FloatArray) -> FloatArray:
    return np.zeros(len(points))


def fitted_adjustment(sources: FloatArray, log_ratios: FloatArray, degree: int) -> Adjustment:
    """A log-linear regression of importance ratios on the θ that each was drawn at.

    It has a polynomial in each hyperparameter, which levels off in the tails, as the error does where a term vanishes.
    """
    centre, sds = sources.mean(axis=0), sources.std(axis=0)
    scales = 3 * np.where(sds > 1e-12 * np.abs(centre), sds, np.inf)

    def features(points: FloatArray) -> FloatArray:
        squashed = np.tanh((points - centre) / scales)
        return np.hstack([squashed**power for power in range(1, degree + 1)])

    shares = special.softmax(log_ratios)
    gaps = features(sources) - shares @ features(sources)
    slopes, ridge = np.zeros(gaps.shape[1]), float(shares @ shares) / _PRIOR_VARIANCE
    for _ in range(20):
        weights = special.softmax(gaps @ slopes)
        centred, miss = gaps - weights @ gaps, weights @ gaps + ridge * slopes
        step = np.linalg.solve((centred.T * weights) @ centred + ridge * np.eye(len(slopes)), miss)
        slopes -= step / max(1.0, math.sqrt(abs(step @ miss)))
    return lambda points: features(points) @ slopes
