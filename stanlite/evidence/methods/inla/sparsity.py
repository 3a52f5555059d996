"""Where the field's Hessian is not zero, and how to read it from few gradients."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stanlite.errors import UnsupportedError
from stanlite.evidence.methods.inla.bases import Indexes
from stanlite.evidence.methods.inla.fields import Field
from stanlite.protocols import FloatArray

_MOST_NUMBERS = 30_000_000  # In the gradients for one Hessian.
_PROBED_SINGLY = 400
_BLOCK = 2**18
_FILTERS = 3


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


def find_graph(
    field: Field, theta: FloatArray, x: FloatArray, random: np.random.Generator
) -> sparse.csr_array:
    """By moving groups of coordinates, and seeing which gradients change.

    Two crossed groupings, of about the root of the size, give candidates; random groupings weed them out.
    """
    n = field.size
    every, width = np.arange(n), math.isqrt(n) + 1
    if n <= _PROBED_SINGLY:
        graph = sparse.csr_array(_changes(field, theta, x, every, random))
        return (graph + graph.T + sparse.eye_array(n, dtype=bool)).tocsr()
    groupings = [every // width, every % width, *(random.permutation(n) % width for _ in range(_FILTERS))]
    changes = [_changes(field, theta, x, groups, random) for groups in groupings]
    found, total = [], 0
    for rows, columns in _candidates(changes[0], changes[1]):
        rows, columns = rows[columns < n], columns[columns < n]
        for groups, changed in zip(groupings, changes, strict=True):
            kept = changed[rows, groups[columns]] & changed[columns, groups[rows]]
            rows, columns = rows[kept], columns[kept]
        found.append((rows, columns))
        refuse_large(total := total + len(rows), n)
    rows, columns = (np.concatenate(parts) for parts in zip(*found, (every, every), strict=True))
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))


def _changes(
    field: Field, theta: FloatArray, x: FloatArray, groups: Indexes, random: np.random.Generator
) -> np.ndarray:
    """For each coordinate and each group, whether moving the group changes that coordinate's gradient."""
    # Two moves can cancel to within the rounding of a change of basis, but not time after time.
    tries = (_changes_once(field, theta, x, groups, random) for _ in range(3 if field.bases else 1))
    return np.asarray(np.logical_or.reduce(list(tries)))


def _changes_once(
    field: Field, theta: FloatArray, x: FloatArray, groups: Indexes, random: np.random.Generator
) -> np.ndarray:
    steps = 1e-3 * random.uniform(1, 2, field.size)
    before, count = field.at(theta[None], x[None])[1][0], int(groups.max()) + 1
    parts, size = [], max(1, _BLOCK // field.size)
    for start in range(0, count, size):
        moved = x + steps * (groups == np.arange(start, min(start + size, count))[:, None])
        change = np.abs(field.at(theta[None], moved[None])[1][0] - before)
        # A change of basis spreads rounding errors everywhere.
        noise = (
            1e-13 * np.abs(before).max() + 1e-10 * change.max(axis=1, keepdims=True) if field.bases else 0.0
        )
        parts.append(~(change <= noise))
    return np.ascontiguousarray(np.concatenate(parts).T)


def _candidates(by_block: np.ndarray, by_residue: np.ndarray) -> Iterator[tuple[Indexes, Indexes]]:
    rows, blocks = np.nonzero(by_block)
    width = by_residue.shape[1]
    for start in range(0, len(rows), size := max(1, 16 * _BLOCK // width)):
        pairs, residues = np.nonzero(by_residue[rows[start : start + size]])
        yield rows[start + pairs], blocks[start + pairs] * width + residues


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
