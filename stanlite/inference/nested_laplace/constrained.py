"""A Gaussian with sparse precision H, conditioned on C x = 0. H need be definite only in that subspace.

An intrinsic H is made definite by adding to its diagonal at a few anchors, which keeps it sparse. Conditioning
and then taking the addition away again are both corrections of low rank, so nothing is approximated.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from stanlite.errors import UnsupportedError
from stanlite.numerics.sparse_cholesky import Factor, IntArray, Pattern, compiled, integers
from stanlite.protocols import FloatArray
from stanlite_runtime.sparse.products import add_balanced_product

_MOST_NUMBERS = 2**28
_SINGULAR = 1e-14  # The least eigenvalue, at a unit diagonal, that rounding cannot account for.


def pivots_of(rows: FloatArray) -> IntArray:
    """A column for each of these independent rows, such that they make a well-conditioned square."""
    return integers(linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)] if len(rows) else [])


def symmetric_product(
    rows: IntArray, columns: IntArray, values: FloatArray, x: FloatArray, balanced: IntArray | None = None
) -> FloatArray:
    """`balanced` marks the rows that sum to zero."""
    product = np.zeros(len(x))
    balanced = np.zeros(len(x), np.int64) if balanced is None else balanced
    compiled(add_balanced_product)(len(values), rows, columns, balanced, values, x, product)
    return product


class Subspace:
    """The pattern of H, with independent `constraints` as rows."""

    def __init__(
        self, size: int, rows: IntArray, columns: IntArray, constraints: Any, anchors: IntArray
    ) -> None:
        self.size, self.anchors = size, anchors
        self.pattern = Pattern(size, np.append(rows, anchors), np.append(columns, anchors))
        constraints = sparse.csr_array(constraints)
        self.dimension = size - constraints.shape[0]
        if size * (count := constraints.shape[0] + len(anchors)) > _MOST_NUMBERS:
            raise UnsupportedError(
                f"a field of {size:,} elements cannot have {count:,} constraints and intrinsic directions",
                hint="each takes a dense row: use fewer replicates or groups, or a proper component such as AR1",
            )
        self.log_gram = float(np.linalg.slogdet((constraints @ constraints.T).toarray())[1])
        # The constraints, and then a unit row for each anchor.
        probes = sparse.vstack([constraints, sparse.eye_array(size, format="csr")[anchors]], format="csr")
        self.probes = probes.toarray()
        self._probes = probes if count > 16 else self.probes
        self._on_diagonal = np.flatnonzero(rows == columns)
        self._diagonal_rows = rows[self._on_diagonal]

    def probed(self, vectors: FloatArray) -> FloatArray:
        return np.asarray((self._probes @ vectors.T).T)

    def diagonal(self, values: FloatArray) -> FloatArray:
        """The diagonal of H, with 1 in place of 0 so that it can serve as a scale."""
        diagonal = np.bincount(self._diagonal_rows, values[self._on_diagonal], self.size)
        return np.where(diagonal > 0, diagonal, 1.0)

    def factor(self, values: FloatArray) -> "ConstrainedFactor | None":
        """The factor of the H with these `values`, or None unless it is positive definite."""
        added = np.empty(0)
        if len(self.anchors):
            added = self.diagonal(values)[self.anchors]
            values = np.append(values, added)
        factor = self.pattern.factor(values)
        try:
            return None if factor is None else ConstrainedFactor(self, factor, added)
        except np.linalg.LinAlgError:
            return None

    def is_definite(self, values: FloatArray) -> bool:
        """Rounding can let a singular matrix be factored, so this looks for its least eigenvalue too."""
        if (factor := self.factor(values)) is None:
            return False
        root, x = np.sqrt(self.diagonal(values)), np.random.default_rng(0).standard_normal(self.size)
        for _ in range(3):
            x = root * factor.solve(root * x / (np.linalg.norm(x) or 1.0))
        return bool(np.linalg.norm(x) < 1 / _SINGULAR)


class ConstrainedFactor:
    """The covariance is inverse(anchored H) - K'K + J'J. `log_determinant` is that of H in the subspace.

    K and J are mixtures of the solves for the constraints and the anchors, and are formed only for variances.
    """

    def __init__(self, subspace: Subspace, factor: Factor, added: FloatArray) -> None:
        self._factor, self._subspace = factor, subspace
        self.log_determinant = factor.log_determinant - subspace.log_gram
        self._solved = self._K = self._J = np.empty((0, 0))
        if count := len(subspace.probes):
            k, self._solved = count - len(added), factor.solve(subspace.probes)
            gram, roots = subspace.probed(self._solved), np.sqrt(added)
            self._K, self._J = np.zeros((k, count)), np.zeros((len(added), count))
            if k:
                self._K[:, :k] = self._inverse_root(gram[:k, :k])
            if len(added):
                self._J[:, k:] = np.diag(roots)
                self._J -= (self._K @ gram[:, k:] * roots).T @ self._K
                self._J = self._inverse_root(np.eye(len(added)) - self._J @ gram[:, k:] * roots) @ self._J
        if not math.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError

    def _inverse_root(self, matrix: FloatArray) -> FloatArray:
        root = np.linalg.cholesky(matrix)
        self.log_determinant += 2 * float(np.log(root.diagonal()).sum())
        return np.asarray(linalg.lapack.dtrtri(root, lower=True)[0], float)

    def solve(self, vectors: FloatArray) -> FloatArray:
        """The covariance times each."""
        solved = self._factor.solve(vectors)
        if len(self._solved):
            seen = self._subspace.probed(solved)
            solved += (seen @ self._J.T @ self._J - seen @ self._K.T @ self._K) @ self._solved
        return solved

    def draws(self, random: np.random.Generator, count: int) -> FloatArray:
        x = self._factor.colour(random.standard_normal((count, self._subspace.size)))
        if len(self._solved):
            released = random.standard_normal((count, len(self._J))) @ self._J
            x += (released - self._subspace.probed(x) @ self._K.T @ self._K) @ self._solved
        return x

    def covariances(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """The variances; then the anchored inverse at the pattern's entries, and the K and J that correct it."""
        diagonal, entries = self._factor.selected_inverse()
        K, J = (each @ self._solved.reshape(-1, len(diagonal)) for each in (self._K, self._J))
        variances = diagonal + np.square(J).sum(axis=0) - np.square(K).sum(axis=0)
        return np.where(variances > 1e-13 * diagonal, variances, 0.0), entries, K, J
