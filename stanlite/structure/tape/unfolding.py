"""How many calls a function is sure to make, which can be exponential in the program's text."""

from collections.abc import Iterator, Sequence

from stanlite.structure.tape.expressions import called_function
from stanlite.syntax import ast
from stanlite.syntax.walk import children, walk


class SureCalls:
    def __init__(self, functions: Sequence[ast.Function]) -> None:
        self._functions = functions
        self._counts: dict[int, int] = {}

    def of(self, function: ast.Function) -> int:
        """With the calls that those make. Branches, loops and recursion count for nothing."""
        if id(function) not in self._counts:
            self._counts[id(function)] = total = 0
            for stmt in function.body.body if function.body else ():
                total += sum(
                    1 + self.of(called_function(self._functions, call)) for call in _sure_calls(stmt)
                )
                if any(isinstance(node, ast.Return) for node in walk(stmt)):
                    break
            self._counts[id(function)] = total
        return self._counts[id(function)]


def _sure_calls(node: ast.Node) -> Iterator[ast.Call]:
    match node:
        case ast.If() | ast.For() | ast.ForEach() | ast.While() | ast.Block() | ast.Conditional():
            return
        case ast.Binary("&&" | "||"):
            return
        case ast.Call(user_defined=True):
            yield node
    for child in children(node):
        yield from _sure_calls(child)
