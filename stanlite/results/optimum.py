"""The result of `optimize`."""

import functools
from typing import Any

from stanlite.calls import checked_call
from stanlite.errors import UsageError, warn
from stanlite.numerics import options
from stanlite.numerics.columns import bracketed, scalar_columns
from stanlite.protocols import Density, FloatArray
from stanlite.results.model_source import ProgramResult
from stanlite.results.tables import Table


class Optimum(ProgramResult):
    """Where an optimiser stopped. `log_density` has all its constants."""

    _saved_as = "optimum"

    def __init__(
        self, density: Density, point: FloatArray, value: float, converged: bool, iterations: int, seed: int
    ) -> None:
        self._density, self.unconstrained, self.log_density = density, point, value
        self.converged, self.iterations, self.seed = converged, iterations, seed

    @checked_call
    def stan_variable(self, var: str) -> Any:
        """The value of the variable named `var` at the optimum: a number, an array, or a tuple of them."""
        if options.variable_name(var) not in self._variables:
            hint = f"the model has {', '.join(self._variables)}"
            raise UsageError(f"there is no variable `{var}`", hint=hint)
        return _only_row(self._variables[var])

    @checked_call
    def stan_variables(self) -> dict[str, Any]:
        """The parameters, transformed parameters and generated quantities."""
        return {name: _only_row(value) for name, value in self._variables.items()}

    @property
    def optimized_params_dict(self) -> dict[str, float]:
        """`lp__` and each scalar, under names such as `beta[2]`."""
        tuple_dims = self._source.tuple_dims if hasattr(self, "_source") else None
        columns = scalar_columns(self._variables, tuple_dims)
        return {"lp__": self.log_density} | {bracketed(name): x[0].item() for name, x in columns.items()}

    @property
    def optimized_params_pd(self) -> Any:
        """The same as a pandas data frame of one row."""
        import pandas

        return pandas.DataFrame([self.optimized_params_dict])

    def _table(self) -> Table:
        rows = [(name, f"{value:.6g}") for name, value in self.optimized_params_dict.items()]
        return Table(rows, warnings=() if self.converged else ["the optimiser did not converge"])

    def __repr__(self) -> str:
        return f"<Optimum: log density {self.log_density:.6g}, {'' if self.converged else 'not '}converged>"

    @functools.cached_property
    def _variables(self) -> dict[str, Any]:
        return self._density.variables(self.unconstrained[None], derived=True, seed=self.seed, report=warn)


def _only_row(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_only_row, value))
    return value[0].item() if value.ndim == 1 else value[0].copy()
