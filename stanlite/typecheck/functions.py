"""The user's functions: their names, overloads, bodies and paths to `return`."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.types import REAL, VOID, Type
from stanlite.syntax.walk import walk
from stanlite.typecheck import hints
from stanlite.typecheck.promotion import is_discrete
from stanlite.typecheck.scopes import BAR_SUFFIXES, UNNORMALISED_SUFFIXES, Binder, Scope, error
from stanlite.typecheck.statements import check_block


def check_functions(functions: Sequence[ast.Function], scope: Scope) -> tuple[ast.Function, ...]:
    """All are declared first, so any may call any other."""
    latest: dict[tuple[str, tuple[Type, ...]], ast.Function] = {}
    for function in functions:
        _check_heading(function, scope)
        key = (function.name, function.signature.params)
        if key in latest:
            _check_completes(function, latest[key])
        else:
            scope.functions.setdefault(function.name, []).append(function.signature)
        latest[key] = function
    checked = tuple(check_function(function, scope) for function in functions)
    for function in latest.values():
        if function.body is None:
            hint = "give it a body: stanlite cannot call functions written in C++"
            raise error(f"`{function.name}` is declared, but never defined", function, hint)
    return checked


def check_function(function: ast.Function, scope: Scope) -> ast.Function:
    scope.function = function
    with scope.nested():
        for argument in function.arguments:
            scope.declare(argument.name, argument.type, Binder.ARGUMENT, argument, data=argument.data_only)
        body = function.body and check_block(function.body, scope)
    scope.function = None
    if body and function.result != VOID and _ending(body) is not _Ending.RETURNS:
        problem = f"`{function.name}` can reach its end without returning {hints.a(function.result)}"
        raise error(problem, function, "end every path with `return`, `reject` or `fatal_error`")
    return replace(function, body=body)


def plain_jacobians(functions: Sequence[ast.Function]) -> frozenset[str]:
    """Functions that are named `_jacobian` but adjust nothing, which older Stan let one call anywhere."""
    suffixed = [function for function in functions if function.name.endswith("_jacobian")]
    adjusting = {function.name for function in suffixed if any(map(_adjusts_jacobian, walk(function)))}
    return frozenset({function.name for function in suffixed} - adjusting - table.entries().keys())


def _adjusts_jacobian(node: ast.Node) -> bool:
    return isinstance(node, ast.JacobianAdd) or (
        isinstance(node, ast.Call) and node.name.endswith("_jacobian")
    )


def _check_heading(function: ast.Function, scope: Scope) -> None:
    name, params = function.name, function.signature.params
    scope.check_name(name, function)
    if name.endswith(UNNORMALISED_SUFFIXES):
        hint = f"define `{table.normalised_name(name)}`, which brings `{name}` with it"
        raise error(f"a function's name cannot end in `{name[-6:]}`", function, hint)
    if name.endswith(BAR_SUFFIXES) and function.result != REAL:
        problem = f"`{name}` is a probability function, so it must return a real"
        raise error(problem, function, "change its result, or the suffix of its name")
    if name.endswith(("_lpdf", "_lpmf")):
        if not params:
            raise error(
                f"`{name}` needs an argument, the variate", function, f"add one, such as `{name}(... y)`"
            )
        suffix = "_lpmf" if is_discrete(params[0]) else "_lpdf"
        if not name.endswith(suffix):
            problem = f"the variate of `{name}` cannot be {hints.a(params[0])}"
            raise error(problem, function.arguments[0], f"for such a variate, name it `{name[:-5]}{suffix}`")
    # Programs older than a built-in often define it for themselves, so only `strict` refuses that.
    if scope.strict and any(form.is_variadic for form in HIGHER_ORDER.get(name, ())):
        raise error(f"the built-in `{name}` cannot be overloaded", function, "choose another name")
    if scope.strict and any(signature.params == params for signature in table.overloads(name)):
        problem = f"`{name}{hints.type_list(params)}` is already a built-in"
        raise error(problem, function, "delete this definition, or choose another name")


def _check_completes(function: ast.Function, earlier: ast.Function) -> None:
    """Only its definition may repeat the argument types of a forward declaration."""
    if earlier.body is None and function.body is not None and earlier.signature == function.signature:
        return
    heading = f"{function.name}{hints.type_list(function.signature.params)}"
    state = "declared" if earlier.body is None else "defined"
    hint = "overloads must differ in the types of their arguments"
    if earlier.body is None and function.body is not None:
        hint = "a definition must match its declaration, in the result and in each `data`"
    raise error(f"`{heading}` is already {state}, on line {earlier.span.location.line}", function, hint)


class _Ending(Enum):
    RETURNS = auto()  # Or rejects, on every path.
    BREAKS = auto()  # On some path.
    FALLS_THROUGH = auto()


def _leaves(stmt: ast.Stmt) -> bool:
    if isinstance(stmt, ast.Message):
        return stmt.keyword != "print"
    return isinstance(stmt, ast.Return | ast.Break | ast.Continue)


def _ending(stmt: ast.Stmt | None) -> _Ending:
    """Stan's own analysis, which takes the body of a loop to run at least once."""
    match stmt:
        case ast.Break():
            return _Ending.BREAKS
        case ast.Return() | ast.Message() if _leaves(stmt):
            return _Ending.RETURNS
        case ast.Block(body):
            ending = _Ending.FALLS_THROUGH
            for inner in body:
                ending = _ending(inner)
                if ending is _Ending.BREAKS or _leaves(inner):
                    break
            return ending
        case ast.If(_, then, otherwise):
            endings = {_ending(then), _ending(otherwise)}
            if _Ending.BREAKS in endings:
                return _Ending.BREAKS
            return _Ending.RETURNS if endings == {_Ending.RETURNS} else _Ending.FALLS_THROUGH
        case ast.While(ast.IntLiteral(value), inner) if value:
            return _Ending.FALLS_THROUGH if _ending(inner) is _Ending.BREAKS else _Ending.RETURNS
        case ast.While(body=inner) | ast.For(body=inner) | ast.ForEach(body=inner):
            return _Ending.RETURNS if _ending(inner) is _Ending.RETURNS else _Ending.FALLS_THROUGH
        case _:
            return _Ending.FALLS_THROUGH
