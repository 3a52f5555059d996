"""The tape: a node for each scalar that a run makes, kept in blocks of one operation.

A Stan value is an array of nodes. Copying, indexing and reshaping only move these about, so every spelling of
one computation gives the same nodes.
"""

import copy
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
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
_NODES_FOR_A_SWEEP, _LEAST_SWEPT = 1000, 10_000  # For each block, and in all.
_LEAST_RUN = 2048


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
    _runs: tuple[Ids | slice, ...] | None = field(default=None, init=False, repr=False)

    @property
    def nodes(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def runs(self) -> tuple[Ids | slice, ...]:
        """Each operand as an index, by `as_run`."""
        if self._runs is None:
            object.__setattr__(self, "_runs", tuple(map(as_run, self.operands)))
        return self._runs or ()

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

    def stretch(self, first: int, end: int, start: int) -> "Block":
        """The same operation for its nodes from `first` to before `end`, as a block that starts at `start`."""
        entries, offsets = slice(first, end), None
        if self.offsets is not None:
            entries = slice(self.offsets[first], self.offsets[end])
            offsets = self.offsets[first : end + 1] - entries.start
        return Block(
            self.op,
            start,
            end - first,
            tuple([operand[entries] for operand in self.operands]),
            self.site,
            self.family,
            self.detail,
            offsets,
            None if self.positions is None else self.positions[first:end],
            self.is_conditional,
        )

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


def as_run(nodes: Ids) -> Ids | slice:
    """A slice for many consecutive nodes, and a slice of length one for many copies of a node; or else `nodes`.

    A slice selects the same values, flat and with no copy, or the one value that they all are.
    """
    if nodes.size < _LEAST_RUN or nodes.dtype == bool or (first := int(nodes.flat[0])) < 0:
        return nodes
    if (last := int(nodes.flat[-1])) - first == nodes.size - 1:
        flat = nodes.ravel()
        return slice(first, last + 1) if (flat[1:] > flat[:-1]).all() else nodes
    return slice(first, first + 1) if first == last and (nodes == first).all() else nodes


def taken(values: NDArray[Any], nodes: Ids) -> Any:
    """`values[nodes]`, which for a run of nodes is a view that cannot be written."""
    if not isinstance(run := as_run(nodes), slice):
        return values[nodes]
    return np.broadcast_to(values[run], nodes.size).reshape(nodes.shape)


def joined(parts: Sequence[ArrayLike]) -> Ids:
    return np.concatenate([np.empty(0, np.int32), *map(np.ravel, parts)]).astype(np.int32, copy=False)


def by_segment(ufunc: np.ufunc, values: NDArray[Any], offsets: NDArray[np.int64], empty: Any) -> NDArray[Any]:
    """`ufunc` over each run of `values` that `offsets` mark."""
    result = np.full((len(offsets) - 1, *values.shape[1:]), empty, values.dtype)
    if (filled := offsets[1:] > offsets[:-1]).all() and len(result):
        result[:] = ufunc.reduceat(values, offsets[:-1])
    elif filled.any():
        result[filled] = ufunc.reduceat(values, offsets[:-1][filled])
    return result


def spread(starts: Ids, ends: Ids, found: Mask) -> Mask:
    """Adds to `found` all the nodes to which edges from `starts` to `ends` lead from it."""
    if (first := starts[found[starts]]).size:
        is_linked, number = np.zeros(len(found), bool), np.empty(len(found), np.int32)
        is_linked[starts] = is_linked[ends] = True
        linked = np.flatnonzero(is_linked)
        number[linked], extra = np.arange(len(linked)), len(linked)  # The extra node leads to all the first.
        pairs = joined([number[starts], np.full(len(first), extra)]), number[joined([ends, first])]
        graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), (extra + 1,) * 2)
        found[linked[breadth_first_order(graph, extra, return_predecessors=False)[1:]]] = True
    return found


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
            self._reserve(3 * self.size, start)
        own, ids = slice(start, self.size), block.ids
        self.value[own], self.guard[own], self.flags[own] = np.nan, -1, self._flags_of(block)
        self.origin[own] = taken(self.origin, block.operands[0]) if block.op in ("pick", "marked") else ids
        self._ops[own] = self._codes.setdefault(block.op, len(self._codes))
        if block.size:
            self.blocks.append(block)
            self._starts.append(start)
        return ids

    def _reserve(self, room: int, kept: int) -> None:
        """New arrays, with the first `kept` entries of the old. The rest takes no memory until it is written."""
        for name in ("value", "flags", "origin", "guard", "_ops"):
            old = getattr(self, name)
            setattr(self, name, np.empty(room, old.dtype))
            getattr(self, name)[:kept] = old[:kept]

    def _flags_of(self, block: Block) -> Any:
        flags: Any = 0
        for operand in block.value_operands:
            flags = flags | taken(self.flags, operand)
        if block.offsets is not None:
            flags = by_segment(np.bitwise_or, flags, block.offsets, 0)
        for operand in block.operands[len(block.value_operands) :]:
            flags = flags | (taken(self.flags, operand) & (DATA | CONTROL) > 0) * np.uint8(CONTROL)
        if block.op not in LINEAR:
            flags = flags & (255 - SUM)
        return flags | (SUM if block.op == "sum" else DENSITY if block.family else 0)

    def leaves(self, op: str, values: ArrayLike, flags: int, site: Site) -> Ids:
        numbers = np.asarray(values, float)
        ids = self.append(block := Block(op, self.size, numbers.size, (), site))
        self.value[block.nodes], self.flags[block.nodes] = numbers.ravel(), flags
        return ids.reshape(numbers.shape)

    def copy(self) -> "Tape":
        """One to which nodes can be added apart from this."""
        found = object.__new__(Tape)
        vars(found).update(vars(self))
        for name in ("blocks", "_starts", "_codes", "_edges"):
            setattr(found, name, copy.copy(getattr(self, name)))
        found._reserve(len(self.value), self.size)
        return found

    def truncate(self, count: int) -> None:
        """Forget all but the first `count` blocks."""
        if count < len(self.blocks):
            self.size = self._starts[count]
            del self.blocks[count:], self._starts[count:]
            self._edges.clear()

    def rearrange(
        self, count: int, blocks: Sequence[Block], old: Ids, flags: Ids, origin: Ids, guard: Ids
    ) -> None:
        """Put `blocks` in place of all but the first `count`. Their nodes were those numbered `old`."""
        value, ops = self.value[old], self._ops[old]
        self.truncate(count)
        own = slice(self.size, self.size + len(old))
        self.value[own], self._ops[own] = value, ops
        self.flags[own], self.origin[own], self.guard[own] = flags, origin, guard
        self.blocks += blocks
        self._starts.extend([block.start for block in blocks])
        self.size = own.stop

    def has(self, nodes: ArrayLike, flags: int) -> Any:
        return taken(self.flags, np.asarray(nodes)) & flags > 0

    def having(self, flags: int) -> Mask:
        """Which of all the nodes have one of these flags."""
        return self.flags[: self.size] & flags > 0

    def block_of(self, node: int) -> Block:
        return self.blocks[bisect_right(self._starts, node) - 1]

    def block_numbers(self, nodes: Ids) -> NDArray[np.int64]:
        return np.searchsorted(np.frombuffer(self._starts, np.int32), nodes, "right") - 1

    def by_block(self, nodes: Ids) -> Iterator[tuple[Block, NDArray[np.int64]]]:
        """Each block with some of `nodes`, in order, and where in `nodes` these stand."""
        if len(nodes) >= _LEAST_RUN and (block := self.block_of(nodes.min())) is self.block_of(nodes.max()):
            yield block, np.arange(len(nodes))
            return
        numbers = self.block_numbers(nodes)
        order = np.argsort(numbers, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(nodes) else ():
            yield self.blocks[numbers[part[0]]], part

    def within(self, mask: Mask) -> Iterator[tuple[Ids, Block]]:
        """The nodes of `mask`, block by block, each time with the block cut down to them."""
        if self._has_large_blocks:
            for block in self.blocks[: bisect_left(self._starts, len(mask))]:
                if (rows := mask[block.nodes]).all():
                    yield block.ids, block
                elif rows.any():
                    rows = np.flatnonzero(rows).astype(np.int32)
                    yield rows + block.start, block.subset(rows)
            return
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
        return np.asarray(is_listed[taken(self._ops, taken(self.origin, nodes))])

    def made_by(self, *ops: str) -> Mask:
        """Which of all the nodes are themselves the result of one of these operations."""
        return np.repeat([block.op in ops for block in self.blocks], [block.size for block in self.blocks])

    def members(self, groups: Ids, length: int) -> Ids:
        """A row for each group."""
        found = np.empty((len(groups), length), np.int32)
        for block, where in self.by_block(groups):
            found[where] = block.operands[0].reshape(block.size, length)[groups[where] - block.start]
        return found

    def mask(self, nodes: ArrayLike) -> Mask:
        """`nodes` may be a mask already, which is then copied."""
        if isinstance(nodes, np.ndarray) and nodes.dtype == bool:
            return np.pad(nodes, (0, self.size - len(nodes)))
        found = np.zeros(self.size, bool)
        found[as_run(np.asarray(nodes, np.int32))] = True
        return found

    def edges(self, control: bool = False, into: Mask | None = None) -> tuple[Ids, Ids]:
        """From each operand to the node that reads it, for all nodes or those of `into`."""
        if into is not None and self._has_large_blocks:
            pairs = [(joined([]), joined([]))]
            for own, block in self.within(into):
                if read := block.operands if control else block.value_operands:
                    counts = len(read) if block.offsets is None else np.diff(block.offsets)
                    pairs.append((np.stack(read, 1), np.repeat(own, counts)))
            return joined([pair[0] for pair in pairs]), joined([pair[1] for pair in pairs])
        starts, operands = self._adjacency(True, control)
        readers = np.arange(self.size) if into is None else np.flatnonzero(into)
        counts = starts[readers + 1] - starts[readers]
        return operands[slice(starts[-2]) if into is None else ranges(starts[readers], counts)], np.repeat(
            readers, counts
        )

    def components(self, starts: Ids, ends: Ids, connection: str = "weak") -> Ids:
        """A label for each node, the same for those that these links join. A node with no link has its own."""
        number, linked = np.empty(self.size, np.int32), np.flatnonzero(self.mask(joined([starts, ends])))
        number[linked] = np.arange(len(linked))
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
        if self._has_large_blocks:
            return self._swept_back(self.mask(nodes), False, self.mask(last))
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
        return spread(joined([readers, links[1]]), joined([operands, links[0]]), self.mask(nodes))

    def descendants(self, nodes: ArrayLike, control: bool = False) -> Mask:
        return self._reached(nodes, False, control)

    def _reached(self, nodes: ArrayLike, backward: bool, control: bool) -> Mask:
        """One search, from an extra node that leads to all of `nodes`."""
        found = self.mask(nodes)
        if self._has_large_blocks and found.any():
            return self._swept_back(found, control) if backward else self._swept_forward(found, control)
        if (first := np.flatnonzero(found)).size:
            starts, ends = self._adjacency(backward, control)
            starts[-1] = count = starts[-2] + len(first)
            ends[starts[-2] : count] = first
            graph = sparse.csr_array(
                (np.broadcast_to(1.0, count), ends[:count], starts), (self.size + 1,) * 2
            )
            found[breadth_first_order(graph, self.size, return_predecessors=False)[1:]] = True
        return found

    @property
    def _has_large_blocks(self) -> bool:
        """Whether a sweep over the blocks costs less than a search over the nodes, with the table that it needs."""
        return self.size > _NODES_FOR_A_SWEEP * len(self.blocks) + _LEAST_SWEPT

    def _swept_back(self, found: Mask, control: bool, last: Mask | None = None) -> Mask:
        """Adds to `found` all that its nodes are made from, but for what lies only behind `last`."""
        for block in reversed(self.blocks):
            if not (operands := block.operands if control else block.value_operands):
                continue
            rows = found[block.nodes] if last is None else found[block.nodes] & ~last[block.nodes]
            if not rows.any():
                continue
            if rows.all():
                for run in block.runs[: len(operands)]:
                    found[run] = True
            else:
                entries = rows if block.offsets is None else np.repeat(rows, np.diff(block.offsets))
                for operand in operands:
                    found[operand[entries]] = True
        return found

    def _swept_forward(self, found: Mask, control: bool) -> Mask:
        """Adds to `found` all that is made from its nodes."""
        for block in self.blocks:
            for run in block.runs[: None if control else len(block.value_operands)]:
                if not (entries := found[run]).any():
                    continue
                if block.offsets is not None:
                    entries = np.broadcast_to(entries, block.operands[0].shape)
                    entries = by_segment(np.logical_or, entries, block.offsets, False)
                found[block.nodes] |= entries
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
            blocks, parts = self.blocks[done:], [ends[: starts[-2]]]
            read = [block.operands if control else block.value_operands for block in blocks]
            added = np.repeat(np.array(list(map(len, read)), np.int32), [block.size for block in blocks])
            counts = joined([np.diff(starts[:-1]), added])
            for block, operands in zip(blocks, read, strict=True):
                if block.offsets is not None:
                    counts[block.nodes] = np.diff(block.offsets)
                is_in_order = block.size == 1 or len(operands) <= 1
                parts += operands if is_in_order else [np.array(operands, np.int32).T.ravel()]
            starts = np.cumsum(joined([0, counts, 0]), dtype=np.int32)
            ends = np.concatenate([*parts, spare], dtype=np.int32)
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
