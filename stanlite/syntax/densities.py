"""The calls of densities and CDFs that a program's own blocks write, and how to change them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.walk import map_children, walk

Written = ast.Tilde | ast.Call
_SUFFIXES = ("_lpdf", "_lupdf", "_lcdf", "_lccdf", "_cdf")


def _is_written(node: ast.Node) -> bool:
    return isinstance(node, ast.Tilde) or (isinstance(node, ast.Call) and node.name.endswith(_SUFFIXES))


def written_densities(program: ast.Program) -> dict[Span, Written]:
    """By their places in the text. Those inside functions are left out, since each may serve several calls."""
    found: list[Any] = [
        node for node in walk(*program.transformed_parameters, *program.model) if _is_written(node)
    ]
    counts = Counter(node.span for node in found)
    return {node.span: node for node in found if counts[node.span] == 1 and node.span is not NOWHERE}


def family_of(written: Written) -> str:
    return written.distribution if isinstance(written, ast.Tilde) else written.name.rpartition("_")[0]


def arguments_of(written: Written) -> tuple[ast.Expr, ...]:
    """The variate, and then the rest."""
    return (written.variate, *written.args) if isinstance(written, ast.Tilde) else written.args


def with_densities(
    program: ast.Program, changes: Mapping[Span, Callable[[Written], ast.Node]]
) -> ast.Program:
    """With each of these densities changed. The result must be checked again."""

    def change(node: Any) -> Any:
        node = map_children(node, change)
        return changes[node.span](node) if _is_written(node) and node.span in changes else node

    derived = tuple(map(change, program.transformed_parameters))
    return replace(program, transformed_parameters=derived, model=tuple(map(change, program.model)))
