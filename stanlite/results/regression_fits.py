"""What `gibbs_linear` and `gibbs_probit` give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from stanlite.calls import checked_call
from stanlite.protocols import FloatArray
from stanlite.results.evidence import EvidenceResult
from stanlite.results.predictive import Likelihood, Pointwise, PredictiveFit, inference_data
from stanlite.results.provenance import Provenance
from stanlite.results.summaries import convergence_warnings, summary_frame
from stanlite.results.summary_tables import first_rows, run_caption
from stanlite.results.tables import Result, Table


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


class _RegressionFit(Result, PredictiveFit):
    __slots__ = ()
    evidence: EvidenceResult
    _regressors: Regressors

    @property
    def provenance(self) -> Provenance | None:
        return self.evidence.provenance

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the draws."""
        return tuple(convergence_warnings(self._scalars(self._draws(False)), self.chains))

    @checked_call
    def summary(self, percentiles: Sequence[float] = (5, 50, 95)) -> Any:
        """A pandas data frame with a row for each scalar, and CmdStanPy's columns."""
        return summary_frame(self._scalars(self._draws(True)), percentiles)

    def _table(self) -> Table:
        seed = self.provenance.seed if self.provenance else None
        run = run_caption(self.chains, len(self._points()) // self.chains, seed)
        table = first_rows(self._scalars(self._draws(True)), run, self.warnings)
        return replace(table, below=self.evidence._table())

    @checked_call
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
