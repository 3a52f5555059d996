"""Indexes, slices and gathers, each checked against the container's sizes."""

from collections.abc import Sequence
from dataclasses import dataclass

from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom
from stanlite.compiler.lowering.frames import Frame
from stanlite.compiler.lowering.values import (
    Grid,
    Index,
    Mapped,
    Record,
    Stored,
    Value,
    as_grid,
    sources_of,
)
from stanlite.protocols import Status
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT


@dataclass(frozen=True, slots=True)
class Range:
    start: Atom  # From 0.
    count: Atom


# One position from 0, a range, or a grid of positions from 1.
Selector = Atom | Range | Stored


def check_index(frame: Frame, index: Atom, size: Atom, name: str, span: Span, unless: Atom = 0) -> None:
    build = frame.build
    inside = build.all(build.let(">=", index, 1), build.let("<=", index, size))
    frame.require(
        build.let("or", inside, unless),
        Status.FATAL,
        span,
        *("index ", (index, INT), f" is out of range for {name}: it must be between 1 and ", (size, INT)),
    )


def checked_range(frame: Frame, lower: Atom, upper: Atom, size: Atom, name: str, span: Span) -> Range:
    build = frame.build
    if lower == 1 and upper is size:
        return Range(0, size)
    empty = build.let("<", upper, lower)
    for end in (lower, upper):
        check_index(frame, end, size, name, span, unless=empty)
    start = build.let("-", lower, 1)
    return Range(start, build.count(start, upper))


def selected(build: Builder, value: Value, selectors: Sequence[Selector]) -> Value:
    """The selectors take the leading axes. A single element stays a grid, so that it can be assigned."""
    if isinstance(value, Record):
        return Record(tuple(selected(build, member, selectors) for member in value.members))
    grid = as_grid(value)
    selectors = [*selectors, *(Range(0, size) for size in grid.shape[len(selectors) :])]
    shape = tuple(
        s.count if isinstance(s, Range) else s.shape[0] for s in selectors if isinstance(s, Range | Stored)
    )
    gathers = [selector for selector in selectors if isinstance(selector, Stored)]
    if isinstance(grid, Stored) and not gathers:
        return _view(build, grid, selectors, shape)

    def locate(index: Index) -> Index:
        remaining = iter(index)
        return tuple(
            _position(build, s, next(remaining)) if isinstance(s, Range | Stored) else s for s in selectors
        )

    return Mapped(grid, shape, locate, sources_of(*gathers))


def _position(build: Builder, selector: Range | Stored, i: Atom) -> Atom:
    if isinstance(selector, Range):
        return build.add(i, selector.start)
    return build.let("-", selector.at(build, (i,)), 1)


def _view(build: Builder, grid: Stored, selectors: Sequence[Selector], shape: Index) -> Grid:
    offset, strides = grid.offset, []
    for selector, stride in zip(selectors, grid.strides, strict=True):
        assert not isinstance(selector, Stored)
        if isinstance(selector, Range):
            strides.append(stride)
        offset = build.add(
            offset, build.multiply(selector.start if isinstance(selector, Range) else selector, stride)
        )
    return Stored(grid.buffer, offset, shape, tuple(strides))
