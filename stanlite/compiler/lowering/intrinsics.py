"""Lowers the built-ins that are the compiler's own: operators, sizes and changes of shape."""

from __future__ import annotations

from collections.abc import Sequence

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import leaf_types, storage_order
from stanlite.compiler.lowering import arithmetic
from stanlite.compiler.lowering.arguments import common_shape
from stanlite.compiler.lowering.frames import Argument, Frame
from stanlite.compiler.lowering.indexing import Range, selected
from stanlite.compiler.lowering.values import (
    Computed,
    Grid,
    Index,
    Mapped,
    Record,
    Stored,
    Value,
    allocated,
    as_atom,
    as_dense,
    as_grid,
    converted,
    copy_into,
    dense,
    each_index,
    elementwise,
    from_leaves,
    leaves,
    map_leaves,
    members_of,
    rearranged,
    shape_of,
    stored,
)
from stanlite.errors import InternalError
from stanlite.protocols import Status
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT, REAL, Type

_COMPARISONS = {
    "logical_eq": "==",
    "logical_neq": "!=",
    "logical_lt": "<",
    "logical_lte": "<=",
    "logical_gt": ">",
    "logical_gte": ">=",
}


def lower(frame: Frame, name: str, args: Sequence[Argument], result: Type, span: Span) -> Value:
    build = frame.build
    if name in arithmetic.ELEMENTWISE:
        return arithmetic.binary(frame, name, args, result, span)
    if name in _COMPARISONS:
        holds = _compared(build, _COMPARISONS[name], args)
        if not frame.builtin:
            frame.unit.written.add(holds)
        return holds
    if name == "to_complex":
        parts = [converted(build, arg.value, arg.type, REAL) for arg in args] + [0.0, 0.0]
        common_shape(frame, ["the real part", "the imaginary part"], parts[:2], span)
        return Record(tuple(elementwise(build, lambda x, *_: x, part, *parts) for part in parts[:2]))
    value, type_ = args[0].value, args[0].type
    shape = shape_of(value, type_)
    match name:
        case "modulus" | "int_divide":
            op = "remainder" if name == "modulus" else "quotient"
            return arithmetic.integer_division(frame, op, as_atom(value), as_atom(args[1].value), span)
        case "logical_and" | "logical_or":
            return build.let(
                name.removeprefix("logical_"), *(build.truth(as_atom(arg.value)) for arg in args)
            )
        case "logical_negation":
            return build.let("not", build.truth(as_atom(value)))
        case "plus":
            return value
        case "minus" | "detach":
            op = "negate" if name == "minus" else name
            return map_leaves(
                lambda leaf, _: elementwise(build, lambda x: build.let(op, x), leaf), value, type_
            )
        case "get_real" | "get_imag":
            return members_of(value)[name == "get_imag"]
        case "sum":
            return summed(build, value, type_)
        case "rows" | "cols" | "size" | "num_elements" | "dims":
            return _size(build, name, shape, type_)
        case "extent":
            axis = args[1].value
            assert isinstance(axis, int)
            return shape[axis - 1]
        case "varies":
            return int(args[0].varies)
        case "append_array":
            return _appended(frame, args, result, span)
    sizes = tuple(_count(frame, name, as_atom(arg.value), span) for arg in args[1:])

    def reshape(leaf: Value, leaf_type: Type) -> Value:
        return _reshaped(build, name, leaf, leaf_type, sizes, next(leaf_types(result)))

    reshaped = map_leaves(reshape, value, type_)
    return converted(build, reshaped, type_, result) if type_.is_int else reshaped


def _count(frame: Frame, name: str, size: Atom, span: Span) -> Atom:
    build = frame.build
    possible = build.all(build.let(">=", size, 0), build.let("<", size, 2**31))
    frame.require(possible, Status.FATAL, span, f"`{name}` cannot make a size of ", (size, INT))
    return size


def _compared(build: Builder, op: str, args: Sequence[Argument]) -> Atom:
    if all(arg.type == INT for arg in args):
        return build.let(op, *(as_atom(arg.value) for arg in args))
    left, right = ([build.real(as_atom(part)) for part in leaves(arg.value)] + [0.0] for arg in args)
    first = build.let(op, left[0], right[0])
    if not any(arg.type.is_complex for arg in args):
        return first
    return build.let("and" if op == "==" else "or", first, build.let(op, left[1], right[1]))


def summed(build: Builder, value: Value, type_: Type) -> Value:
    def total(leaf: Value, leaf_type: Type) -> Value:
        if not isinstance(leaf, Grid):
            return leaf
        cell = build.cell("total", 0 if leaf_type.is_int else 0.0)
        with each_index(build, leaf.shape, storage_order(leaf_type)) as index:
            item = leaf.at(build, index)
            build.emit(
                ir.Add(cell, item) if cell.is_real else ir.Write(cell, build.add(build.read(cell), item))
            )
        return build.read(cell)

    return map_leaves(total, value, type_)


def _size(build: Builder, name: str, shape: Index, type_: Type) -> Value:
    if name == "dims":
        result = allocated(build, "dims", (len(shape),), INT.array())
        for axis, size in enumerate(shape):
            result.put(build, (axis,), size)
        return result
    if name in ("rows", "cols"):
        both = shape if len(shape) == 2 else (1, *shape) if "row_vector" in type_.kind else (*shape, 1)
        return both[name == "cols"]
    return shape[0] if name == "size" and type_.dims else build.multiply(*shape)


def _reshaped(build: Builder, name: str, value: Value, type_: Type, sizes: Index, result: Type) -> Value:
    if name.startswith("rep_"):
        if not isinstance(value, Grid):
            return Computed(sizes, lambda _: as_atom(value))
        grid = as_grid(stored(build, value, type_))
        if name == "rep_matrix" and type_.kind == "vector":
            return rearranged(grid, (*grid.shape, *sizes), [0])
        return rearranged(grid, (*sizes, *grid.shape), range(len(sizes), len(sizes) + len(grid.shape)))
    grid = as_grid(value)
    shape = grid.shape
    match name:
        case "transpose":
            return rearranged(grid, shape[::-1], [1, 0]) if len(shape) == 2 else grid
        case "to_array_2d":
            return grid
        case "reverse":
            last = build.let("-", shape[0], 1)
            return Mapped(grid, shape, lambda index: (build.let("-", last, index[0]), *index[1:]))
        case "to_vector" | "to_row_vector" | "to_array_1d" | "reshape_matrix":
            if len(shape) == 1 and not sizes:
                return grid
            flat = as_dense(build, grid, type_)
            return dense(build, flat.buffer, flat.offset, sizes or (build.multiply(*shape),), result)
    raise InternalError(f"no intrinsic {name}")


def _appended(frame: Frame, args: Sequence[Argument], result: Type, span: Span) -> Value:
    build = frame.build
    joined = []
    for front, back, leaf_type in zip(*(leaves(arg.value) for arg in args), leaf_types(result), strict=True):
        (count, *inner), (more, *other) = as_grid(front).shape, as_grid(back).shape
        # An empty array has no inner sizes of its own.
        shared = tuple(
            build.let("select", build.truth(count), a, b) for a, b in zip(inner, other, strict=True)
        )
        words = "cannot append an array of size ", " where the size must be "
        frame.require_shape((more, *other), (more, *shared), span, *words)
        whole = allocated(build, "appended", (build.add(count, more), *shared), leaf_type)
        for part, place in ((front, Range(0, count)), (back, Range(count, more))):
            view = selected(build, whole, [place])
            assert isinstance(view, Stored)
            copy_into(build, view, part, leaf_type, first=True)
        joined.append(whole)
    return from_leaves(result, iter(joined))
