"""Lowers a call by lowering the function's body in its place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from stanlite.compiler.lowering import expressions, statements
from stanlite.compiler.lowering.frames import Argument, Binding, Frame
from stanlite.compiler.lowering.joins import Join
from stanlite.compiler.lowering.values import Value, has_checks, stored
from stanlite.syntax import ast
from stanlite.syntax.types import VOID
from stanlite.syntax.walk import children, walk

_READS_NO_ELEMENT = frozenset(("rows", "cols", "size", "dims", "num_elements", "extent", "keeps", "varies"))


def _count_reads(node: ast.Node, weight: int, counts: Counter[str]) -> None:
    match node:
        case ast.Variable(name):
            counts[name] += weight
        case ast.Call(name, (ast.Variable(), *_), user_defined=False) if name in _READS_NO_ELEMENT:
            pass
        case ast.Message("reject" | "fatal_error"):
            pass
        case _:
            for child in children(node):
                _count_reads(
                    child, 2 if isinstance(node, ast.For | ast.ForEach | ast.While) else weight, counts
                )


def inline(frame: Frame, function: ast.Function, args: Sequence[Argument]) -> Value:
    """`frame` is the callee's own, still empty."""
    assert function.body
    build, body = frame.build, function.body.body
    reads: Counter[str] = Counter()
    _count_reads(function.body, 1, reads)
    for param, arg in zip(function.arguments, args, strict=True):
        lazy = reads[param.name] <= 1 and (frame.builtin or not has_checks(arg.value))
        value = arg.value if lazy else stored(build, arg.value, arg.type, param.name)
        frame.variables[param.name] = Binding(value, arg.varies)
    frame.locals_vary = any(arg.varies for arg in args)
    frame.assigned = statements.assigned_names(*body)

    span = build.span
    returns = [node for node in walk(*body) if isinstance(node, ast.Return)]
    result: Value = 0
    if len(returns) == 1 and returns[0] is body[-1] and returns[0].value:
        statements.lower_block(frame, body[:-1])
        statements.note_place(frame, returns[0])
        result = expressions.lower_as(frame, returns[0].value, function.result)
    else:
        frame.returned = build.cell("returned", 0)
        frame.result = None if function.result == VOID else Join(build, function.result, function.name)
        statements.lower_block(frame, body)
        if frame.result:
            result = frame.result.get()
    build.span = span
    return result
