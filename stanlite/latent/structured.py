"""Built-in components whose precision is one hyperparameter times a fixed matrix."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stanlite.calls import checked_call
from stanlite.data.labels import axes_of, require_same_order
from stanlite.errors import DataError
from stanlite.latent import inputs
from stanlite.latent.component import BuiltIn
from stanlite.latent.priors import LOG_TWO_PI, VAGUE_PRECISION, Hyperparameters, Setting
from stanlite.numerics.constrained_cholesky import ConstrainedFactors, Subspace, pivots_of
from stanlite.numerics.options import flag
from stanlite.protocols import FloatArray


def upper_values(matrix: Any, graph: Any) -> FloatArray:
    return np.asarray(sparse.csr_array(matrix)[inputs.upper_entries(graph)], float).ravel()


def _factor(what: str, structure: Any, null_space: FloatArray, check: bool = False) -> ConstrainedFactors:
    """Conditioned to be orthogonal to the null space."""
    entries, values = inputs.upper_entries(structure), upper_values(structure, structure)
    subspace = Subspace(structure.shape[0], *entries, null_space, pivots_of(null_space))
    factor = subspace.factor(values[None])
    if not factor.is_definite[0] or (check and not subspace.is_definite(values)):
        hint = "if it is intrinsic, give its whole `null_space`" if check else None
        raise DataError(f"{what} is not positive definite", hint=hint)
    return factor


class _Structured(BuiltIn):
    def _set(self, structure: Any, log_determinant: float, precision: Setting) -> None:
        self._hyperparameters = Hyperparameters(type(self).__name__, precision=precision)
        self._graph, self._values = structure, upper_values(structure, structure)
        self._rank = structure.shape[0] - (0 if self._null_space is None else len(self._null_space))
        self._log_determinant = log_determinant

    def Q(self, theta: FloatArray) -> Any:
        return math.exp(self._hyperparameters.all(theta)[0]) * self._values

    def log_norm_const(self, theta: FloatArray) -> float:
        (log_precision,) = self._hyperparameters.all(theta)
        return float(self._log_determinant + self._rank * (log_precision - LOG_TWO_PI)) / 2


class IID(_Structured):
    """`size` independent normal elements, whose `precision` is a prior or a fixed value."""

    @checked_call
    def __init__(self, size: int, *, precision: Setting = VAGUE_PRECISION) -> None:
        self._set(sparse.eye_array(inputs.size(size, 1), format="csr"), 0.0, precision)


def _walk_variances(size: int, order: int) -> FloatArray:
    """The variances of a random walk from zero, less its regression on the null space. Factoring would round them."""

    def summed(x: FloatArray) -> FloatArray:
        return x.cumsum(axis=0) if order == 1 else x.cumsum(axis=0).cumsum(axis=0)

    time = np.arange(size)
    basis = np.linalg.qr(np.vander(time - time.mean(), order))[0]
    crossed = summed(summed(basis[::-1])[::-1] * (time >= order)[:, None])
    own = np.square(summed(1.0 * (time == order))).cumsum()
    return np.asarray(own + (basis * (basis @ (basis.T @ crossed) - 2 * crossed)).sum(axis=1))


class _Walk(_Structured):
    _rows_sum_to_zero = True

    def _set_walk(self, size: int, order: int, precision: Setting, sum_to_zero: bool, scaled: bool) -> None:
        n = inputs.size(size, order + 1)
        signs = [(-1.0) ** k * math.comb(order, k) for k in range(order + 1)]
        differences = sparse.diags_array(signs, offsets=range(order + 1), shape=(n - order, n))
        structure = sparse.csr_array(differences.T @ differences)
        self._null_space = np.array([np.ones(n), np.linspace(-1, 1, n)])[:order]
        self._constrained = self._null_space[:1] if flag("sum_to_zero", sum_to_zero) else None
        log_determinant = math.log(n if order == 1 else n**2 * (n**2 - 1) / 12)
        if flag("scaled", scaled):
            log_scale = float(np.log(_walk_variances(n, order)).mean())
            structure, log_determinant = (
                structure * math.exp(log_scale),
                log_determinant + (n - order) * log_scale,
            )
        self._set(structure, log_determinant, precision)


class RW1(_Walk):
    """A random walk of `size` elements, whose first differences are independent.

    Their `precision` is a prior or a fixed value. `sum_to_zero` constrains the elements' sum. If `scaled`, the
    elements' variances have geometric mean 1 / precision.
    """

    @checked_call
    def __init__(
        self,
        size: int,
        *,
        precision: Setting = VAGUE_PRECISION,
        sum_to_zero: bool = True,
        scaled: bool = False,
    ) -> None:
        self._set_walk(size, 1, precision, sum_to_zero, scaled)


class RW2(_Walk):
    """A random walk of `size` elements, whose second differences are independent.

    Its linear `trend` has a flat prior, or else is held at zero. `precision`, `sum_to_zero` and `scaled` are as
    in `RW1`.
    """

    @checked_call
    def __init__(
        self,
        size: int,
        *,
        precision: Setting = VAGUE_PRECISION,
        sum_to_zero: bool = True,
        trend: bool = True,
        scaled: bool = False,
    ) -> None:
        self._set_walk(size, 2, precision, sum_to_zero, scaled)
        if not flag("trend", trend):
            assert self._null_space is not None
            self._constrained = self._null_space[0 if sum_to_zero else 1 :]


def neighbour_structure(owner: str, adjacency: Any, scaled: bool) -> tuple[Any, FloatArray, float]:
    """Besag's matrix, its null space and its log determinant. A region with no neighbour is independent."""
    what = f"the adjacency matrix of {owner}"
    weights = inputs.symmetric(what, adjacency)
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    if (weights.data < 0).any():
        raise DataError(f"{what} has a negative weight", hint="give 1 for neighbours, and 0 otherwise")
    degrees = weights.sum(axis=1)
    structure = sparse.csr_array(sparse.diags_array(np.where(degrees > 0, degrees, 1.0)) - weights)
    _, labels = csgraph.connected_components(weights, directed=False)
    sizes = np.bincount(labels)
    null_space = (np.flatnonzero(sizes > 1)[:, None] == labels).astype(float)
    factor = _factor(what, structure, null_space)
    if not scaled:
        return structure, null_space, factor.log_determinants[0]
    log_scales = np.bincount(labels, np.log(factor.covariances()[0][0])) / sizes
    structure = sparse.csr_array(sparse.diags_array(np.exp(log_scales)[labels]) @ structure)
    return structure, null_space, factor.log_determinants[0] + float((sizes - 1) @ log_scales)


class Besag(_Structured):
    """The intrinsic conditional autoregression on the regions that the symmetric matrix `adjacency` joins.

    `precision`, `sum_to_zero` and `scaled` are as in `RW1`. Each connected part is constrained and scaled by
    itself.
    """

    @checked_call
    def __init__(
        self,
        adjacency: Any,
        *,
        precision: Setting = VAGUE_PRECISION,
        sum_to_zero: bool = True,
        scaled: bool = False,
    ) -> None:
        self._axes = require_same_order(axes_of("adjacency", adjacency))
        structure, null_space, log_determinant = neighbour_structure(
            "Besag", adjacency, flag("scaled", scaled)
        )
        self._null_space = null_space
        self._constrained = null_space if flag("sum_to_zero", sum_to_zero) else None
        self._set(structure, log_determinant, precision)


class Precision(_Structured):
    """A component with Q = `precision` * `matrix`, where the first is a prior or a fixed value.

    If the matrix is intrinsic, the rows of `null_space` span where it is zero.
    """

    @checked_call
    def __init__(self, matrix: Any, *, precision: Setting = VAGUE_PRECISION, null_space: Any = None) -> None:
        what = "the matrix of Precision"
        self._axes = require_same_order([*axes_of("matrix", matrix), *axes_of("null_space", null_space)[-1:]])
        structure = inputs.symmetric(what, matrix)
        self._null_space = inputs.row_basis("the `null_space` of Precision", null_space, structure.shape[0])
        if (abs(structure @ self._null_space.T) > 1e-8 * abs(structure).max()).any():
            raise DataError(f"{what} is not zero along its `null_space`")
        self._set(
            structure, _factor(what, structure, self._null_space, check=True).log_determinants[0], precision
        )


class Kinship(_Structured):
    """A component whose covariance is `matrix` / `precision`, where the second is a prior or a fixed value.

    If the matrix is singular, x is confined to its range.
    """

    @checked_call
    def __init__(self, matrix: Any, *, precision: Setting = VAGUE_PRECISION) -> None:
        self._axes = require_same_order(axes_of("matrix", matrix))
        covariance = inputs.symmetric("the matrix of Kinship", matrix)
        values, vectors = np.linalg.eigh(covariance.toarray())
        if values[-1] <= 0 or values[0] < -1e-10 * values[-1]:
            raise DataError(
                f"the matrix of Kinship is not positive definite: its least eigenvalue is {values[0]:.3g}",
                hint="if rounding is the cause, add a little to its diagonal",
            )
        is_null = values <= 1e-10 * values[-1]
        self._constrained = vectors[:, is_null].T
        values = np.where(is_null, values.mean(), values)  # Any will do where x is constrained.
        _, families = csgraph.connected_components(covariance != 0, directed=False)
        inverse = (vectors / values) @ vectors.T * (families[:, None] == families)
        self._set(sparse.csr_array(inverse), -float(np.log(values).sum()), precision)
