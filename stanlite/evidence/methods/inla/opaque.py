"""A program's field that has no linear predictors, as when it passes through a solver or a factorisation.

Its Hessian is generated from the whole program, on the pattern that the graph gives.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.errors import UnsupportedError
from stanlite.evidence.structured import Structured
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Expansion
from stanlite.inference.nested_laplace.field.structured import DENSE
from stanlite.numerics.constrained_cholesky import Subspace
from stanlite.numerics.logs import parameter_of_each
from stanlite.numerics.sparse_cholesky import integers
from stanlite.numerics.sparse_hessian import SparseHessian
from stanlite.protocols import POSTERIOR, FloatArray
from stanlite.structure.hessian_pattern import HessianPattern
from stanlite.structure.locking import READING

_MOST_NUMBERS = 30_000_000
_NODE_SECONDS = 2e-9
_LINEAR = 1e-8  # A Hessian that changes by a smaller share than this is that of a normal.


def _refuse_large(numbers: float, size: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise UnsupportedError(
            f"the precision of the {size:,} latent coordinates is too dense to factor many times",
            hint='a centred form is often sparser; or use method="bridge"',
        )


class OpaqueField:
    """A `Field`. `point` is one at which the density is finite."""

    def __init__(
        self, density: Structured, names: Sequence[str], point: FloatArray, random: np.random.Generator
    ) -> None:
        is_latent, graph = np.isin(parameter_of_each(density), names), density.structure.graph
        self.density, self.latent, self.hyper = density, np.flatnonzero(is_latent), np.flatnonzero(~is_latent)
        self.dim, size = len(self.hyper), len(self.latent)
        with READING:
            entries = HessianPattern(
                graph, names, density.parameters, partial(_refuse_large, size=size)
            ).entries()
        self.hessian = SparseHessian(density, self.latent, entries[self.latent][:, self.latent])
        rows, columns = integers(self.hessian.rows), integers(self.hessian.columns)
        self.subspace = Subspace(size, rows, columns, sparse.csr_array((0, size)), rows[:0])
        self.blocks, self.width = np.zeros(size, np.int64), density.dim * self.hessian.colours
        self.cost = (
            _NODE_SECONDS * graph.tape.size * self.hessian.colours
            + DENSE * self.subspace.pattern.multiplications
        )
        points = (
            point + is_latent * random.standard_normal((6, density.dim)) * np.geomspace(0.01, 30, 6)[:, None]
        )
        totals, _, values = self.hessian.at(points)
        self.is_normal = bool(
            np.isfinite(totals).all() and np.ptp(values, axis=0).max() <= _LINEAR * np.abs(values).max()
        )

    def given(self, thetas: FloatArray) -> "OpaqueGiven":
        return OpaqueGiven(self, thetas)


class OpaqueGiven:
    """The one weight of an expansion is minus the Hessian itself."""

    def __init__(self, field: OpaqueField, thetas: FloatArray) -> None:
        self.field, self._thetas = field, thetas

    def take(self, rows: Any) -> "OpaqueGiven":
        return OpaqueGiven(self.field, self._thetas[rows])

    def _points(self, x: FloatArray) -> tuple[FloatArray, Any]:
        """With zeros in place of those that are not finite, and which these are."""
        points = np.empty((len(x), self.field.density.dim))
        points[:, self.field.hyper], points[:, self.field.latent] = self._thetas, x
        is_lost = ~np.isfinite(points.sum(axis=1))
        points[is_lost] = 0.0
        return points, is_lost

    def expansion(self, x: FloatArray) -> Expansion:
        points, is_lost = self._points(x)
        totals, gradients, entries = self.field.hessian.at(points)
        heights = np.where(is_lost, -np.inf, totals)[:, None]
        return Expansion(x, heights, gradients[:, self.field.latent], [-entries], gradients)

    def precisions(self, weights: Sequence[FloatArray]) -> FloatArray:
        return weights[0]

    def convexified(self, at: Expansion, attempt: int) -> Sequence[FloatArray]:
        """As Levenberg and Marquardt do."""
        subspace, (entries,) = self.field.subspace, at.weights
        scales = np.abs(entries) + 1e-3 * np.abs(entries).mean(axis=1, keepdims=True) + 1e-12
        return [entries + (subspace.rows == subspace.columns) * scales * 0.03 * 6**attempt]

    def log_joint(self, at: Expansion) -> FloatArray:
        if at.heights.shape[1]:
            return at.heights[:, 0]
        points, is_lost = self._points(at.x)
        return np.where(is_lost, -np.inf, self.field.density.terms_and_gradients(points, POSTERIOR)[0][:, 0])

    def laplace_gradients(self, found: Conditionals) -> FloatArray:
        field, points = self.field, self._points(found.at.x)[0]
        shares = np.where(field.subspace.rows == field.subspace.columns, 0.5, 1.0)
        swept = field.hessian.pullback(points, np.nan_to_num(found.factors.covariances()[1]) * shares)
        drift = np.zeros(points.shape)
        drift[:, field.latent] = np.nan_to_num(found.factors.solve(swept[:, field.latent]))
        moved = field.density.hessian_products(points, drift[:, None], POSTERIOR)[2][:, 0]
        return np.asarray((found.at.details + swept + moved)[:, field.hyper])
