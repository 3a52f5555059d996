"""Reads a tape: its pieces, and the sets of observed values that their labels tie together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from stanlite.errors import UnsupportedError
from stanlite.pointwise import rows
from stanlite.pointwise.tape import PieceSite
from stanlite.protocols import FloatArray
from stanlite.syntax.spans import Span

Ints = NDArray[np.int64]
HINT = (
    "compute each observation's log likelihood in generated quantities and name that variable, as in "
    '`fit.waic("log_lik")`'
)


def inseparable(span: Span, reason: str) -> UnsupportedError:
    return UnsupportedError(f"the likelihood does not separate by observation: {reason}", span.location, HINT)


@dataclass(frozen=True, slots=True)
class Ties:
    """`sets` numbers the set of each label that was asked for, and `members` that of each of `elements`."""

    sets: Ints
    elements: Ints  # Labels, as -1 - label.
    members: Ints
    count: int


class Pieces:
    """Each array has an entry for each piece of the likelihood, in the order of execution."""

    def __init__(self, tape: FloatArray, sites: Sequence[PieceSite]) -> None:
        self.table = table = tape[:, : rows.VALUE].astype(np.int64)
        table[0] = 0
        kinds = table[:, rows.KIND]
        adding, roots = np.isin(kinds, (rows.SUM, rows.SCALE, rows.ROOT)), np.flatnonzero(kinds == rows.ROOT)
        used = self._below(roots, adding)
        self.rows = np.flatnonzero(used & (kinds > 0))
        self.sites, self.labels, self.passes, counts, self.controls = table[self.rows].T
        self.sites = self.sites - 1
        self.counts = np.abs(counts)
        signs = np.array([site.sign for site in sites], int)[self.sites]
        self.is_subtracted = signs * counts * tape[self.rows, rows.WEIGHT] < 0
        uses = np.bincount(table[used & adding, rows.FIRST : rows.SECOND + 1].ravel(), minlength=1)
        repeated = self._below(np.flatnonzero(uses[1:] > 1) + 1, adding)[self.rows]
        for site in self.sites[repeated & (self.labels == 0)][:1]:
            raise inseparable(sites[site].span, "this goes into a running sum that is added more than once")

    def _below(self, starts: Ints, linking: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The rows that `starts` lead to, through the first and second entries of the `linking` rows."""
        size, links = len(self.table), np.flatnonzero(linking)
        parents = np.concatenate([links, links, np.zeros_like(starts)])
        children = np.concatenate([self.table[links, rows.FIRST], self.table[links, rows.SECOND], starts])
        parents, children = parents[children > 0], children[children > 0]
        graph = sparse.csr_array((np.ones(len(parents)), (parents, children)), (size, size))
        found = np.zeros(size, bool)
        found[csgraph.breadth_first_order(graph, 0, return_predecessors=False)[1:]] = True
        return found

    def first_element(self, label: int) -> int:
        while label > 0:
            label = int(self.table[label, rows.FIRST])
        return -1 - label

    def ties(self, labels: Ints) -> Ties:
        joins = np.flatnonzero(self._below(labels[labels > 0], self.table[:, rows.KIND] == rows.JOIN))
        ends = np.concatenate([joins, joins, self.table[joins, rows.FIRST], self.table[joins, rows.SECOND]])
        vertices, numbers = np.unique(np.concatenate([ends, labels]), return_inverse=True)
        edges = numbers[: len(ends)].reshape(2, -1)
        graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (len(vertices),) * 2)
        count, sets = csgraph.connected_components(graph, directed=False) if len(vertices) else (0, numbers)
        is_element = vertices < 0
        return Ties(sets[numbers[len(ends) :]], -1 - vertices[is_element], sets[is_element], count)
