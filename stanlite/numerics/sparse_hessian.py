"""A sparse Hessian from few products with vectors, by colouring its pattern."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stanlite.protocols import POSTERIOR, FloatArray, Smooth, Weights

Indexes = NDArray[np.intp]

_WORDS_AT_ONCE = 2**22


@dataclass(frozen=True, slots=True)
class Colouring:
    """Each entry of a symmetric pattern once. It shows alone in its row when all of its column's colour move."""

    rows: Indexes
    columns: Indexes
    colours: Indexes

    @property
    def count(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    def directions(self, coordinates: Indexes, dim: int) -> FloatArray:
        """For each colour, the vector that moves those of the `coordinates` that have it."""
        directions = np.zeros((self.count, dim))
        directions[self.colours, coordinates] = 1.0
        return directions


def colour(pattern: sparse.csr_array) -> Colouring:
    """Each entry is read from the column of its better connected end, so a fixed effect costs one colour.

    The diagonal counts as part of the pattern, and so does the mirror image of each entry.
    """
    n, given = pattern.shape[0], sparse.csr_array(pattern != 0)
    graph = sparse.csr_array(given + given.T + sparse.eye_array(n, dtype=bool))
    order = np.argsort(-np.diff(graph.indptr), kind="stable")
    rank = np.argsort(order)
    entries = graph.tocoo()
    read = rank[entries.col] <= rank[entries.row]
    rows, columns = entries.row[read].astype(np.intp), entries.col[read].astype(np.intp)
    if graph.nnz > n * n / 2:
        return Colouring(rows, columns, np.arange(n))
    clashes = sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), (n, n)) @ graph
    clashes = (clashes + clashes.T).tocsr()
    colours, taken_for = np.full(n, n), np.full(n + 1, -1)
    for vertex in order.tolist():
        near = clashes.indices[clashes.indptr[vertex] : clashes.indptr[vertex + 1]]
        taken_for[colours[near]] = vertex
        colours[vertex] = (taken_for[: len(near) + 1] != vertex).argmax()
    return Colouring(rows, columns, colours)


class SparseHessian:
    """The Hessian of a density in some of its `coordinates`, among which it is zero outside `pattern`.

    `rows` and `columns` are the places of its entries among those coordinates, with no column beyond its row.
    The entries at one point take as many products with the Hessian as there are `colours`.
    """

    def __init__(
        self, density: Smooth, coordinates: Indexes, pattern: sparse.csr_array, weights: Weights = POSTERIOR
    ) -> None:
        colouring, coordinates = colour(pattern), np.asarray(coordinates)
        self._density, self._weights = density, weights
        self.rows = np.maximum(colouring.rows, colouring.columns)
        self.columns = np.minimum(colouring.rows, colouring.columns)
        self.colours = colouring.count
        self._directions = colouring.directions(coordinates, density.dim)
        self._places = colouring.colours[colouring.columns], coordinates[colouring.rows]

    def _batches(self, count: int) -> list[slice]:
        step = max(_WORDS_AT_ONCE // max(self._directions.size, 1), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def at(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At (n, dim) points: the totals, which are -inf if rejected; (n, dim) gradients; and (n, nnz) entries."""
        totals, gradients = np.empty(len(points)), np.empty(points.shape)
        entries = np.empty((len(points), len(self.rows)))
        for batch in self._batches(len(points)):
            found = self._density.hessian_products(points[batch], self._directions, self._weights)
            totals[batch], gradients[batch], entries[batch] = *found[:2], found[2][:, *self._places]
        return totals, gradients, entries

    def pullback(self, points: FloatArray, entry_weights: FloatArray) -> FloatArray:
        """The (n, dim) gradients of the sum of the entries, each times one of the (n, nnz) `entry_weights`."""
        gradients = np.empty(points.shape)
        for batch in self._batches(len(points)):
            left = np.zeros((len(points[batch]), *self._directions.shape))
            left[:, *self._places] = entry_weights[batch]
            gradients[batch] = self._density.curvature_gradients(
                points[batch], left, self._directions, self._weights
            )
        return gradients
