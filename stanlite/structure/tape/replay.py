"""Runs part of a tape again, for many values of its leaves at once."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.tape import scalars
from stanlite.structure.tape.nodes import LEAVES, VARIES, Block, Ids, Mask, Tape, by_segment, taken

# Gives the nodes' values, with a last axis that is of length 1 if they are the same in every column.
Read = Callable[[Ids], FloatArray]
_NUMBERS = 2**23  # Held at a time.


def values_of(tape: Tape, block: Block, read: Read) -> Any:
    """A row for each node of `block`."""
    op, operands = block.op, block.operands
    if op in ("pick", "marked", "marginal"):
        return read(operands[0])
    if op in ("group", "guard") or op in LEAVES:
        return np.nan
    if op == "sum":
        assert block.offsets is not None
        return by_segment(np.add, read(operands[0]), block.offsets, 0.0)
    if op == "dot":
        return _dot(tape, block, read)
    if op == "reduce":
        return scalars.REDUCTIONS[block.detail[1]](read(tape.members(operands[0], block.detail[0])))
    if op == "choose":
        index, members = read(operands[0]), read(tape.members(operands[1], block.detail))
        inside = (index >= 1) & (index <= block.detail)
        chosen = np.where(inside, index - 1, 0).astype(int)[:, None]
        return np.where(inside, np.take_along_axis(members, chosen, 1)[:, 0], np.nan)
    if op == "call":
        return _call(tape, block, read)
    args = [read(operand) for operand in operands]
    if isinstance(block.family, Distribution):
        if op == "density":
            return scalars.log_density(block.family, args)
        return scalars.log_window(block.family, args[0], args[1], args[2:])
    return scalars.function(op, args)


def _dot(tape: Tape, block: Block, read: Read) -> Any:
    (rows, row), (columns, column) = (np.unique(each, return_inverse=True) for each in block.operands)
    left, right = (read(tape.members(groups, block.detail)) for groups in (rows, columns))
    if len(rows) * len(columns) > 4 * block.size:
        return (left[row] * right[column]).sum(1)
    if left.shape[2] == 1:  # One product serves every column of values.
        return np.tensordot(left[:, :, 0], right, (1, 1))[row, column]
    return (left.transpose(2, 0, 1) @ right.transpose(2, 1, 0))[:, row, column].T


def _call(tape: Tape, block: Block, read: Read) -> Any:
    if not block.operands:
        return block.detail.run([], [])[0, block.positions, None]
    table = np.array(block.operands)
    is_new = np.append(True, (table[:, 1:] != table[:, :-1]).any(0))
    values, indexes = [], []
    for operand, shape in zip(table[:, is_new], block.detail.shapes, strict=True):
        distinct, index = np.unique(operand, return_inverse=True)
        values.append(read(tape.members(distinct, prod(shape)) if shape else distinct[:, None]))
        indexes.append(index)
    columns = max(value.shape[2] for value in values)
    parts = [v.transpose(0, 2, 1).reshape(len(v) * v.shape[2], v.shape[1]) for v in values]
    rows = [
        (index[:, None] * value.shape[2] + np.arange(columns) % value.shape[2]).ravel()
        for value, index in zip(values, indexes, strict=True)
    ]
    found = block.detail.run(parts, rows).reshape(is_new.sum(), columns, -1)
    return found[np.cumsum(is_new) - 1, :, block.positions]


def add(tape: Tape, block: Block) -> Ids:
    """Append `block`, and work out those of its values that do not vary."""
    ids = tape.append(block)
    if block.op in ("group", "guard"):
        return ids
    is_fixed = tape.flags[block.start : tape.size] & VARIES == 0
    if is_fixed.any():
        part = block if is_fixed.all() else block.subset(np.flatnonzero(is_fixed))
        with np.errstate(all="ignore"):
            tape.value[ids[is_fixed]] = np.ravel(values_of(tape, part, lambda nodes: tape.value[nodes, None]))
    return ids


class Replay:
    """The values of `wanted` as a function of those of `given`. Other leaves keep the values on the tape.

    A given node need not be a leaf: it then hides what it was made from.
    """

    def __init__(self, tape: Tape, given: Ids, wanted: Ids) -> None:
        self._tape, self._wanted, self.count = tape, wanted, len(wanted)
        moving = tape.ancestors_until(wanted, given) & tape.descendants(given)
        self._is_read = moving[given]
        self._given = given[self._is_read]
        self._count, self._slots = int(np.count_nonzero(moving)), np.zeros(tape.size, np.int32)
        self._slots[moving] = np.arange(
            1, self._count + 1, dtype=np.int32
        )  # From 1, so the rest is untouched.
        moving[given] = False
        self._steps = [
            (self._slots[nodes] - 1, block) for nodes, block in tape.within(moving) if block.op != "group"
        ]

    @property
    def cost(self) -> int:
        """The number of values that are made for each column."""
        return self._count

    @property
    def nodes(self) -> tuple[Tape, Ids]:
        """The tape, and the wanted nodes on it."""
        return self._tape, self._wanted

    def __call__(self, values: FloatArray) -> FloatArray:
        """`values` has a row for each given node, and so has the result for each wanted one."""
        step, values = max(_NUMBERS // max(self._count, 1), 1), values[self._is_read]
        found = np.empty((len(self._wanted), values.shape[1]))
        for start in range(0, values.shape[1], step):
            found[:, start : start + step] = self._run(values[:, start : start + step])
        return found

    def _run(self, values: FloatArray) -> FloatArray:
        tape, held = self._tape, np.empty((self._count, values.shape[1]))
        held[self._slots[self._given] - 1] = values

        def read(nodes: Ids) -> FloatArray:
            slots: Ids = taken(self._slots, nodes) - 1
            if not (is_fixed := slots < 0).any():
                return held[slots]
            if is_fixed.all():
                return tape.value[nodes, None]
            return np.where(is_fixed[..., None], tape.value[nodes, None], held[slots])

        with np.errstate(all="ignore"):
            for slots, block in self._steps:
                held[slots] = values_of(tape, block, read)
        return read(self._wanted)


def detached(tape: Tape, nodes: Ids, lead: Ids) -> tuple[Ids, Ids, Ids]:
    """Copies of `nodes`, in which each reads its `lead` leaf through a new leaf, and all other leaves as before.

    So one replay can move every node's own leaf at once, as a triangular Jacobian needs. The result is the
    leaves, their new twins, and the copies.
    """
    lead = np.pad(lead, (0, tape.size - len(lead)), constant_values=-1)
    wanted: Mask = tape.ancestors(nodes) & (lead >= 0)
    copy, leaves = (
        np.arange(tape.size, dtype=np.int32),
        np.flatnonzero(wanted & (lead == np.arange(tape.size))),
    )
    wanted[leaves] = False
    steps = list(tape.within(wanted))
    copy[leaves] = tape.leaves("unknown", np.full(len(leaves), np.nan), VARIES, tape.blocks[0].site)
    for own, block in steps:
        owners = own if block.offsets is None else np.repeat(own, np.diff(block.offsets))
        operands = tuple(np.where(lead[each] == lead[owners], copy[each], each) for each in block.operands)
        copy[own] = tape.append(replace(block, start=tape.size, operands=operands))
    return leaves.astype(np.int32), copy[leaves], copy[nodes]


def substituted(tape: Tape, nodes: Ids, old: Ids, new: Ids) -> Ids:
    """Copies of `nodes` that are made from `new` in place of `old`."""
    wanted, copy = tape.ancestors(nodes) & tape.descendants(old), np.arange(tape.size, dtype=np.int32)
    wanted[old], copy[old] = False, new
    for own, block in list(tape.within(wanted)):
        copy[own] = add(
            tape, replace(block, start=tape.size, operands=tuple(copy[each] for each in block.operands))
        )
    return copy[nodes]
