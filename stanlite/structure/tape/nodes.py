"""The tape: a node for each scalar that a run makes, kept in blocks of one operation.

A Stan value is an array of nodes. Copying, indexing and reshaping only move these about, so every spelling of
one computation gives the same nodes.
"""

import copy
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from stanlite.errors import InternalError
from stanlite.library.entries import Distribution, Multivariate
from stanlite.syntax.spans import NOWHERE, Span

Ids = NDArray[Any]  # Of ints, which are 32 bits wide on the tape.
Mask = Any  # An array of bools.

# What reaches a node.
VARIES = 1  # A parameter.
DATA = 2  # The value of a datum.
SIZE = 4  # The value of a datum that gives some variable its size.
CONTROL = 8  # A datum, as an index, a loop's bound or a condition.
DENSITY = 16  # A log density or a log CDF.
SUM = 32  # The sum of a container, with only linear steps since.

ZERO, ONE, INFINITY, MINUS_INFINITY = range(4)
LINEAR = frozenset({"add", "subtract", "minus", "multiply", "divide", "sum", "pick", "select", "marked"})
STEPS = ("step", "int_step", *(f"logical_{name}" for name in ("eq", "neq", "lt", "lte", "gt", "gte")))
LEAVES = frozenset({"constant", "data", "parameter", "unknown"})


@dataclass(frozen=True, slots=True, eq=False)
class Site:
    """An expression of the program, as reached through one chain of calls."""

    span: Span
    calls: tuple[Span, ...] = ()


UNWRITTEN = Site(NOWHERE)


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """`size` nodes from `start`. `op` is the name of a built-in function of scalars, or one of these:

    - `constant`, `data`, `parameter`, `unknown`: leaves. The last stands for what could not be followed.
    - `pick(value, control)`: a copy that an index or a condition chose.
    - `guard(control, ...)`: the conditions and loop bounds under which a statement runs, in one pass.
    - `select(condition, a, b)`, `choose(index, group)`: choices that parameters make.
    - `group`, `sum`: a container, and its sum. Their one operand has all the members, cut by `offsets`.
    - `dot(group, group)` and `reduce(group)`, whose `detail` is the groups' length, and the function too.
    - `density(variate, *arguments)` of a `family`. A truncated one has its bounds as two more operands.
    - `window(low, high, *arguments)`: the log probability of (low, high] under a `family`.
    - `call(*arguments)`: element `positions` of what the compiled call in `detail` returns.
    - `marked(value, ...)`: the value again, with a note in `detail`.
    - `marginal(value, likelihood)`: the value again, which is an integral of that likelihood over latent values.
    - `wall(condition)`: minus infinity where the condition holds, and else zero.
    """

    op: str
    start: int
    size: int
    operands: tuple[Ids, ...]
    site: Site
    family: Distribution | Multivariate | None = None
    detail: Any = None
    offsets: NDArray[np.int64] | None = None
    positions: NDArray[np.int64] | None = None
    is_conditional: bool = False  # It is in a branch that parameters choose.

    @property
    def ids(self) -> Ids:
        return np.arange(self.start, self.start + self.size, dtype=np.int32)

    @property
    def value_operands(self) -> tuple[Ids, ...]:
        return () if self.op == "guard" else self.operands[:1] if self.op == "pick" else self.operands

    @property
    def first_argument(self) -> int:
        """Where a family's arguments start among the operands: after a variate, or a window's two ends."""
        return 1 + (self.op == "window")

    def owners(self) -> Ids:
        """For each entry of an operand, the node that reads it."""
        return self.ids if self.offsets is None else np.repeat(self.ids, np.diff(self.offsets))

    def subset(self, rows: NDArray[Any]) -> "Block":
        """The same operation for these of its nodes, counted from `start`."""
        if self.offsets is None:
            positions = None if self.positions is None else self.positions[rows]
            operands = tuple(operand[rows] for operand in self.operands)
            return replace(self, size=len(rows), operands=operands, positions=positions)
        counts = np.diff(self.offsets)[rows]
        members = self.operands[0][ranges(self.offsets[rows], counts)]
        return replace(self, size=len(rows), operands=(members,), offsets=np.append(0, np.cumsum(counts)))


def ranges(starts: NDArray[Any], counts: NDArray[Any]) -> NDArray[np.int64]:
    """`arange(start, start + count)` for each pair, one after another."""
    ends = np.cumsum(counts)
    return np.asarray(np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts))


def joined(parts: Sequence[ArrayLike]) -> Ids:
    return np.concatenate([np.empty(0, np.int32), *map(np.ravel, parts)]).astype(np.int32, copy=False)


def by_segment(ufunc: np.ufunc, values: NDArray[Any], offsets: NDArray[np.int64], empty: Any) -> NDArray[Any]:
    """`ufunc` over each run of `values` that `offsets` mark."""
    result = np.full((len(offsets) - 1, *values.shape[1:]), empty, values.dtype)
    if (filled := offsets[1:] > offsets[:-1]).any():
        result[filled] = ufunc.reduceat(values, offsets[:-1][filled])
    return result


class Tape:
    """`value` is NaN for a node that varies. `origin` is the node of which one is a copy, or itself.

    `guard` is the pass of a loop in which a summand was added, if that is known, and else -1.
    """

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self._starts = array("i")
        self.size = 0
        self.value, self.flags = np.empty(1024), np.empty(1024, np.uint8)
        self.origin, self.guard = np.empty(1024, np.int32), np.empty(1024, np.int32)
        self._ops, self._codes = np.empty(1024, np.int16), dict[str, int]()
        self._edges: dict[tuple[bool, bool], tuple[int, Ids, Ids]] = {}
        self.leaves("constant", [0, 1, np.inf, -np.inf], 0, UNWRITTEN)

    def append(self, block: Block) -> Ids:
        """`block` starts at `size`. Its values are left to the caller."""
        start, self.size = self.size, self.size + block.size
        if self.size > len(self.value):
            for name in ("value", "flags", "origin", "guard", "_ops"):
                old = getattr(self, name)
                setattr(self, name, np.empty(2 * self.size, old.dtype))
                getattr(self, name)[:start] = old[:start]
        own, ids = slice(start, self.size), block.ids
        self.value[own], self.guard[own], self.flags[own] = np.nan, -1, self._flags_of(block)
        self.origin[own] = self.origin[block.operands[0]] if block.op in ("pick", "marked") else ids
        self._ops[own] = self._codes.setdefault(block.op, len(self._codes))
        if block.size:
            self.blocks.append(block)
            self._starts.append(start)
        return ids

    def _flags_of(self, block: Block) -> Any:
        flags: Any = 0
        for operand in block.value_operands:
            flags = flags | self.flags[operand]
        if block.offsets is not None:
            flags = by_segment(np.bitwise_or, flags, block.offsets, 0)
        for operand in block.operands[len(block.value_operands) :]:
            flags = flags | (self.flags[operand] & (DATA | CONTROL) > 0) * np.uint8(CONTROL)
        if block.op not in LINEAR:
            flags = flags & (255 - SUM)
        return flags | (SUM if block.op == "sum" else DENSITY if block.family else 0)

    def leaves(self, op: str, values: ArrayLike, flags: int, site: Site) -> Ids:
        numbers = np.asarray(values, float)
        ids = self.append(Block(op, self.size, numbers.size, (), site))
        self.value[ids], self.flags[ids] = numbers.ravel(), flags
        return ids.reshape(numbers.shape)

    def copy(self) -> "Tape":
        """One to which nodes can be added apart from this."""
        found = object.__new__(Tape)
        vars(found).update({name: copy.copy(value) for name, value in vars(self).items()})
        return found

    def truncate(self, count: int) -> None:
        """Forget all but the first `count` blocks."""
        if count < len(self.blocks):
            self.size = self._starts[count]
            del self.blocks[count:], self._starts[count:]
            self._edges.clear()

    def has(self, nodes: ArrayLike, flags: int) -> Any:
        return self.flags[np.asarray(nodes)] & flags > 0

    def block_of(self, node: int) -> Block:
        return self.blocks[bisect_right(self._starts, node) - 1]

    def block_numbers(self, nodes: Ids) -> NDArray[np.int64]:
        return np.searchsorted(np.frombuffer(self._starts, np.int32), nodes, "right") - 1

    def by_block(self, nodes: Ids) -> Iterator[tuple[Block, NDArray[np.int64]]]:
        """Each block with some of `nodes`, in order, and where in `nodes` these stand."""
        numbers = self.block_numbers(nodes)
        order = np.argsort(numbers, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(nodes) else ():
            yield self.blocks[numbers[part[0]]], part

    def within(self, mask: Mask) -> Iterator[tuple[Ids, Block]]:
        """The nodes of `mask`, block by block, each time with the block cut down to them."""
        nodes = np.flatnonzero(mask).astype(np.int32)
        cuts = np.append(np.searchsorted(nodes, np.frombuffer(self._starts, np.int32)), len(nodes))
        for number in np.flatnonzero(np.diff(cuts)):
            block, own = self.blocks[number], nodes[cuts[number] : cuts[number + 1]]
            yield own, block if len(own) == block.size else block.subset(own - block.start)

    def is_op(self, nodes: Ids, *ops: str) -> Mask:
        """Whether each is a copy of the result of one of these operations."""
        codes = [self._codes[op] for op in ops if op in self._codes]
        is_listed = np.zeros(len(self._codes), bool)
        is_listed[codes] = True
        return is_listed[self._ops[self.origin[nodes]]]

    def members(self, groups: Ids, length: int) -> Ids:
        """A row for each group."""
        found = np.empty((len(groups), length), np.int32)
        for block, where in self.by_block(groups):
            found[where] = block.operands[0].reshape(block.size, length)[groups[where] - block.start]
        return found

    def mask(self, nodes: ArrayLike) -> Mask:
        found = np.zeros(self.size, bool)
        found[np.asarray(nodes, np.int32)] = True
        return found

    def edges(self, control: bool = False, into: Mask | None = None) -> tuple[Ids, Ids]:
        """From each operand to the node that reads it, for all nodes or those of `into`."""
        starts, operands = self._adjacency(True, control)
        readers = np.arange(self.size) if into is None else np.flatnonzero(into)
        counts = starts[readers + 1] - starts[readers]
        return operands[slice(starts[-2]) if into is None else ranges(starts[readers], counts)], np.repeat(
            readers, counts
        )

    def components(self, starts: Ids, ends: Ids, connection: str = "weak") -> Ids:
        """A label for each node, the same for those that these links join. A node with no link has its own."""
        is_linked = self.mask(starts) | self.mask(ends)
        number, linked = np.cumsum(is_linked, dtype=np.int32) - 1, np.flatnonzero(is_linked)
        labels = np.arange(self.size, dtype=np.int32)
        if linked.size:
            links = sparse.coo_array(
                (np.ones(len(starts), bool), (number[starts], number[ends])), (len(linked),) * 2
            )
            labels[linked] = linked[connected_components(links, connection=connection)[1]]
        return labels

    def site_numbers(self) -> NDArray[np.int64]:
        """For each block, the number of its site, in the order in which the run first meets them."""
        numbers: dict[int, int] = {}
        return np.array([numbers.setdefault(id(block.site), len(numbers)) for block in self.blocks])

    def ancestors(self, nodes: ArrayLike, control: bool = False) -> Mask:
        """These nodes and all that they are made from. With `control`, indexes and conditions count."""
        return self._reached(nodes, True, control)

    def ancestors_until(self, nodes: Ids, last: Ids) -> Mask:
        """Without those that lie only behind `last`."""
        starts, ends = self._adjacency(True, False)
        counts = starts[last + 1] - starts[last]
        cut = ranges(starts[last], counts)
        kept, ends[cut] = ends[cut], np.repeat(last, counts)
        try:
            return self.ancestors(nodes)
        finally:
            ends[cut] = kept

    def ancestors_with(self, nodes: Ids, links: tuple[Ids, Ids]) -> Mask:
        """As if the second node of each link were also made from the first."""
        operands, readers = self.edges(into=self.ancestors(joined([nodes, links[0]])))
        pairs = (
            joined([readers, links[1], np.full(len(nodes), self.size)]),
            joined([operands, links[0], nodes]),
        )
        graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), (self.size + 1,) * 2)
        return self.mask(breadth_first_order(graph, self.size, return_predecessors=False)[1:])

    def descendants(self, nodes: ArrayLike, control: bool = False) -> Mask:
        return self._reached(nodes, False, control)

    def _reached(self, nodes: ArrayLike, backward: bool, control: bool) -> Mask:
        """One search, from an extra node that leads to all of `nodes`."""
        found = self.mask(nodes)
        if (first := np.flatnonzero(found)).size:
            starts, ends = self._adjacency(backward, control)
            starts[-1] = count = starts[-2] + len(first)
            ends[starts[-2] : count] = first
            graph = sparse.csr_array(
                (np.broadcast_to(1.0, count), ends[:count], starts), (self.size + 1,) * 2
            )
            found[breadth_first_order(graph, self.size, return_predecessors=False)[1:]] = True
        return found

    def adjacency(self) -> tuple[Ids, Ids]:
        """The operands whose values each node reads, as compressed rows."""
        starts, operands = self._adjacency(True, False)
        return starts[:-1], operands[: starts[-2]]

    def _adjacency(self, backward: bool, control: bool) -> tuple[Ids, Ids]:
        """Compressed rows, with room for one more."""
        done, starts, ends = self._edges.get((backward, control), (0, np.zeros(2, np.int32), joined([])))
        if done == len(self.blocks):
            return starts, ends
        spare = np.zeros(self.size, np.int32)
        if backward:
            counts, parts = [np.diff(starts[:-1])], [ends[: starts[-2]]]
            for block in self.blocks[done:]:
                operands = block.operands if control else block.value_operands
                counts.append(
                    np.full(block.size, len(operands)) if block.offsets is None else np.diff(block.offsets)
                )
                parts.append(operands[0] if len(operands) == 1 else np.array(operands, np.int32).T)
            starts, ends = np.cumsum(joined([0, *counts, 0]), dtype=np.int32), joined([*parts, spare])
            if ends.min() < 0 or ends.max() >= self.size:  # The search would not check.
                raise InternalError("a node of the tape reads one that is not on it")
        else:
            rows, columns = self._adjacency(True, control)
            turned = sparse.csr_array(
                (np.ones(rows[-2], bool), columns[: rows[-2]], rows[:-1]), (self.size,) * 2
            ).tocsc()
            starts, ends = joined([turned.indptr, 0]), joined([turned.indices, spare])
        self._edges[backward, control] = len(self.blocks), starts, ends
        return starts, ends
