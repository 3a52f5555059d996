"""What all fits with draws share: predictive fit, convergence diagnostics, and the groups of their ArviZ data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import StanliteError, UnsupportedError, UsageError, warn
from stanlite.numerics.columns import bracketed, scalar_columns
from stanlite.protocols import FloatArray
from stanlite.results.arviz_data import arviz_data, psis_loo, require_arviz
from stanlite.results.diagnostics import ess_mean
from stanlite.results.frames import Labels, by_chain, leaves
from stanlite.results.waic import Waic, check_finite, waic_in_parts

_PART = 2**22  # Numbers at a time.
_LARGEST_UNASKED = 2**27  # A GiB.


@dataclass(frozen=True, slots=True)
class Pointwise:
    """Each observed variable's log likelihood, with a leading axis of draws.

    `refusals` say why a variable's is of no use.
    """

    values: Mapping[str, FloatArray]
    refusals: Mapping[str, StanliteError] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class Likelihood(Protocol):
    @property
    def observed(self) -> Mapping[str, Any]:
        """The observations by name."""

    def pointwise(self, points: FloatArray) -> Pointwise:
        """At each row of `points`. Raises `UnsupportedError` if the terms do not separate by observation."""


class NoLikelihood:
    """That of a density which is not a program."""

    @property
    def observed(self) -> Mapping[str, Any]:
        return {}

    def pointwise(self, points: FloatArray) -> Pointwise:
        return Pointwise({})


def likelihood_of(density: object) -> Likelihood:
    likelihood: Likelihood = getattr(density, "likelihood", NoLikelihood())
    return likelihood


class PredictiveFit(ABC):
    """In each method, `name` picks one observed variable, or a variable that holds the log likelihood."""

    __slots__ = ()
    chains: int

    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @abstractmethod
    def _points(self) -> FloatArray:
        """A row for each draw, one chain after another, as the likelihood takes them."""

    @abstractmethod
    def _draws(self, derived: bool) -> Mapping[str, Any]:
        """The parameters by name; with `derived`, the other variables too."""

    @checked_call
    def log_likelihood(self, name: str | None = None) -> FloatArray:
        """(draws, points), with constants. A variable that is named keeps its own shape."""
        found = self._pointwise(name, slice(None))
        _warn(found.warnings)
        return _flat(found) if name is None else found.values[name].copy()

    @checked_call
    def waic(self, name: str | None = None) -> Waic:
        """WAIC with its standard error, lppd and both forms of pWAIC."""
        first = self._pointwise(name, slice(1))
        _warn(first.warnings)
        result = waic_in_parts(self._tables(name, _PART // max(_flat(first).size, 1) + 1))
        return replace(result, warnings=first.warnings + result.warnings, notes=first.notes)

    @checked_call
    def loo(self, name: str | None = None) -> Any:
        """ArviZ's `ELPDData` for Pareto-smoothed leave-one-out cross-validation.

        With any version of ArviZ it has `elpd_loo`, `se` and `p_loo`, and each point's `loo_i` and `pareto_k`.
        """
        require_arviz()
        found = self._pointwise(name, slice(None))
        _warn(found.warnings)
        check_finite(table := _flat(found))
        if len(table) < 2 * self.chains:
            raise UsageError("`loo` needs at least two draws in each chain")
        label = next(iter(found.values)) if len(found.values) == 1 else "observations"
        return psis_loo(label, table.reshape(self.chains, -1, table.shape[1]), self._efficiency())

    @checked_call
    def diagnostics(self, *, split: bool = False) -> Any:
        """A data frame of Gelman and Rubin's factor and the spectral ESS, beside R-hat and the bulk and tail ESS."""
        from stanlite.results.classic_diagnostics import diagnostics

        return diagnostics(self._scalars(self._draws(True)), split=split)

    def _scalars(self, variables: Mapping[str, Any]) -> dict[str, FloatArray]:
        columns = self._by_column(variables)
        return {bracketed(name): x.reshape(self.chains, -1).astype(float) for name, x in columns.items()}

    def _efficiency(self) -> float:
        """The parameters' mean effective sample size, as a share of the draws. ArviZ takes 1 for a single chain."""
        scalars = self._scalars(self._draws(False)).values() if self.chains > 1 else ()
        shares = [share for x in scalars if np.isfinite(share := ess_mean(x) / x.size)]
        return float(np.mean(shares or 1.0))

    def _by_column(self, variables: Mapping[str, Any]) -> dict[str, FloatArray]:
        return scalar_columns(variables)

    def _tables(self, name: str | None, step: int) -> Iterator[FloatArray]:
        for start in range(0, len(self._points()), step):
            yield _flat(self._pointwise(name, slice(start, start + step)))

    def _pointwise(self, name: str | None, draws: slice) -> Pointwise:
        if not isinstance(name, str | None):
            raise UsageError(f"`name` must be that of a variable, not {name!r}")
        likelihood = self._likelihood()
        if name is not None and name not in likelihood.observed and name in self._draws(True):
            values = self._draws(True)[name]
            if not isinstance(values, np.ndarray) or values.dtype != float:
                raise UsageError(f"`{name}` must hold reals to be a log likelihood")
            return Pointwise({name: values[draws]})
        found = likelihood.pointwise(self._points()[draws])
        if name is not None and name not in found.values:
            known = ", ".join([*found.values, *self._draws(True)])
            raise UsageError(
                f"there is no variable `{name}` with a log likelihood", hint=f"there are {known}"
            )
        if not found.values:
            raise UsageError("the model has no likelihood of any observation", hint="see `model.explain()`")
        chosen = {each: x for each, x in found.values.items() if name in (None, each)}
        for each in chosen:
            if each in found.refusals:
                raise found.refusals[each].with_traceback(None)
        return replace(found, values=chosen)

    def _predictive_groups(self, log_likelihood: bool | str | None) -> dict[str, Any]:
        """For ArviZ. With None, the log likelihood is left out, with a warning, where it cannot be had."""
        if not isinstance(log_likelihood, bool | str | None):
            raise UsageError(f"`log_likelihood` must be True, False or a name, not {log_likelihood!r}")
        require_arviz()
        name, group = log_likelihood if isinstance(log_likelihood, str) else None, {}
        try:
            if log_likelihood is None:
                size = _flat(self._pointwise(None, slice(1))).size * len(self._points())
                if size > _LARGEST_UNASKED:
                    problem = f"it would take {8 * size / 2**30:.1f} GiB"
                    raise UnsupportedError(problem, hint="pass `log_likelihood=True` to have it all the same")
            if log_likelihood is not False:
                found = self._pointwise(name, slice(None))
                _warn(found.warnings)
                group = by_chain(found.values, self.chains)
        except (UnsupportedError, UsageError) as error:
            if log_likelihood is not None:
                raise
            if isinstance(error, UnsupportedError):
                _warn([f"the ArviZ data have no `log_likelihood`: {error}"])
        return {
            "log_likelihood": group or None,
            "observed_data": leaves(self._likelihood().observed) or None,
        }


def inference_data(
    variables: Mapping[str, Any], chains: int, labels: Mapping[str, Labels] | None = None, **groups: Any
) -> Any:
    """ArviZ data from variables that hold one chain after another, and other groups as `datasets` takes them."""
    return arviz_data({"posterior": by_chain(variables, chains), **groups}, labels)


def _flat(found: Pointwise) -> FloatArray:
    tables = [x.reshape(len(x), -1) for x in found.values.values()]
    return tables[0] if len(tables) == 1 else np.concatenate(tables, axis=1)


def _warn(messages: tuple[str, ...] | list[str]) -> None:
    for message in messages:
        warn(message)
