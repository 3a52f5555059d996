"""Programs and data in the form that CmdStan takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stanlite.data.writers import to_json
from stanlite.errors import UnsupportedError
from stanlite.syntax import ast
from stanlite.syntax.grammar import literals
from stanlite.syntax.walk import map_children, walk
from stanlite.typecheck.names import Namer

_NAMING = (ast.Declare, ast.For, ast.ForEach, ast.Argument)


class Printed:
    """A program's text for stanc. A variable whose name has since become a keyword gets another."""

    def __init__(self, program: ast.Program) -> None:
        names = {node.name for node in walk(program) if isinstance(node, _NAMING)}
        namer = Namer(program)
        self._names = {name: namer.fresh(name + "_") for name in sorted(names & set(literals()))}
        self._program: ast.Program = self._renamed(program) if self._names else program
        self.text = str(self._program)

    def _renamed(self, node: Any) -> Any:
        if isinstance(node, (*_NAMING, ast.Variable)) and node.name in self._names:
            node = replace(node, name=self._names[node.name])
        return map_children(node, self._renamed)

    def named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self._names.get(name, name): value for name, value in values.items()}

    def json(self, values: Mapping[str, Any]) -> str:
        """Data, or parameter values."""
        return to_json(self.named(values), (*self._program.data, *self._program.parameters))


def refuse_random_data(program: ast.Program) -> None:
    for node in walk(*program.transformed_data):
        if isinstance(node, ast.Call) and node.name.endswith("_rng"):
            raise UnsupportedError(
                "CmdStan's random numbers differ from stanlite's, so it would have other transformed data",
                node.span.location,
                "draw these values beforehand, and pass them as data",
            )
