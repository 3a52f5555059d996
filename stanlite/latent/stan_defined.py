"""Components and likelihoods written in Stan."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanlite.calls import checked_call
from stanlite.compiler.fragments import UserFunction
from stanlite.compiler.sites import SiteFunction
from stanlite.data.labels import Axis
from stanlite.data.python_values import as_stan_value
from stanlite.errors import DataError, UnsupportedError, UsageError
from stanlite.latent import inputs
from stanlite.latent.component import Component
from stanlite.latent.likelihoods import Likelihood
from stanlite.latent.stan_source import PAIRS, StanSource
from stanlite.numerics.linear_forms import LinearForms, Sites, of_factors
from stanlite.programs import Path
from stanlite.protocols import FloatArray
from stanlite.syntax.types import REAL, Type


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
        """Keeps each argument's value, and whether that has an element for each observation."""
        self._given: dict[str, tuple[Any, bool]] = {}
        for each in self._source.named["log_likelihood"].arguments:
            if each.name in ("eta", "theta"):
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
                value, type_ = np.asarray(value)[observed], type_.array()
            self._given[each.name] = as_stan_value(each.name, value, type_), varies

    def _shared(self, theta: FloatArray) -> Sequence[float]:
        return list(theta)

    def _sites(self, predictors: LinearForms, shared: LinearForms) -> Sites:
        """A scalar is a datum of each site. Containers are tables, in which a site may have its own row."""
        names, count = [f"s{k}" for k in range(shared.size)], predictors.size
        kinds = {"real eta": "predictor", **{f"real {name}": "shared" for name in names}}
        passed, data, tables = [], [], []
        for each in self._source.named["log_likelihood"].arguments:
            if each.name in ("eta", "theta"):
                passed.append(
                    "eta" if each.name == "eta" else f"[{', '.join(names)}]'" if names else "zeros_vector(0)"
                )
                continue
            (value, varies), name = self._given[each.name], f"a{len(passed)}"
            if each.type.rank or each.type.is_complex:
                kinds[f"data {each.type.array() if varies else each.type} {name}"] = "table"
                tables.append(value)
                name += "[site]" * varies
            else:
                kinds[f"data {each.type} {name}"] = "data"
                data.append(np.broadcast_to(value, count))
            passed.append(name)
        declared = ", ".join([*kinds, "int site"])
        source = f"real site__({declared}) {{ return log_likelihood({', '.join(passed)}); }}"
        function = SiteFunction(source, (*kinds.values(), "data"), self._source.functions, tables)
        table = np.array([*data, 1 + np.arange(count)], float)
        return Sites(function, count, table, predictors, of_factors([]), shared)

    def _require_density(self, eta: FloatArray, theta: FloatArray) -> None:
        function = self._source.named["log_likelihood"]
        compiled = UserFunction(function, self._source.functions)
        for site, own in enumerate(eta.tolist()):
            values = {name: value[site] if varies else value for name, (value, varies) in self._given.items()}
            values |= {"eta": own, "theta": theta}
            if not math.isfinite(compiled.run([values[each.name] for each in function.arguments], 0)[0]):
                return

    def _spread(self) -> float:
        is_real = any(
            each.name == "y" and each.type == REAL for each in self._source.named["log_likelihood"].arguments
        )
        return float(self._y.var()) or 1.0 if is_real else 1.0
