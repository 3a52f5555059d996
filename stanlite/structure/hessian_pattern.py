"""Which unconstrained coordinates meet in a non-linear step, and so may have an entry in the Hessian.

A product joins all that reaches one factor with all that reaches the other. Any other non-linear step joins all
that reaches it. A product with a known zero passes nothing on, so a sparse matrix may be stored as a dense one.
"""

from collections.abc import Callable, Collection, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from stanlite.library.entries import Multivariate
from stanlite.protocols import Parameter
from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape.nodes import VARIES, Block, Ids, Mask, joined
from stanlite.syntax.walk import variable_names

_SHORTEST_SPARSE_NORMAL = 16
_SUMS = {
    "add": 2,
    "subtract": 2,
    "minus": 1,
    "sum": 1,
    "pick": 1,
    "marked": 1,
}  # How many operands each adds.


class HessianPattern:
    """In the parameters with these `names`. `check_size` is told of large counts of entries before they are made."""

    def __init__(
        self,
        graph: FactorGraph,
        names: Collection[str],
        parameters: Sequence[Parameter],
        check_size: Callable[[float], None],
    ) -> None:
        self._positions, self._check_size = {each.name: each.positions for each in parameters}, check_size
        # A parameter moves with those that its bounds, offset or multiplier name.
        self._parents: dict[str, set[str]] = {}
        for each in graph.program.parameters:
            declared = each.declared
            parents = variable_names(declared) & self._parents.keys()
            if parents or each.name in names:
                self._parents[each.name] = parents.union(*(self._parents[name] for name in parents))
        self._moving = [each for each in graph.parameters if each.name.split(".")[0] in self._parents]
        self._elements = joined([each.ids for each in self._moving])
        self._rows = _Steps(graph, self._elements).supports(self._elements, check_size)

    def entries(self) -> sparse.csr_array:
        """Among all coordinates."""
        positions, blocks = self._positions, []
        dim = sum(each.size for each in positions.values())
        for each in self._moving:
            # A structured type's coordinates move all its elements.
            own, count = positions[each.name].ravel(), prod(each.ids.shape[: each.ids.ndim - each.rank])
            shape = (each.ids.size // max(count, 1), own.size // max(count, 1))
            self._check_size(count * prod(shape))
            basis = sparse.kron(sparse.eye_array(count), np.ones(shape), "csr")
            parents = self._parents[each.name.split(".")[0]]
            others = joined([at for name, at in positions.items() if name.split(".")[0] in parents])
            basis = sparse.hstack([basis, sparse.csr_array(np.ones((each.ids.size, len(others))))])
            blocks.append(basis @ sparse.eye_array(dim, format="csr")[joined([own, others])])
        moved = sparse.vstack(blocks, "csr") != 0
        cliques, left, right = (rows @ moved for rows in self._rows)
        # A transform is a non-linear step too, and its Jacobian another.
        return self._meetings(sparse.vstack([cliques, moved], "csr"), left, right)

    def _meetings(self, cliques: Any, left: Any, right: Any) -> sparse.csr_array:
        self._check_size(float(np.diff(cliques.indptr).max(initial=0)) ** 2)
        self._check_size((np.diff(left.indptr).astype(float) * np.diff(right.indptr)).max(initial=0))
        products = _crossed(left, right)
        return sparse.csr_array(_crossed(cliques, cliques) + products + products.T)


def _crossed(left: Any, right: Any) -> Any:
    if min(left.nnz, right.nnz) > 0.1 * prod(left.shape):
        return sparse.csr_array(left.astype(np.float32).toarray().T @ right.astype(np.float32).toarray() > 0)
    return left.T @ right


class _Steps:
    """The edges along which `elements` move the target."""

    def __init__(self, graph: FactorGraph, elements: Ids) -> None:
        self._tape = tape = graph.tape
        self._moves, self._is_zero = tape.descendants(elements), tape.value[: tape.size] == 0
        self._edges: list[tuple[Ids, Ids]] = []
        self._pairs: list[tuple[Ids, Ids, Ids]] = []  # A node, and the two factors of a product in it.
        self._is_bent = np.zeros(tape.size, bool)
        for own, block in tape.within(
            tape.ancestors(graph.terms.value) & tape.has(np.arange(tape.size), VARIES)
        ):
            self._read(own, block)
        readers, operands = (joined([edge[k] for edge in self._edges]) for k in (0, 1))
        kept = self._moves[operands] & ~self._is_zero[operands]
        readers, operands = readers[kept], operands[kept]
        is_used = _reached(_links(readers, operands, tape.size), graph.terms.value)

        # A node with one moving operand is passed over: it stands for that operand.
        source = np.arange(tape.size, dtype=np.int32)
        is_only = np.bincount(readers, minlength=tape.size)[readers] == 1
        source[readers[is_only]] = operands[is_only]
        while (source[source] != source).any():
            source = source[source]
        kept = is_used[readers] & ~is_only
        self._readers, self._operands = readers[kept], source[operands[kept]]
        self._cliques = np.unique(source[self._is_bent & is_used])
        owners, left, right = (joined([pair[k] for pair in self._pairs]) for k in range(3))
        kept = is_used[owners] & self._moves[left] & self._moves[right]
        self._left, self._right = source[left[kept]], source[right[kept]]

    def _read(self, own: Ids, block: Block) -> None:
        op, tape, operands, is_zero = block.op, self._tape, block.operands, self._is_zero
        owners = own if block.offsets is None else np.repeat(own, np.diff(block.offsets))
        if op in ("multiply", "times_or_zero") or (op == "dot" and self._moves[own].any()):
            if op == "dot":
                owners = np.repeat(own, block.detail)
                operands = tuple(tape.members(each, block.detail).ravel() for each in operands)
            kept = ~(is_zero[operands[0]] | is_zero[operands[1]])
            owners, left, right = owners[kept], operands[0][kept], operands[1][kept]
            is_zero[own], is_zero[owners] = True, False
            self._pairs.append((owners, left, right))
            self._edges += [(owners, factor) for factor in (left, right) if self._moves[factor].any()]
        elif op in _SUMS:
            is_zero[own] = True
            for operand in operands[: _SUMS[op]]:
                is_zero[owners[~is_zero[operand]]] = False
                self._edges.append((owners, operand))
        elif op == "divide" and not self._moves[operands[1]].any():
            is_zero[own] = is_zero[operands[0]]
            self._edges.append((own, operands[0]))
        elif self._moves[own].any() and not op.startswith(("logical_", "wall")):  # Those have no slope.
            self._edges += [(owners, operand) for operand in operands]
            self._is_bent[own] = op not in ("select", "group", "parameter")
            if isinstance(block.family, Multivariate) and block.family.quadratic_in == (0, 1):
                self._read_normals(own, block, block.family)

    def _read_normals(self, own: Ids, block: Block, family: Multivariate) -> None:
        """Where its matrix is sparse, a multivariate normal is a few products."""
        size = block.detail.shapes[0][0]
        for node, *groups, matrix in (
            zip(own, *block.operands, strict=True) if size >= _SHORTEST_SPARSE_NORMAL else ()
        ):
            entries = self._tape.members(np.array([matrix]), size * size).reshape(size, size)
            if self._moves[matrix] or (linked := ~self._is_zero[entries]).all():
                continue
            if not family.takes_precision:
                labels = connected_components(sparse.csr_array(linked), directed=False)[1]
                linked = labels[:, None] == labels
            if linked.mean() < 0.5:
                (rows, columns), (y, mean) = np.nonzero(linked), self._tape.members(np.array(groups), size)
                owners, self._is_bent[node] = np.full(len(rows), node), False
                self._pairs += [(owners, a[rows], b[columns]) for a in (y, mean) for b in (y, mean)]

    def supports(self, leaves: Ids, check_size: Callable[[float], None]) -> list[sparse.csr_array]:
        """Rows of the `leaves` that reach each non-linear step, each left factor, and each right one."""
        links = _links(self._readers, self._operands, len(self._moves))
        # A step inside another adds nothing, which keeps a recursion linear.
        cliques = self._cliques[~_reached(links, links[self._cliques].indices)[self._cliques]]
        nodes, given = np.arange(len(self._moves)), links.nnz
        is_leaf, wanted = np.isin(nodes, leaves), joined([cliques, self._left, self._right])
        links = (links + sparse.diags_array(is_leaf, dtype=bool)).tocsr()
        while True:  # Each squaring halves the length of every path.
            kept = _reached(links, np.searchsorted(nodes, wanted)) | is_leaf
            nodes, is_leaf, links = nodes[kept], is_leaf[kept], links[kept][:, kept]
            if is_leaf[links.indices].all():
                break
            check_size(links.nnz - 4 * given)
            links = links @ links
        links = links[:, np.searchsorted(nodes, leaves)]
        return [links[np.searchsorted(nodes, each)] for each in (cliques, self._left, self._right)]


def _links(readers: Ids, operands: Ids, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(readers), bool), (readers, operands)), (size, size))


def _reached(links: sparse.csr_array, starts: Any) -> Mask:
    """One search, from an extra node that leads to all of `starts`."""
    size, ends = links.shape[0], joined([links.indices, starts])
    graph = sparse.csr_array(
        (np.ones(len(ends)), ends, joined([links.indptr, len(ends)])), (size + 1, size + 1)
    )
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]
