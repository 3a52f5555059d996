"""Parts of a block: some of its statements, in the loops and branches that hold them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from stanlite.syntax import ast
from stanlite.syntax.effects import assigned_names, has_effects
from stanlite.syntax.walk import children, map_children, variable_names, walk

_BRANCHING = (ast.If, ast.For, ast.ForEach, ast.While)
_JUMPS = (ast.Break, ast.Continue)
_EMPTY = ast.Block(())


def filtered(body: Sequence[ast.Stmt], keeps: Callable[[ast.Stmt], bool]) -> tuple[ast.Stmt, ...]:
    """`body` with only the simple statements that `keeps`, in the loops and branches that hold them."""

    def pruned(statement: Any) -> Any:
        if isinstance(statement, ast.Block):
            inner = filtered(statement.body, keeps)
            return replace(statement, body=inner) if inner else _EMPTY
        if isinstance(statement, _BRANCHING):
            new = map_children(statement, lambda node: pruned(node) if isinstance(node, ast.Stmt) else node)
            idle = (ast.Block, ast.If) if isinstance(new, ast.If) else (ast.Block, ast.If, *_JUMPS)
            works = any(
                isinstance(node, ast.Stmt) and not isinstance(node, idle) for node in walk(*children(new))
            )
            return new if works or has_effects(new) else _EMPTY
        return statement if isinstance(statement, _JUMPS) or keeps(statement) else _EMPTY

    return tuple(statement for statement in map(pruned, body) if statement is not _EMPTY)


def backward_slice(body: Sequence[ast.Stmt], wanted: Callable[[ast.Stmt], bool]) -> tuple[ast.Stmt, ...]:
    """The `wanted` statements, and all that assign a variable on which they depend."""
    needed: set[str] = set()
    while True:
        kept = filtered(body, lambda statement: wanted(statement) or bool(assigned_names(statement) & needed))
        names = variable_names(*kept)
        if names <= needed:
            return kept
        needed.update(names)
