"""Runs the passes of a recursion side by side, although each reads what earlier ones wrote.

A read of a variable that the loop assigns gives a *placeholder*, a leaf that varies. When the body has run, each
placeholder is replaced by what was last written there, and the nodes are put back in an order in which they can be
computed. Only those that lead from one pass to the next need a block for each pass.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stanlite.structure.tape.lanes import Lanes, RaggedError, Rows, Storage, widened
from stanlite.structure.tape.nodes import (
    CONTROL,
    DATA,
    DENSITY,
    LINEAR,
    SIZE,
    SUM,
    UNWRITTEN,
    VARIES,
    Block,
    Ids,
    Tape,
    by_segment,
    joined,
    spread,
)

_MOST_PLACEHOLDERS = 2**22
_BEFORE, _AFTER = -1, np.iinfo(np.int32).max  # The stages of nodes that belong to no one pass.


class Access(NamedTuple):
    """Flat `positions` of an array, each with its pass, and the placeholder read or the node written there."""

    array: Ids
    positions: Rows
    passes: Rows
    nodes: Ids
    is_write: bool


class Linked(NamedTuple):
    """The new number of each node, and for each array the positions that the loop wrote with their last values."""

    numbers: Ids
    stores: list[tuple[Ids, Rows, Ids]]


class Recursion:
    """Notes the `accesses` to the `carried` variables, which it does not change, by the passes in `lanes`."""

    def __init__(self, tape: Tape, lanes: Lanes, carried: set[Storage]) -> None:
        self.carried, self.accesses = carried, list[Access]()
        self._tape, self._lanes, self._first_block, self._start = tape, lanes, len(tape.blocks), tape.size
        self._placeholders = 0

    def read(self, array: Ids, positions: Rows, lanes: Lanes) -> Ids:
        positions = widened(positions, len(lanes))
        self._placeholders += positions.size
        if self._placeholders > _MOST_PLACEHOLDERS:
            raise RaggedError
        nodes = self._tape.leaves("unknown", np.full(positions.shape, np.nan), VARIES, UNWRITTEN)
        self._note(array, positions, nodes, lanes, False)
        return nodes

    def write(self, array: Ids, positions: Rows, nodes: Ids, lanes: Lanes) -> None:
        self._note(array, positions, nodes, lanes, True)

    def _note(self, array: Ids, positions: Rows, nodes: Ids, lanes: Lanes, is_write: bool) -> None:
        passes = np.repeat(lanes.rows_in(self._lanes), positions[0].size)
        self.accesses.append(Access(array, positions.flatten(), passes, nodes.flatten(), is_write))

    def link(self) -> Linked:
        """Rewrites the loop's part of the tape without placeholders.

        Raises `RaggedError`, with nothing done, if a run in turns could have gone another way: where a value that
        was read does not vary, or is in a condition.
        """
        tape, blocks = self._tape, self._tape.blocks[self._first_block :]
        reads = [each for each in self.accesses if not each.is_write]
        placeholders = joined([each.nodes for each in reads])
        source, stores = self._sources()
        if not tape.has(source[placeholders], VARIES).all():
            raise RaggedError
        stages = np.full(tape.size, _BEFORE, np.int32)
        stages[placeholders] = joined([each.passes for each in reads])
        _spread_passes(stages, blocks)
        operands = source[joined([each for block in blocks for each in block.value_operands])]
        readers = joined([block.owners() for block in blocks for _ in block.value_operands])
        # The results of one call stay together.
        calls = joined([block.ids for block in blocks if block.op == "call" and not block.family])
        is_carried = spread(readers, operands, tape.mask(joined([source[placeholders], calls])))
        stages[(stages != _BEFORE) & ~is_carried] = _AFTER
        flags = _spread_flags(tape, operands, readers)
        origin = _roots(source[tape.origin[: tape.size]])

        is_kept = ~tape.mask(placeholders)
        kept = self._start + np.flatnonzero(is_kept[self._start :])
        order = kept[np.argsort(stages[kept], kind="stable")]
        numbers = np.arange(tape.size, dtype=np.int32)
        numbers[order] = np.arange(self._start, self._start + len(order))
        numbers = numbers[source]
        parts = [part for block in blocks if is_kept[block.start] for part in _parts(block, stages, numbers)]
        guard = np.where(tape.guard[order] < 0, -1, numbers[tape.guard[order]])
        parts.sort(key=lambda part: part.start)
        tape.rearrange(self._first_block, parts, order, flags[order], numbers[origin[order]], guard)
        return Linked(numbers, [(array, positions, numbers[nodes]) for array, positions, nodes in stores])

    def _sources(self) -> tuple[Ids, list[tuple[Ids, Rows, Ids]]]:
        """The node that each placeholder stands for, among all the others; and the last writes to each array."""
        source, stores = np.arange(self._tape.size, dtype=np.int32), []
        for array in {id(each.array): each.array for each in self.accesses}.values():
            own = [each for each in self.accesses if each.array is array]
            positions = np.concatenate([each.positions for each in own])
            passes, nodes = joined([each.passes for each in own]), joined([each.nodes for each in own])
            is_write = np.repeat([each.is_write for each in own], [len(each.nodes) for each in own])
            order = np.lexsort((passes, positions))  # It is stable, so a pass's accesses keep their order.
            positions, nodes, is_write = positions[order], nodes[order], is_write[order]
            last = np.maximum.accumulate(np.where(is_write, np.arange(len(order)), -1))
            is_written = (last >= 0) & (positions[last] == positions)
            held = np.where(is_written, nodes[last], array.flat[positions])
            source[nodes[~is_write]] = held[~is_write]
            is_final = is_written & (np.diff(positions, append=-1) != 0)
            stores.append((array, positions[is_final], held[is_final]))
        return _roots(source), stores


def _roots(parents: Ids) -> Ids:
    """Where following `parents` from each node ends."""
    while ((above := parents[parents]) != parents).any():
        parents = above
    return parents


def _spread_passes(stages: Ids, blocks: Sequence[Block]) -> None:
    """Gives each node the last pass of the placeholders that it is made from."""
    for block in blocks:
        if any((stages[each] != _BEFORE).any() for each in block.operands[len(block.value_operands) :]):
            raise RaggedError
        if block.offsets is not None:
            stages[block.nodes] = by_segment(np.maximum, stages[block.operands[0]], block.offsets, _BEFORE)
        elif block.value_operands:
            stages[block.nodes] = np.max([stages[each] for each in block.value_operands], 0)


def _spread_flags(tape: Tape, operands: Ids, readers: Ids) -> Ids:
    """The tape's flags, with those that come along these edges."""
    flags, is_linear = tape.flags[: tape.size].copy(), tape.made_by(*LINEAR)[readers]
    for flag in (DATA, SIZE, CONTROL, DENSITY, SUM):
        edges = is_linear if flag == SUM else slice(None)
        flags[spread(operands[edges], readers[edges], flags & flag > 0)] |= flag
    return flags


def _parts(block: Block, stages: Ids, numbers: Ids) -> Iterator[Block]:
    """A block for each stage, with the new `numbers`."""
    rows = np.argsort(stages[block.nodes], kind="stable")
    whole, nodes = block.subset(rows), rows + block.start
    whole = replace(whole, operands=tuple(numbers[each] for each in whole.operands))
    firsts = np.append(0, np.flatnonzero(stages[nodes[1:]] != stages[nodes[:-1]]) + 1)
    ends = [*firsts[1:].tolist(), block.size]
    for start, first, end in zip(numbers[nodes[firsts]].tolist(), firsts.tolist(), ends, strict=True):
        yield whole.stretch(first, end, start)
