"""Where to cut a long function, since LLVM takes time quadratic in a function's length."""

import ast
from collections.abc import Iterator, Sequence

PIECE_LINES = 150


def line_count(statements: Sequence[ast.stmt]) -> int:
    return (statements[-1].end_lineno or 0) - statements[0].lineno + 1 if statements else 0


def is_long(definition: ast.FunctionDef) -> bool:
    return line_count(definition.body) > 2 * PIECE_LINES


def runs_of(block: list[ast.stmt]) -> Iterator[tuple[list[ast.stmt], bool]]:
    """The block in runs of statements, each with whether it should become a function of its own."""
    run: list[ast.stmt] = []
    for statement in block:
        movable = line_count([statement]) <= PIECE_LINES and not _leaves_loop(statement)
        if run and (not movable or line_count([run[0], statement]) > PIECE_LINES):
            yield run, _worth_a_call(run)
            run = []
        if movable:
            run.append(statement)
        else:
            yield [statement], False
    yield run, _worth_a_call(run)


def _worth_a_call(run: list[ast.stmt]) -> bool:
    return line_count(run) > PIECE_LINES // 4


def _leaves_loop(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.If):
        return any(map(_leaves_loop, statement.body + statement.orelse))
    return isinstance(statement, ast.Break | ast.Continue)
