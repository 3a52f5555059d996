"""Many passes of a loop at once.

A value has a first axis with one entry for each *lane*, or just one entry if all lanes agree. A tuple or a
complex value is a Python tuple of such arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.structure.tape.nodes import ONE, Ids

Value = Any
Rows = NDArray[np.int64]


class RaggedError(Exception):
    """The lanes need values of different `sizes` or, with none, one reads what another wrote."""

    def __init__(self, sizes: Rows | None = None) -> None:
        self.sizes = sizes


class UntraceableError(Exception):
    """The run cannot be followed, as where a parameter decides how long a loop lasts."""


@dataclass(slots=True, eq=False)
class Lanes:
    """Lane k continues lane `rows[k]` of `parent`.

    `guard` has the conditions on data under which each runs. `live` is the condition on parameters: both
    branches of such a condition are run, and what they do counts only where it holds.
    """

    guard: Ids
    live: Ids
    parent: "Lanes | None" = None
    rows: Rows = field(default_factory=lambda: np.zeros(1, np.int64))
    is_conditional: bool = field(init=False)
    _rows_in: dict["Lanes", Rows] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.is_conditional = bool((self.live != ONE).any())

    def __len__(self) -> int:
        return len(self.guard)

    def rows_in(self, ancestor: "Lanes") -> Rows:
        if ancestor is self:
            return np.arange(len(self))
        if ancestor not in self._rows_in:
            assert self.parent is not None
            self._rows_in[ancestor] = self.parent.rows_in(ancestor)[self.rows]
        return self._rows_in[ancestor]

    def take(self, value: Value, home: "Lanes") -> Value:
        """A value of the ancestor `home`, for these lanes."""
        return mapped(lambda ids: ids if len(ids) == 1 or home is self else ids[self.rows_in(home)], value)


def mapped(change: Callable[..., Any], *values: Value) -> Value:
    """`change` of each part of a tuple, or of the array itself."""
    if isinstance(values[0], tuple):
        return tuple(mapped(change, *parts) for parts in zip(*values, strict=True))
    return change(*values)


def arrays_in(value: Value) -> list[Ids]:
    return [array for part in value for array in arrays_in(part)] if isinstance(value, tuple) else [value]


def widened(ids: NDArray[Any], count: int) -> NDArray[Any]:
    return ids if len(ids) == count else np.broadcast_to(ids, (count, *ids.shape[1:]))


@dataclass(slots=True, eq=False)
class Storage:
    """A variable. If it is ever assigned, its value has an entry for each lane of `home`."""

    value: Value
    home: Lanes
    is_private: bool = False  # Each pass of a loop has its own copy of a variable from outside.


class Journal:
    """What a loop read and wrote of the variables outside it, to learn whether its passes are independent."""

    def __init__(self, lanes: Lanes, watched: set[Storage], accumulators: set[Storage]) -> None:
        self.lanes, self.watched, self.accumulators = lanes, watched, accumulators
        self._touched: dict[int, tuple[list[Any], list[Any]]] = {}

    def note(self, array: Ids, positions: Rows, lanes: Lanes, is_write: bool) -> None:
        passes = np.repeat(lanes.rows_in(self.lanes), positions[0].size)
        entry = np.array([widened(positions, len(lanes)).ravel(), passes])
        self._touched.setdefault(id(array), ([], []))[is_write].append(entry)

    def require_independent(self) -> None:
        for reads, writes in self._touched.values():
            if writes and (written := np.hstack(writes)).size:
                positions, first = np.unique(written[0], return_index=True)
                touched = np.hstack([written, *reads])
                found = np.minimum(np.searchsorted(positions, touched[0]), len(positions) - 1)
                if ((positions[found] == touched[0]) & (written[1, first[found]] != touched[1])).any():
                    raise RaggedError
