"""Lowers what a declaration's constraints mean: the transform of a parameter, or a check of any other variable."""

from collections.abc import Iterator
from dataclasses import dataclass

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import leaf_types, storage_order
from stanlite.compiler.lowering import assignments, expressions, formulas
from stanlite.compiler.lowering.arguments import by_name
from stanlite.compiler.lowering.frames import Argument, Frame, element_name
from stanlite.compiler.lowering.values import (
    Grid,
    Index,
    Stored,
    Value,
    as_grid,
    dense_strides,
    each_index,
    element_count,
    element_of,
    leaves,
    rearranged,
    settled,
    stored,
)
from stanlite.errors import UnsupportedError
from stanlite.library import table
from stanlite.library.entries import Transform
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, Type


@dataclass(frozen=True, slots=True)
class Leaf:
    """One real container or scalar of a variable: all of it, a tuple's member, or a complex part."""

    name: str
    declared: ast.SizedType
    type: Type
    shape: Index

    @property
    def transform(self) -> Transform | None:
        return table.transforms().get(self.declared.keyword)

    @property
    def free_type(self) -> Type:
        return free_type(self.declared, self.type)


def free_type(declared: ast.SizedType, leaf_type: Type) -> Type:
    transform = table.transforms().get(declared.keyword)
    if transform is None or len(transform.free_shape) == leaf_type.matrix_rank:
        return leaf_type
    return Type("vector", leaf_type.dims)


def declared_leaves(declared: ast.SizedType, name: str) -> Iterator[tuple[str, ast.SizedType]]:
    for number, member in enumerate(declared.members, 1):
        yield from declared_leaves(member, f"{name}.{number}")
    if declared.unsized.is_complex:
        yield from ((f"{name}.{part}", declared) for part in ("real", "imag"))
    elif not declared.members:
        yield name, declared


def leaves_of(frame: Frame, stmt: ast.Declare) -> list[Leaf]:
    shapes = assignments.declared_shapes(frame, stmt.declared, stmt.name)
    parts = zip(
        declared_leaves(stmt.declared, stmt.name), leaf_types(stmt.declared.unsized), shapes, strict=True
    )
    return [Leaf(*named, type_, shape) for named, type_, shape in parts]


def _about(frame: Frame, leaf: Leaf) -> Frame:
    """A frame in which the library's messages start with the variable's name."""
    return frame.inside(f"`{leaf.name}`", leaf.declared.span)


def _free_shape(frame: Frame, leaf: Leaf) -> Index:
    if leaf.transform is None:
        return leaf.shape
    own = leaf.shape[leaf.type.dims :]
    sizes = {"rows": own[0], "cols": own[-1]}
    shape = tuple(
        formulas.scalar_formula(_about(frame, leaf), text, sizes) for text in leaf.transform.free_shape
    )
    build = frame.build
    possible = build.all(*(build.let(">=", size, 0) for size in shape))
    if leaf.transform.size_arguments == 2:
        possible = build.all(possible, build.let(">=", *own))
    words = f"`{leaf.name}` cannot be a {leaf.declared.keyword} of this size"
    frame.require(possible, Status.FATAL, leaf.declared.span, words)
    return leaf.shape[: leaf.type.dims] + shape


def free_views(frame: Frame, stmt: ast.Declare, parts: list[Leaf], offset: Atom) -> tuple[list[Stored], Atom]:
    """Where each leaf lies in the point, and the variable's number of coordinates."""
    views, count = _layout(frame, stmt.declared, iter(parts), 0)
    return [Stored(ir.POINT, frame.build.add(offset, v.offset), v.shape, v.strides) for v in views], count


def _layout(
    frame: Frame, declared: ast.SizedType, parts: Iterator[Leaf], outer: int
) -> tuple[list[Stored], Atom]:
    """Stan lays out an array of tuples or of complex numbers element by element. The views have whole
    shapes, but strides only for the axes after the first `outer`."""
    build = frame.build
    own_type = Type("real", len(declared.array_sizes))
    views: list[Stored] = []
    width: Atom = 0
    if declared.members:
        for member in declared.members:
            inner, count = _layout(frame, member, parts, outer + own_type.dims)
            views += [Stored(ir.POINT, build.add(width, v.offset), v.shape, v.strides) for v in inner]
            width = build.add(width, count)
    else:
        width = 2 if declared.unsized.is_complex else 1
        for offset in range(width):
            leaf = next(parts)
            views.append(Stored(ir.POINT, offset, _free_shape(frame, leaf), ()))
            own_type = leaf.free_type.array(-outer)
    shape = views[0].shape[outer : outer + own_type.rank]
    strides = tuple(build.multiply(stride, width) for stride in dense_strides(build, shape, own_type))
    views = [Stored(ir.POINT, view.offset, view.shape, strides + view.strides) for view in views]
    return views, build.multiply(element_count(build, shape), width)


def _bound(frame: Frame, expr: ast.Expr, leaf: Leaf) -> Argument:
    """A bound that is a container has the declared shape; inside an array of tuples it repeats."""
    build = frame.build
    if expr.type.is_complex:
        raise UnsupportedError("a complex bound, offset or multiplier is not supported", expr.span.location)
    value = expressions.lower_as(frame, expr, Type("real", expr.type.dims) if expr.type.is_int else expr.type)
    if not isinstance(value, Grid):
        return Argument(value, REAL)
    axes = range(len(leaf.shape) - len(value.shape), len(leaf.shape))
    words = "the bound has size ", f", but `{leaf.name}` has size "
    frame.require_shape(value.shape, leaf.shape[axes.start :], expr.span, *words)
    return Argument(rearranged(as_grid(stored(build, value, expr.type)), leaf.shape, axes), leaf.type)


def _transform_call(frame: Frame, leaf: Leaf) -> tuple[str | None, list[Argument]]:
    """The stem of the transform's functions, and the arguments that follow the value."""
    declared = leaf.declared
    if leaf.transform:
        sizes = leaf.shape[leaf.type.dims :][: leaf.transform.size_arguments]
        return leaf.transform.stem, [Argument(size, INT) for size in sizes]
    if declared.offset or declared.multiplier:
        given = ((declared.offset, 0.0), (declared.multiplier, 1.0))
        return "offset_multiplier", [_bound(frame, e, leaf) if e else Argument(x, REAL) for e, x in given]
    bounds = {side: expr for side, expr in (("lower", declared.lower), ("upper", declared.upper)) if expr}
    stem = "_".join([*bounds, "bound"]) if bounds else None
    return stem, [_bound(frame, expr, leaf) for expr in bounds.values()]


def constrained(frame: Frame, leaf: Leaf, view: Stored) -> Value:
    """The leaf's value at the point, with its Jacobian added."""
    value = settled(frame.build, view)
    stem, args = _transform_call(frame, leaf)
    if stem:
        args = [Argument(value, leaf.free_type), *args]
        value = by_name(_about(frame, leaf), f"{stem}_jacobian", args, leaf.declared.span)
    value = assignments.frozen(frame, value, leaf.type, leaf.name)
    return assignments.with_shape(value, leaf.shape)


def unconstrained(frame: Frame, leaf: Leaf, value: Value) -> Value:
    stem, args = _transform_call(frame, leaf)
    if stem is None:
        return value
    args = [Argument(value, leaf.type), *([] if leaf.transform else args)]
    return by_name(_about(frame, leaf), f"{stem}_unconstrain", args, leaf.declared.span)


def check_constraints(frame: Frame, stmt: ast.Declare) -> None:
    """Stan checks a block's variables when the block ends."""
    build = frame.build
    values = list(leaves(settled(build, frame.variables[stmt.name].value)))
    named = zip(
        declared_leaves(stmt.declared, stmt.name), leaf_types(stmt.declared.unsized), values, strict=True
    )
    for (name, declared), type_, value in named:
        leaf = Leaf(name, declared, type_, value.shape if isinstance(value, Grid) else ())
        if leaf.transform:
            name = f"{leaf.transform.stem}_check"
            by_name(_about(frame, leaf), name, [Argument(value, type_)], declared.span)
        for expr, op, words in ((declared.lower, ">=", "at least"), (declared.upper, "<=", "at most")):
            if expr:
                _check_bound(frame, leaf, value, _bound(frame, expr, leaf).value, op, words)


def _check_bound(frame: Frame, leaf: Leaf, value: Value, bound: Value, op: str, words: str) -> None:
    build = frame.build
    with each_index(build, leaf.shape, storage_order(leaf.type)) as index:
        element, limit = build.real(element_of(build, value, index)), element_of(build, bound, index)
        frame.unit.written.add(holds := build.let(op, element, limit))
        frame.require(
            holds,
            Status.REJECTED,
            leaf.declared.span,
            *element_name(build, leaf.name, index),
            *(" is ", (element, REAL), f", but must be {words} ", (limit, REAL)),
        )
