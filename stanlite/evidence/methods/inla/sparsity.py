"""How to read the field's sparse Hessian from few gradients."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stanlite.errors import UnsupportedError
from stanlite.evidence.methods.inla.bases import Indexes

_MOST_NUMBERS = 30_000_000  # In the gradients for one Hessian.


@dataclass(frozen=True, slots=True)
class Colouring:
    """One triangle's entries. Each shows alone in its row when all coordinates of its column's colour move."""

    rows: Indexes
    columns: Indexes
    colours: Indexes

    @property
    def count(self) -> int:
        return int(self.colours.max()) + 1


def refuse_large(numbers: float, size: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise UnsupportedError(
            f"the precision of the {size:,} latent coordinates is too dense to factor many times",
            hint='a centred form is often sparser; or use method="bridge"',
        )


def colour(graph: sparse.csr_array) -> Colouring:
    """Each entry is read from the column of its better connected end, so a fixed effect costs one colour."""
    n, degrees = graph.shape[0], np.diff(graph.indptr)
    order = np.argsort(-degrees, kind="stable")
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
