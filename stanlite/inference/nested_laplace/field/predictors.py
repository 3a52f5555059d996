"""Linear predictors η = A(θ) x + b(θ), and the part of a Hessian that pairs of them make."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stanlite.errors import UnsupportedError
from stanlite.numerics.linear_forms import OFFSET, LinearForms
from stanlite.numerics.sparse_cholesky import IntArray, compiled, integers
from stanlite.protocols import FloatArray
from stanlite_runtime.sparse import products

_MOST_PRODUCTS = 60_000_000
_DENSE_GAIN = 12  # BLAS does so many multiply-adds in the time of a scattered one.


class SparseRows:
    """The pattern of a matrix. Its values have a row for each problem, or one row for all."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.count, self.width = pattern.shape
        self.pointers, self.columns = integers(pattern.indptr), integers(pattern.indices)

    def times(self, values: FloatArray, x: FloatArray) -> FloatArray:
        found = np.empty((len(x), self.count))
        compiled(products.multiply)(*self._layout(values, len(x)), np.ascontiguousarray(x), found)
        return found

    def add_transposed(self, values: FloatArray, y: FloatArray, total: FloatArray) -> None:
        compiled(products.add_transposed)(*self._layout(values, len(y)), np.ascontiguousarray(y), total)

    def _layout(self, values: FloatArray, problems: int) -> tuple[Any, ...]:
        return problems, self.count, self.width, self.pointers, self.columns, values, step_of(values)


def step_of(values: FloatArray) -> int:
    return values.shape[1] if len(values) > 1 else 0


class Coefficients:
    """Numbers that are each a sum of constants times factors."""

    def __init__(self, count: int, rows: Any, factors: IntArray, slopes: FloatArray, width: int) -> None:
        matrix = sparse.csr_array((slopes, (rows, factors)), (count, width))
        self._rows, self._slopes = SparseRows(matrix), matrix.data[None]
        self._constant = None if factors.any() else np.bincount(rows, slopes, count).astype(float)[None]
        self.cost = 0 if self._constant is not None else count + matrix.nnz

    @staticmethod
    def of(forms: LinearForms, width: int) -> "Coefficients":
        return Coefficients(forms.size, forms.rows, forms.factors, forms.slopes, width)

    def shared_at(self, factors: FloatArray) -> FloatArray:
        """One row for all, if they are constant."""
        return self._rows.times(self._slopes, factors) if self._constant is None else self._constant

    def at(self, factors: FloatArray) -> FloatArray:
        return (
            self.shared_at(factors) if self._constant is None else np.repeat(self._constant, len(factors), 0)
        )

    def pull_back(self, adjoints: FloatArray, total: FloatArray) -> None:
        if self._constant is None:
            self._rows.add_transposed(self._slopes, adjoints.reshape(len(adjoints), -1), total)


class Design(NamedTuple):
    """A and b at some values of θ."""

    slopes: FloatArray
    offsets: FloatArray

    def take(self, rows: Any) -> "Design":
        return Design(*(each[rows] if len(each) > 1 else each for each in self))


class Predictors:
    def __init__(self, forms: LinearForms, size: int, factors: int) -> None:
        read, offsets = forms.where(forms.columns != OFFSET), forms.where(forms.columns == OFFSET)
        keys, entries = np.unique(read.rows * size + read.columns, return_inverse=True)
        self.owners = keys // size
        pointers = np.searchsorted(self.owners, np.arange(forms.size + 1))
        self.pattern = sparse.csr_array((np.ones(len(keys), bool), keys % size, pointers), (forms.size, size))
        self.rows = SparseRows(self.pattern)
        self._slopes = Coefficients(len(keys), entries, read.factors, read.slopes, factors)
        self._offsets = Coefficients.of(offsets, factors)
        self.cost = self._slopes.cost + self._offsets.cost

    def design(self, factors: FloatArray) -> Design:
        return Design(self._slopes.shared_at(factors), self._offsets.shared_at(factors))

    def at(self, design: Design, x: FloatArray) -> FloatArray:
        found = self.rows.times(design.slopes, x)
        found += design.offsets
        return found

    def outer(self, adjoints: FloatArray, x: FloatArray) -> FloatArray:
        """What the entries of A receive, if A x has these `adjoints`."""
        return np.asarray(adjoints[:, self.owners] * x[:, self.rows.columns])

    def pull_back(self, slopes: FloatArray, offsets: FloatArray, total: FloatArray) -> None:
        """From the adjoints of A and b to those of the factors."""
        self._slopes.pull_back(slopes, total)
        self._offsets.pull_back(offsets, total)


class Gram:
    """The Hessian of a weighted sum of products of pairs of predictors, in which a square counts half.

    `keys` are its entries, as row * size + column with the row the greater. `place` must be called before use.
    """

    def __init__(self, predictors: Predictors, first: IntArray, second: IntArray) -> None:
        self._predictors, self._first, self._second = predictors, integers(first), integers(second)
        rows, lengths = predictors.rows, np.diff(predictors.rows.pointers)
        counts = np.where(
            first == second, lengths[first] * (lengths[first] + 1) // 2, lengths[first] * lengths[second]
        )
        is_read = np.isin(predictors.owners, [first, second])
        used = np.unique(rows.columns[is_read])
        dense = len(first) * len(used) * (len(used) / _DENSE_GAIN + 4)
        self.cost = float(min(counts.sum(), dense))
        if self.cost > _MOST_PRODUCTS:
            raise UnsupportedError(
                f"the precision of the {rows.width:,} latent coordinates is too dense to factor many times",
                hint='a centred form is often sparser; or use method="bridge"',
            )
        self._used = used if dense < counts.sum() else None
        if self._used is not None:
            self._columns = np.searchsorted(used, rows.columns) * is_read
            self._lower = i, j = np.tril_indices(len(used))
            self.keys = used[i] * rows.width + used[j]
            return
        pair = np.repeat(np.arange(len(first)), lengths[first])
        within = np.arange(len(pair)) - np.repeat(np.cumsum(lengths[first]) - lengths[first], lengths[first])
        widths = np.where((first == second)[pair], within + 1, lengths[second][pair])
        other = np.arange(widths.sum()) + np.repeat(
            rows.pointers[second][pair] - np.cumsum(widths) + widths, widths
        )
        i, j = np.repeat(rows.columns[rows.pointers[first][pair] + within], widths), rows.columns[other]
        self.keys, self._slots = np.unique(
            np.maximum(i, j) * rows.width + np.minimum(i, j), return_inverse=True
        )

    def place(self, keys: IntArray) -> None:
        """Among the sorted `keys` of all entries."""
        places, self._entries = np.searchsorted(keys, self.keys), len(keys)
        self._slots = integers(places if self._used is not None else places[self._slots])

    def _layout(self, slopes: FloatArray, weights: FloatArray) -> tuple[Any, ...]:
        rows, pairs = self._predictors.rows, (self._first, self._second)
        sizes, given = (len(weights), len(self._first), self._entries), np.ascontiguousarray(weights)
        return *sizes, *pairs, rows.pointers, rows.columns, self._slots, slopes, step_of(slopes), given

    def _dense(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray, Any]:
        """The first and second rows of each pair, with a square's halved; and where the entries lie in a row."""
        assert self._used is not None
        rows = self._predictors.rows
        places = self._predictors.owners, self._columns
        A = np.zeros((len(slopes), rows.count, len(self._used)))
        A[:, *places] = slopes
        return A[:, self._first] / (1 + (self._first == self._second))[:, None], A[:, self._second], places

    def add(self, slopes: FloatArray, weights: FloatArray, total: FloatArray) -> None:
        if self._used is None:
            compiled(products.add_gram)(*self._layout(slopes, weights), total)
            return
        (left, right, _), (i, j) = self._dense(slopes), self._lower
        half = (left * weights.reshape(len(weights), -1, 1)).mT @ right
        total[:, self._slots] += half[:, i, j] + half[:, j, i]

    def pull_back(
        self, slopes: FloatArray, weights: FloatArray, adjoints: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """From the adjoints of the entries to those of the `weights` and the `slopes`."""
        of_weights, of_slopes = np.empty(weights.shape), np.zeros((len(weights), slopes.shape[1]))
        if self._used is None:
            given = np.ascontiguousarray(adjoints), of_weights, of_slopes, slopes.shape[1]
            compiled(products.pull_back_gram)(*self._layout(slopes, weights), *given)
            return of_weights, of_slopes
        (left, right, places), size = self._dense(slopes), len(self._used)
        square = np.zeros((len(weights), size, size))
        square[:, *self._lower] = adjoints[:, self._slots]
        square += square.mT
        to_left, flat = right @ square, weights.reshape(len(weights), -1, 1)
        pairs = np.arange(len(self._first))
        of_rows = sum(
            sparse.csr_array((shares, (ends, pairs)), (self._predictors.rows.count, len(pairs)))
            @ np.moveaxis(flat * each, 1, 0).reshape(len(pairs), -1)
            for ends, shares, each in (
                (self._first, 1 / (1 + (self._first == self._second)), to_left),
                (self._second, np.ones(len(pairs)), left @ square),
            )
        )
        of_slopes = np.reshape(of_rows, (-1, len(weights), size))[places[0], :, places[1]].T
        return (left * to_left).sum(axis=2).reshape(weights.shape), of_slopes
