"""What `gibbs_linear` and `gibbs_probit` give."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray, Pointwise
from stanlite.results.base_fits import SampledFit
from stanlite.results.draws import Draws
from stanlite.results.evidence import EvidenceResult
from stanlite.results.provenance import Provenance
from stanlite.results.summary_tables import run_caption
from stanlite.results.tables import Table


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


class _RegressionFit(SampledFit):
    def __init__(
        self,
        points: FloatArray,
        evidence: EvidenceResult,
        priors: dict[str, Any],
        chains: int,
        regressors: Regressors,
    ) -> None:
        beta, variance = np.split(points, [regressors.X.shape[1]], axis=1)
        variables = {"beta": beta} | ({"sigma_sq": variance[:, 0]} if variance.size else {})
        super().__init__(Draws(points, chains, variables, regressors))
        self.evidence, self.priors = evidence, priors

    @property
    def beta(self) -> FloatArray:
        """The coefficients, with a row for each draw, one chain after another."""
        return np.asarray(self._draws.variables["beta"])

    @property
    def provenance(self) -> Provenance | None:
        """The seed, versions, settings and a hash of the data."""
        return self.evidence.provenance

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {run_caption(self.chains, self._draws.length, self._seed)}>"

    @property
    def _seed(self) -> int | None:
        return self.provenance.seed if self.provenance else None

    def _table(self) -> Table:
        return replace(super()._table(), below=self.evidence._table())


class LinearModelFit(_RegressionFit):
    """The result of `gibbs_linear`: draws of `beta` and `sigma_sq`, the `evidence`, and the `priors` in full."""

    _saved_as = "linear_gibbs"

    @property
    def sigma_sq(self) -> FloatArray:
        """The draws of the error variance."""
        return np.asarray(self._draws.variables["sigma_sq"])


class ProbitModelFit(_RegressionFit):
    """The result of `gibbs_probit`: draws of `beta`, the `evidence`, and the `priors` in full."""

    _saved_as = "probit_gibbs"
