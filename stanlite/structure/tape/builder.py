"""Puts operations on a tape. Each takes and gives arrays of nodes, with a first axis of lanes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from stanlite.structure.tape import replay
from stanlite.structure.tape.lanes import RaggedError, Rows, UntraceableError, widened
from stanlite.structure.tape.nodes import CONTROL, DATA, ONE, UNWRITTEN, VARIES, ZERO, Block, Ids, Tape


@dataclass(frozen=True, slots=True)
class OwnDensity:
    """The note on the result of a user's density or log CDF. The node's second operand is the variate's group."""

    family: str
    suffix: str  # lpdf, lpmf, lcdf or lccdf
    length: int


@dataclass(frozen=True, slots=True)
class Index:
    """One axis's positions, from 0: one for each lane, or a row of them. `control` has the nodes that chose them."""

    positions: Rows
    control: tuple[Ids, ...] = ()


class Builder:
    """`site`, `guard` and `is_conditional` say where the next nodes are made."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.site, self.guard = tape, UNWRITTEN, np.array([ZERO], np.int32)
        self.is_conditional = False

    def constant(self, values: Any) -> Ids:
        return self.tape.leaves("constant", values, 0, self.site)

    def block(self, op: str, size: int, operands: Sequence[Ids], **notes: Any) -> Ids:
        made = Block(
            op, self.tape.size, size, tuple(operands), self.site, is_conditional=self.is_conditional, **notes
        )
        return replay.add(self.tape, made)

    def apply(self, op: str, *args: Ids, **notes: Any) -> Ids:
        """Element by element. An argument with fewer axes is repeated along the last."""
        shape = args[0].shape if args else (1,)
        if any(arg.shape != shape for arg in args):
            rank = max(arg.ndim for arg in args)
            try:
                args = np.broadcast_arrays(
                    *(arg.reshape(arg.shape + (1,) * (rank - arg.ndim)) for arg in args)
                )
            except ValueError:
                raise UntraceableError from None
            shape = args[0].shape
        ids = self.block(op, prod(shape), [arg.flatten() for arg in args], **notes).reshape(shape)
        if op in ("add", "subtract", "pick") and len(ids) == len(self.guard):
            self.tape.guard[ids.T] = self.guard
        return ids

    def picked(self, ids: Ids, *controls: Ids) -> Ids:
        """`ids`, with a record of those `controls` that data reach."""
        for control in controls:
            if self.tape.has(control, DATA | CONTROL).any():
                ids = self.apply("pick", ids, control)
        return ids

    def both(self, first: Ids, second: Ids) -> Ids:
        return second if (first == ONE).all() else self.apply("logical_and", first, second)

    def group(self, ids: Ids, axes: int = 1, op: str = "group") -> Ids:
        """One node for the last `axes` axes."""
        shape = ids.shape[: ids.ndim - axes]
        offsets = np.arange(prod(shape) + 1) * prod(ids.shape[len(shape) :])
        return self.block(op, prod(shape), [ids.flatten()], offsets=offsets).reshape(shape)

    def sum(self, ids: Ids) -> Ids:
        return self.group(ids, ids.ndim - 1, "sum")

    def sums(self, members: Ids, counts: Rows) -> Ids:
        """Of runs of these lengths."""
        return self.block("sum", len(counts), [members.flatten()], offsets=np.append(0, np.cumsum(counts)))

    def reduce(self, name: str, ids: Ids) -> Ids:
        return self.apply("reduce", self.group(ids, ids.ndim - 1), detail=(prod(ids.shape[1:]), name))

    def product(self, left: Ids, right: Ids) -> Ids:
        """Of matrices. A container with one axis is a row on the left, and a column on the right."""
        if left.shape[-1] != right.shape[1]:
            raise UntraceableError
        if left.ndim == right.ndim == 2:
            return self.sum(self.apply("multiply", left, right))
        rows, columns = self.group(left), self.group(np.moveaxis(right, 1, -1))
        return self.apply("dot", rows, columns[:, None] if rows.ndim > 1 else columns, detail=left.shape[-1])

    def numbers(self, ids: Ids) -> Rows:
        """The values of ints that no parameter moves."""
        values = self.tape.value[ids]
        if self.tape.has(ids, VARIES).any() or not np.isfinite(values).all():
            raise UntraceableError
        return values.astype(np.int64)

    def size(self, ids: Ids) -> int:
        """A size, on which all lanes agree."""
        return _agreed(self.numbers(ids))

    def between(self, low: Ids | None, high: Ids | None, size: int) -> Index:
        start = np.zeros(1, np.int64) if low is None else self.numbers(low) - 1
        count = _agreed(np.maximum((size if high is None else self.numbers(high)) - start, 0))
        return Index(start[:, None] + np.arange(count), tuple(end for end in (low, high) if end is not None))


def _agreed(sizes: Rows) -> int:
    if len(sizes) > 1 and sizes.min() != sizes.max():
        raise RaggedError(sizes)
    if sizes[0] < 0:
        raise UntraceableError
    return int(sizes[0])


def locate(shape: Sequence[int], rows: Rows, indexes: Sequence[Index]) -> tuple[Rows, list[Ids]]:
    """Flat positions in an array of this `shape`, for the lanes `rows`; and the controls, aligned with them."""
    positions, controls = rows, list[Ids]()
    for axis, size in enumerate(shape[1:]):
        index = indexes[axis] if axis < len(indexes) else Index(np.arange(size)[None])
        own = index.positions
        if own.size and (own.min() < 0 or own.max() >= size):
            raise UntraceableError
        between = (slice(None), *[None] * (positions.ndim - 1))
        controls += [control[between] if control.ndim > 1 else control for control in index.control]
        positions = (positions[..., None] if own.ndim > 1 else positions) * size + own[between]
    return positions, controls


def stacked(items: Sequence[Ids]) -> Ids:
    if len({item.shape[1:] for item in items}) > 1:
        raise UntraceableError
    return np.stack([widened(item, max(map(len, items))) for item in items], 1)
