"""Reads and writes the variables of a run, in such a way that an attempt can be taken back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.structure.tape.builder import Builder, Index, locate
from stanlite.structure.tape.lanes import (
    Journal,
    Lanes,
    RaggedError,
    Rows,
    Storage,
    UntraceableError,
    widened,
)
from stanlite.structure.tape.nodes import ZERO, Ids
from stanlite.structure.tape.recursions import Recursion

UNSET = -1  # In a pass's own copy of a variable, until that pass assigns it.


@dataclass(frozen=True, slots=True)
class Place:
    """Part of one array of a variable, or of a value that has no `storage`."""

    array: Ids
    storage: Storage | None = None
    positions: Rows | None = None  # Flat ones, for each lane. With none it is the whole.
    controls: tuple[Ids, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.array if self.positions is None else self.positions).shape[1:]

    def indexed(self, indexes: Sequence[Index], lanes: Lanes) -> "Place":
        if self.positions is not None:
            inner, controls = locate(self.positions.shape, np.arange(len(self.positions)), indexes)
            whole = (
                np.broadcast_to(each.T, (*self.positions.shape[:0:-1], len(each))).T for each in self.controls
            )
            kept = (each.flat[locate(each.shape, np.arange(len(each)), indexes)[0]] for each in whole)
            return Place(self.array, self.storage, self.positions.ravel()[inner], (*kept, *controls))
        rows = np.arange(len(self.array))
        if self.storage and len(rows) > 1:
            rows = lanes.rows_in(self.storage.home)
        positions, controls = locate(self.array.shape, rows, indexes)
        return Place(self.array, self.storage, positions, tuple(controls))


class Memory:
    def __init__(self, build: Builder) -> None:
        self._build = build
        self.journals: list[Journal] = []
        self.recursion: Recursion | None = None
        self.logs: list[list[Any]] = []  # Lists that an attempt may add to.
        self._undo: list[tuple[Ids, Rows, Ids]] = []
        self._attempts = 0

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the body raises, all that it did is undone."""
        blocks, written, lengths = len(self._build.tape.blocks), len(self._undo), list(map(len, self.logs))
        self._attempts += 1
        try:
            yield
        except BaseException:
            while len(self._undo) > written:
                array, positions, old = self._undo.pop()
                array.flat[positions] = old
            for log, length in zip(self.logs, lengths, strict=True):
                del log[length:]
            self._build.tape.truncate(blocks)
            raise
        finally:
            self._attempts -= 1
            if not self._attempts:
                self._undo.clear()

    @contextmanager
    def carrying(self, recursion: Recursion, journal: Journal) -> Iterator[None]:
        """In the body, `recursion` takes the reads and writes of its variables."""
        self.recursion = recursion
        self.journals.append(journal)
        self.logs.append(recursion.accesses)
        try:
            yield
        finally:
            self.recursion = None
            self.journals.pop()
            self.logs.pop()

    def _positions(self, place: Place, lanes: Lanes, is_write: bool) -> Rows:
        positions = place.indexed((), lanes).positions if place.positions is None else place.positions
        assert positions is not None
        for journal in self.journals:
            if place.storage in journal.watched:
                journal.note(place.array, positions, lanes, is_write)
        return positions

    def _carrier(self, place: Place) -> Recursion | None:
        """The recursion that takes the reads and writes of this place."""
        return self.recursion if self.recursion and place.storage in self.recursion.carried else None

    def read(self, place: Place, lanes: Lanes) -> Ids:
        if recursion := self._carrier(place):
            ids = recursion.read(place.array, self._positions(place, lanes, False), lanes)
        elif place.positions is not None:
            ids = place.array.flat[self._positions(place, lanes, False)]
        elif any(place.storage in journal.watched for journal in self.journals):
            raise RaggedError
        else:
            ids = lanes.take(place.array, place.storage.home) if place.storage else place.array
        if self.journals and place.storage and place.storage.is_private and (ids == UNSET).any():
            raise RaggedError
        return self._build.picked(ids, *place.controls)

    def write(self, place: Place, ids: Ids, lanes: Lanes) -> None:
        assert place.storage is not None
        if ids.shape[1:] != place.shape and (ids.size or 0 not in place.shape):
            raise UntraceableError
        if not ids.size:
            return
        ids = self._build.picked(
            ids, *place.controls, *([] if lanes is place.storage.home else [lanes.guard])
        )
        if (lanes.live != place.storage.home.live[lanes.rows_in(place.storage.home)]).any():
            ids = self._build.apply("select", lanes.live, ids, self.read(place, lanes))
        positions = widened(self._positions(place, lanes, True), len(lanes))
        self._put(place, positions, widened(ids, len(lanes)), lanes)

    def _put(self, place: Place, positions: Rows, ids: Ids, lanes: Lanes) -> None:
        if recursion := self._carrier(place):
            recursion.write(place.array, positions, ids, lanes)
        else:
            self.store(place.array, positions, ids)

    def store(self, array: Ids, positions: Rows, ids: Ids) -> None:
        if self._attempts:
            self._undo.append((array, positions, array.flat[positions]))
        array.flat[positions.ravel()] = ids.flatten()

    def accumulate(self, place: Place, op: str, ids: Ids, lanes: Lanes) -> None:
        """`+=` or `-=`. What is added carries its own conditions, so the sum so far does not gain them."""
        assert place.storage is not None
        build, home = self._build, place.storage.home
        ids = build.picked(ids, *place.controls)
        if lanes is not home:
            ids = build.apply("pick", ids, lanes.guard)
        if (lanes.live != home.live[lanes.rows_in(home)]).any():
            ids = build.apply("select", lanes.live, ids, np.array([ZERO], np.int32))
        self._positions(place, lanes, False)
        positions = widened(self._positions(place, lanes, True), len(lanes))
        recursion = self._carrier(place)
        if any(place.storage in journal.accumulators for journal in self.journals):
            if recursion:  # The sums would run over its passes too.
                raise RaggedError
            ids = np.broadcast_to(ids.T, positions.T.shape).T.ravel()
            order = np.argsort(positions, axis=None, kind="stable")
            positions, counts = np.unique(positions, return_counts=True)
            ids = build.sums(ids[order], counts)
        old = recursion.read(place.array, positions, lanes) if recursion else place.array.flat[positions]
        if (old == UNSET).any():
            raise RaggedError
        guard, build.guard = build.guard, build.guard[:0]  # A running sum belongs to no one pass.
        self._put(place, positions, build.apply(op, old, ids), lanes)
        build.guard = guard
