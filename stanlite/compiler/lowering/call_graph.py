"""Which of a program's functions call which, and from how many places."""

from collections import Counter
from collections.abc import Iterable, Iterator

from stanlite.library import table
from stanlite.syntax import ast
from stanlite.syntax.types import Type
from stanlite.syntax.walk import walk

_Key = tuple[str, tuple[Type, ...]]


def _key(node: ast.Function | ast.Call | ast.Variable) -> _Key:
    assert node.signature
    return table.normalised_name(node.name), node.signature.params


class CallGraph:
    def __init__(self, functions: Iterable[ast.Function], roots: Iterable[ast.Node] = ()) -> None:
        """Calls are counted in `roots`, and in the functions that those reach."""
        self._functions = {_key(function): function for function in functions if function.body}
        self._callees: dict[_Key, list[ast.Function]] = {}
        self._places: Counter[_Key] = Counter()
        for function in self._named_in(roots):
            self._places[_key(function)] += 1
            self._include(function)

    @property
    def functions(self) -> list[ast.Function]:
        """Those that are reached."""
        return [self._functions[key] for key in self._callees]

    def function(self, expr: ast.Call | ast.Variable) -> ast.Function | None:
        """`expr` is a call, or the argument of a built-in. None if it is only declared."""
        return self._functions.get(_key(expr))

    def _named_in(self, roots: Iterable[ast.Node]) -> Iterator[ast.Function]:
        for node in walk(*roots) if self._functions else ():
            is_call = isinstance(node, ast.Call) and node.user_defined
            if is_call or (isinstance(node, ast.Variable) and node.signature):
                assert isinstance(node, ast.Call | ast.Variable)
                if function := self.function(node):
                    yield function

    def _include(self, function: ast.Function) -> None:
        pending = [function]
        while pending:
            if (key := _key(function := pending.pop())) not in self._callees:
                self._callees[key] = list(self._named_in([function]))
                self._places.update(map(_key, self._callees[key]))
                pending += self._callees[key]

    def places(self, function: ast.Function) -> int:
        """How many calls of it are written."""
        self._include(function)
        return self._places[_key(function)]

    def reached_from(self, function: ast.Function) -> list[ast.Function]:
        """With itself."""
        self._include(function)
        found: dict[_Key, ast.Function] = {}
        pending = [function]
        while pending:
            if (key := _key(function := pending.pop())) not in found:
                found[key] = function
                pending += self._callees[key]
        return list(found.values())
