"""A Gaussian with sparse precision H, conditioned on C x = 0. H need be definite only in that subspace.

An intrinsic H is made definite by adding to its diagonal at a few anchors, which keeps it sparse. Conditioning
and then taking the addition away again are both corrections of low rank, so nothing is approximated.
"""

import contextlib
from typing import Any

import numpy as np
from scipy import linalg, sparse

from stanlite.errors import UnsupportedError
from stanlite.numerics.sparse_cholesky import Factors, IntArray, Pattern, integers
from stanlite.protocols import FloatArray

_MOST_NUMBERS = 2**28
_SINGULAR = 1e-14  # The least eigenvalue, at a unit diagonal, that rounding cannot account for.


def pivots_of(rows: FloatArray) -> IntArray:
    """A column for each of these independent rows, such that they make a well-conditioned square."""
    return integers(linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)] if len(rows) else [])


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
        self.rows, self.columns = rows, columns
        on_diagonal = np.flatnonzero(rows == columns)
        self._diagonal = sparse.csr_array(
            (np.ones(len(on_diagonal)), (rows[on_diagonal], on_diagonal)), (size, len(rows))
        )

    def probed(self, vectors: FloatArray) -> FloatArray:
        """The probes' values on each vector, along the last axis."""
        flat = vectors.reshape(-1, self.size)
        return np.asarray((self._probes @ flat.T).T).reshape(*vectors.shape[:-1], len(self.probes))

    def diagonals(self, values: FloatArray) -> FloatArray:
        """The diagonal of each H, with 1 in place of 0 so that it can serve as a scale."""
        diagonals = (self._diagonal @ values.T).T
        return np.where(diagonals > 0, diagonals, 1.0)

    def factor(self, values: FloatArray) -> "ConstrainedFactors":
        """The factors of matrices H that each have a row of `values` at the entries."""
        added = values[:, :0]
        if len(self.anchors):
            added = self.diagonals(values)[:, self.anchors]
            values = np.hstack([values, added])
        return ConstrainedFactors(self, self.pattern.factor(values), added)

    def is_definite(self, values: FloatArray) -> bool:
        """Of one H. Rounding can let a singular matrix be factored, so this looks for its least eigenvalue too."""
        if not (factors := self.factor(values[None])).is_definite[0]:
            return False
        root, x = (
            np.sqrt(self.diagonals(values[None])),
            np.random.default_rng(0).standard_normal((1, self.size)),
        )
        for _ in range(3):
            x = root * factors.solve(root * x / (np.linalg.norm(x) or 1.0))
        return bool(np.linalg.norm(x) < 1 / _SINGULAR)


class ConstrainedFactors:
    """Each covariance is inverse(`anchored` H) - K'K + J'J. `log_determinants` are those of H in the subspace.

    K and J are mixtures of the solves for the constraints and the anchors, and are formed only for variances.
    `added` is what the anchors were given. Vectors have the shape (matrices, size) or (matrices, count, size).
    """

    def __init__(self, subspace: Subspace, anchored: Factors, added: FloatArray) -> None:
        self.anchored, self.subspace, self.added = anchored, subspace, added
        self.log_determinants = anchored.log_determinants - subspace.log_gram
        (matrices, anchors), count = added.shape, len(subspace.probes)
        k, self._solved = count - anchors, np.empty((matrices, 0, subspace.size))
        self._K, self._J = np.zeros((matrices, k, count)), np.zeros((matrices, anchors, count))
        if count:
            self._solved = anchored.solve(
                np.broadcast_to(subspace.probes, (matrices, *subspace.probes.shape))
            )
            gram, roots = subspace.probed(self._solved), np.sqrt(added)[:, None]
            self._K[:, :, :k] = self._inverse_roots(gram[:, :k, :k])
            self._J[:, :, k:] = np.eye(anchors) * roots
            self._J -= (self._K @ gram[:, :, k:] * roots).mT @ self._K
            self._J = self._inverse_roots(np.eye(anchors) - self._J @ gram[:, :, k:] * roots) @ self._J
        self.is_definite = np.isfinite(self.log_determinants)

    def _inverse_roots(self, matrices: FloatArray) -> FloatArray:
        try:
            roots = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            roots = np.full_like(matrices, np.nan)
            for number, matrix in enumerate(matrices):
                with contextlib.suppress(np.linalg.LinAlgError):
                    roots[number] = np.linalg.cholesky(matrix)
        self.log_determinants += 2 * np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
        is_usable = np.isfinite(self.log_determinants)[:, None, None]
        return np.asarray(np.linalg.inv(np.where(is_usable, roots, np.eye(roots.shape[1]))))

    def solve(self, vectors: FloatArray) -> FloatArray:
        """The covariance times each."""
        solved = self.anchored.solve(vectors)
        if self._solved.size:
            seen = self.subspace.probed(solved).reshape(len(solved), -1, self._solved.shape[1])
            mixed = seen @ self._J.mT @ self._J - seen @ self._K.mT @ self._K
            solved += (mixed @ self._solved).reshape(solved.shape)
        return solved

    def draws(self, random: np.random.Generator, count: int) -> FloatArray:
        """`count` for each matrix, with a mean of zero."""
        x = self.anchored.colour(random.standard_normal((len(self.added), count, self.subspace.size)))
        if self._solved.size:
            released = random.standard_normal((len(x), count, self._J.shape[1])) @ self._J
            x += (released - self.subspace.probed(x) @ self._K.mT @ self._K) @ self._solved
        return x

    def covariances(self) -> tuple[FloatArray, FloatArray]:
        """The variances, and the covariances at the pattern's entries."""
        diagonal, entries = self.anchored.selected_inverse()
        variances, entries = diagonal.copy(), entries[:, : len(self.subspace.rows)]
        for sign, mixing in ((-1, self._K), (1, self._J)):
            for row in np.moveaxis(mixing @ self._solved, 1, 0):
                variances += sign * np.square(row)
                entries += sign * row[:, self.subspace.rows] * row[:, self.subspace.columns]
        return np.where(variances > 1e-13 * diagonal, variances, 0.0), entries
