"""Where to cut a long function, since LLVM takes time quadratic in a function's length."""

import ast
from collections.abc import Iterator, Sequence

from stanlite_runtime.jit.locals import statements_in

PIECE_LINES = 150


def line_count(statements: Sequence[ast.stmt]) -> int:
    return sum(1 for _ in statements_in(statements))


def is_long(definition: ast.FunctionDef) -> bool:
    return line_count(definition.body) > 2 * PIECE_LINES


def runs_of(block: list[ast.stmt]) -> Iterator[tuple[list[ast.stmt], bool]]:
    """The block in runs of statements, each with whether it should become a function of its own."""
    run: list[ast.stmt] = []
    length = 0
    for statement in block:
        lines = line_count([statement])
        movable = lines <= PIECE_LINES and not _leaves_loop(statement)
        if run and (not movable or length + lines > PIECE_LINES):
            yield run, _worth_a_call(run)
            run, length = [], 0
        if movable:
            run.append(statement)
            length += lines
        else:
            yield [statement], False
    yield run, _worth_a_call(run)


def _worth_a_call(run: list[ast.stmt]) -> bool:
    return line_count(run) > PIECE_LINES // 4


def _leaves_loop(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.If):
        return any(map(_leaves_loop, statement.body + statement.orelse))
    return isinstance(statement, ast.Break | ast.Continue)
