"""The result of the mixed model's variational Bayes."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.numerics import options
from stanlite.protocols import FloatArray
from stanlite.results.base import Result
from stanlite.results.mixed_fits import Design, MixedDraws, effect_names
from stanlite.results.provenance import Provenance
from stanlite.results.summary_tables import table_of_frame
from stanlite.results.tables import Table


class Gamma(NamedTuple):
    """The law of a precision."""

    shape: float
    rate: float

    @property
    def mean(self) -> float:
        return self.shape / self.rate


@dataclass(frozen=True, slots=True)
class EffectsFactor:
    """beta = `beta` + `root` z, and w = `w` + `slopes` z + sqrt(`variances`) z', for standard normal z and z'."""

    beta: FloatArray
    root: FloatArray
    w: FloatArray
    slopes: FloatArray
    variances: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class VariationalFit(Result):
    """A normal factor for the effects, and a gamma factor for each precision.

    `elbo` is a lower bound on the log evidence or, under a flat prior, on the log integral.
    """

    _saved_as = "mixed_variational"

    factors: str
    tau_u: Gamma
    tau_e: Gamma
    converged: bool
    elbo_history: FloatArray
    provenance: Provenance = field(kw_only=True)
    _design: Design = field(kw_only=True)
    _basis: FloatArray = field(kw_only=True)
    _effects: EffectsFactor = field(kw_only=True)

    @property
    def elbo(self) -> float:
        return float(self.elbo_history[-1])

    @property
    def warnings(self) -> tuple[str, ...]:
        advice = f"the factors have not converged in {self.iterations} iterations: raise `max_iterations`"
        return () if self.converged else (advice,)

    @property
    def iterations(self) -> int:
        return len(self.elbo_history)

    @property
    def beta(self) -> FloatArray:
        """The mean."""
        return self._effects.beta.copy()

    @property
    def u(self) -> FloatArray:
        """The mean."""
        return np.asarray(self._basis @ self._effects.w)

    @cached_property
    def covariance(self) -> FloatArray:
        """Of beta and then u."""
        effects, p = self._effects, len(self._effects.beta)
        shared = np.vstack([effects.root, self._basis @ effects.slopes])
        covariance = shared @ shared.T
        covariance[p:, p:] += (self._basis * effects.variances) @ self._basis.T
        return np.asarray(covariance)

    @checked_call
    def marginal(self, name: str) -> Any:
        """The frozen SciPy distribution of `name`, which is a row of `summary`, `tau_u` or `tau_e`."""
        from scipy import stats

        for suffix, (shape, rate) in (("u", self.tau_u), ("e", self.tau_e)):
            if name == f"tau_{suffix}":
                return stats.gamma(shape, scale=1 / rate)
            if name == f"sigma_sq_{suffix}":
                return stats.invgamma(shape, scale=rate)
            if name == f"sigma_{suffix}":
                return stats.gengamma(shape, -2, scale=math.sqrt(rate))
        if not isinstance(name, str) or name not in self._normals:
            raise UsageError(f"there is no variable {name!r}", hint="the names are the rows of `summary()`")
        return stats.norm(*self._normals[name])

    @checked_call
    def summary(self) -> Any:
        """A pandas data frame of each marginal's moments and quantiles."""
        import pandas

        levels = np.array([0.05, 0.5, 0.95])
        rows = {name: [m, s, *(m + s * special.ndtri(levels))] for name, (m, s) in self._normals.items()}
        for name, power in (("sigma", 0.5), ("sigma_sq", 1.0)):
            for suffix, law in (("u", self.tau_u), ("e", self.tau_e)):
                mean, square = _inverse_moment(law, power), _inverse_moment(law, 2 * power)
                spread = math.sqrt(square - mean**2) if square < math.inf else math.inf
                quantiles = (law.rate / special.gammainccinv(law.shape, levels)) ** power
                rows[f"{name}_{suffix}"] = [mean, spread, *quantiles]
        return pandas.DataFrame(rows.values(), list(rows), ["Mean", "StdDev", "5%", "50%", "95%"])

    @checked_call
    def sample(self, draws: int = 4000, seed: int | None = None) -> MixedDraws:
        """This many independent `draws` from the factors, fixed by `seed`.

        Returns `MixedDraws`, which have a fit's summaries and predictive fit.
        """
        effects, p = self._effects, len(self._effects.beta)
        count = options.whole_number("draws", draws, 1, 2**31 // (p + len(effects.w)))
        random = np.random.default_rng(seed := options.seed_or_random(seed))
        z, own = random.standard_normal((count, p)), random.standard_normal((count, len(effects.w)))
        w = effects.w + z @ effects.slopes.T + own * np.sqrt(effects.variances)
        sigmas = [
            np.sqrt(rate / random.standard_gamma(shape, count)) for shape, rate in (self.tau_u, self.tau_e)
        ]
        table = np.column_stack([effects.beta + z @ effects.root.T, w @ self._basis.T, *sigmas])
        source = Provenance(seed, settings={"factors": self.factors}, data_hash=self.provenance.data_hash)
        return MixedDraws(self._design, table[None], source)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<VariationalFit: {self.factors}, ELBO {self.elbo:.4f}, {state} in {self.iterations} iterations>"
        )

    def _table(self) -> Table:
        caption = (
            f"Variational Bayes, {self.factors}: ELBO {self.elbo:.4f} after {self.iterations} iterations"
        )
        return table_of_frame(self.summary(), caption, self.warnings)

    @cached_property
    def _normals(self) -> dict[str, tuple[float, float]]:
        means, variances = effect_moments(self._effects, self._basis, self._basis**2)
        return dict(zip(effect_names(self._design), zip(means, np.sqrt(variances), strict=True), strict=True))


def _inverse_moment(law: Gamma, power: float) -> float:
    return float(law.rate**power * special.poch(law.shape, -power)) if law.shape > power else math.inf


def effect_moments(
    effects: EffectsFactor, basis: FloatArray, squared: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The means and variances of beta and u."""
    of_u = squared @ effects.variances + ((basis @ effects.slopes) ** 2).sum(axis=1)
    return np.concatenate([effects.beta, basis @ effects.w]), np.concatenate(
        [(effects.root**2).sum(axis=1), of_u]
    )
