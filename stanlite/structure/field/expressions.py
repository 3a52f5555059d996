"""The tape as flat arrays, in which equal expressions are one node.

A recursion leaves a block for every step, so work that goes block by block would be slow.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape.builder import Builder
from stanlite.structure.tape.nodes import (
    LEAVES,
    VARIES,
    ZERO,
    Block,
    Ids,
    Mask,
    Tape,
    by_segment,
    joined,
    ranges,
)
from stanlite.structure.tape.probes import Variable

PRODUCTS = ("multiply", "times_or_zero")
_PLAIN_TYPES = ("real", "vector", "row_vector", "matrix")
_LONGEST_BASIS = 50  # A longer vector that sums to zero keeps its elements, under a constraint.
_FEWEST_SIMPLEXES, _LONGEST_SIMPLEX = 12, 8  # Fewer are hyperparameters, and a longer one fits no site.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Coordinates(NamedTuple):
    """How a parameter's elements come from its `free` coordinates, with the terms of the log Jacobian.

    With `sums_to_zero`, the free ones are the elements themselves, and each row of them sums to zero.
    """

    free: Ids
    elements: Ids
    jacobian: Ids
    sums_to_zero: bool = False


class Expressions:
    """`coordinates` are those of each parameter that a field may hold. `same` is each node's representative.

    `walls` are terms of the target beyond the graph's.
    """

    def __init__(self, graph: FactorGraph) -> None:
        self.graph, self.tape = graph, graph.tape.copy()
        self.build = Builder(self.tape)
        self.coordinates = {
            each.name: self._coordinates(each) for each in graph.parameters if _may_be_in_field(each)
        }
        tape = self.tape
        self.walls = joined([self._walls(each) for each in graph.trace.transformed])
        self.size, self.same = tape.size, _representatives(tape)
        self.value, self.varies = tape.value[: self.size], tape.flags[: self.size] & VARIES > 0
        starts, operands = tape.adjacency()
        self._starts, self._operands = starts[: self.size + 1].astype(np.int64), self.same[operands]
        numbers: dict[Hashable, tuple[int, Block]] = {}
        kinds = [numbers.setdefault(_kind_of(block), (len(numbers), block))[0] for block in tape.blocks]
        self._block_kinds = np.array(kinds, np.int32)
        self._block_sizes = np.array([block.size for block in tape.blocks])
        self.kind = np.repeat(self._block_kinds, self._block_sizes)
        self.examples = [block for _, block in numbers.values()]
        self._made: dict[tuple[str, int], int] = {}

    def _walls(self, variable: Variable) -> Ids:
        """Terms for the bounds of a transformed parameter that some values of the parameters break."""
        graph, build, ids, found = self.graph, self.build, variable.ids.ravel(), []
        for op, beyond, bound in (
            ("logical_lt", np.less, variable.lower),
            ("logical_gt", np.greater, variable.upper),
        ):
            if not np.isinf(self.tape.value[bound]).all():
                is_broken = beyond(graph.anywhere(ids), graph.anywhere(bound.ravel())).any(axis=1)
                if is_broken.any():  # One shape serves all, and a probe may have missed some.
                    found.append(build.apply("wall", build.apply(op, ids, bound.ravel())))
        return joined(found)

    def _coordinates(self, parameter: Variable) -> Coordinates:
        build, tape, shape = self.build, self.tape, parameter.ids.shape
        if parameter.keyword == "simplex":
            return self._simplexes(shape)
        if parameter.rank:
            return self._summing_to_zero(shape)
        free = tape.leaves("parameter", np.full(parameter.ids.size, np.nan), VARIES, build.site)
        lower, upper = parameter.lower.ravel(), parameter.upper.ravel()
        has_lower, has_upper = tape.value[lower] != -np.inf, tape.value[upper] != np.inf
        elements, jacobian = free.copy(), [free[has_lower != has_upper]]
        for op, bound, rows in (
            ("add", lower, has_lower & ~has_upper),
            ("subtract", upper, has_upper & ~has_lower),
        ):
            elements[rows] = build.apply(op, bound[rows], build.apply("exp", free[rows]))
        both = has_lower & has_upper
        width = build.apply("subtract", upper[both], lower[both])
        inside = build.apply("multiply", width, build.apply("inv_logit", free[both]))
        elements[both] = build.apply("add", lower[both], inside)
        jacobian += [build.apply(op, free[both]) for op in ("log_inv_logit", "log1m_inv_logit")]
        for op, by in (("multiply", parameter.multiplier), ("add", parameter.offset)):
            elements = elements if by is None else build.apply(op, by.ravel(), elements)
        return Coordinates(free, elements, joined(jacobian))

    def _summing_to_zero(self, shape: tuple[int, ...]) -> Coordinates:
        build, size = self.build, shape[-1]
        count, is_long = int(np.prod(shape[:-1])), size > _LONGEST_BASIS
        free = self.tape.leaves(
            "parameter", np.full((count, size - (not is_long)), np.nan), VARIES, build.site
        )
        if is_long:
            return Coordinates(free, free.ravel(), joined([]), True)
        steps = np.arange(1.0, size)
        helmert = (np.triu(np.ones((size, size - 1))) - steps * np.eye(size, size - 1, -1)) / np.sqrt(
            steps**2 + steps
        )
        elements = build.product(free[None], build.constant(helmert.T)[None])
        return Coordinates(free.ravel(), elements.ravel(), joined([]))

    def _simplexes(self, shape: tuple[int, ...]) -> Coordinates:
        """Stan's are the softmax of a vector that sums to zero."""
        build, logits = self.build, self._summing_to_zero(shape)
        rows = logits.elements.reshape(-1, shape[-1])
        logs = build.apply("subtract", rows, build.reduce("log_sum_exp", rows)[:, None]).ravel()
        return Coordinates(logits.free, build.apply("exp", logs), build.sum(logs.reshape(rows.shape)))

    def is_op(self, *ops: str) -> Mask:
        is_listed = np.array([_name_of(block) in ops for block in self.examples])
        return np.repeat(is_listed[self._block_kinds], self._block_sizes)

    def counts(self, nodes: Ids) -> NDArray[np.int64]:
        return np.asarray(self._starts[nodes + 1] - self._starts[nodes])

    def operand(self, nodes: Ids, position: Any) -> Ids:
        return np.asarray(self._operands[self._starts[nodes] + position])

    def all_operands(self, nodes: Ids) -> tuple[Ids, Ids]:
        """Pairs of a node and one of its operands, in order."""
        counts = self.counts(nodes)
        return np.repeat(nodes, counts), self._operands[ranges(self._starts[nodes], counts)]

    def products(self, among: Mask) -> tuple[Ids, Ids, Ids]:
        """Each product that is, or is summed into, a node `among` these: the node and the two sides."""
        plain, dots = (np.flatnonzero(among & self.is_op(*ops)) for ops in (PRODUCTS, ("dot",)))
        owners = joined([plain, np.repeat(dots, self.counts(self.operand(dots, 0)))])
        left, right = (
            joined([self.operand(plain, side), self.all_operands(self.operand(dots, side))[1]])
            for side in (0, 1)
        )
        kept = (left != ZERO) & (right != ZERO)
        return owners[kept], left[kept], right[kept]

    def positions(self, calls: Ids) -> NDArray[np.int64]:
        """Which element of its call's result each is."""
        found = np.empty(len(calls), np.int64)
        for block, where in self.tape.by_block(calls):
            assert block.positions is not None
            found[where] = block.positions[calls[where] - block.start]
        return found

    def redirected(self, old: Ids, new: Ids) -> "Expressions":
        """These expressions with `new` read in place of `old`."""
        found, places = object.__new__(Expressions), np.arange(self.size, dtype=np.int32)
        places[old] = self.same[new]
        vars(found).update(vars(self), same=places[self.same], _operands=places[self._operands])
        return found

    def links(self, ends: Ids) -> "Links":
        """Those among the varying nodes from which `ends` are made."""
        varying = np.flatnonzero(self.varies & (self.same == np.arange(self.size)))
        every = Links(*self.all_operands(varying), self.size)
        kept = every.upstream(ends)[every.readers] & self.varies[every.operands]
        return Links(every.readers[kept], every.operands[kept], self.size)

    def combined(self, op: str, left: Ids, right: Ids) -> Ids:
        """Nodes for `op` of each pair, beyond the flat arrays. A pair that was met before gives the same node."""
        keys, inverse = np.unique(left.astype(np.int64) << 32 | right, return_inverse=True)
        found = np.array([self._made.get((op, key), -1) for key in keys.tolist()], np.int32)
        if (new := keys[found < 0]).size:
            made = self.build.apply(op, (new >> 32).astype(np.int32), (new & 0xFFFFFFFF).astype(np.int32))
            self._made.update(zip(((op, key) for key in new.tolist()), made.tolist(), strict=True))
            found[found < 0] = made
        return found[inverse]


class Links:
    """From `operands` to the `readers` that they are read by."""

    def __init__(self, readers: Ids, operands: Ids, size: int) -> None:
        self.readers, self.operands, self._size = readers, operands, size
        self._graphs: dict[bool, sparse.csr_array] = {}

    def upstream(self, nodes: Ids) -> Mask:
        return self._reached(nodes, True)

    def downstream(self, nodes: Ids) -> Mask:
        return self._reached(nodes, False)

    def _reached(self, nodes: Ids, backward: bool) -> Mask:
        """One search, from an extra node that leads to all of `nodes`."""
        size = self._size
        if backward not in self._graphs:
            pairs = (self.readers, self.operands) if backward else (self.operands, self.readers)
            self._graphs[backward] = sparse.csr_array((np.ones(len(self.readers), bool), pairs), (size, size))
        ends = joined([self._graphs[backward].indices, nodes])
        starts = joined([self._graphs[backward].indptr, len(ends)])
        graph = sparse.csr_array((np.broadcast_to(1.0, len(ends)), ends, starts), (size + 1, size + 1))
        found = np.zeros(size + 1, bool)
        found[breadth_first_order(graph, size, return_predecessors=False)] = True
        return found[:size]


def _may_be_in_field(parameter: Variable) -> bool:
    if not parameter.ids.size or "." in parameter.name:
        return False
    if parameter.keyword == "simplex":
        count, size = parameter.units.shape
        return bool(count >= _FEWEST_SIMPLEXES and 1 < size <= _LONGEST_SIMPLEX)
    return parameter.keyword in (*_PLAIN_TYPES, "sum_to_zero_vector")


def _name_of(block: Block) -> str:
    is_built_in = block.op == "call" and not block.detail.call.user_defined
    return (
        str(block.detail.call.name)
        if is_built_in and block.detail.call.name == "cumulative_sum"
        else block.op
    )


def _kind_of(block: Block) -> Hashable:
    detail = (
        id(block.detail) if block.op == "call" else block.detail if block.op in ("dot", "reduce") else None
    )
    return block.op, block.family and (block.family.name, block.is_conditional), detail


def mixed(keys: Any) -> Any:
    """A hash of each 64-bit word: the finaliser of SplitMix."""
    keys = (keys ^ keys >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ keys >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ keys >> np.uint64(31)


def _representatives(tape: Tape) -> Ids:
    """The first node that has each one's operation and operands, or its value. A product with zero is zero."""
    origin, numbers = tape.origin[: tape.size], np.arange(tape.size, dtype=np.uint64)
    is_made = tape.having(VARIES) | tape.made_by("group")[origin]
    keys = mixed(np.where(is_made, mixed(numbers + _ODD), (tape.value[: tape.size] + 0.0).view(np.uint64)))
    zero, kinds = keys[ZERO], dict[Hashable, int]()
    for block in tape.blocks:
        own = slice(block.start, block.start + block.size)
        is_single = block.size == 1 and block.offsets is None
        if is_single or block.op in (*LEAVES, "pick", "marked", "guard") or not is_made[own].any():
            continue
        read = [keys[origin[operand]] for operand in block.operands]
        found = np.full(block.size, 1 + kinds.setdefault(_kind_of(block), len(kinds)), np.uint64)
        if block.offsets is not None:
            places = np.arange(len(read[0])) - np.repeat(block.offsets[:-1], np.diff(block.offsets))
            read = [by_segment(np.add, mixed(read[0] + places.astype(np.uint64) * _ODD), block.offsets, 0)]
        for each in read if block.positions is None else [*read, block.positions.astype(np.uint64)]:
            found = mixed(found * _ODD + each)
        if block.op in PRODUCTS:
            found[(read[0] == zero) | (read[1] == zero)] = zero
        elif block.op in ("add", "subtract", "minus", "divide"):
            found[(read[0] == zero) & ((read[-1] == zero) | (block.op == "divide"))] = zero
        keys[own] = np.where(is_made[own], found, keys[own])
    return _first_equal(keys[origin])


def _first_equal(keys: NDArray[np.uint64]) -> Ids:
    """For each key, the position of the first that is equal to it."""
    order, found = np.argsort(keys), np.empty(len(keys), np.int32)  # A stable sort would be far slower.
    ordered = keys[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    found[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(starts, append=len(keys)))
    return found
