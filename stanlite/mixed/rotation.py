"""The model in a basis where the random effects are independent, before the data and after.

With K = L L' and Z L = U S V', the effects are u = L V w. Then w is normal(0, 1 / tau_u), and w[j] shows only in
the data's component along U[:, j]. This is found once, and nothing after it has a cost in n or a factor of q by q.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanlite.errors import DataError
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray
from stanlite.results.mixed_fits import Design
from stanlite.results.variational_fit import Gamma
from stanlite_runtime.stopping import raise_if_stopped

LOG_TWO_PI = math.log(2 * math.pi)
_ROWS_AT_A_TIME = 4096


class Coefficients(NamedTuple):
    """A normal law, whose covariance is `root` times its transpose. `root` is triangular."""

    mean: FloatArray
    root: FloatArray
    misfit: float  # The least sum of squares, the prior's included.


@dataclass(frozen=True, slots=True)
class Rotation:
    """Each of `along`, `rest` and `prior` has rows [x, y] of a least-squares problem for the coefficients.

    `along` are the data in the directions U, and `rest` is a root of what they have outside those. `prior` is zero
    if it is flat. `priors` and `shapes` are for tau_u and tau_e; the shapes are those of their conditionals.
    """

    basis: FloatArray
    singular: FloatArray
    along: FloatArray
    rest: FloatArray
    prior: FloatArray
    log_prior_constant: float
    priors: tuple[Gamma, Gamma]
    n: int

    @property
    def p(self) -> int:
        return len(self.rest) - 1

    @property
    def q(self) -> int:
        return len(self.singular)

    @property
    def shapes(self) -> FloatArray:
        return np.array([self.priors[0].shape + self.q / 2, self.priors[1].shape + self.n / 2])

    def variances(self, tau_u: float, tau_e: float) -> FloatArray:
        """The variances of w, given the coefficients."""
        return 1 / (tau_e * self.singular**2 + tau_u)

    def coefficients(self, tau_e: float, along: FloatArray) -> Coefficients:
        """Given the residual precision, with these rows in place of `along`."""
        rows = np.vstack([math.sqrt(tau_e) * np.vstack([self.rest, along]), self.prior])
        triangle = _triangle(rows)
        root = np.triu(np.linalg.inv(triangle[:-1, :-1]))
        return Coefficients(root @ triangle[:-1, -1], root, float(triangle[-1, -1] ** 2))

    def marginal_coefficients(self, tau_u: float, tau_e: float) -> Coefficients:
        """The coefficients' posterior given the precisions, with the effects integrated out."""
        return self.coefficients(tau_e, np.sqrt(tau_u * self.variances(tau_u, tau_e))[:, None] * self.along)

    def log_marginal(self, tau_u: float, tau_e: float) -> float:
        """log p(y | tau_u, tau_e)."""
        _, root, misfit = self.marginal_coefficients(tau_u, tau_e)
        twice = self.n * math.log(tau_e) + np.log(tau_u * self.variances(tau_u, tau_e)).sum() - misfit
        twice += (self.p - self.n) * LOG_TWO_PI
        return float(twice / 2 + np.log(np.abs(root.diagonal())).sum() + self.log_prior_constant)

    def typical_precisions(self) -> FloatArray:
        """The precisions at which the effects and the errors each explain half of what the coefficients leave."""
        data = np.vstack([self.rest, self.along])
        X = data[:, :-1] / np.maximum(np.linalg.norm(data[:, :-1], axis=0), np.finfo(float).tiny)
        variance = np.sum((data[:, -1] - X @ np.linalg.lstsq(X, data[:, -1])[0]) ** 2) / (2 * self.n)
        leverage = np.sum(self.singular**2) / self.n or 1.0
        rates = np.array([prior.rate for prior in self.priors])
        return np.asarray(self.shapes / (rates + variance * np.array([self.q / leverage, self.n]) / 2))


def rotate(
    design: Design, root: FloatArray | None, prior: Normal | None, priors: tuple[Gamma, Gamma]
) -> Rotation:
    """`root` is that of K, or None for the identity. With no `prior` the coefficients' is flat."""
    (n, p), q = design.X.shape, design.Z.shape[1]
    size = q + p + 1
    triangle, step = np.empty((0, size)), max(_ROWS_AT_A_TIME, 2 * size)
    for rows in (slice(start, start + step) for start in range(0, n, step)):
        more = np.column_stack([design.Z[rows].toarray(), design.X[rows], design.y[rows]])
        triangle = _triangle(np.vstack([triangle, more]))
        raise_if_stopped()
    if not np.isfinite((triangle**2).sum()):
        raise DataError("the data are too large for their squares to be added up: rescale them")
    triangle = np.pad(triangle, ((0, size - len(triangle)), (0, 0)))
    left, singular, right = np.linalg.svd(triangle[:q, :q] if root is None else triangle[:q, :q] @ root)
    rows_of_prior, constant = np.zeros((p + 1, p + 1)), 0.0
    if prior is None:
        _require_full_rank(triangle[:, q:-1], design.fixed)
    else:
        rows_of_prior[:p] = np.linalg.solve(prior.factor, np.column_stack([np.eye(p), prior.mean]))
        constant = -prior.log_normaliser
    basis = right.T if root is None else root @ right.T
    return Rotation(
        basis, singular, left.T @ triangle[:q, q:], triangle[q:, q:], rows_of_prior, constant, priors, n
    )


def _triangle(rows: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _require_full_rank(X: FloatArray, names: tuple[str, ...]) -> None:
    left = np.abs(_triangle(X).diagonal()) if names else np.empty(0)
    for column in np.flatnonzero(left <= 1e-10 * np.linalg.norm(X, axis=0))[:1]:
        raise DataError(
            f"the fixed effect `{names[column]}` is a combination of those before it, so a flat prior gives no "
            "posterior",
            hint="drop it, or give `prior_covariance`",
        )
