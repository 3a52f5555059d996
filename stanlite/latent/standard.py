"""Built-in components with a shape of their own: correlated ones, and fixed effects."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.calls import checked_call
from stanlite.data.labels import axes_of, named_axis, require_same_order
from stanlite.errors import DataError
from stanlite.latent import inputs
from stanlite.latent.component import BuiltIn
from stanlite.latent.priors import LOG_TWO_PI, VAGUE_PRECISION, Hyperparameters, Normal, Setting
from stanlite.latent.structured import neighbour_structure, upper_values
from stanlite.numerics.arrays import finite_reals, require_each
from stanlite.protocols import FloatArray

_VAGUE_SD = math.sqrt(1000)
_WIDE_LOGIT = Normal(0, 2.5)
_EVEN_LOGIT = Normal(0, 1.7)  # Close to a uniform share.


class AR1(BuiltIn):
    """A stationary autoregression of `size` elements.

    Its marginal `precision`, and its `correlation` at lag one, which is 2 logistic(θ) - 1, are each a prior or
    a fixed value.
    """

    @checked_call
    def __init__(
        self, size: int, *, precision: Setting = VAGUE_PRECISION, correlation: Setting = _WIDE_LOGIT
    ) -> None:
        self._size = n = inputs.size(size, 2)
        self._hyperparameters = Hyperparameters("AR1", precision=precision, correlation=correlation)
        self._graph = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))

    def Q(self, theta: FloatArray) -> Any:
        log_precision, logit = self._hyperparameters.all(theta)
        rho, scale = math.tanh(logit / 2), math.exp(log_precision) * math.cosh(logit / 2) ** 2
        values = np.empty(2 * self._size - 1)
        values[::2], values[1::2] = scale * (1 + rho**2), -scale * rho
        values[0] = values[-1] = scale
        return values

    def log_norm_const(self, theta: FloatArray) -> float:
        log_precision, logit = self._hyperparameters.all(theta)
        n = self._size
        return n * (log_precision - LOG_TWO_PI) / 2 + (n - 1) * math.log(math.cosh(logit / 2))


class Exchangeable(BuiltIn):
    """`size` equally correlated elements.

    Their marginal `precision`, and the `share` of the variance that is common and so is their correlation, are
    each a prior or a fixed value.
    """

    @checked_call
    def __init__(
        self, size: int, *, precision: Setting = VAGUE_PRECISION, share: Setting = _EVEN_LOGIT
    ) -> None:
        self._size = inputs.size(size, 2, most=5000)  # Its precision is dense.
        self._hyperparameters = Hyperparameters("Exchangeable", precision=precision, share=share)
        self._graph = np.ones((size, size))
        self._identity = np.eye(size)[np.triu_indices(size)]

    def Q(self, theta: FloatArray) -> Any:
        precision, odds = map(math.exp, self._hyperparameters.all(theta))
        return precision * (1 + odds) * (self._identity - odds / (1 + self._size * odds))

    def log_norm_const(self, theta: FloatArray) -> float:
        log_precision, logit = self._hyperparameters.all(theta)
        n, odds = self._size, math.exp(logit)
        return (n * (log_precision + math.log1p(odds) - LOG_TWO_PI) - math.log1p(n * odds)) / 2


class BYM2(BuiltIn):
    """A scaled Besag field on the regions of the matrix `adjacency`, plus independent noise.

    The field has a `share` of the variance 1 / `precision`; each of those is a prior or a fixed value. Of its
    2n elements the first n are that sum, and the rest are the Besag part alone.
    """

    @checked_call
    def __init__(
        self, adjacency: Any, *, precision: Setting = VAGUE_PRECISION, share: Setting = _EVEN_LOGIT
    ) -> None:
        self._hyperparameters = Hyperparameters("BYM2", precision=precision, share=share)
        self._axes = require_same_order(axes_of("adjacency", adjacency))
        structure, null_space, self._log_determinant = neighbour_structure("BYM2", adjacency, scaled=True)
        self._regions, self._rank = structure.shape[0], structure.shape[0] - len(null_space)
        noise = sparse.kron([[1.0, -1.0], [-1.0, 1.0]], sparse.eye_array(self._regions), format="csr")
        field = sparse.kron([[0.0, 0.0], [0.0, 1.0]], structure, format="csr")
        self._graph = abs(noise) + abs(field)
        self._noise, self._field = upper_values(noise, self._graph), upper_values(field, self._graph)
        self._null_space = np.hstack([null_space, null_space])
        self._constrained = np.hstack([0 * null_space, null_space])

    def _precisions(self, theta: FloatArray) -> tuple[float, float]:
        precision, odds = map(math.exp, self._hyperparameters.all(theta))
        return precision * (1 + odds), precision * (1 + 1 / odds)

    def Q(self, theta: FloatArray) -> Any:
        noise, field = self._precisions(theta)
        return noise * self._noise + field * self._field

    def log_norm_const(self, theta: FloatArray) -> float:
        noise, field = (math.log(precision) - LOG_TWO_PI for precision in self._precisions(theta))
        # Each flat direction moves both halves, so it is longer by root 2 than in the Besag part alone.
        stretch = (self._regions - self._rank) * math.log(2)
        return float(self._regions * noise + self._rank * field + self._log_determinant + stretch) / 2


class Fixed(BuiltIn):
    """Coefficients of `covariates`, with independent normal priors of this `mean` and `sd`.

    `covariates` is a matrix, a data frame, a mapping of columns or one column. None is an intercept. An `sd` of
    infinity is a flat prior.
    """

    @checked_call
    def __init__(self, covariates: Any = None, *, mean: Any = 0.0, sd: Any = _VAGUE_SD) -> None:
        self._hyperparameters = Hyperparameters("Fixed")
        self._labels, self._design = _columns(covariates)
        tables = covariates if isinstance(covariates, dict) else {"covariates": covariates}
        axes = [axis for name, table in tables.items() for axis in axes_of(str(name), table)]
        self._rows = [axis for axis in axes if axis.dimension == 0]
        columns = (
            [named_axis("covariates", self._labels)] if self._labels else [a for a in axes if a.dimension]
        )
        self._axes = require_same_order([*columns, *axes_of("mean", mean), *axes_of("sd", sd)])
        size = 1 if self._design is None else self._design.shape[1]
        try:
            self._mean, sds = (np.array(np.broadcast_to(each, size), float) for each in (mean, sd))
        except (TypeError, ValueError):
            raise DataError(f"`mean` and `sd` of Fixed must each be a number, or {size} of them") from None
        require_each("the `mean` of Fixed", self._mean, np.isfinite(self._mean), "finite")
        require_each("the `sd` of Fixed", sds, sds > 0, "positive")
        self._graph, self._values = sparse.eye_array(size, format="csr"), sds**-2.0
        self._null_space = self._graph[np.flatnonzero(np.isinf(sds))].toarray()
        self._constant = -float((np.log(sds[np.isfinite(sds)]) + LOG_TWO_PI / 2).sum())
        self._is_meant_to_be_vague = sd is _VAGUE_SD

    def _is_swayed(self, mean: FloatArray, sd: FloatArray) -> bool:
        """Whether the default prior shapes a posterior with these moments."""
        is_far, is_wide = np.abs(mean - self._mean) > 3 * _VAGUE_SD, sd > 0.3 * _VAGUE_SD
        return self._is_meant_to_be_vague and bool((is_far | is_wide).any())

    def Q(self, theta: FloatArray) -> Any:
        return self._values

    def mu(self, theta: FloatArray) -> Any:
        return self._mean if self._mean.any() else None

    def log_norm_const(self, theta: FloatArray) -> float:
        return self._constant


def _columns(covariates: Any) -> tuple[list[str] | None, Any]:
    if covariates is None:
        return None, None
    what, labels = "the covariates of Fixed", None
    if isinstance(covariates, dict) or hasattr(covariates, "columns"):
        labels = [str(name) for name in covariates]
        columns = [finite_reals(f"the covariate `{name}` of Fixed", covariates[name]) for name in covariates]
        if len(shapes := {column.shape for column in columns} - {()}) != 1 or len(next(iter(shapes))) != 1:
            raise DataError(f"{what} must be columns of one length, but have shapes {sorted(shapes)}")
        covariates = np.column_stack(np.broadcast_arrays(*columns))
    elif not sparse.issparse(covariates) and (covariates := finite_reals(what, covariates)).ndim == 1:
        covariates = covariates[:, None]
    design = inputs.matrix(what, covariates)
    if not design.shape[1]:
        raise DataError(f"{what} have no columns")
    return labels, design
