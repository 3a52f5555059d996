"""Gives each `// @prior` or `// @likelihood` to the statement that it follows."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from stanlite.errors import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.lexer import Token
from stanlite.syntax.spans import Source
from stanlite.syntax.walk import map_children, walk

_ROLE = re.compile(r"(?://|#+)[ \t]*@(prior|likelihood)(?![\w-])")


def _role(comment: Token) -> ast.Role | None:
    found = _ROLE.match(comment.text)
    return ast.Role(found[1]) if found else None


def _can_hold_role(node: ast.Node) -> bool:
    is_bare = isinstance(node, ast.Declare | ast.Return) and node.value is None
    return isinstance(node, ast.WithRole) and not is_bare


def commented_statements(roots: Sequence[ast.Node], comments: Iterable[Token]) -> dict[Token, ast.Node]:
    """For each role comment, the last and outermost statement that ends on its line and can have a role."""
    by_source: dict[Source, list[Token]] = defaultdict(list)
    for comment in filter(_role, comments):
        by_source[comment.source].append(comment)
    line_starts = {
        each: source.text.rfind("\n", 0, each.start) for source in by_source for each in by_source[source]
    }
    found: dict[Token, ast.Node] = {}
    for node in filter(_can_hold_role, walk(*roots) if by_source else ()):
        candidates, end = by_source[node.span.source], node.span.end
        following = bisect_left(candidates, end, key=lambda comment: comment.start)
        for comment in candidates[following : following + 1]:
            if end > (found[comment].span.end if comment in found else line_starts[comment]):
                found[comment] = node
    for comment in line_starts:
        if comment not in found:
            raise _misplaced(comment)
    return found


def with_roles(tree: Any, comments: Iterable[Token]) -> Any:
    """`tree`, a node or a tuple of nodes, with the `role` of each statement that has a role comment."""
    roots = tree if isinstance(tree, tuple) else (tree,)
    roles = {id(node): _role(comment) for comment, node in commented_statements(roots, comments).items()}

    def marked(node: Any) -> Any:
        new: Any = node if isinstance(node, ast.Typed) else map_children(node, marked)
        return replace(new, role=roles[id(node)]) if id(node) in roles else new

    if not roles:
        return tree
    return tuple(map(marked, tree)) if isinstance(tree, tuple) else marked(tree)


def _misplaced(comment: Token) -> ProgramError:
    role = _role(comment)
    assert role
    return ProgramError(
        f"`@{role.value}` follows no statement that can be part of the {role.value}",
        comment.span.location,
        "put it at the end of the line where a `~`, `target +=`, assignment, call, loop, `if` or block ends; "
        "or remove the `@`, if it is a plain comment",
    )
