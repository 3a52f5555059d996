"""Lowers Stan's arithmetic operators, on real and complex values."""

from __future__ import annotations

from collections.abc import Sequence

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering.arguments import by_name, common_shape, promoted
from stanlite.compiler.lowering.frames import Argument, Frame, sizes
from stanlite.compiler.lowering.indexing import selected
from stanlite.compiler.lowering.values import (
    Grid,
    Record,
    Value,
    as_atom,
    as_grid,
    elementwise,
    leaves,
    rearranged,
    shape_of,
    stored,
)
from stanlite.protocols import Status
from stanlite.syntax.spans import Span
from stanlite.syntax.types import MATRIX, VECTOR, Type

ELEMENTWISE = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "elt_multiply": "*",
    "elt_divide": "/",
}


def _apply(build: Builder, op: str, left: Value, right: Value) -> Value:
    return elementwise(build, lambda a, b: build.let(op, a, b), left, right)


def integer_division(frame: Frame, op: str, left: Atom, right: Atom, span: Span) -> Atom:
    frame.require(frame.build.let("!=", right, 0), Status.REJECTED, span, "integer division by zero")
    return frame.build.let(op, left, right)


def binary(frame: Frame, name: str, args: Sequence[Argument], result: Type, span: Span) -> Value:
    build, op = frame.build, ELEMENTWISE[name]
    left, right = args
    if name == "multiply" and left.type.rank and right.type.rank:
        return _product(frame, left, right, span)
    firsts = [next(leaves(arg.value)) for arg in args]
    common_shape(frame, ["the left side", "the right side"], firsts, span)
    if result.is_int and op == "/":
        return elementwise(build, lambda a, b: integer_division(frame, "quotient", a, b, span), *firsts)
    if not result.is_int:
        left, right = promoted(
            frame, args, [Type("real", a.type.dims) if a.type.is_int else a.type for a in args]
        )
    if op == "+" and frame.builtin and not (result.is_complex or result.is_int):
        return elementwise(build, build.loose_sum, left.value, right.value)  # As for a lower bound of zero.
    if not result.is_complex:
        return _apply(build, op, left.value, right.value)
    a, b, c, d = (
        part for arg in (left, right) for part in (*leaves(stored(build, arg.value, arg.type)), 0.0)[:2]
    )
    if op in "+-":
        imaginary = elementwise(build, lambda y, z, *_: build.let(op, y, z), b, d, a, c)
        return Record((elementwise(build, lambda y, z, *_: build.let(op, y, z), a, c, b, d), imaginary))
    combine = _complex_product if op == "*" else _complex_quotient
    return Record(
        (
            elementwise(build, lambda *parts: combine(build, *parts)[0], a, b, c, d),
            elementwise(build, lambda *parts: combine(build, *parts)[1], a, b, c, d),
        )
    )


def _complex_product(build: Builder, a: Atom, b: Atom, c: Atom, d: Atom) -> tuple[Atom, Atom]:
    times = build.multiply
    return build.let("-", times(a, c), times(b, d)), build.add(times(a, d), times(b, c))


def _complex_quotient(build: Builder, a: Atom, b: Atom, c: Atom, d: Atom) -> tuple[Atom, Atom]:
    # Scaled by a constant near the divisor's size, so that its square cannot overflow.
    sizes = [build.let("select", build.let("<", x, 0.0), build.let("negate", x), x) for x in (c, d)]
    scale = build.let("detach", build.add(*sizes))
    scaled_c, scaled_d = build.let("/", c, scale), build.let("/", d, scale)
    norm = build.add(build.multiply(c, scaled_c), build.multiply(d, scaled_d))
    real, imaginary = _complex_product(build, a, b, scaled_c, build.let("negate", scaled_d))
    return build.let("/", real, norm), build.let("/", imaginary, norm)


def _product(frame: Frame, left: Argument, right: Argument, span: Span) -> Value:
    build = frame.build
    left_type, right_type = next(leaf_types(left.type)), next(leaf_types(right.type))
    left_shape, right_shape = shape_of(left.value, left.type), shape_of(right.value, right.type)
    if left_type != VECTOR:
        frame.require(
            build.let("==", left_shape[-1], right_shape[0]),
            Status.FATAL,
            span,
            *(f"cannot multiply a {left.type} of size ", *sizes(left_shape)),
            *(f" by a {right.type} of size ", *sizes(right_shape)),
        )

    def times(a: Value, b: Value) -> Value:
        return _real_product(frame, as_grid(a), left_type, as_grid(b), right_type, span)

    if not left.type.is_complex and not right.type.is_complex:
        return times(left.value, right.value)
    lefts, rights = (list(leaves(stored(build, arg.value, arg.type))) for arg in (left, right))
    products = [times(a, b) for a in lefts for b in rights]
    if len(products) == 2:
        return Record(tuple(products))
    ac, ad, bc, bd = products
    return Record((_apply(build, "-", ac, bd), _apply(build, "+", ad, bc)))


def _real_product(
    frame: Frame, left: Grid, left_type: Type, right: Grid, right_type: Type, span: Span
) -> Value:
    build = frame.build
    if left_type == VECTOR:
        shape = (*left.shape, *right.shape)
        column, row = as_grid(stored(build, left, left_type)), as_grid(stored(build, right, right_type))
        return _apply(build, "*", rearranged(column, shape, [0]), rearranged(row, shape, [1]))
    if left_type == MATRIX:
        name = "matrix_product" if right_type == MATRIX else "matrix_vector_product"
        return by_name(frame, name, [Argument(left, MATRIX), Argument(right, right_type)], span)
    if right_type == MATRIX:
        row = rearranged(left, (1, *left.shape), [1])
        return selected(build, _real_product(frame, row, MATRIX, right, MATRIX, span), [0])
    total = build.cell("dot", 0.0)
    with build.loop(left.shape[0]) as i:
        build.emit(ir.Add(total, as_atom(build.multiply(left.at(build, (i,)), right.at(build, (i,))))))
    return build.read(total)
