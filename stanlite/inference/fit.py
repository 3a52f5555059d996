"""The draws of a run, with their summaries and exports."""

import functools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stanlite.errors import StanliteWarning, UsageError
from stanlite.inference import diagnostics
from stanlite.inference.chain import STATISTIC_NAMES
from stanlite.inference.columns import bracketed, scalar_columns
from stanlite.inference.runs import ChainRun, Settings
from stanlite.inference.stan_csv import write_chains
from stanlite.protocols import Density, FloatArray

_LEAST_ESS_A_CHAIN = 100
_LEAST_ENERGY_FRACTION = 0.3


class Fit:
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
        import pandas

        try:
            levels = [float(level) for level in percentiles]
        except (TypeError, ValueError):
            levels = [math.nan]
        if not all(0 <= level <= 100 for level in levels):
            raise UsageError(f"`percentiles` must be numbers from 0 to 100, not {percentiles!r}")
        columns = {"lp__": self._statistic("lp__")} | self._scalars(self._variables)
        names = ["Mean", "MCSE", "StdDev", "MAD", *(f"{level:g}%" for level in levels)]
        rows = [_summarise(draws, levels) for draws in columns.values()]
        return pandas.DataFrame(rows, list(columns), [*names, "ESS_bulk", "ESS_tail", "R_hat"])

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the draws, with what to do about it."""
        if self._settings.fixed_param:
            return ()
        found = transition_warnings(self)
        scalars = self._scalars(self._parameters)
        r_hats = {name: diagnostics.r_hat(draws) for name, draws in scalars.items()}
        if high := {name: value for name, value in r_hats.items() if value > diagnostics.R_HAT_LIMIT}:
            worst = max(high, key=high.__getitem__)
            found.append(
                f"R-hat is above {diagnostics.R_HAT_LIMIT} for {len(high)} of {len(scalars)} parameters "
                f"({high[worst]:.3f} for {worst}), so the chains disagree: run longer, and look for "
                "several modes"
            )
        sizes = {name: min(diagnostics.ess_bulk(x), diagnostics.ess_tail(x)) for name, x in scalars.items()}
        if low := {name: size for name, size in sizes.items() if size < _LEAST_ESS_A_CHAIN * self.chains}:
            worst = min(low, key=low.__getitem__)
            found.append(f"the effective sample size is only {low[worst]:.0f} for {worst}: run longer")
        energy = self._statistic("energy__")
        if energy.shape[1] >= 100 and energy.var(axis=1).all():
            fraction = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)).min()
            if fraction < _LEAST_ENERGY_FRACTION:
                found.append(f"E-BFMI is {fraction:.2f}, so the tails are poorly explored: reparameterise")
        return tuple(found)

    def to_arviz(self) -> Any:
        """ArviZ `InferenceData`. A tuple's members become the variables `name.1`, `name.2` and so on."""
        names = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")
        kinds = (float, float, float, int, int, bool, float)
        statistics: dict[str, np.ndarray] = {
            name: self._statistic(column).astype(kind)
            for name, column, kind in zip(names, STATISTIC_NAMES, kinds, strict=True)
        }
        return inference_data(self.stan_variables(), self.chains, sample_stats=statistics)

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

    def _scalars(self, variables: Mapping[str, Any]) -> dict[str, FloatArray]:
        columns = scalar_columns(variables)
        return {bracketed(name): x.reshape(self.chains, -1).astype(float) for name, x in columns.items()}


def inference_data(variables: Mapping[str, Any], chains: int, **groups: Any) -> Any:
    """ArviZ data from variables that hold one chain after another, and other groups as ArviZ takes them."""
    try:
        import arviz
    except ImportError:
        raise UsageError("ArviZ is not installed", hint="pip install 'stanlite[arviz]'") from None
    posterior, pending = {}, list(variables.items())
    while pending:
        name, value = pending.pop(0)
        if isinstance(value, tuple):
            pending[:0] = [(f"{name}.{slot}", member) for slot, member in enumerate(value, 1)]
        else:
            posterior[name] = value.reshape(chains, len(value) // chains, *value.shape[1:])
    return arviz.from_dict(posterior=posterior, **groups)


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


def _summarise(draws: FloatArray, levels: Sequence[float]) -> list[float]:
    with np.errstate(all="ignore"):
        deviation = draws.std(ddof=1) if draws.size > 1 else math.nan
        robust_deviation = 1.4826 * np.median(np.abs(draws - np.median(draws)))
        return [
            draws.mean(),
            deviation / math.sqrt(diagnostics.ess_mean(draws)),
            deviation,
            robust_deviation,
            *np.percentile(draws, levels),
            diagnostics.ess_bulk(draws),
            diagnostics.ess_tail(draws),
            diagnostics.r_hat(draws),
        ]
