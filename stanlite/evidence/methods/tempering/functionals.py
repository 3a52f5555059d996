"""Control functionals (Oates, Girolami and Chopin 2017): interpolation by a constant and a Stein kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, lapack

from stanlite.errors import InferenceError
from stanlite.evidence.methods.tempering.arrays import Sample
from stanlite.evidence.methods.tempering.kernels import Kernel, refuse_too_many, stein_kernel, with_defaults
from stanlite.protocols import FloatArray

_NUGGETS = (0.0, *10.0 ** np.arange(-13, 0))
_WORST_CONDITION = 1e13
_BLOCK = 2**18  # Kernel values that are computed at once.


@dataclass(frozen=True, slots=True)
class FittedFunctional:
    """`constant + at(...)` interpolates the integrand at the distinct draws, the `knots`."""

    option: Kernel
    constant: float
    coefficients: FloatArray
    knots: Sample
    left_out_error: float  # The mean squared error of predicting each knot from the others.
    discrepancy: float
    norm: float

    def at(self, points: FloatArray, scores: FloatArray) -> FloatArray:
        """The control variate, whose mean is zero."""
        size, knots = max(1, _BLOCK // len(self.knots)), self.knots
        blocks = (
            stein_kernel(self.option, points[i : i + size], scores[i : i + size], knots.points, knots.scores)
            for i in range(0, len(points), size)
        )
        return np.concatenate([block @ self.coefficients for block in blocks])


def fit_functional(option: Kernel, sample: Sample) -> FittedFunctional:
    """Weights play no part: an interpolant's constant does not depend on how its knots were drawn."""
    knots = sample[np.sort(np.unique(sample.points, axis=0, return_index=True)[1])]
    refuse_too_many(len(knots))
    if len(knots) < 2:
        raise InferenceError("a control functional needs two distinct draws")
    option = with_defaults(option, knots.points)
    with np.errstate(all="ignore"):
        gram = stein_kernel(option, knots.points, knots.scores, knots.points, knots.scores)
    inverse, nugget = _inverse(gram, option.nugget)
    shares = inverse.sum(axis=1)
    total = float(shares.sum()) + option.one_in_denom
    centre = 0.0 if option.one_in_denom else float(np.median(knots.values))  # Against cancellation.
    constant = centre + float(shares @ (knots.values - centre)) / total
    coefficients = inverse @ (knots.values - constant)
    left_out = coefficients / (inverse.diagonal() - shares**2 / total)
    norm = math.sqrt(max(float(coefficients @ (knots.values - constant)), 0.0))
    error = float(np.mean(left_out**2))
    return FittedFunctional(
        replace(option, nugget=nugget), constant, coefficients, knots, error, total**-0.5, norm
    )


def _inverse(gram: FloatArray, given: float | None) -> tuple[FloatArray, float]:
    """The inverse with the nugget that was added. A unit diagonal keeps a few large scores from ruling."""
    if np.isfinite(gram).all() and (gram.diagonal() > 0).all():
        scales = np.outer(gram.diagonal() ** -0.5, gram.diagonal() ** -0.5)
        unit, identity = gram * scales, np.eye(len(gram))
        for nugget in _NUGGETS if given is None else (given,):
            factor, failed = lapack.dpotrf(unit + nugget * identity)
            if not failed and (
                given is not None or lapack.dpocon(factor, np.linalg.norm(unit, 1))[0] > 1 / _WORST_CONDITION
            ):
                return cho_solve((factor, False), identity) * scales, float(nugget)
    raise InferenceError(
        "the kernel's Gram matrix is singular or not finite", hint="leave out `nugget`, or change `sigma`"
    )
