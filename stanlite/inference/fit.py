"""The draws of a run, with their summaries and exports."""

import functools
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanlite.errors import StanliteWarning, UsageError
from stanlite.inference.chain import STATISTIC_NAMES
from stanlite.inference.columns import scalar_columns
from stanlite.inference.predictive import Likelihood, NoLikelihood, PredictiveFit, inference_data
from stanlite.inference.runs import ChainRun, Settings
from stanlite.inference.stan_csv import write_chains
from stanlite.inference.summaries import convergence_warnings, summary_table
from stanlite.protocols import Density, FloatArray

_LEAST_ENERGY_FRACTION = 0.3


class Fit(PredictiveFit):
    """Posterior draws. Constrained values and generated quantities are computed when first asked for."""

    def __init__(self, density: Density, settings: Settings, runs: Sequence[ChainRun]) -> None:
        self._density, self._settings, self._runs = density, settings, tuple(runs)
        self.chains, self.seed = len(runs), settings.seed
        self.num_draws_sampling = len(runs[0].draws)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left it with fewer draws or chains than were asked for."""
        return self._settings.interrupted

    @property
    def unconstrained_draws(self) -> FloatArray:
        """(chains, draws, dim), exactly as sampled."""
        return np.stack([run.draws.points for run in self._runs])

    @property
    def step_size(self) -> FloatArray:
        return np.array([run.step_size for run in self._runs])

    @property
    def inv_metric(self) -> FloatArray:
        """Each chain's inverse metric: a vector, or a matrix for `dense_e`."""
        return np.stack([run.inverse_metric for run in self._runs])

    @property
    def divergences(self) -> np.ndarray:
        """Each chain's number of divergent transitions among its kept draws."""
        return np.asarray(np.count_nonzero(self._statistic("divergent__"), axis=1))

    @property
    def max_treedepths(self) -> np.ndarray:
        """Each chain's number of kept draws that reached `max_treedepth`."""
        return np.asarray((self._statistic("treedepth__") >= self._settings.max_treedepth).sum(axis=1))

    def stan_variable(self, name: str) -> Any:
        """A variable's draws, one chain after another on the first axis. A tuple is a tuple of arrays."""
        variables = self._parameters if name in self._parameters else self._variables
        if name not in variables:
            raise UsageError(f"there is no variable `{name}`", hint=f"the fit has {', '.join(variables)}")
        return _copied(variables[name])

    def stan_variables(self) -> dict[str, Any]:
        """The parameters, transformed parameters and generated quantities."""
        return {name: _copied(value) for name, value in self._variables.items()}

    def method_variables(self) -> dict[str, FloatArray]:
        """The sampler's own columns, such as `lp__` and `divergent__`, each as (draws, chains)."""
        return {name: self._statistic(name).T for name in STATISTIC_NAMES}

    def summary(self, percentiles: Sequence[float] = (5, 50, 95)) -> Any:
        """A pandas data frame with a row for each scalar, and CmdStanPy's columns."""
        return summary_table({"lp__": self._statistic("lp__")} | self._scalars(self._variables), percentiles)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the draws, with what to do about it."""
        if self._settings.fixed_param:
            return ()
        found = transition_warnings(self) + convergence_warnings(self._scalars(self._parameters), self.chains)
        energy = self._statistic("energy__")
        if energy.shape[1] >= 100 and energy.var(axis=1).all():
            fraction = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)).min()
            if fraction < _LEAST_ENERGY_FRACTION:
                found.append(f"E-BFMI is {fraction:.2f}, so the tails are poorly explored: reparameterise")
        return tuple(found)

    def to_arviz(self, *, log_likelihood: bool | str | None = None) -> Any:
        """ArviZ `InferenceData`. A tuple's members become the variables `name.1`, `name.2` and so on.

        It has the pointwise log likelihood where that can be had, or from the variable that is named.
        """
        names = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")
        kinds = (float, float, float, int, int, bool, float)
        statistics: dict[str, np.ndarray] = {
            name: self._statistic(column).astype(kind)
            for name, column, kind in zip(names, STATISTIC_NAMES, kinds, strict=True)
        }
        groups = self._predictive_groups(log_likelihood)
        return inference_data(self.stan_variables(), self.chains, sample_stats=statistics, **groups)

    def save_csvfiles(self, dir: str | os.PathLike[str] | None = None) -> list[Path]:
        """Write one Stan CSV file for each chain, by default in the working directory. Gives their paths."""
        return write_chains(Path(dir or "."), self._settings, self._runs, scalar_columns(self._variables))

    def __repr__(self) -> str:
        return (
            f"<Fit: {self.chains} chains of {self.num_draws_sampling} draws, "
            f"{self.divergences.sum()} divergent, seed {self.seed}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_parameters", "_variables")}

    @functools.cached_property
    def _parameters(self) -> dict[str, Any]:
        return self._density.variables(self._points(), derived=False)

    @functools.cached_property
    def _variables(self) -> dict[str, Any]:
        return self._density.variables(self._points(), derived=True, seed=self.seed)

    def _derive_unless_interrupted(self) -> None:
        """Ctrl-C then costs only the derived quantities, and not the draws."""
        try:
            _ = self._variables
        except KeyboardInterrupt:
            self._variables, self._settings = self._parameters, replace(self._settings, interrupted=True)
            notice = "transformed parameters and generated quantities were interrupted, and are left out"
            warnings.warn(notice, StanliteWarning, stacklevel=2)

    def _points(self) -> FloatArray:
        return np.concatenate([run.draws.points for run in self._runs])

    def _statistic(self, name: str) -> FloatArray:
        return np.stack([run.draws.statistic(name) for run in self._runs])

    def _draws(self, derived: bool) -> dict[str, Any]:
        return self._variables if derived else self._parameters

    def _likelihood(self) -> Likelihood:
        likelihood: Likelihood = getattr(self._density, "likelihood", NoLikelihood())
        return likelihood


def transition_warnings(fit: Fit) -> list[str]:
    """The warnings that need no pass over the parameters."""
    found, total = [], fit.chains * fit.num_draws_sampling
    if fit.interrupted:
        found.append(
            f"sampling was interrupted, and only {fit.num_draws_sampling} draws from each of {fit.chains} "
            f"chain{'s' * (fit.chains > 1)} are kept"
        )
    if divergent := fit.divergences.sum():
        found.append(
            f"{divergent} of {total} transitions diverged, so the draws may be biased: raise `adapt_delta`, "
            "or reparameterise (a non-centred form often helps)"
        )
    if deep := fit.max_treedepths.sum():
        found.append(
            f"{deep} of {total} transitions reached `max_treedepth`, so sampling is slow: raise it, or try "
            'metric="dense_e"'
        )
    return found


def _copied(value: Any) -> Any:
    return tuple(map(_copied, value)) if isinstance(value, tuple) else value.copy()
