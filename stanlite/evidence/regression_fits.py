"""What `gibbs_linear` and `gibbs_probit` give."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from stanlite.evidence.result import EvidenceResult
from stanlite.inference.predictive import Likelihood, Pointwise, PredictiveFit, inference_data
from stanlite.protocols import FloatArray


@dataclass(frozen=True, slots=True)
class Regressors:
    """The likelihood of points that hold the coefficients and then, for a linear regression, the variance."""

    X: FloatArray
    y: FloatArray

    @property
    def observed(self) -> dict[str, FloatArray]:
        return {"y": self.y}

    def pointwise(self, points: FloatArray) -> Pointwise:
        beta, variance = np.split(points, [self.X.shape[1]], axis=1)
        eta = beta @ self.X.T
        if not variance.size:
            return Pointwise({"y": special.log_ndtr((2 * self.y - 1) * eta)})
        return Pointwise({"y": -0.5 * ((self.y - eta) ** 2 / variance + np.log(2 * math.pi * variance))})


class _RegressionFit(PredictiveFit):
    __slots__ = ()
    _regressors: Regressors

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        return inference_data(self._draws(True), self.chains, **self._predictive_groups(log_likelihood))

    def _likelihood(self) -> Likelihood:
        return self._regressors

    def _points(self) -> FloatArray:
        return np.column_stack(list(self._draws(False).values()))


@dataclass(frozen=True, slots=True)
class LinearModelFit(_RegressionFit):
    """Draws of `beta` (a row each) and `sigma_sq`, the evidence, and the priors in full."""

    beta: FloatArray
    sigma_sq: FloatArray
    evidence: EvidenceResult
    priors: dict[str, Any]
    chains: int
    _regressors: Regressors = field(repr=False)

    def _draws(self, derived: bool) -> dict[str, FloatArray]:
        return {"beta": self.beta, "sigma_sq": self.sigma_sq}


@dataclass(frozen=True, slots=True)
class ProbitModelFit(_RegressionFit):
    """Draws of `beta` (a row each, one chain after another), the evidence, and the priors in full."""

    beta: FloatArray
    evidence: EvidenceResult
    priors: dict[str, Any]
    chains: int
    _regressors: Regressors = field(repr=False)

    def _draws(self, derived: bool) -> dict[str, FloatArray]:
        return {"beta": self.beta}
