"""New names that clash with nothing in a program, and small changes that rewrites share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from stanlite.library.table import entries
from stanlite.syntax import ast
from stanlite.syntax.walk import map_children, walk

N = TypeVar("N", bound=ast.Node)
_NAMING = (ast.Declare, ast.For, ast.ForEach, ast.Argument, ast.Function)


class Namer:
    def __init__(self, program: ast.Program) -> None:
        self._taken = {node.name for node in walk(program) if isinstance(node, _NAMING)}

    def fresh(self, stem: str, suffix: str = "") -> str:
        """`stem + suffix`, with a number between them if that is taken."""
        name, count = stem + suffix, 1
        while name in self._taken or name in entries():
            count += 1
            name = f"{stem}_{count}{suffix}"
        self._taken.add(name)
        return name


def substituted(node: N, values: Mapping[str, ast.Expr]) -> N:
    """`node` with expressions in place of variables."""

    def change(inner: Any) -> Any:
        if isinstance(inner, ast.Variable):
            return values.get(inner.name, inner)
        return map_children(inner, change)

    return change(node)  # type: ignore[no-any-return]


def unconstrained_type(declared: ast.SizedType) -> ast.SizedType:
    """The type of a local variable that can hold a value of `declared`."""
    return replace(
        ast.SizedType(declared.unsized.kind, span=declared.span),
        sizes=declared.shape[len(declared.array_sizes) :],
        array_sizes=declared.array_sizes,
        members=tuple(map(unconstrained_type, declared.members)),
    )
