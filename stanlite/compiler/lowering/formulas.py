"""Lowers the Stan text in the table of built-ins."""

from collections.abc import Mapping
from functools import cache

from stanlite.compiler.ir import Atom, is_real
from stanlite.compiler.lowering import expressions
from stanlite.compiler.lowering.frames import Binding, Frame, element_name
from stanlite.compiler.lowering.values import Index, Value, as_atom
from stanlite.errors import InternalError, StanliteError
from stanlite.library.entries import Condition
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression, parse_statements
from stanlite.syntax.spans import NOWHERE
from stanlite.syntax.types import INT, REAL, Type
from stanlite.typecheck.checker import check_library_function

Params = tuple[tuple[str, Type], ...]


def _checked(name: str, params: Params, result: Type, body: tuple[ast.Stmt, ...]) -> ast.Function:
    arguments = tuple(ast.Argument(*param) for param in params)
    return check_library_function(ast.Function(name, arguments, result, ast.Block(body)))


@cache
def library_function(name: str, params: Params, result: Type, text: str) -> ast.Function:
    try:
        return _checked(name, params, result, parse_statements(text, f"<{name}>"))
    except StanliteError as error:
        raise InternalError(f"in the library's text for {name}: {error}") from error


@cache
def checked_formula(text: str, params: Params) -> ast.Expr:
    try:
        body = _checked("formula", params, REAL, (ast.Return(parse_expression(text, "<formula>")),)).body
    except StanliteError as error:
        raise InternalError(f"in a formula of the library: {error}") from error
    assert body and isinstance(body.body[0], ast.Return) and body.body[0].value
    return body.body[0].value


def lower_formula(frame: Frame, text: str, values: Mapping[str, tuple[Value, Type]]) -> Atom:
    """`frame` is already inside the built-in."""
    expr = checked_formula(text, tuple((name, type_) for name, (_, type_) in values.items()))
    assert frame.builtin
    inner = frame.inside(
        *frame.builtin, variables={name: Binding(value) for name, (value, _) in values.items()}
    )
    return as_atom(expressions.lower(inner, expr))


def scalar_formula(frame: Frame, text: str, atoms: Mapping[str, Atom]) -> Atom:
    return lower_formula(frame, text, {name: (a, REAL if is_real(a) else INT) for name, a in atoms.items()})


def check_condition(
    frame: Frame, condition: Condition, name: str, atoms: Mapping[str, Atom], index: Index
) -> None:
    value = atoms[name]
    frame.require(
        frame.build.truth(scalar_formula(frame, condition.formula, {**atoms, "x": value})),
        Status.REJECTED,
        NOWHERE,
        *element_name(frame.build, name, index),
        *(" is ", (value, REAL if is_real(value) else INT), f", but must be {condition.words}"),
    )
