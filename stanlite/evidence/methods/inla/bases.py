"""A basis in which a vector that is tied to its sum has a sparse precision.

A constraint on the sum, exact or soft, links each element with every other. Transfers along the edges of a spanning
tree leave the sum alone, and each touches only two elements.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from stanlite.protocols import FloatArray

Indexes = NDArray[np.intp]


class TreeBasis:
    """Each element but the first has a parent, from which its coordinate takes what it gives to the element.

    Unless the vector `sums_to_zero`, the first element has a coordinate too, which is then the sum.
    `transfers` has a row for each coordinate, with what it adds to each element.
    """

    def __init__(self, positions: slice, sums_to_zero: bool, parents: Indexes) -> None:
        self.positions, self.sums_to_zero = positions, sums_to_zero
        self._size = size = positions.stop - positions.start + sums_to_zero
        children = np.arange(1, size)
        takings = sparse.csr_array((np.ones(size - 1), (children, parents)), (size, size))
        self.transfers = (sparse.eye_array(size) - takings).tocsr()[int(sums_to_zero) :]
        self._transposed = self.transfers.T.tocsr()
        # The Gram matrix of a tree's transfers has its size as determinant, and Stan's basis is orthonormal.
        self.log_volume = 0.5 * math.log(size) if sums_to_zero else 0.0
        self._counts, self._norms = children.astype(float), 1 / np.sqrt(children * (children + 1.0))

    def coordinates(self, transfers: FloatArray) -> FloatArray:
        """Stan's."""
        values = (self._transposed @ transfers.reshape(-1, transfers.shape[-1]).T).T
        if self.sums_to_zero:
            values = (np.cumsum(values[:, :-1], axis=1) - self._counts * values[:, 1:]) * self._norms
        return np.asarray(values.reshape(transfers.shape))

    def pulled_back(self, gradients: FloatArray) -> FloatArray:
        """The transpose of `coordinates`, on rows."""
        if self.sums_to_zero:
            weights, gradients = gradients * self._norms, np.zeros((len(gradients), self._size))
            gradients[:, :-1] = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
            gradients[:, 1:] -= self._counts * weights
        return np.asarray((self.transfers @ gradients.T).T)


def spanning_tree(neighbours: sparse.csr_array) -> Indexes:
    """The parent of each element but the first, in a tree that joins `neighbours` where it can."""
    # Links from each element to the next join what is otherwise apart, and are the last resort.
    size = neighbours.shape[0]
    chain = sparse.diags_array(np.where(neighbours.diagonal(1), 0.0, size), offsets=1)
    lengths = sparse.csr_matrix(sparse.triu(neighbours, 1).astype(float) + chain)
    parents = csgraph.dijkstra(lengths, directed=False, indices=0, return_predecessors=True)[1]
    return np.asarray(parents[1:], np.intp)
