"""The draws of a run, with their summaries and exports."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import UsageError, warn
from stanlite.numerics import options
from stanlite.protocols import Density, FloatArray
from stanlite.results import frames
from stanlite.results.chains import STATISTIC_NAMES, ChainRun, Settings
from stanlite.results.inferred import ProgramResult
from stanlite.results.predictive import Likelihood, PredictiveFit, inference_data, likelihood_of
from stanlite.results.stan_csv import statistic_names, write_chains
from stanlite.results.summaries import convergence_warnings, summary_frame
from stanlite.results.summary_tables import MOST_ROWS, first_rows, run_caption
from stanlite.results.tables import Table

_LEAST_ENERGY_FRACTION = 0.3


class Fit(ProgramResult, PredictiveFit):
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

    @checked_call
    def stan_variable(self, var: str) -> Any:
        """A variable's draws, one chain after another on the first axis. A tuple is a tuple of arrays."""
        var = options.variable_name(var)
        variables = self._parameters if var in self._parameters else self._variables
        if var not in variables:
            raise UsageError(f"there is no variable `{var}`", hint=f"the fit has {', '.join(variables)}")
        return _copied(variables[var])

    @checked_call
    def stan_variables(self) -> dict[str, Any]:
        """The parameters, transformed parameters and generated quantities."""
        return {name: _copied(value) for name, value in self._variables.items()}

    @property
    def column_names(self) -> tuple[str, ...]:
        """Those of `draws`: the sampler's own, then each scalar."""
        return tuple(self._columns(None))

    @checked_call
    def draws(self, *, concat_chains: bool = False) -> FloatArray:
        """(draws, chains, columns) or, with `concat_chains`, a row for each draw, one chain after another."""
        table = np.stack(list(self._columns(None).values()), axis=-1)
        return np.concatenate(table) if concat_chains else table.swapaxes(0, 1)

    @checked_call
    def draws_pd(self, vars: str | Sequence[str] | None = None) -> Any:
        """A pandas data frame with a row for each draw, and the columns of `vars` or all of them."""
        return frames.draws_frame(self._columns, self.chains, self.num_draws_sampling, vars)

    @checked_call
    def draws_xr(self, vars: str | Sequence[str] | None = None) -> Any:
        """An xarray dataset with the dimensions `chain` and `draw`."""
        names = self._variables if vars is None else frames.listed(vars)
        return frames.draws_dataset({name: self.stan_variable(name) for name in names}, self.chains)

    @checked_call
    def evidence(self, method: str = "auto", **settings: Any) -> Any:
        """The model's evidence from these draws: `fit.model.evidence(draws=fit)`."""
        if "draws" in settings:
            raise UsageError("a fit's evidence is from its own draws", hint="call `fit.model.evidence`")
        return self.model.evidence(method, draws=self, **settings)

    @checked_call
    def method_variables(self) -> dict[str, FloatArray]:
        """The sampler's own columns, such as `lp__` and `divergent__`, each as (draws, chains)."""
        return {name: self._statistic(name).T for name in STATISTIC_NAMES}

    @checked_call
    def summary(self, percentiles: Sequence[float] = (5, 50, 95)) -> Any:
        """A pandas data frame with a row for each scalar, and CmdStanPy's columns."""
        return summary_frame({"lp__": self._statistic("lp__")} | self._scalars(self._variables), percentiles)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the draws, with what to do about it. It computes the generated quantities."""
        failures = self._derived[1]
        if self._settings.fixed_param:
            return failures
        found = transition_warnings(self) + convergence_warnings(self._scalars(self._parameters), self.chains)
        energy = self._statistic("energy__")
        if energy.shape[1] >= 100 and energy.var(axis=1).all():
            fraction = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)).min()
            if fraction < _LEAST_ENERGY_FRACTION:
                found.append(f"E-BFMI is {fraction:.2f}, so the tails are poorly explored: reparameterise")
        return (*found, *failures)

    @checked_call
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

    @checked_call
    def save_csvfiles(self, dir: str | os.PathLike[str] | None = None) -> list[Path]:
        """Write one Stan CSV file for each chain, by default in the working directory. Gives their paths."""
        if not isinstance(dir, str | os.PathLike | None):
            raise UsageError(f"`dir` must be the path of a folder, not {dir!r}")
        return write_chains(Path(dir or "."), self._settings, self._runs, self._by_column(self._variables))

    def __repr__(self) -> str:
        return (
            f"<Fit: {self.chains} chains of {self.num_draws_sampling} draws, "
            f"{self.divergences.sum()} divergent, seed {self.seed}>"
        )

    def _table(self) -> Table:
        return self._table_of(self._main_variables, MOST_ROWS)

    def _table_of(self, variables: Mapping[str, Any], most: int) -> Table:
        run = run_caption(self.chains, self.num_draws_sampling, self.seed)
        columns = {"lp__": self._statistic("lp__")} | self._scalars(variables)
        return first_rows(columns, run, self.warnings, most)

    @property
    def _main_variables(self) -> dict[str, Any]:
        """What a reader wants to see first."""
        return self._variables if self._settings.fixed_param else self._parameters

    def _columns(self, name: str | None) -> dict[str, FloatArray]:
        """Those of one name, or all, each as (chains, draws)."""
        if name in STATISTIC_NAMES:
            return {str(name): self._statistic(str(name))}
        if name is not None:
            return self._scalars({name: self.stan_variable(name)})
        own = {name: self._statistic(name) for name in statistic_names(self._settings)}
        return own | self._scalars(self._variables)

    @functools.cached_property
    def _parameters(self) -> dict[str, Any]:
        return self._density.variables(self._points(), derived=False)

    @functools.cached_property
    def _derived(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """All variables, and why any are NaN."""
        failures: list[str] = []
        values = self._density.variables(self._points(), derived=True, seed=self.seed, report=failures.append)
        for failure in failures:
            warn(failure)
        return values, tuple(failures)

    @property
    def _variables(self) -> dict[str, Any]:
        return self._derived[0]

    def _derive_unless_interrupted(self) -> None:
        """Ctrl-C then costs only the derived quantities, and not the draws."""
        try:
            _ = self._variables
        except KeyboardInterrupt:
            self._derived, self._settings = (self._parameters, ()), replace(self._settings, interrupted=True)
            notice = "transformed parameters and generated quantities were interrupted, and are left out"
            warn(notice)

    def _points(self) -> FloatArray:
        return np.concatenate([run.draws.points for run in self._runs])

    def _statistic(self, name: str) -> FloatArray:
        return np.stack([run.draws.statistic(name) for run in self._runs])

    def _draws(self, derived: bool) -> dict[str, Any]:
        return self._variables if derived else self._parameters

    def _likelihood(self) -> Likelihood:
        if self._settings.fixed_param and self._density.dim:
            warn("with `fixed_param` the draws are the initial values, and not from the posterior")
        return likelihood_of(self._density)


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
