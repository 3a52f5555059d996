"""New names that clash with nothing in a program, and the small pieces of tree that rewrites build."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from stanlite.library.table import entries, transforms
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression
from stanlite.syntax.walk import map_children, walk

N = TypeVar("N", bound=ast.Node)
_NAMING = (ast.Declare, ast.For, ast.ForEach, ast.Argument, ast.Function)


class Namer:
    def __init__(self, *roots: ast.Node) -> None:
        self._taken = {node.name for node in walk(*roots) if isinstance(node, _NAMING)}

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


def template(text: str, **parts: ast.Expr | str) -> ast.Expr:
    """The expression `text`, with expressions, or variables of the given names, for its own variables."""
    values = {name: ast.Variable(part) if isinstance(part, str) else part for name, part in parts.items()}
    return substituted(parse_expression(text, "<generated>"), values)


def free_shape(declared: ast.SizedType) -> tuple[ast.Expr, ...]:
    """The unconstrained sizes of one value of a structured type."""
    sizes = declared.shape[len(declared.array_sizes) :]
    formulas = transforms()[declared.keyword].free_shape
    return tuple(template(formula, rows=sizes[0], cols=sizes[-1]) for formula in formulas)


def transformed(declared: ast.SizedType, free: ast.Expr, suffix: str) -> ast.Call:
    """Stan's `_constrain` or `_jacobian` function of a structured type, on unconstrained values."""
    transform, sizes = transforms()[declared.keyword], declared.shape[len(declared.array_sizes) :]
    return ast.Call(f"{transform.stem}_{suffix}", (free, *sizes[: transform.size_arguments]))
