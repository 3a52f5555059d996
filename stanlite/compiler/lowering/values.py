"""What a Stan expression stands for while it is lowered.

A scalar is an IR atom. A container is a `Grid`, which emits the code for an element when asked for it; so
elementwise expressions, slices and gathers fuse into the loop that finally uses them. A tuple or complex
value is a `Record` of such values, and an array of tuples a record of arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeAlias

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import member_types, storage_order
from stanlite.syntax.types import Type

Index: TypeAlias = tuple[Atom, ...]
# A buffer that a grid reads, with the view whose same element it reads, or None if it reads others too.
Source: TypeAlias = tuple[Var, Hashable]

# Among the sources of a grid whose elements have checks, which run only when an element is computed.
CHECKS: frozenset[Source] = frozenset([(Var("checks", False), None)])

_LARGEST_COUNT = 2**31


@dataclass(frozen=True, slots=True)
class Stored:
    buffer: Var
    offset: Atom
    shape: Index
    strides: Index

    @property
    def sources(self) -> frozenset[Source]:
        return frozenset([(self.buffer, (self.offset, self.strides))])

    def _position(self, build: Builder, index: Index) -> Atom:
        # The largest strides first, so that an inner loop adds only its own step.
        steps = sorted(zip(index, self.strides, strict=True), key=lambda step: step[1] == 1)
        return build.add(self.offset, *(build.multiply(i, stride) for i, stride in steps))

    def at(self, build: Builder, index: Index) -> Atom:
        return build.load(self.buffer, self._position(build, index))

    def put(self, build: Builder, index: Index, value: Atom, first: bool = False) -> None:
        build.emit(ir.Store(self.buffer, self._position(build, index), value, first))


@dataclass(frozen=True, slots=True)
class Mapped:
    """Elements of `base`, picked or rearranged."""

    base: Grid
    shape: Index
    locate: Callable[[Index], Index]
    index_sources: frozenset[Source] = frozenset()

    @property
    def sources(self) -> frozenset[Source]:
        return frozenset((buffer, None) for buffer, _ in self.base.sources | self.index_sources)

    def at(self, build: Builder, index: Index) -> Atom:
        return self.base.at(build, self.locate(index))

    def put(self, build: Builder, index: Index, value: Atom) -> None:
        assert not isinstance(self.base, Computed)
        self.base.put(build, self.locate(index), value)


@dataclass(frozen=True, slots=True)
class Computed:
    shape: Index
    element: Callable[[Index], Atom]
    sources: frozenset[Source] = frozenset()

    def at(self, build: Builder, index: Index) -> Atom:
        return self.element(index)


@dataclass(frozen=True, slots=True)
class Cell:
    """A scalar variable that is assigned to."""

    var: Var


@dataclass(frozen=True, slots=True)
class Record:
    members: tuple[Value, ...]


Grid: TypeAlias = Stored | Mapped | Computed
Value: TypeAlias = Atom | Grid | Cell | Record


def as_atom(value: Value) -> Atom:
    assert isinstance(value, Var | int | float), value
    return value


def as_grid(value: Value) -> Grid:
    assert isinstance(value, Grid), value
    return value


def members_of(value: Value) -> tuple[Value, ...]:
    assert isinstance(value, Record), value
    return value.members


def map_leaves(change: Callable[[Value, Type], Value], value: Value, type_: Type) -> Value:
    if not isinstance(value, Record):
        return change(value, type_)
    pairs = zip(value.members, member_types(type_), strict=True)
    return Record(tuple(map_leaves(change, member, inner) for member, inner in pairs))


def leaves(value: Value) -> Iterator[Value]:
    if isinstance(value, Record):
        for member in value.members:
            yield from leaves(member)
    else:
        yield value


def from_leaves(type_: Type, supply: Iterator[Value]) -> Value:
    inner = member_types(type_)
    return Record(tuple(from_leaves(member, supply) for member in inner)) if inner else next(supply)


def shape_of(value: Value, type_: Type) -> Index:
    leaf = next(leaves(value))
    return leaf.shape[: type_.rank] if isinstance(leaf, Grid) else ()


def sources_of(*values: Value) -> frozenset[Source]:
    return frozenset().union(*(leaf.sources for v in values for leaf in leaves(v) if isinstance(leaf, Grid)))


def has_checks(value: Value) -> bool:
    return sources_of(value) >= CHECKS


def element_of(build: Builder, value: Value, index: Index) -> Atom:
    """A scalar stands for every element."""
    return value.at(build, index) if isinstance(value, Grid) else as_atom(value)


def settled(build: Builder, value: Value) -> Value:
    """`value` with each scalar fetched from its cell or memory."""
    if isinstance(value, Record):
        return Record(tuple(settled(build, member) for member in value.members))
    if isinstance(value, Cell):
        return build.read(value.var)
    return value.at(build, ()) if isinstance(value, Grid) and not value.shape else value


def elementwise(build: Builder, compute: Callable[..., Atom], *values: Value) -> Value:
    """`compute` on each element of containers whose shapes are known to agree."""
    shape = next((value.shape for value in values if isinstance(value, Grid)), None)
    if shape is None:
        return compute(*values)
    return Computed(shape, lambda i: compute(*(element_of(build, v, i) for v in values)), sources_of(*values))


def converted(build: Builder, value: Value, source: Type, target: Type) -> Value:
    """Stan's promotions: int to real, real to complex, and the same inside arrays and tuples."""
    if source.kind == "tuple":
        triples = zip(members_of(value), member_types(source), member_types(target), strict=True)
        return Record(tuple(converted(build, *triple) for triple in triples))
    if source.is_int and not target.is_int:
        value = elementwise(build, build.real, value)
    if target.is_complex and not source.is_complex:
        return Record((value, Computed(value.shape, lambda _: 0.0) if isinstance(value, Grid) else 0.0))
    return value


def element_count(build: Builder, shape: Index) -> Atom:
    count: Atom = 1
    for position, size in enumerate(shape):
        # Capped at more than can be allocated, so that the product cannot wrap round.
        count = build.multiply(build.let("min", count, _LARGEST_COUNT) if position > 1 else count, size)
    return count


def dense_strides(build: Builder, shape: Index, type_: Type) -> Index:
    strides: list[Atom] = [1] * len(shape)
    step: Atom = 1
    for axis in reversed(storage_order(type_)):
        strides[axis] = step
        step = build.multiply(step, shape[axis])
    return tuple(strides)


def dense(build: Builder, buffer: Var, offset: Atom, shape: Index, type_: Type) -> Stored:
    return Stored(buffer, offset, shape, dense_strides(build, shape, type_))


def allocated(build: Builder, name: str, shape: Index, type_: Type, fill: Atom | None = None) -> Stored:
    buffer = build.allocate(name, not type_.is_int, element_count(build, shape), fill)
    return dense(build, buffer, 0, shape, type_)


@contextmanager
def each_index(build: Builder, shape: Index, order: Sequence[int]) -> Iterator[Index]:
    """Nested loops, with the axes in `order` from the outermost."""
    index: list[Atom] = [0] * len(shape)
    with ExitStack() as stack:
        for depth, axis in enumerate(order):
            index[axis] = stack.enter_context(
                build.loop(shape[axis], name="ijk"[min(len(order) - 1 - depth, 2)])
            )
        yield tuple(index)


def copy_into(build: Builder, place: Stored | Mapped, value: Value, type_: Type, first: bool = False) -> None:
    with each_index(build, place.shape, storage_order(type_)) as index:
        element = element_of(build, value, index)
        if isinstance(place, Stored):
            place.put(build, index, element, first)
        else:
            place.put(build, index, element)


def copied(build: Builder, value: Value, type_: Type, name: str = "values") -> Value:
    """`value` in new memory."""

    def copy(leaf: Value, leaf_type: Type) -> Value:
        if not isinstance(leaf, Grid):
            return leaf
        place = allocated(build, name, leaf.shape, leaf_type)
        copy_into(build, place, leaf, leaf_type, first=True)
        return place

    return map_leaves(copy, value, type_)


def stored(build: Builder, value: Value, type_: Type, name: str = "values") -> Value:
    """`value` in memory, where reading an element twice costs nothing more."""

    def store(leaf: Value, leaf_type: Type) -> Value:
        ready = isinstance(leaf, Stored) and leaf.buffer is not ir.POINT
        return leaf if ready else copied(build, leaf, leaf_type, name)

    return map_leaves(store, value, type_)


def as_dense(build: Builder, value: Value, type_: Type) -> ir.Dense:
    grid = stored(build, value, type_) if isinstance(value, Grid) else Computed((), lambda _: as_atom(value))
    if not isinstance(grid, Stored) or grid.strides != dense_strides(build, grid.shape, type_):
        grid = copied(build, grid, type_)
    assert isinstance(grid, Stored)
    return ir.Dense(grid.buffer, grid.offset, grid.shape)


def rearranged(grid: Grid, shape: Index, axes: Sequence[int]) -> Grid:
    """A grid of `shape` whose axis `axes[k]` is axis k of `grid`. It repeats along the others."""
    if isinstance(grid, Stored):
        strides = tuple(grid.strides[axes.index(axis)] if axis in axes else 0 for axis in range(len(shape)))
        return Stored(grid.buffer, grid.offset, shape, strides)
    return Mapped(grid, shape, lambda index: tuple(index[axis] for axis in axes))
