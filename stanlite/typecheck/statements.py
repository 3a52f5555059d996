"""The rules of each statement."""

from dataclasses import replace
from typing import assert_never

from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, VOID, Type
from stanlite.typecheck import hints
from stanlite.typecheck.assignments import check_assignment
from stanlite.typecheck.calls import require_jacobian, require_target
from stanlite.typecheck.declarations import check_declaration
from stanlite.typecheck.distributions import check_tilde
from stanlite.typecheck.expressions import typed, typed_call, typed_condition, typed_int, typed_message_part
from stanlite.typecheck.promotion import promotes
from stanlite.typecheck.scopes import Binder, Scope, error


def check_statement(stmt: ast.Stmt, scope: Scope) -> ast.Stmt:
    """A copy of `stmt` with its expressions typed. A declaration adds its variable to `scope`."""
    span = stmt.span
    match stmt:
        case ast.Declare():
            return check_declaration(stmt, scope)
        case ast.Assign():
            return check_assignment(stmt, scope)
        case ast.Return():
            return _return(stmt, scope)
        case ast.If(condition, then, otherwise):
            condition = typed_condition(condition, scope)
            then, otherwise = _branch(then, scope), otherwise and _branch(otherwise, scope)
            return replace(stmt, condition=condition, then=then, otherwise=otherwise)
        case ast.Block():
            return check_block(stmt, scope)
        case ast.For(_, lower, upper):
            lower, upper = (typed_int(end, "the end of a loop's range", scope) for end in (lower, upper))
            return replace(stmt, lower=lower, upper=upper, body=_loop_body(stmt, INT, scope))
        case ast.ForEach(_, container):
            container = typed(container, scope)
            return replace(stmt, container=container, body=_loop_body(stmt, _item_type(container), scope))
        case ast.While(condition, body):
            condition = typed_condition(condition, scope)
            with scope.nested(loop=True):
                return replace(stmt, condition=condition, body=check_statement(body, scope))
        case ast.Message(keyword, parts):
            return ast.Message(keyword, tuple(typed_message_part(part, scope) for part in parts), span=span)
        case ast.Tilde():
            return check_tilde(stmt, scope)
        case ast.TargetAdd(value):
            require_target("`target +=`", stmt, scope)
            return replace(stmt, value=_increment(value, "target", scope))
        case ast.JacobianAdd(value):
            require_jacobian("`jacobian +=`", stmt, scope)
            return ast.JacobianAdd(_increment(value, "jacobian", scope), span=span)
        case ast.CallStatement(call):
            return replace(stmt, call=_void_call(call, scope))
        case ast.Break() | ast.Continue():
            if not scope.loop_depth:
                word = "break" if isinstance(stmt, ast.Break) else "continue"
                raise error(f"`{word}` is outside any loop", stmt, "use it in the body of `for` or `while`")
            return stmt
        case ast.Skip():
            return stmt
        case _:
            assert_never(stmt)


def check_block(block: ast.Block, scope: Scope) -> ast.Block:
    with scope.nested():
        return replace(block, body=tuple([check_statement(stmt, scope) for stmt in block.body]))


def _branch(stmt: ast.Stmt, scope: Scope) -> ast.Stmt:
    with scope.nested():
        return check_statement(stmt, scope)


def _loop_body(loop: ast.For | ast.ForEach, type_: Type, scope: Scope) -> ast.Stmt:
    with scope.nested(loop=True):
        scope.declare(loop.name, type_, Binder.LOOP, loop)
        return check_statement(loop.body, scope)


def _item_type(container: ast.Expr) -> Type:
    type_ = container.type
    if type_.dims:
        return type_.array(-1)
    if type_.rank and not type_.is_complex:
        return REAL
    hint = (
        f"write a range: `1:{hints.quoted(container, 'N')}`"
        if type_ == INT
        else "loop over a range, and index"
    )
    raise error(f"cannot loop over {hints.a(type_)}", container, hint)


def _increment(value: ast.Expr, name: str, scope: Scope) -> ast.Expr:
    value = typed(value, scope)
    if value.type.is_complex or value.type.members:
        raise error(
            f"cannot add {hints.a(value.type)} to `{name}`", value, "add a real, or a container of reals"
        )
    return value


def _void_call(call: ast.Call, scope: Scope) -> ast.Call:
    call = typed_call(call, scope)
    if call.type != VOID:
        hint = "assign it to a variable, or add it with `target +=`"
        raise error(f"`{call.name}` returns {hints.a(call.type)}, which is not used", call, hint)
    return call


def _return(stmt: ast.Return, scope: Scope) -> ast.Return:
    if scope.function is None:
        raise error("`return` is outside any function", stmt, "to skip statements, put them under an `if`")
    name, result = scope.function.name, scope.function.result
    if stmt.value is None:
        if result != VOID:
            raise error(f"`{name}` must return {hints.a(result)}", stmt, "put a value after `return`")
        return stmt
    value = typed(stmt.value, scope)
    if result == VOID:
        raise error(
            f"`{name}` is void, and cannot return a value", value, f"declare it `{value.type} {name}(...)`"
        )
    if not promotes(value.type, result):
        hint = hints.conversion(value, result) or f"declare it `{value.type} {name}(...)`"
        raise error(f"`{name}` must return {hints.a(result)}, not {hints.a(value.type)}", value, hint)
    return replace(stmt, value=value)
