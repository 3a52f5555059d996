"""The matrix A that takes the latent field to the linear predictor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.numerics.sparse_cholesky import compiled, integers
from stanlite.protocols import FloatArray
from stanlite_runtime.sparse import products


class Design:
    """A sum of pieces, each with the column where it starts, and a scale that can be set.

    `gram_rows` and `gram_columns` are the entries of one triangle of A'A.
    """

    def __init__(self, count: int, size: int, pieces: Sequence[tuple[int, Any]]) -> None:
        rows = np.concatenate([piece.row for _, piece in pieces])
        order = np.argsort(rows, kind="stable")
        columns = integers(np.concatenate([piece.col + start for start, piece in pieces])[order])
        self._unscaled = np.concatenate([piece.data for _, piece in pieces])[order]
        self._piece = np.repeat(np.arange(len(pieces)), [piece.nnz for _, piece in pieces])[order]
        pointers = integers(np.append(0, np.cumsum(np.bincount(rows, minlength=count))))
        ones = sparse.csr_array((np.ones(len(columns)), columns.copy(), pointers.copy()), (count, size))
        gram = sparse.csc_array(sparse.tril(ones.T @ ones))
        self.gram_rows = integers(gram.indices)
        self.gram_columns = integers(np.repeat(np.arange(size), np.diff(gram.indptr)))
        entries = integers(np.argsort(columns, kind="stable"))
        tops = integers(np.append(0, np.cumsum(np.bincount(columns, minlength=size))))
        by_columns = tops, entries, integers(rows[order][entries])
        place = np.empty(size, np.int64)
        self._layout = size, pointers, columns, *by_columns, integers(gram.indptr), self.gram_rows, place
        # All three share their values. A copy can repeat an entry, which products allow.
        self._values = self._unscaled.copy()
        self.matrix = sparse.csr_array((self._values, columns, pointers), (count, size))
        self.transposed = self.matrix.T
        self.matrix.data = self.transposed.data = self._values

    def scale(self, scales: FloatArray) -> None:
        np.multiply(self._unscaled, scales[self._piece], out=self._values)

    def gram(self, weights: FloatArray) -> FloatArray:
        """A' diag(weights) A."""
        gram = np.zeros(len(self.gram_rows))
        compiled(products.add_gram)(*self._layout, self._values, weights, gram)
        return gram

    def variances(self, covariances: FloatArray) -> FloatArray:
        """The variances of A x, from the covariances of x at the entries of A'A."""
        forms = np.zeros(self.matrix.shape[0])
        compiled(products.add_row_forms)(*self._layout, self._values, covariances, forms)
        return forms
