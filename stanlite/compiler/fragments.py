"""Runs an expression or some statements on Python values, outside any program."""

from collections.abc import Mapping, Sequence
from typing import Any

from stanlite.compiler.execution import Executable, Loaded
from stanlite.compiler.lowering import blocks, expressions, statements
from stanlite.compiler.lowering.frames import Unit
from stanlite.compiler.lowering.values import settled
from stanlite.compiler.marshal import Inputs, pack_inputs, unpack
from stanlite.syntax import ast
from stanlite.syntax.types import Type
from stanlite.syntax.walk import walk

# Past this many input numbers, compiling is quicker than running as Python.
_LARGEST_FOR_PYTHON = 20_000


def is_large(inputs: Inputs) -> bool:
    return inputs.size > _LARGEST_FOR_PYTHON


def _input_types(values: Mapping[str, Any], *roots: ast.Node) -> dict[str, Type]:
    return {
        node.name: node.type
        for node in walk(*roots)
        if isinstance(node, ast.Variable) and node.name in values
    }


def evaluate_expression(
    expr: ast.Expr, values: Mapping[str, Any], functions: Sequence[ast.Function] = (), seed: int | None = 0
) -> Any:
    """The value of a typed expression."""
    types = _input_types(values, expr)

    def recipe(explained: bool) -> Unit:
        frame = blocks.start(
            functions, {name: (type_, ()) for name, type_ in types.items()}, [expr], explained
        )
        return blocks.finish(frame, [(expressions.lower(frame, expr), expr.type)])

    inputs = pack_inputs((values[name], type_) for name, type_ in types.items())
    packed, _ = Loaded(Executable(recipe, native=is_large(inputs)), inputs).run(seed=seed)
    return unpack(packed, [expr.type])[0]


def run_statements(
    body: Sequence[ast.Stmt],
    values: Mapping[str, Any],
    functions: Sequence[ast.Function] = (),
    seed: int | None = 0,
    native: bool = False,
) -> tuple[float, dict[str, Any]]:
    """What typed statements with no `~` add to the target, and the variables that they declare or assign."""
    types = _input_types(values, *body)
    assigned = statements.assigned_names(*body)
    results = {name: type_ for name, type_ in types.items() if name in assigned}
    results |= {stmt.name: stmt.declared.unsized for stmt in blocks.declarations(body)}

    def recipe(explained: bool) -> Unit:
        frame = blocks.start(functions, {name: (type_, ()) for name, type_ in types.items()}, body, explained)
        blocks.run_block(frame, body)
        return blocks.finish(
            frame, [(settled(frame.build, frame.variables[n].value), t) for n, t in results.items()]
        )

    inputs = pack_inputs((values[name], type_) for name, type_ in types.items())
    packed, outcome = Loaded(Executable(recipe, native=native or is_large(inputs)), inputs).run(seed=seed)
    return float(outcome.terms[1:].sum()), dict(
        zip(results, unpack(packed, list(results.values())), strict=True)
    )
