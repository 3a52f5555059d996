"""Version 1 of saved fits and optima. As in `evidence_forms`, the keys are the file format.

Constrained and generated values are saved too, so reading them needs no compiler, and a later release whose
generators differ still gives the same draws.
"""

from typing import Any, cast

import numpy as np

from stanlite.model_records import ModelRecord
from stanlite.protocols import Density
from stanlite.results.chains import STATISTIC_NAMES, ChainDraws, ChainRun, Settings, Windows
from stanlite.results.fit import Fit
from stanlite.results.optimum import Optimum
from stanlite.results.storage.evidence_forms import PROVENANCE, ROLE, TERM, TEXTS
from stanlite.results.storage.forms import (
    FLAG,
    NUMBER,
    STAN_VALUE,
    TEXT,
    WHOLE,
    array,
    by_name,
    optional,
    record,
    require,
    sequence,
)
from stanlite.results.storage.saved_origins import SavedModel

_VALUES = by_name(STAN_VALUE)
_ORIGIN = record(
    lambda model, provenance, tuple_dims: SavedModel(model, provenance, tuple_dims),
    lambda origin: {"model": origin.record},
    provenance=PROVENANCE,
    tuple_dims=by_name(WHOLE),
    model=record(
        ModelRecord,
        stan_code=TEXT,
        data=_VALUES,
        seed=WHOLE,
        roles=sequence(optional(ROLE)),
        observed=TEXTS,
        unseen=TEXTS,
        doubts=sequence(TERM),
        observed_given=FLAG,
        roles_given=FLAG,
        normalised=FLAG,
    ),
)


def _settings(
    adapt_init_phase: int, adapt_metric_window: int, adapt_step_size: int, **fields: Any
) -> Settings:
    return Settings(windows=Windows(adapt_init_phase, adapt_metric_window, adapt_step_size), **fields)


_SETTINGS = record(
    _settings,
    lambda settings: {
        "adapt_init_phase": settings.windows.first,
        "adapt_metric_window": settings.windows.metric,
        "adapt_step_size": settings.windows.last,
    },
    iter_warmup=WHOLE,
    iter_sampling=WHOLE,
    thin=WHOLE,
    seed=WHOLE,
    adapt_engaged=FLAG,
    adapt_delta=NUMBER,
    adapt_from=TEXT,
    adapt_init_phase=WHOLE,
    adapt_metric_window=WHOLE,
    adapt_step_size=WHOLE,
    max_treedepth=WHOLE,
    metric=TEXT,
    fixed_param=FLAG,
    interrupted=FLAG,
)


def _chain(unconstrained_draws: Any, statistics: dict[str, Any], inv_metric: Any, **fields: Any) -> ChainRun:
    columns = [statistics.get(name, ()) for name in STATISTIC_NAMES]
    require({len(x) for x in columns} == {len(unconstrained_draws)}, "a chain lacks some of its statistics")
    return ChainRun(
        ChainDraws(unconstrained_draws, np.column_stack(columns)), inverse_metric=inv_metric, **fields
    )


_CHAIN = record(
    _chain,
    lambda run: {
        "unconstrained_draws": run.draws.points,
        "statistics": {name: run.draws.statistic(name) for name in STATISTIC_NAMES},
        "inv_metric": run.inverse_metric,
    },
    unconstrained_draws=array(2),
    statistics=by_name(array(1)),
    step_size=NUMBER,
    inv_metric=array(1, 2),
    warmup_seconds=NUMBER,
    sampling_seconds=NUMBER,
)


class _DensityOnDemand:
    def __init__(self, origin: SavedModel) -> None:
        self._source = origin

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # As when it is copied.
            raise AttributeError(name)
        return getattr(self._source.model._density, name)


def _has_rows(value: Any, count: int) -> bool:
    if isinstance(value, tuple):
        return all(_has_rows(member, count) for member in value)
    return bool(np.shape(value)[:1] == (count,))


def _fit(
    origin: SavedModel,
    settings: Settings,
    chains: tuple[ChainRun, ...],
    parameters: tuple[str, ...],
    variables: dict[str, Any],
    warnings: tuple[str, ...],
) -> Fit:
    shapes = {(run.draws.points.shape, run.inverse_metric.shape) for run in chains}
    require(len(shapes) == 1 and len(chains[0].draws), "its chains are empty, or differ in shape")
    require(
        _has_rows(tuple(variables.values()), len(chains) * len(chains[0].draws)), "a variable lacks draws"
    )
    require(variables.keys() >= set(parameters), "a parameter has no draws")
    fit = Fit(cast(Density, _DensityOnDemand(origin)), settings, chains)
    fit._source, fit._derived, fit.warnings = origin, (variables, ()), warnings
    fit._parameters = {name: variables[name] for name in parameters}
    return fit


FIT = record(
    _fit,
    lambda fit: {
        "origin": fit._source,
        "settings": fit._settings,
        "chains": fit._runs,
        "parameters": list(fit._parameters),
        "variables": fit._variables,
    },
    origin=_ORIGIN,
    settings=_SETTINGS,
    chains=sequence(_CHAIN),
    parameters=TEXTS,
    variables=_VALUES,
    warnings=TEXTS,
)


def _optimum(
    origin: SavedModel, unconstrained: Any, log_density: float, variables: dict[str, Any], **fields: Any
) -> Optimum:
    require(_has_rows(tuple(variables.values()), 1), "a variable has no value")
    optimum = Optimum(cast(Density, _DensityOnDemand(origin)), unconstrained, log_density, **fields)
    optimum._source, optimum._variables = origin, variables
    return optimum


OPTIMUM = record(
    _optimum,
    lambda optimum: {"origin": optimum._source, "variables": optimum._variables},
    origin=_ORIGIN,
    unconstrained=array(1),
    log_density=NUMBER,
    converged=FLAG,
    iterations=WHOLE,
    seed=WHOLE,
    variables=_VALUES,
)
RESULTS = {"fit": (Fit, FIT), "optimum": (Optimum, OPTIMUM)}
