"""Which rows of the data reach each node of a tape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.structure.tape.nodes import VARIES, Block, Ids, Mask, Tape, by_segment, joined
from stanlite.structure.tape.probes import Variable
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression
from stanlite.syntax.walk import variable_names

REDUCTIONS = ("sum", "reduce", "dot", "call", "unknown")
_NONE = np.iinfo(np.int32).max


def axis_of(size: ast.Expr) -> str:
    """A name that `N` and `N - 1` share."""
    return min(variable_names(size), default=print_expression(size))


@dataclass(frozen=True, slots=True)
class Rows:
    """The `leaves` that lie along one axis of the data, with the row of each."""

    leaves: Ids
    rows: Ids

    @classmethod
    def along(cls, axis: str, declarations: Sequence[ast.Declare], data: Sequence[Variable]) -> "Rows":
        axes = {each.name: list(map(axis_of, each.declared.shape)) for each in declarations}
        own = [
            (each.ids, axes[name]) for each in data if axis in axes.get(name := each.name.split(".")[0], ())
        ]
        rows = [np.indices(ids.shape)[names.index(axis)] for ids, names in own]
        return cls(joined([ids for ids, _ in own]), joined(rows))

    @property
    def last(self) -> int:
        return int(self.rows.max(initial=0))


@dataclass(frozen=True, slots=True)
class Reach:
    """The `first` and `last` row that reach each node, as a value or an index. `last` is -1 where none does."""

    first: Ids
    last: Ids

    def width(self, nodes: Ids) -> Ids:
        """It is negative where no row reaches."""
        return np.where(self.last[nodes] < 0, -1, self.last[nodes] - self.first[nodes])


def reach_of(tape: Tape, rows: Rows, hidden: Mask | None = None, past_summaries: bool = True) -> Reach:
    """Nothing passes the `hidden` nodes, nor, unless `past_summaries`, a reduction of several rows of data alone."""
    first, last = np.full(tape.size, _NONE, np.int32), np.full(tape.size, -1, np.int32)
    first[rows.leaves] = last[rows.leaves] = rows.rows
    end = rows.last
    for nodes, block in tape.within(tape.descendants(rows.leaves, True) & ~tape.mask(rows.leaves)):
        if block.op == "call" and block.detail.iterates:  # A solver's value at one time is that row's own.
            continue
        low = np.min([first[each] for each in block.operands], 0)
        high = np.max([last[each] for each in block.operands], 0)
        if block.offsets is not None:
            low = by_segment(np.minimum, low, block.offsets, _NONE)
            high = by_segment(np.maximum, high, block.offsets, -1)
        if is_running_sum(block):
            high = np.minimum(high, low + block.positions)
        is_ended = np.zeros(len(nodes), bool) if hidden is None else hidden[nodes]
        if not past_summaries and block.op != "group":
            is_reduced = block.op in REDUCTIONS and not is_running_sum(block)
            is_ended |= (high > low) & (is_reduced | (high - low == end)) & ~tape.has(nodes, VARIES)
        first[nodes], last[nodes] = np.where(is_ended, _NONE, low), np.where(is_ended, -1, high)
    return Reach(first, last)


def is_running_sum(block: Block) -> bool:
    return block.op == "call" and block.detail.call.name == "cumulative_sum"
