"""Flattens values into one buffer of reals, for Python (`marshal.unpack`)."""

from collections.abc import Sequence

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering.values import (
    Value,
    copy_into,
    dense,
    element_count,
    elementwise,
    leaves,
    shape_of,
)
from stanlite.syntax.types import Type


def pack(build: Builder, values: Sequence[tuple[Value, Type]]) -> tuple[Var, Atom]:
    """Each leaf's sizes, then its elements in storage order."""
    parts = [
        (leaf, leaf_type, shape_of(leaf, leaf_type))
        for value, type_ in values
        for leaf, leaf_type in zip(leaves(value), leaf_types(type_), strict=True)
    ]
    starts: list[Atom] = [0]
    for _, _, shape in parts:
        starts.append(build.add(starts[-1], element_count(build, shape), len(shape)))
    buffer = build.allocate("packed", True, starts[-1])
    for (leaf, leaf_type, shape), start in zip(parts, starts, strict=False):
        for axis, size in enumerate(shape):
            build.emit(ir.Store(buffer, build.add(start, axis), build.real(size), first=True))
        place = dense(build, buffer, build.add(start, len(shape)), shape, leaf_type)
        copy_into(build, place, elementwise(build, build.real, leaf), leaf_type, first=True)
    return buffer, starts[-1]
