"""Writes out loops of a few passes, which compile sooner that way and let the loop round them vectorise."""

import ast
from collections.abc import Mapping
from typing import Any

from stanlite_runtime import primitives
from stanlite_runtime.jit.locals import statements_in

_MOST_PASSES = 4
_MOST_STATEMENTS = 80


def unrolled(block: list[ast.stmt], names: Mapping[str, Any]) -> list[ast.stmt]:
    """Changes the statements of `block`. The passes of a loop share their nodes."""
    result: list[ast.stmt] = []
    for statement in block:
        if isinstance(statement, ast.If | ast.For | ast.While):
            statement.body = unrolled(statement.body, names)
            statement.orelse = unrolled(statement.orelse, names)
        if isinstance(statement, ast.For) and (passes := _few_passes(statement, names)):
            for counter in passes:
                start = ast.Assign([statement.target], ast.Constant(counter))
                start.lineno = start.end_lineno = statement.lineno
                result += [start, *statement.body]
        else:
            result.append(statement)
    return result


def _few_passes(loop: ast.For, names: Mapping[str, Any]) -> range | None:
    match loop:
        case ast.For(iter=ast.Call(func=ast.Name(id=name), args=[_] | [_, _] as arguments), orelse=[]):
            bounds = [x.value for x in arguments if isinstance(x, ast.Constant) and type(x.value) is int]
            if len(bounds) < len(arguments) or not (name == "range" or names.get(name) is primitives.simd):
                return None
            passes, inside = range(*bounds), list(statements_in(loop.body))
            straight = not any(isinstance(x, ast.For | ast.While | ast.Break | ast.Continue) for x in inside)
            if straight and len(passes) <= _MOST_PASSES and len(passes) * len(inside) <= _MOST_STATEMENTS:
                return passes
    return None
