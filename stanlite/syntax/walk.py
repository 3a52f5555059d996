"""Generic traversal of the tree, in source order. Notes such as `Tilde.density` are not children."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, TypeVar

from stanlite.syntax.ast import Node, Typed, Variable

N = TypeVar("N", bound=Node)

_PLAIN = frozenset({"str", "int", "float", "bool", "str | None", "Type"})


class _ChildFields(dict[type[Node], tuple[str, ...]]):
    def __missing__(self, kind: type[Node]) -> tuple[str, ...]:
        self[kind] = tuple(field.name for field in fields(kind) if field.compare and field.type not in _PLAIN)
        return self[kind]


_CHILD_FIELDS = _ChildFields()


def children(node: Node) -> Iterator[Node]:
    for name in _CHILD_FIELDS[type(node)]:
        value = getattr(node, name)
        if isinstance(value, Node):
            yield value
        elif isinstance(value, tuple):
            yield from value


def walk(*roots: Node) -> Iterator[Node]:
    """Each root and all that lies below it, parents first."""
    pending = list(reversed(roots))
    while pending:
        node = pending.pop()
        yield node
        for name in _CHILD_FIELDS[type(node)][::-1]:
            value = getattr(node, name)
            if type(value) is tuple:
                pending += value[::-1]
            elif isinstance(value, Node):
                pending.append(value)


def outside_expressions(*roots: Node) -> Iterator[Node]:
    """The same, but for the expressions, which are most of a tree."""
    pending = list(reversed(roots))
    while pending:
        if not isinstance(node := pending.pop(), Typed):
            yield node
            pending += reversed(list(children(node)))


def map_children(node: N, change: Callable[[Any], Any]) -> N:
    """A copy of `node` with `change` applied to each child."""
    changed: dict[str, Any] = {}
    for name in _CHILD_FIELDS[type(node)]:
        value = getattr(node, name)
        if isinstance(value, Node):
            changed[name] = change(value)
        elif isinstance(value, tuple):
            changed[name] = tuple(map(change, value))
    return replace(node, **changed) if changed else node


def variable_names(*roots: Node) -> set[str]:
    return {node.name for node in walk(*roots) if isinstance(node, Variable)}
