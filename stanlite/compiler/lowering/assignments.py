"""Lowers declarations and assignments. Assignment copies, as if the right side were evaluated whole first."""

import math
from collections.abc import Iterator

from stanlite.compiler import ir
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import expressions
from stanlite.compiler.lowering.frames import Argument, Binding, Frame
from stanlite.compiler.lowering.values import (
    Cell,
    Grid,
    Index,
    Mapped,
    Record,
    Stored,
    Value,
    allocated,
    as_atom,
    converted,
    copied,
    copy_into,
    from_leaves,
    leaves,
    map_leaves,
    settled,
    shape_of,
    sources_of,
    stored,
)
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.limits import MAX_ELEMENTS
from stanlite.syntax.types import INT, REAL, Type
from stanlite.syntax.walk import variable_names
from stanlite.typecheck.overloads import resolve_operator

UNSET_INT = -(2**31)


def declared_size(frame: Frame, expr: ast.Expr, name: str) -> ir.Atom:
    build = frame.build
    size = expressions.lower_scalar(frame, expr)
    possible = build.all(build.let(">=", size, 0), build.let("<=", size, MAX_ELEMENTS))
    words = f", but must be between 0 and {MAX_ELEMENTS:,}"
    frame.require(possible, Status.FATAL, expr.span, f"a size of `{name}` is ", (size, INT), words)
    return size


def declared_shapes(frame: Frame, declared: ast.SizedType, name: str, outer: Index = ()) -> Iterator[Index]:
    """The shape of each leaf."""
    shape = outer + tuple(declared_size(frame, size, name) for size in declared.shape)
    # Where sizes vary, the work space's limit stands in for this one, at no cost to a kernel.
    if len(known := [size for size in shape if isinstance(size, int)]) == len(shape):
        words = f"`{name}` has more than {MAX_ELEMENTS:,} elements, which is the limit"
        frame.require(int(math.prod(known) <= MAX_ELEMENTS), Status.FATAL, declared.span, words)
    for member in declared.members:
        yield from declared_shapes(frame, member, name, shape)
    if not declared.members:
        yield from [shape] * (2 if declared.unsized.is_complex else 1)


def frozen(frame: Frame, value: Value, type_: Type, name: str) -> Value:
    """`value` in memory that no later assignment changes."""

    def freeze(leaf: Value, leaf_type: Type) -> Value:
        if isinstance(leaf, ir.Var) and not leaf.name:
            leaf.name = name
        shared = isinstance(leaf, Stored) and leaf.buffer in frame.unit.mutable
        return (copied if shared else stored)(frame.build, leaf, leaf_type, name)

    return map_leaves(freeze, value, type_)


def assignable(frame: Frame, value: Value, type_: Type, name: str) -> Value:
    """A copy of `value` that can be assigned to."""

    def home(leaf: Value, leaf_type: Type) -> Value:
        if not isinstance(leaf, Grid):
            return Cell(frame.build.cell(name, as_atom(leaf)))
        copy = copied(frame.build, leaf, leaf_type, name)
        assert isinstance(copy, Stored)
        frame.unit.mutable.add(copy.buffer)
        return copy

    return map_leaves(home, value, type_)


def _unset(frame: Frame, name: str, shape: Index, type_: Type) -> Value:
    fill = UNSET_INT if type_.is_int else math.nan
    if not shape:
        return Cell(frame.build.cell(name, fill))
    grid = allocated(frame.build, name, shape, type_, fill)
    frame.unit.mutable.add(grid.buffer)
    return grid


def declare(frame: Frame, stmt: ast.Declare) -> None:
    name, type_ = stmt.name, stmt.declared.unsized
    shapes = list(zip(declared_shapes(frame, stmt.declared, name), leaf_types(type_), strict=True))
    if stmt.value is None or name in variable_names(stmt.value):
        value = from_leaves(type_, (_unset(frame, name, *pair) for pair in shapes))
        frame.variables[name] = Binding(value, frame.locals_vary)
        if stmt.value:
            assign(frame, ast.Assign(ast.Variable(name, type=type_), stmt.value, span=stmt.span))
        return
    value = expressions.lower_as(frame, stmt.value, type_)
    for leaf, (shape, leaf_type) in zip(leaves(value), shapes, strict=True):
        words = "cannot assign a value of size ", f" to `{name}`, which has size "
        frame.require_shape(shape_of(leaf, leaf_type), shape, stmt.span, *words)
    value = (assignable if name in frame.assigned else frozen)(frame, value, type_, name)
    value = from_leaves(
        type_, (with_shape(leaf, shape) for leaf, (shape, _) in zip(leaves(value), shapes, strict=True))
    )
    frame.variables[name] = Binding(value, frame.locals_vary)


def with_shape(leaf: Value, shape: Index) -> Value:
    """The declared sizes equal the value's, but are more often known at load."""
    return Stored(leaf.buffer, leaf.offset, shape, leaf.strides) if isinstance(leaf, Stored) else leaf


def _summand(stmt: ast.Assign) -> ast.Expr | None:
    """What is added, if this is `x += y` or `x = x + y` on a real variable."""
    if stmt.place.type == REAL and isinstance(stmt.place, ast.Variable):
        if stmt.op == "+":
            return stmt.value
        if stmt.op is None and isinstance(stmt.value, ast.Binary) and stmt.value.op == "+":
            return stmt.value.right if stmt.value.left == stmt.place else None
    return None


def assign(frame: Frame, stmt: ast.Assign) -> None:
    build, type_ = frame.build, stmt.place.type
    if summand := _summand(stmt):
        cell = expressions.place(frame, stmt.place)
        assert isinstance(cell, Cell)
        amount = as_atom(expressions.lower_as(frame, summand, REAL))
        build.emit(ir.Add(cell.var, amount, ordered=not frame.builtin))
        return
    right = expressions.argument(frame, stmt.value)
    place = expressions.place(frame, stmt.place, for_writing=True)
    value, value_type = right.value, right.type
    if stmt.op:
        resolved = resolve_operator(stmt.op, (type_, right.type))
        assert resolved
        value = frame.unit.dispatch.builtin(
            frame, *resolved, [Argument(settled(build, place), type_), right], stmt.span
        )
        value_type = resolved[1].result
    value = converted(build, value, value_type, type_)
    for target, leaf, leaf_type in zip(leaves(place), leaves(value), leaf_types(type_), strict=True):
        words = (
            "cannot assign a value of size ",
            f" to {expressions.label(frame, stmt.place)}, which has size ",
        )
        frame.require_shape(shape_of(leaf, leaf_type), shape_of(target, leaf_type), stmt.span, *words)
    if _overlaps(place, value):
        value = copied(build, value, type_)
    for target, leaf, leaf_type in zip(leaves(place), leaves(value), leaf_types(type_), strict=True):
        if isinstance(target, Cell):
            build.emit(ir.Write(target.var, as_atom(leaf)))
        else:
            assert isinstance(target, Stored | Mapped)
            copy_into(build, target, leaf, leaf_type)


def _overlaps(place: Value, value: Value) -> bool:
    """Whether writing one element could change another that is still to be read."""
    written = {buffer for buffer, _ in sources_of(place)}
    in_step = place.sources if isinstance(place, Stored) and not isinstance(value, Record) else frozenset()
    return any(buffer in written for buffer, _ in sources_of(value) - in_step)
