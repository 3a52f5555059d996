"""Python mode: the subset run by Python itself, with the arithmetic of the machine code."""

import ast
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from stanlite_runtime.subset.routines import Routine, plain
from stanlite_runtime.subset.sources import (
    GENERATED,
    definition_of,
    names_seen_by,
    parse_module,
    parse_or_compile,
)

_INT_MAX = 2**63 - 1


class OutOfSteps(Exception):
    """A call took more steps than it was given."""


def run_source(text: str, steps: int | None = None) -> dict[str, Any]:
    """The constants and functions of a generated module, un-jitted.

    Memory may be NumPy arrays, lists, or anything else that is indexed by an offset. `steps` limits the passes
    of loops and the calls that one call may make within this module.
    """
    functions, names = parse_module(text)
    if steps is not None:
        for definition in functions.values():
            _count_steps(definition)
    namespace = _execute(functions.values(), names, GENERATED)

    def entry(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            namespace["_take_step"] = itertools.repeat(None, steps or 0).__next__
            try:
                return function(*map(plain, arguments))
            except StopIteration:
                raise OutOfSteps from None

        return call

    return names | {name: entry(namespace[name]) for name in functions}


def _count_steps(definition: ast.FunctionDef) -> None:
    for node in list(ast.walk(definition)):
        if isinstance(node, ast.FunctionDef | ast.For | ast.While):
            node.body.insert(
                0, _located(ast.Expr(ast.Call(ast.Name("_take_step", ast.Load()), [], [])), node)
            )


def recompile(function: Callable[..., Any]) -> Callable[..., Any]:
    """A routine's function with IEEE arithmetic."""
    definition = definition_of(function)
    seen = names_seen_by(function)
    used = {node.id for node in ast.walk(definition) if isinstance(node, ast.Name)}
    names = {name: seen[name] for name in used if name in seen}
    result: Callable[..., Any] = _execute([definition], names, function.__code__.co_filename)[definition.name]
    return result


def _execute(
    definitions: Iterable[ast.FunctionDef], names: Mapping[str, Any], filename: str
) -> dict[str, Any]:
    namespace: dict[str, Any] = {"_ieee_divisor": _Divisor, "int": _saturate}
    for name, value in names.items():
        if isinstance(value, Routine):
            namespace[name] = value.python or _on_first_call(value, name, namespace)
        else:
            namespace[name] = plain(value)
    module = ast.Module([_rewritten(definition) for definition in definitions], [])
    exec(parse_or_compile(compile, module, filename, "exec"), namespace)
    return namespace


def _on_first_call(callee: Routine, name: str, namespace: dict[str, Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        function = namespace[name] = callee.python_function()
        return function(*arguments)

    return call


def _rewritten(definition: ast.FunctionDef) -> ast.FunctionDef:
    """Guard each division, and start each local at zero. Changes its argument."""
    definition.decorator_list, definition.returns = [], None
    for argument in definition.args.args:
        argument.annotation = None
    assigned: set[str] = set()
    for node in ast.walk(definition):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            assigned.add(node.id)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.FloorDiv | ast.Mod):
            node.right = _guarded(node.right)
        elif isinstance(node, ast.AugAssign) and isinstance(node.op, ast.Div | ast.FloorDiv | ast.Mod):
            node.value = _guarded(node.value)
    assigned -= {argument.arg for argument in definition.args.args}
    if assigned:
        start = ast.Assign([ast.Name(name, ast.Store()) for name in sorted(assigned)], ast.Constant(0))
        definition.body.insert(0, _located(start, definition))
    return definition


def _guarded(divisor: ast.expr) -> ast.expr:
    """`(d := divisor) or Zero(d)`, which costs no call unless the divisor is zero."""
    if isinstance(divisor, ast.Constant) and divisor.value:
        return divisor
    saved = ast.NamedExpr(ast.Name("_ieee_saved", ast.Store()), ast.Constant(0))
    zero = ast.Call(ast.Name("_ieee_divisor", ast.Load()), [ast.Name("_ieee_saved", ast.Load())], [])
    guarded: ast.expr = _located(ast.BoolOp(ast.Or(), [saved, zero]), divisor)
    saved.value = divisor
    return guarded


def _located(tree: Any, place: ast.AST) -> Any:
    for node in ast.walk(tree):
        ast.copy_location(node, place)
    return tree


class _Divisor:
    """A zero, of either sign, that may be divided by."""

    __array_ufunc__ = None

    def __init__(self, zero: float) -> None:
        self.zero = zero

    def __rtruediv__(self, dividend: float) -> float:
        return float(dividend) * math.copysign(math.inf, self.zero)

    def __rfloordiv__(self, dividend: int) -> int:
        return 0

    def __rmod__(self, dividend: int) -> int:
        return 0


def _saturate(x: float) -> int:
    if -_INT_MAX <= x <= _INT_MAX:
        return int(x)
    return _INT_MAX if x > 0 else -_INT_MAX - 1 if x < 0 else 0
