"""Components and likelihoods written in Stan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanlite.calls import checked_call
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.data.labels import Axis
from stanlite.data.python_values import as_stan_value
from stanlite.errors import DataError, UnsupportedError, UsageError
from stanlite.latent import inputs
from stanlite.latent.component import Component
from stanlite.latent.likelihoods import Likelihood
from stanlite.latent.stan_source import PAIRS, StanSource
from stanlite.programs import Path, parse
from stanlite.protocols import FloatArray, Weights
from stanlite.syntax.types import REAL, Type
from stanlite.typecheck.checker import check_program


class StanComponent(Component):
    """A component whose methods, those of `Component`, are Stan functions of the same names.

    `source` is their path or text, and `include_paths` are folders for its `#include`s. `data` gives the
    functions' other arguments by name, and `names` label the hyperparameters.
    """

    @checked_call
    def __init__(
        self,
        source: Path,
        data: object = None,
        *,
        names: Sequence[str] | None = None,
        include_paths: Sequence[Path] = (),
    ) -> None:
        self._source, self._names = StanSource("StanComponent", source, data, include_paths), names
        self._source.require("graph", "Q")
        self._axes = self._source.axes
        self._graph: Any = None
        self._order: Any = None

    def graph(self) -> Any:
        """Pairs count from 1, and Q as a vector has a value for each of them."""
        if self._graph is not None:
            return self._graph
        graph = self._source.once("graph")
        if self._source.named["graph"].result == PAIRS:
            if graph.shape[1:] != (2,) or not graph.size or graph.min() < 1:
                raise DataError("it must give pairs of positive indices, with shape [entries, 2]")
            n, self._pairs = int(graph.max()), tuple(graph.T - 1)
            graph = sparse.coo_array((np.ones(len(graph)), self._pairs), (n, n))
            keys, (rows, columns) = self._pairs[0] * n + self._pairs[1], inputs.upper_entries(graph)
            if len(np.unique(keys)) < len(keys):
                raise DataError("it gives a pair twice")
            order = np.argsort(keys)
            if np.array_equal(keys[order], rows * n + columns):
                self._order = slice(None) if (np.diff(order) == 1).all() else order
        self._graph = graph
        return graph

    def Q(self, theta: FloatArray) -> Any:
        values, graph = self._source.at("Q", theta), self.graph()
        if values.ndim == 2 or not sparse.issparse(graph):
            return values
        if len(values) != graph.nnz:
            raise DataError(f"it gives {len(values)} values, but `graph` gives {graph.nnz} pairs")
        return (
            sparse.coo_array((values, self._pairs), graph.shape)
            if self._order is None
            else values[self._order]
        )

    def mu(self, theta: FloatArray) -> Any:
        return self._source.at("mu", theta)

    def log_norm_const(self, theta: FloatArray) -> Any:
        return self._source.at("log_norm_const", theta)

    def initial(self) -> Sequence[float]:
        return self._source.initial()

    def log_prior(self, theta: FloatArray) -> float:
        return self._source.log_prior(theta)

    def names(self) -> Sequence[str] | None:
        return self._names

    def null_space(self) -> Any:
        return self._source.once("null_space")


class StanLikelihood(Likelihood):
    """A likelihood in Stan: `real log_likelihood(y, real eta, ...)` of one response.

    If that takes `theta`, there must be `initial` and `log_prior` too, and `names` label those hyperparameters.
    `source` is the functions' path or text, and `include_paths` are folders for its `#include`s. `data` gives
    their other arguments by name. Data with one more dimension than their argument have an element for each
    observation.
    """

    _is_log_concave = False  # For all that is known.

    @checked_call
    def __init__(
        self,
        source: Path,
        data: object = None,
        *,
        names: Sequence[str] | None = None,
        include_paths: Sequence[Path] = (),
    ) -> None:
        self._source, self._names = StanSource("StanLikelihood", source, data, include_paths), names
        self._source.require("log_likelihood")
        types = {each.name: each.type for each in self._source.named["log_likelihood"].arguments}
        if types.get("eta") != REAL or types.get("y") not in (REAL, Type("int")):
            raise UsageError("`log_likelihood` must take `real eta`, and `real y` or `int y`")

    def initial(self) -> Sequence[float]:
        return self._source.initial()

    def log_prior(self, theta: FloatArray) -> float:
        return self._source.log_prior(theta)

    def names(self) -> Sequence[str] | None:
        return self._names

    def _row_axes(self) -> list[Axis]:
        return [axis for axis in self._source.axes if axis.dimension == 0]

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        """Compiles a program whose target is the sum over observations, and whose parameters are η and θ."""
        data: dict[str, Any] = {"observation_count_": len(self._y), "theta_count_": len(self.initial())}
        declarations, arguments = [f"int {name};" for name in data], []
        for each in self._source.named["log_likelihood"].arguments:
            if each.name in ("eta", "theta"):
                arguments.append("eta_[i_]" if each.name == "eta" else "theta_")
                continue
            value, type_ = (
                y if each.name == "y" else self._source.given("log_likelihood", each.name),
                each.type,
            )
            if type_.members:
                raise UnsupportedError(f"`log_likelihood` cannot take the tuple `{each.name}`")
            if varies := np.ndim(value) == type_.rank + 1:
                if len(value) != len(y):
                    raise DataError(
                        f"`{each.name}` of the likelihood has {len(value)} values, but there are {len(y)} observations"
                    )
                value, type_ = np.asarray(value)[observed], replace(type_, dims=type_.dims + 1)
            name = f"{each.name}_data_"
            data[name] = as_stan_value(each.name, value, type_)
            sizes = {f"{name}{axis}": size for axis, size in enumerate(np.shape(data[name]))}
            data |= sizes
            outer, inner = (
                ", ".join(some) for some in (list(sizes)[: type_.dims], list(sizes)[type_.dims :])
            )
            declarations += [f"int {size};" for size in sizes]
            declarations.append(f"{outer and f'array[{outer}] '}{type_.kind}{inner and f'[{inner}]'} {name};")
            arguments.append(name + "[i_]" * varies)
        term = f"log_likelihood({', '.join(arguments)})"
        program = parse(
            f"data {{ {' '.join(declarations)} }}"
            "parameters { vector[observation_count_] eta_; vector[theta_count_] theta_; }"
            f"model {{ for (i_ in 1:observation_count_) target += {term}; }}"
            "generated quantities { vector[observation_count_] terms_;"
            f"for (i_ in 1:observation_count_) terms_[i_] = {term}; }}"
        )
        program = check_program(replace(program, functions=tuple(self._source.functions)))
        self._density = ProgramDensity(CompiledProgram(program), data, lambda *_: {})

    def _spread(self) -> float:
        is_real = any(
            each.name == "y" and each.type == REAL for each in self._source.named["log_likelihood"].arguments
        )
        return float(self._y.var()) or 1.0 if is_real else 1.0

    def _points(self, eta: FloatArray, theta: FloatArray) -> FloatArray:
        rows = np.atleast_2d(eta)
        return np.hstack([rows, np.broadcast_to(theta, (len(rows), len(theta)))])

    def _log_density(self, eta: FloatArray, theta: FloatArray) -> Any:
        return self._density.terms_and_gradients(self._points(eta, theta), Weights())[0][:, 0].reshape(
            eta.shape[:-1]
        )

    def _log_densities(self, etas: FloatArray, theta: FloatArray) -> Any:
        return self._density.variables(self._points(etas, theta), derived=True)["terms_"]

    def _first_derivatives(self, etas: FloatArray, theta: FloatArray) -> FloatArray:
        _, gradients, statuses = self._density.evaluate(self._points(etas, theta), Weights(), gradient=True)
        return np.where(statuses[:, None], np.nan, gradients[:, : len(self._y)])

    def _checked_derivatives(self, etas: FloatArray, theta: FloatArray) -> FloatArray:
        points = self._points(etas, theta)
        _, gradients, statuses = self._density.evaluate(points, Weights(), gradient=True)
        if statuses.any():
            self._density.raise_failure(points[np.flatnonzero(statuses)[0]])
        return gradients[:, : len(self._y)]

    def _stencil(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, float]:
        """Exact first derivatives at five points, spaced by a hundredth of the scale on which they bend."""
        reach = 1 + math.sqrt(eta @ eta / len(eta))
        below, above = self._checked_derivatives(eta + 1e-7 * reach * np.array([[-1], [1]]), theta)
        curvature = float(np.abs(above - below).max()) / (2e-7 * reach)
        step = 0.01 * min(reach, curvature**-0.5 if 0 < curvature < math.inf else reach)
        return self._checked_derivatives(eta + step * np.arange(-2, 3)[:, None], theta), step

    def _slopes(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        slopes, step = self._stencil(eta, theta)
        return slopes[2], np.array([-1, 8, 0, -8, 1]) @ slopes / (12 * step)

    def _third_derivatives(self, eta: FloatArray, theta: FloatArray) -> FloatArray:
        slopes, step = self._stencil(eta, theta)
        return np.asarray(np.array([-1, 16, -30, 16, -1]) @ slopes / (12 * step**2))
