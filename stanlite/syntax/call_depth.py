"""How deep functions nest with their callees in place, which is how the later passes walk them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from stanlite.errors import ProgramError
from stanlite.syntax import ast
from stanlite.syntax.limits import MAX_DEPTH, make_room
from stanlite.syntax.walk import children


def limit_call_depth(functions: Sequence[ast.Function]) -> None:
    """Recursion is not followed round. Overloads count as one function."""
    if len(functions) < 2:
        return
    mentions: dict[str, Counter[str]] = defaultdict(Counter)
    for function in functions:
        mentions[_family(function.name)] |= _mentions(function)
    depths: dict[str, int] = {}
    entered: set[str] = set()
    for function in functions:
        pending = [_family(function.name)]
        while pending:
            if (name := pending[-1]) not in entered:
                entered.add(name)
                pending += [
                    callee for callee in mentions[name] if callee in mentions and callee not in entered
                ]
            else:
                levels = (level + depths.get(callee, 0) for callee, level in mentions[name].items())
                depths.setdefault(pending.pop(), max(levels))
        if depths[_family(function.name)] > MAX_DEPTH:
            limit = f"more than {MAX_DEPTH:,} levels deep, which is the limit"
            problem = f"with the functions that it calls, `{function.name}` is nested {limit}"
            raise ProgramError(problem, function.span.location)
    make_room(max(depths.values()))


def _family(name: str) -> str:
    """`y ~ f()` may call any of these."""
    return re.sub(r"_(?:lu?p[dm]f|lc?cdf)$", "", name)


def _mentions(function: ast.Function) -> Counter[str]:
    """The deepest level of each name in the function; that of the empty name is the deepest of all."""
    levels: Counter[str] = Counter()
    pending: list[tuple[ast.Node, int]] = [(function, 1)]
    while pending:
        node, level = pending.pop()
        match node:
            case ast.Call(name) | ast.Variable(name) | ast.Tilde(distribution=name):
                levels[_family(name)] = max(levels[_family(name)], level)
        levels[""] = max(levels[""], level)
        pending += [(child, level + 1) for child in children(node)]
    return levels
