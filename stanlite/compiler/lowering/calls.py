"""Lowers calls and operators, by the kind of their entry in the table."""

from collections.abc import Sequence

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom
from stanlite.compiler.lowering import distributions, expressions, formulas, functions, inlining, intrinsics
from stanlite.compiler.lowering.arguments import common_shape, promoted
from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.lowering.frames import Argument, Dispatch, Frame, Unit
from stanlite.compiler.lowering.values import (
    CHECKS,
    Computed,
    Grid,
    Index,
    Value,
    allocated,
    as_atom,
    as_dense,
    converted,
    copied,
    element_of,
    elementwise,
    settled,
    sources_of,
)
from stanlite.errors import InternalError, UnsupportedError
from stanlite.library import table
from stanlite.library.entries import Definition, Intrinsic, Primitive, Scalar, Vectorised
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import INT, Signature, Type
from stanlite.typecheck.windows import as_window


def call(frame: Frame, expr: ast.Call) -> Value:
    """The value of a call that passes no function."""
    if expr.name == "keeps" and frame.builtin:
        return int(not frame.drops_constants or any(expressions.varies(frame, arg) for arg in expr.args))
    expr = as_window(expr)
    signature = expr.signature
    assert signature
    args = [expressions.argument(frame, arg) for arg in expr.args]
    if not expr.user_defined:
        return builtin(frame, expr.name, signature, args, expr.span)
    return user_call(frame, expr, args)


def user_call(
    frame: Frame, expr: ast.Call | ast.Variable, args: Sequence[Argument], in_place: bool = False
) -> Value:
    """`expr` names the function: it is a call, or the argument of a built-in. `in_place` asks for a copy."""
    signature = expr.signature
    assert signature
    function = frame.unit.call_graph.function(expr)
    if function is None:
        raise UnsupportedError(
            f"`{expr.name}` is declared, but has no definition in Stan", expr.span.location
        )
    drops = frame.drops_constants and expr.name.endswith(("_lupdf", "_lupmf", "_lp"))
    return functions.call(
        frame, function, promoted(frame, args, signature.params), drops, expr.span, in_place
    )


def builtin(frame: Frame, name: str, signature: Signature, args: Sequence[Argument], span: Span) -> Value:
    entry = table.overloads(name, True)[signature]
    args = promoted(frame, args, signature.params)
    if isinstance(entry, Intrinsic):
        return intrinsics.lower(frame, name, args, signature.result, span)
    drops = frame.drops_constants and name != entry.name
    inner = frame.inside(entry.name, span, drops_constants=drops)
    match entry:
        case Scalar():
            return _scalar_function(inner, entry, args, signature.result, is_written=not frame.builtin)
        case Vectorised():
            return distributions.lower(inner, entry, args, signature.result)
        case Primitive():
            return _primitive(inner, entry, args)
        case Definition():
            text = entry.body if isinstance(entry.body, str) else entry.body(signature)
            params = tuple(zip(entry.params, signature.params, strict=True))
            return inlining.inline(
                inner, formulas.library_function(entry.name, params, signature.result, text), args
            )
    raise InternalError(f"cannot lower {entry}")


def library_frame(build: Builder, name: str) -> Frame:
    """A frame outside any program, for the library's text behind the built-in `name`."""
    return Frame(Unit(Dispatch(call, builtin), CallGraph(()), build=build), builtin=(name, NOWHERE))


def _scalar_function(
    frame: Frame, entry: Scalar, args: Sequence[Argument], result: Type, is_written: bool
) -> Value:
    build = frame.build
    values = [
        converted(build, arg.value, arg.type, spec.type) for arg, spec in zip(args, entry.args, strict=True)
    ]
    if entry.name == "pow" and values[1] == 2:
        return elementwise(build, lambda x: build.multiply(x, x), values[0])
    shape = common_shape(frame, [spec.name for spec in entry.args], values)

    def element(index: Index) -> Atom:
        atoms = {
            spec.name: element_of(build, value, index) for spec, value in zip(entry.args, values, strict=True)
        }
        for spec, value in zip(entry.args, values, strict=True):
            if spec.condition:
                formulas.check_condition(
                    frame, spec.condition, spec.name, atoms, index * isinstance(value, Grid)
                )
        if entry.formula is None:
            answer = build.let(entry, *atoms.values())
        else:
            answer = formulas.scalar_formula(frame, entry.formula, atoms)
        if is_written:
            frame.unit.written.add(answer)
        return answer if result.is_int else build.real(answer)

    if not shape:
        return element(())
    may_fail = entry.formula is not None or any(spec.condition for spec in entry.args)
    grid = Computed(shape, element, sources_of(*values) | (CHECKS if may_fail else frozenset()))
    return copied(build, grid, result) if entry.random or entry.name.endswith("_rng") else grid


def _primitive(frame: Frame, entry: Primitive, args: Sequence[Argument]) -> Value:
    build = frame.build
    values = {name: (arg.value, arg.type) for name, arg in zip(entry.params, args, strict=True)}
    operands = tuple(as_atom(a.value) if a.type == INT else as_dense(build, a.value, a.type) for a in args)
    shape = tuple(formulas.lower_formula(frame, size, values) for size in entry.shape)
    result = allocated(build, entry.name.rpartition("_")[2], shape, entry.result)
    scratch = build.allocate("scratch", True, formulas.lower_formula(frame, entry.scratch, values))
    failed = ir.Var("failed", False)
    build.emit(ir.Invoke(failed, entry, operands, result.buffer, scratch))
    if entry.failure:
        frame.require(build.let("==", failed, 0), Status.REJECTED, NOWHERE, entry.failure)
    return settled(build, result)
