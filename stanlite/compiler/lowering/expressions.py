"""Lowers expressions."""

from typing import assert_never

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom, Block
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering.arguments import operator
from stanlite.compiler.lowering.frames import Argument, Frame
from stanlite.compiler.lowering.indexing import Selector, check_index, checked_range, selected
from stanlite.compiler.lowering.joins import Join
from stanlite.compiler.lowering.values import (
    Computed,
    Record,
    Stored,
    Value,
    allocated,
    as_atom,
    converted,
    copied,
    copy_into,
    from_leaves,
    has_checks,
    leaves,
    members_of,
    settled,
    shape_of,
    stored,
)
from stanlite.errors import InternalError
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression
from stanlite.syntax.types import INT, REAL, Type
from stanlite.syntax.walk import children


def lower(frame: Frame, expr: ast.Expr) -> Value:
    build = frame.build
    match expr:
        case ast.IntLiteral(value) | ast.RealLiteral(value):
            return value
        case ast.ImaginaryLiteral(value):
            return Record((0.0, value))
        case ast.Variable() | ast.Member() | ast.Indexed():
            return settled(build, place(frame, expr))
        case ast.Binary("&&" | "||"):
            return _short_circuit(frame, expr)
        case ast.Binary(op, left, right):
            return operator(frame, op, [argument(frame, left), argument(frame, right)], expr.span)
        case ast.Unary(op, operand):
            return operator(frame, op, [argument(frame, operand)], expr.span)
        case ast.Conditional():
            return _conditional(frame, expr)
        case ast.Call():
            return frame.unit.dispatch.call(frame, expr)
        case ast.GetTarget():
            assert frame.unit.target
            return build.read(frame.unit.target)
        case ast.ArrayLiteral(items):
            return _stacked(frame, expr, items, expr.type.array(-1))
        case ast.RowLiteral(items):
            kind = {1: "real", 2: "row_vector"}[expr.type.matrix_rank]
            item = Type(f"complex_{kind}".removesuffix("_real") if expr.type.is_complex else kind)
            return _stacked(frame, expr, items, item)
        case ast.TupleLiteral(items):
            return Record(tuple(lower(frame, item) for item in items))
        case ast.StringLiteral():
            raise InternalError("a string outside a message")
        case _:
            assert_never(expr)


def lower_as(frame: Frame, expr: ast.Expr, type_: Type) -> Value:
    return converted(frame.build, lower(frame, expr), expr.type, type_)


def lower_scalar(frame: Frame, expr: ast.Expr) -> Atom:
    return as_atom(lower(frame, expr))


def lower_condition(frame: Frame, expr: ast.Expr) -> Atom:
    return frame.build.truth(lower_scalar(frame, expr))


def argument(frame: Frame, expr: ast.Expr) -> Argument:
    return Argument(lower(frame, expr), expr.type, varies(frame, expr))


def varies(frame: Frame, expr: ast.Node) -> bool:
    """Whether Stan, which goes by declared types, takes `expr` to depend on parameters."""
    if not isinstance(expr, ast.Typed) or all(leaf.is_int for leaf in leaf_types(expr.type)):
        return False
    if isinstance(expr, ast.Variable):
        return expr.name in frame.variables and frame.variables[expr.name].varies
    return isinstance(expr, ast.GetTarget) or any(varies(frame, child) for child in children(expr))


def label(frame: Frame, expr: ast.Expr) -> str:
    """How a message names a container."""
    if not frame.unit.explained or frame.builtin:
        return "an argument"
    text = print_expression(expr)
    return f"`{text}`" if len(text) <= 40 else "the container"


def place(frame: Frame, expr: ast.Expr, for_writing: bool = False) -> Value:
    """As `lower`, but a scalar that could be assigned to is not fetched."""
    match expr:
        case ast.Variable(name):
            return frame.variables[name].value
        case ast.Member(base, number):
            return members_of(place(frame, base, for_writing))[number - 1]
        case ast.TupleLiteral(items) if for_writing:
            return Record(tuple(place(frame, item, for_writing) for item in items))
        case ast.Indexed(base, indexes):
            value = place(frame, base, for_writing)
            selectors = [
                _selector(frame, index, size, label(frame, base), expr, for_writing)
                for index, size in zip(indexes, shape_of(value, base.type), strict=False)
            ]
            gathers = any(isinstance(selector, Stored) for selector in selectors)
            # Left to be computed, an element would be so once for each use, or never, with its checks.
            if has_checks(value) or (gathers and any(isinstance(leaf, Computed) for leaf in leaves(value))):
                value = stored(frame.build, value, base.type)
            return selected(frame.build, value, selectors)
    return lower(frame, expr)


def _selector(
    frame: Frame, index: ast.Expr | ast.Slice, size: Atom, name: str, whole: ast.Expr, for_writing: bool
) -> Selector:
    build = frame.build
    if isinstance(index, ast.Slice):
        first = 1 if index.lower is None else lower_scalar(frame, index.lower)
        last = size if index.upper is None else lower_scalar(frame, index.upper)
        return checked_range(frame, first, last, size, name, whole.span)
    if index.type == INT:
        position = lower_scalar(frame, index)
        check_index(frame, position, size, name, whole.span)
        return build.let("-", position, 1)
    positions = stored(build, lower(frame, index), index.type, "positions")
    assert isinstance(positions, Stored)
    if for_writing and positions.buffer in frame.unit.mutable:
        positions = copied(build, positions, index.type, "positions")  # The assignment might change them.
        assert isinstance(positions, Stored)
    with build.loop(positions.shape[0]) as i:
        check_index(frame, positions.at(build, (i,)), size, name, whole.span)
    return positions


def _is_harmless(block: Block) -> bool:
    """Whether running it needlessly is cheap and cannot fail."""
    return all(
        isinstance(stmt, ir.Read) or (isinstance(stmt, ir.Let) and not stmt.has_effect) for stmt in block
    )


def _short_circuit(frame: Frame, expr: ast.Binary) -> Atom:
    build = frame.build
    left = lower_condition(frame, expr.left)
    undecided = left if expr.op == "&&" else build.let("not", left)
    if undecided == 0:
        return left
    with build.nested() as block:
        right = lower_condition(frame, expr.right)
    if _is_harmless(block):
        build.block.extend(block)
        return build.let("and" if expr.op == "&&" else "or", left, right)
    result = build.cell("holds", left)
    build.branch(undecided, [*block, ir.Write(result, right, span=build.span)], [])
    return build.read(result)


def _conditional(frame: Frame, expr: ast.Conditional) -> Value:
    build = frame.build
    condition = lower_condition(frame, expr.condition)
    if isinstance(condition, int):
        return lower_as(frame, expr.then if condition else expr.otherwise, expr.type)
    join = Join(build, expr.type, "chosen")
    blocks, values, ends = [], [], []
    for side in (expr.then, expr.otherwise):
        with build.nested() as block:
            values.append(lower_as(frame, side, expr.type))
            ends.append(len(block))
            join.set(values[-1])
        blocks.append(block)
    computations = [stmt for block, end in zip(blocks, ends, strict=True) for stmt in block[:end]]
    # A real that is computed and not chosen could still put NaN in the gradient.
    if (expr.type == INT and _is_harmless(computations)) or (expr.type == REAL and not computations):
        build.block.extend(computations)
        return build.let("select", condition, *map(as_atom, values))
    build.branch(condition, *blocks)
    return join.get()


def _stacked(frame: Frame, whole: ast.Expr, items: tuple[ast.Expr, ...], item_type: Type) -> Value:
    build = frame.build
    rows = [list(leaves(lower_as(frame, item, item_type))) for item in items]
    results: list[Value] = []
    for position, (leaf_type, inner) in enumerate(
        zip(leaf_types(whole.type), leaf_types(item_type), strict=True)
    ):
        shape = shape_of(rows[0][position], inner) if rows else (0,) * inner.rank
        result = allocated(build, "items", (len(rows), *shape), leaf_type)
        for number, row in enumerate(rows):
            words = "the items differ in size: ", " against "
            frame.require_shape(shape_of(row[position], inner), shape, items[number].span, *words)
            part = selected(build, result, [number])
            assert isinstance(part, Stored)
            copy_into(build, part, row[position], inner, first=True)
        results.append(result)
    return from_leaves(whole.type, iter(results))
