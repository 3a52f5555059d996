"""Sites: terms that are not quadratic, each a function of a few linear predictors."""

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stanlite.inference.nested_laplace.field.predictors import Coefficients, Design, Gram, Predictors, step_of
from stanlite.numerics.linear_forms import Sites
from stanlite.numerics.sparse_cholesky import IntArray, compiled, integers
from stanlite.protocols import FloatArray
from stanlite_runtime import fields

_CHUNK = 1024  # Numbers in each work array, so that they stay in the first cache.
_TURNED = 0.3  # The share of a curvature of the wrong sign that is kept.


class Arguments(NamedTuple):
    """What the sites read at some values of θ."""

    design: Design
    coefficients: FloatArray
    shared: FloatArray

    def take(self, rows: Any) -> "Arguments":
        return Arguments(self.design.take(rows), self.coefficients[rows], self.shared[rows])


class Derivatives(NamedTuple):
    """The sites' `values` (θ, site), with their predictors `eta` and `slopes` (θ, predictor, site)."""

    eta: FloatArray
    values: FloatArray
    slopes: FloatArray


def in_order(sites: Sites, order: IntArray) -> Sites:
    predictors, coefficients = (
        forms.reordered((np.arange(forms.size // sites.count)[:, None] * sites.count + order).ravel())
        for forms in (sites.predictors, sites.coefficients)
    )
    data = np.ascontiguousarray(sites.data[:, order])
    return replace(sites, data=data, predictors=predictors, coefficients=coefficients)


class SiteTerms:
    """Sites of one function. Their *weights* (θ, pair of predictors, site) are minus their second derivatives."""

    def __init__(self, sites: Sites, size: int, factors: int) -> None:
        self.function, self.count, self._data = sites.function, sites.count, sites.data
        self.predictors = Predictors(sites.predictors, size, factors)
        self._coefficients, self._shared = (
            Coefficients.of(each, factors) for each in (sites.coefficients, sites.shared)
        )
        self._pairs = np.tril_indices(self.function.predictors)
        first, second = ((each[:, None] * self.count + np.arange(self.count)).ravel() for each in self._pairs)
        self.gram = Gram(self.predictors, first, second)
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def arguments(self, factors: FloatArray) -> Arguments:
        coefficients = self._coefficients.at(factors).reshape(len(factors), -1, self.count)
        return Arguments(self.predictors.design(factors), coefficients, self._shared.at(factors))

    def shaped(self, rows: FloatArray) -> FloatArray:
        return rows.reshape(len(rows), -1, self.count)

    def moved(self, given: Arguments, x: FloatArray) -> FloatArray:
        """How far the predictors move with x."""
        return self.shaped(self.predictors.rows.times(given.design.slopes, x))

    def add_gradient(self, given: Arguments, slopes: FloatArray, total: FloatArray) -> None:
        self.predictors.rows.add_transposed(given.design.slopes, slopes.reshape(len(slopes), -1), total)

    def derivatives(self, given: Arguments, eta: FloatArray) -> tuple[Derivatives, FloatArray]:
        values, slopes, weights = self.function.derivatives(self._data, eta, *given[1:])
        return Derivatives(eta, values, slopes), np.negative(weights, out=weights)

    def pullback(
        self, given: Arguments, eta: FloatArray, slopes: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, ...]:
        """From adjoints of the slopes and weights to those of the predictors, coefficients and shared values."""
        return self.function.pullback(self._data, eta, given.coefficients, given.shared, slopes, -weights)

    def pull_back_arguments(self, coefficients: FloatArray, shared: FloatArray, total: FloatArray) -> None:
        self._coefficients.pull_back(coefficients, total)
        self._shared.pull_back(shared, total)

    def weighted(self, weights: FloatArray, vectors: FloatArray) -> FloatArray:
        """Each site's matrix of weights times its vector."""
        found = np.zeros(np.broadcast_shapes(vectors.shape, weights[:, :1].shape))
        for pair, (i, j) in enumerate(zip(*self._pairs, strict=True)):
            found[:, i] += weights[:, pair] * vectors[:, j]
            found[:, j] += weights[:, pair] * vectors[:, i] if i != j else 0.0
        return found

    def convexified(self, weights: FloatArray, least: FloatArray | float) -> FloatArray:
        """With each site's diagonal made positive, at `least`, and raised until it dominates at its own scale."""
        (first, second), found = self._pairs, weights.copy()
        diagonal = np.flatnonzero(first == second)
        found[:, diagonal] = np.maximum(
            np.maximum(weights[:, diagonal], -_TURNED * weights[:, diagonal]), least
        )
        if len(first) > 1:
            scales, others = np.sqrt(np.maximum(found[:, diagonal], 1e-200)), np.abs(weights)
            others[:, diagonal] = 0.0
            found[:, diagonal] = np.maximum(found[:, diagonal], self.weighted(others, 1 / scales) * scales)
        return found

    def are_concave(self, weights: FloatArray) -> bool:
        """Whether these weights, at many points for each site, are all those of a concave function."""
        weights, (first, second) = np.where(np.isfinite(weights), weights, 0.0), self._pairs
        diagonal = weights[:, first == second]
        if (
            diagonal < -1e-6 * np.median(np.abs(diagonal), axis=0) - 1e-9 * np.abs(diagonal).max(axis=0)
        ).any():
            return False
        bounds = np.abs(diagonal[:, first] * diagonal[:, second])
        return bool((np.square(weights) <= 1.001 * bounds + 1e-12 * bounds.max(axis=0)).all())

    def add_remainders(
        self,
        given: Arguments,
        standin: tuple[Derivatives, FloatArray, FloatArray],
        places: IntArray,
        stretch: tuple[int, int],
        lanes: FloatArray,
        owners: IntArray,
        sums: FloatArray,
    ) -> None:
        """As `fields.add_remainders`. `standin` ends with its weights and the shifts of its predictors."""
        if stretch[0] == stretch[1]:
            return
        function, (problems, size, width), (at, weights, shifts) = self.function, lanes.shape, standin
        if not hasattr(self._local, "kernel"):
            self._local.kernel = function.lanes(self._data)
        kernel, slopes, m = self._local.kernel, given.design.slopes, function.predictors
        chunk = max(_CHUNK // (m * width), 1)
        compiled(fields.add_remainders)(
            *(kernel.address, kernel.context, problems, self.count, m, *stretch, chunk, width),
            *(self.predictors.rows.pointers, integers(places), slopes, step_of(slopes), lanes, size),
            *(at.eta, shifts, at.values, at.slopes, weights),
            *(
                given.coefficients,
                function.coefficients,
                given.shared,
                function.shared,
                owners,
                sums,
                sums.shape[1],
            ),
            *np.empty((3, chunk * m * width)),
            np.empty(fields.HEADER + function.shared),
        )
