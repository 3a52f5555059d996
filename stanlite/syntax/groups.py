"""Numbers the statements that add to `target`, so that each can be given a weight of its own."""

from dataclasses import replace
from itertools import count
from typing import Any

from stanlite.syntax import ast
from stanlite.syntax.walk import map_children, outside_expressions


def grouped(program: ast.Program) -> tuple[ast.Program, int]:
    """`program` with a `group` for each `~` and `target +=`, from 0 in source order, and the number of groups."""
    numbers = count()

    def numbered(node: Any) -> Any:
        if isinstance(node, ast.Tilde | ast.TargetAdd):
            return replace(node, group=next(numbers))
        return node if isinstance(node, ast.Typed) else map_children(node, numbered)

    return numbered(program), next(numbers)


def groups_in(*roots: ast.Node) -> set[int]:
    """The groups of the `~` and `target +=` statements at or below `roots`."""
    return {node.group for node in outside_expressions(*roots) if isinstance(node, ast.Tilde | ast.TargetAdd)}
