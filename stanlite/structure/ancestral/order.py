"""An order in which to draw the leaves of a tape, as levels whose units can be drawn side by side."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stanlite.structure.tape.nodes import Ids, Mask, Tape, joined

_SEVERAL, _KNOWN = -2, -1  # What a node waits for, where that is not just one unit.


@dataclass(frozen=True, slots=True)
class Order:
    """`of_units` has each unit's level, from 1, or -1 for one that waits on a circle.

    A node is known once its level in `of_nodes` is drawn, and never if that is -1. Its `lead` is the one unit that
    it waits for at the last, or -1 if there are several.
    """

    of_units: Ids
    of_nodes: Ids
    lead: Ids


def order_of(
    tape: Tape, leaves: Ids, units: Ids, used: Mask, given: tuple[Ids, Ids], own: tuple[Ids, Ids]
) -> Order:
    """`units` has a number for each leaf, and only the nodes that are `used` get a level.

    `given` and `own` are pairs of nodes and units. A unit comes after all that reaches the nodes that it is `given`,
    and after all but itself that reaches its `own`. The work is linear in the tape, however deep a recursion is.
    """
    is_moved = tape.descendants(leaves) & (used | tape.mask(leaves))
    nodes, number = np.flatnonzero(is_moved), np.cumsum(is_moved) - 1
    size, count = len(nodes), int(units.max(initial=-1)) + 1
    operands, readers = tape.edges(into=is_moved)
    starts = joined([operands, given[0], own[0]])
    ends = joined([number[readers], size + given[1], size + count + own[1]])
    kept = is_moved[starts]
    links = sparse.csr_array(
        (np.ones(kept.sum(), bool), (number[starts[kept]], ends[kept])), (size + 2 * count,) * 2
    )
    search = _Search(links, size, count)
    search.run(number[leaves].tolist(), units.tolist())
    of_nodes, lead = np.zeros(tape.size, np.int32), np.full(tape.size, -1, np.int32)
    of_nodes[nodes], lead[nodes] = search.levels[:size], search.leads[:size]
    return Order(np.array(search.of_units, np.int32), of_nodes, lead)


class _Search:
    """Each node goes from waiting for several units, to one, to none, and tells its readers each time.

    After the tape's nodes come two for each unit, which read what it is given and what is its own.
    """

    def __init__(self, links: sparse.csr_array, size: int, count: int) -> None:
        self._size, self._count, total = size, count, links.shape[0]
        self._starts, self._readers = links.indptr.tolist(), links.indices.tolist()
        self._unsure = np.bincount(links.indices, minlength=total).tolist()
        self._waits = [_SEVERAL if unsure or k < size else _KNOWN for k, unsure in enumerate(self._unsure)]
        # Of the operands that wait for one unit. They agree on it if its number has no variance.
        self._operands, self._sums, self._squares = [0] * total, [0] * total, [0] * total
        self.levels, self.leads, self.of_units = [-1] * total, [-1] * total, [-1] * count

    def run(self, leaves: list[int], units: list[int]) -> None:
        members: list[list[int]] = [[] for _ in range(self._count)]
        for leaf, unit in zip(leaves, units, strict=True):
            members[unit].append(leaf)
            self.leads[leaf] = unit
        self._spread(deque((leaf, _SEVERAL, self.leads[leaf]) for leaf in leaves), 0)
        touched, level, waits, size = set(range(self._count)), 0, self._waits, self._size
        while touched:
            level += 1
            ready = [
                unit
                for unit in touched
                if self.of_units[unit] < 0
                and waits[size + unit] == _KNOWN
                and waits[size + self._count + unit] in (_KNOWN, unit)
            ]
            changes = deque[tuple[int, int, int]]()
            for unit in ready:
                self.of_units[unit] = level
                for leaf in members[unit]:
                    self.levels[leaf] = level
                    changes.append((leaf, unit, _KNOWN))
            touched = self._spread(changes, level)

    def _spread(self, changes: deque[tuple[int, int, int]], level: int) -> set[int]:
        """The result has the units whose needs have changed."""
        unsure, operands, sums, squares = self._unsure, self._operands, self._sums, self._squares
        waits, touched = self._waits, set()
        while changes:
            node, old, new = changes.popleft()
            for reader in self._readers[self._starts[node] : self._starts[node + 1]]:
                if old == _SEVERAL:
                    unsure[reader] -= 1
                else:
                    operands[reader] -= 1
                    sums[reader] -= old
                    squares[reader] -= old * old
                if new >= 0:
                    operands[reader] += 1
                    sums[reader] += new
                    squares[reader] += new * new
                count = operands[reader]
                if unsure[reader] or count * squares[reader] != sums[reader] ** 2:
                    continue
                if (now := sums[reader] // count if count else _KNOWN) == waits[reader]:
                    continue
                if reader >= self._size:
                    touched.add((reader - self._size) % self._count)
                else:
                    changes.append((reader, waits[reader], now))
                waits[reader] = now
                if count:
                    self.leads[reader] = now
                else:
                    self.levels[reader] = level
        return touched
