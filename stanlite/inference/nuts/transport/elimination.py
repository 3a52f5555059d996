"""The order in which a sparse precision is factored: by levels, whose variables do not touch each other.

Blocks are thus factored side by side, and a series by cyclic reduction. A lattice would fill in, so what is left
once every variable has many neighbours counts as diagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stanlite.numerics.linear_forms import Indexes

MOST_NEIGHBOURS = 12
_MOST_LEVELS = 64


class Elimination(NamedTuple):
    """Each variable's level, and the factor's entries: those in the `columns` of each level, in the later `rows`."""

    levels: Indexes
    rows: Indexes
    columns: Indexes
    is_complete: bool


def eliminate(size: int, rows: Indexes, columns: Indexes) -> Elimination:
    """For a symmetric matrix with these entries on one side of its diagonal."""
    graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    graph, left, levels = (graph + graph.T).tocsr(), np.arange(size), np.zeros(size, np.int64)
    entries = [np.empty((2, 0), np.int64)]
    while graph.nnz and len(entries) < _MOST_LEVELS and (is_chosen := _apart(graph)).any():
        later = graph[np.flatnonzero(~is_chosen)]
        links = later[:, np.flatnonzero(is_chosen)]
        row, column = links.nonzero()
        entries.append(np.array([left[~is_chosen][row], left[is_chosen][column]]))
        left = left[~is_chosen]
        levels[left] += 1
        row, column = (later[:, np.flatnonzero(~is_chosen)] + links @ links.T).nonzero()
        pairs = row[row != column], column[row != column]
        graph = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (len(left),) * 2)
    rows, columns = np.concatenate(entries, axis=1)
    return Elimination(levels, rows, columns, not graph.nnz)


def _apart(graph: sparse.csr_array) -> Indexes:
    """A mask of variables with few neighbours, no two of which are neighbours."""
    degrees, starts, neighbours = np.diff(graph.indptr), graph.indptr.tolist(), graph.indices.tolist()
    is_chosen = [True] * len(degrees)
    order = np.argsort(degrees, kind="stable")
    for variable in order[degrees[order] <= MOST_NEIGHBOURS].tolist():
        if is_chosen[variable]:
            for other in neighbours[starts[variable] : starts[variable + 1]]:
                is_chosen[other] = False
    return np.asarray(np.array(is_chosen) & (degrees <= MOST_NEIGHBOURS))


def pairs_within(groups: Indexes) -> tuple[Indexes, Indexes]:
    """The positions of each two entries that are in one group, once."""
    order = np.argsort(groups, kind="stable")
    before = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    later = np.repeat(np.arange(len(groups)), before)
    return order[later], order[later - 1 - spread(np.zeros_like(before), before)]


def spread(starts: Indexes, counts: Indexes) -> Indexes:
    """`arange(start, start + count)` for each pair, one after another."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
