"""The values of a tape's nodes in one batch of draws, with a column for each draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.tape.nodes import Block, Ids, Tape, joined
from stanlite.structure.tape.replay import values_of

_TRIED_NUMBERS = 2**20  # Held at a time.


class Obstacle(Exception):
    """Why these `leaves` cannot be drawn as planned. `term` is the one to blame, or -1."""

    def __init__(self, reason: str, leaves: Ids, term: int = -1) -> None:
        super().__init__(reason, leaves, term)
        self.reason, self.leaves, self.term = reason, leaves, term


def blocks_of(tape: Tape, nodes: Ids) -> list[tuple[Ids, Block]]:
    """The operations that make these nodes, in order. The work does not grow with the rest of the tape."""
    nodes = np.sort(nodes)
    return [
        (nodes[where], block if len(where) == block.size else block.subset(nodes[where] - block.start))
        for block, where in tape.by_block(nodes)
        if block.op != "group"
    ]


@dataclass(frozen=True, slots=True)
class Function:
    """The nodes `wanted` as functions of `leaves` that are not yet drawn. `nodes` has those and all between."""

    leaves: Ids
    wanted: Ids
    nodes: Ids
    blocks: list[tuple[Ids, Block]]

    @classmethod
    def of(cls, tape: Tape, leaves: Ids, between: Ids, wanted: Ids) -> "Function":
        return cls(leaves, wanted, np.sort(joined([leaves, between])), blocks_of(tape, between))


class Batch:
    """`log_mass` is the part of each draw's log weight that no node holds, and is known to within `error`.

    `log_stretch` is the log Jacobian of those functions of outcomes that no parameter moves, such as `log(y)`.
    `marks` count how often a mixture has chosen a node, or a leaf has been drawn. A batch that `is_trial` has
    arbitrary parameters, so a draw that would take long may fail instead.
    """

    def __init__(
        self, tape: Tape, slots: Ids, marked: Ids, columns: int, random: np.random.Generator
    ) -> None:
        self.tape, self.columns, self.random, self._slots, self._marked = tape, columns, random, slots, marked
        self._held = np.full((int(slots.max()) + 1, columns), np.nan)
        self.is_trial = False
        self.marks = np.zeros((len(marked), columns), np.int16)
        self.log_mass, self.error, self.log_stretch = np.zeros((3, columns))

    def slack(self, parts: FloatArray) -> FloatArray:
        """How closely each draw's log weight is known, if it is the sum of these rows and `log_mass`."""
        size = np.abs(np.where(np.isfinite(parts), parts, 0)).sum(0) + np.abs(self.log_mass)
        return np.asarray(1e-5 + 1e-7 * size + 2 * self.error)

    def mark_of(self, nodes: Ids) -> Ids:
        """Their rows in `marks`."""
        return np.searchsorted(self._marked, nodes)

    def read(self, nodes: Ids) -> FloatArray:
        """With a last axis of length 1 if none of them varies."""
        slots = self._slots[nodes]
        if not (is_fixed := slots < 0).any():
            return self._held[slots]
        if is_fixed.all():
            return self.tape.value[nodes, None]
        return np.where(is_fixed[..., None], self.tape.value[nodes, None], self._held[slots])

    def whole(self, nodes: Ids) -> FloatArray:
        return np.broadcast_to(self.read(nodes), (*nodes.shape, self.columns))

    def write(self, nodes: Ids, values: Any, chosen: Any = None) -> None:
        """`chosen` has a row for each of the first axis of `nodes`, and says in which draws it is written."""
        if chosen is None:
            self._held[self._slots[nodes]] = values
            return
        chosen = np.broadcast_to(chosen.reshape(len(nodes), *[1] * (nodes.ndim - 1), -1), values.shape)
        *rows, columns = np.nonzero(chosen)
        self._held[self._slots[nodes[*rows]], columns] = values[chosen]
        np.add.at(self.marks, (self.mark_of(nodes[*rows]), columns), 1)

    def compute(self, blocks: list[tuple[Ids, Block]]) -> None:
        for nodes, block in blocks:
            self._held[self._slots[nodes]] = values_of(self.tape, block, self.read)

    def parts(self, function: Function, columns: Ids, tries: int) -> list[Ids]:
        """Runs of `columns` for which so many values of each leaf fit in memory."""
        step = max(_TRIED_NUMBERS // (len(function.nodes) * tries), 1)
        return [columns[start : start + step] for start in range(0, len(columns), step)]

    def tried(self, function: Function, x: FloatArray, columns: Any = slice(None)) -> FloatArray:
        """`x` has axes for the leaves, the `columns` and the values tried. So has the result, for the wanted nodes."""
        local, (_, count, tries) = function.nodes, x.shape
        held = np.empty((len(local), count * tries))
        held[np.searchsorted(local, function.leaves)] = x.reshape(len(x), -1)

        def read(nodes: Ids) -> FloatArray:
            at = np.minimum(np.searchsorted(local, nodes), len(local) - 1)
            if (is_local := local[at] == nodes).all():
                return held[at]
            known = self.read(nodes)
            if known.shape[-1] > 1:
                known = np.repeat(known[..., columns], tries, -1)
            return np.where(is_local[..., None], held[at], known) if is_local.any() else known

        for nodes, block in function.blocks:
            held[np.searchsorted(local, nodes)] = values_of(self.tape, block, read)
        shape = len(function.wanted), count, tries
        return np.broadcast_to(read(function.wanted), (shape[0], count * tries)).reshape(shape)
