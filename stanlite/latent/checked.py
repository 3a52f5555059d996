"""A component with its constraints: checked, and reduced to values on its graph and a constant."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from stanlite.data.labels import axes_of, require_paired, require_same_order
from stanlite.errors import DataError, UsageError
from stanlite.inference.nested_laplace.undefined import Undefined, at
from stanlite.latent import inputs
from stanlite.latent.component import Component, is_built_in
from stanlite.latent.parts import Part
from stanlite.latent.priors import LOG_TWO_PI
from stanlite.numerics.arrays import finite_reals
from stanlite.numerics.constrained_cholesky import ConstrainedFactors, Subspace, pivots_of
from stanlite.protocols import FloatArray


class Prior(NamedTuple):
    """The `mean` meets the constraints, and is None for zero. The determinant is over the proper directions."""

    values: FloatArray
    mean: FloatArray | None
    log_determinant: float


class Checked(Part):
    """Of its `size` directions some are fixed by `constraints`, `flat` are improper, and `rank` are proper."""

    def __init__(self, title: str, prefix: str, component: Component, constraints: Any = None) -> None:
        if not isinstance(component, Component):
            raise UsageError(f"{title} must be a `latent.Component`, not {component!r}")
        super().__init__(title, prefix, component)
        given, null_space = self.call("graph"), self.call("null_space")
        graph = inputs.square(f"the graph of {title}", given)
        self.size: int = graph.shape[0]
        self.rows, self.columns = inputs.upper_entries(graph)
        self._layout: tuple[Any, ...] | None = None
        self._null = inputs.row_basis(f"the null space of {title}", null_space, self.size)
        self.anchors = pivots_of(self._null)
        pairs = [pair for pair in (self.call("constraints"), constraints) if pair is not None]
        self._set_constraints(pairs)
        axes = [*component._axes, *axes_of("graph", given), *axes_of("null_space", null_space)[-1:]]
        for A, e in pairs:
            require_paired(A=(A, "ck" if np.ndim(A) == 2 else "k"), e=(e, "c"))
            axes += axes_of("constraints", A)[-1:]
        if not is_built_in(component):
            axes += [
                axis for method in ("Q", "mu") for axis in axes_of(method, self.call(method, self.initial))
            ]
        self.axes = require_same_order(replace(axis, name=f"{prefix}.{axis.name}") for axis in axes)
        _, cosines, directions = np.linalg.svd(self.constraints @ self._null.T)
        flat = directions[np.count_nonzero(cosines > 1e-8) :] @ self._null
        self._removed = np.vstack([self.constraints, flat])
        self.flat, self.rank = len(flat), self.size - len(self._removed)
        # Where only as much is removed as the null space, the determinant changes by an angle alone.
        self._log_angle: float | None = None
        if len(self._removed) == len(self._null):
            self._log_angle = 2 * float(np.linalg.slogdet(self._removed @ self._null.T)[1])
        self.verify(self.initial)

    def _set_constraints(self, pairs: list[Any]) -> None:
        what = f"the constraint matrix of {self.title}"
        A, e = np.empty((0, self.size)), np.empty(0)
        for pair in pairs:
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise UsageError(f"the constraints of {self.title} must be a tuple (A, e), for A x = e")
            rows = inputs.rows_of(what, pair[0], self.size)
            sides = finite_reals(f"the constraints of {self.title}", pair[1])
            if sides.shape not in ((), (len(rows),)):
                raise DataError(f"{what} has {len(rows)} rows, but the right side has shape {sides.shape}")
            A, e = np.vstack([A, rows]), np.append(e, np.broadcast_to(sides, len(rows)))
        self.constraints = inputs.row_basis(what, A, self.size)
        A, e = A / inputs.row_lengths(A)[:, None], e / inputs.row_lengths(A)
        self._sides = linalg.lstsq(A @ self.constraints.T, e)[0] if e.any() and A.any() else 0.0
        if not np.allclose(A @ self._on_constraints(None), e, rtol=0, atol=1e-8 * np.abs(e).max(initial=0)):
            raise DataError(f"the constraints of {self.title} contradict each other")

    def _on_constraints(self, mean: FloatArray | None) -> FloatArray:
        """The shortest step from the mean to the constraints."""
        gaps = self._sides - (np.zeros(len(self.constraints)) if mean is None else self.constraints @ mean)
        return np.asarray(gaps @ self.constraints)

    @cached_property
    def _subspace(self) -> Subspace:
        return Subspace(self.size, self.rows, self.columns, self._removed, self.anchors)

    @cached_property
    def _unconstrained(self) -> Subspace:
        if not len(self.constraints):
            return self._subspace
        return Subspace(self.size, self.rows, self.columns, self._null, self.anchors)

    def _indefinite(self, theta: FloatArray) -> Undefined:
        return Undefined(
            f"Q of {self.title} is not positive definite{at(theta)}",
            hint="it must be so for every θ, beyond rounding, apart from what its `null_space` declares",
        )

    def _factor(self, subspace: Subspace, values: FloatArray, theta: FloatArray) -> ConstrainedFactors:
        if not (factor := subspace.factor(values[None])).is_definite[0]:
            raise self._indefinite(theta)
        return factor

    def _own_log_determinant(self, theta: FloatArray) -> float | None:
        if (constant := self.call("log_norm_const", theta)) is None:
            return None
        return 2 * self.number("log_norm_const", theta, constant) + (self.size - len(self._null)) * LOG_TWO_PI

    def verify(self, theta: FloatArray) -> None:
        """The checks that are too slow to make at every θ."""
        if is_built_in(self.source):
            return
        values = self._values(theta)
        self._mean(theta)
        for direction in self._null:
            if np.abs(self._product(values, direction)).max() > 1e-8 * np.abs(values).max():
                raise DataError(f"Q of {self.title} is not zero along its `null_space`{at(theta)}")
        if not self._unconstrained.is_definite(values):
            raise self._indefinite(theta)
        own = self._own_log_determinant(theta)
        computed = self._factor(self._unconstrained, values, theta).log_determinants[0]
        if own is not None and not abs(own - computed) < 1e-3 + 1e-9 * abs(computed):
            own, computed = (
                (each - (self.size - len(self._null)) * LOG_TWO_PI) / 2 for each in (own, computed)
            )
            raise DataError(
                f"`log_norm_const` of {self.title} is {own:.8g}{at(theta)}, but its Q gives {computed:.8g}",
                hint="it is (log |Q| - n log 2π) / 2; leave it out to have it computed",
            )

    def _product(self, values: FloatArray, x: FloatArray) -> FloatArray:
        i, j = self.rows, self.columns
        return np.asarray(
            np.bincount(i, values * x[j], self.size) + np.bincount(j, values * x[i] * (i != j), self.size),
            float,
        )

    def prior(self, theta: FloatArray) -> Prior:
        values, mean = self._values(theta), self._mean(theta)
        step = self._on_constraints(mean) if len(self.constraints) else None
        if step is not None and step.any():
            factor = self._factor(self._subspace, values, theta)
            step -= factor.solve(self._product(values, step)[None])[0]
            return Prior(values, step if mean is None else mean + step, factor.log_determinants[0])
        if self._log_angle is not None and (own := self._own_log_determinant(theta)) is not None:
            return Prior(values, mean, own + self._log_angle)
        return Prior(values, mean, self._factor(self._subspace, values, theta).log_determinants[0])

    def _vector(self, method: str, given: Any, size: int, meaning: str, theta: FloatArray) -> FloatArray:
        if given.shape != (size,):
            raise DataError(f"`{method}` of {self.title} has shape {given.shape}, but {meaning}")
        if not math.isfinite(given.sum()):
            raise Undefined(f"`{method}` of {self.title} has an element that is not finite{at(theta)}")
        return np.ascontiguousarray(given)

    def _array(self, method: str, given: Any) -> FloatArray:
        try:
            if given is not None and not np.iscomplexobj(given):
                return np.asarray(given, float)
        except (TypeError, ValueError):
            pass
        raise DataError(f"`{method}` of {self.title} must give real numbers, not {type(given).__name__}")

    def _mean(self, theta: FloatArray) -> FloatArray | None:
        if (given := self.call("mu", theta)) is None:
            return None
        mean = self._array("mu", given)
        mean = mean if mean.ndim else np.full(self.size, mean)
        return self._vector("mu", mean, self.size, f"its graph has size {self.size}", theta)

    def _values(self, theta: FloatArray) -> FloatArray:
        given = self.call("Q", theta)
        if not sparse.issparse(given):
            given = self._array("Q", given)
        if given.ndim == 2:
            given = self._on_graph(given, theta)
        count = len(self.rows)
        return self._vector("Q", given, count, f"its graph's upper triangle has {count} entries", theta)

    def _on_graph(self, Q: Any, theta: FloatArray) -> FloatArray:
        what, n = f"Q of {self.title}", self.size
        if Q.shape != (n, n):
            raise DataError(f"{what} has shape {Q.shape}, but its graph has shape {(n, n)}")
        places: tuple[Any, ...]
        if sparse.issparse(Q):
            Q = Q.tocoo()
            places, data = (Q.row, Q.col), self._array("Q", Q.data)
        else:
            data = Q[places := np.nonzero(Q)]
        if self._layout is None or not all(map(np.array_equal, self._layout[:2], places)):
            i, j = (each.astype(np.int64) for each in places)
            keys, wanted = self.rows * n + self.columns, np.minimum(i, j) * n + np.maximum(i, j)
            slots = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            outside = keys[slots] != wanted
            self._layout = i, j, np.where(outside, 2 * len(keys), slots + len(keys) * (i > j))
        i, j, slots = self._layout
        count = len(self.rows)
        if not np.isfinite(data).all():
            raise Undefined(f"{what} has an element that is not finite{at(theta)}")
        if (strays := np.flatnonzero((slots == 2 * count) & (data != 0))).size:
            e = strays[0]
            raise DataError(
                f"{what} is {data[e]:g} at [{i[e]}, {j[e]}], which is not in its graph{at(theta)}"
            )
        upper, lower = np.bincount(slots, data, 2 * count + 1)[:-1].reshape(2, count)
        if lower.any():
            gaps = np.abs(upper - lower) * (self.rows != self.columns)
            if gaps[e := gaps.argmax()] > 1e-8 * np.abs(upper).max():
                raise inputs.asymmetry(what + at(theta), self.rows[e], self.columns[e], upper[e], lower[e])
        return np.asarray(upper, float)
