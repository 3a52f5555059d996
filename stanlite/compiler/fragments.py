"""Runs an expression, a function or some statements on Python values, outside any program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from stanlite.compiler import blocks
from stanlite.compiler.execution import Executable, Loaded, Recipe
from stanlite.compiler.lowering import expressions, statements
from stanlite.compiler.lowering.frames import Unit
from stanlite.compiler.lowering.values import settled
from stanlite.compiler.marshal import Inputs, pack_inputs, unpack
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.types import VOID, Type
from stanlite.syntax.walk import walk
from stanlite_runtime.subset.interpreted import OutOfSteps

# Past this many input numbers, or passes of loops, compiling is quicker than running as Python.
_LARGEST_FOR_PYTHON = 20_000
_LONGEST_FOR_PYTHON = 100_000


def is_large(inputs: Inputs) -> bool:
    return inputs.size > _LARGEST_FOR_PYTHON


class _Fragment:
    """Runs as Python, which starts at once, and as machine code where that would take too long."""

    def __init__(self, recipe: Recipe, native: bool = False) -> None:
        self._python = None if native else Executable(recipe, native=False, steps=_LONGEST_FOR_PYTHON)
        self._native = Executable(recipe)

    def run(self, inputs: Inputs, seed: int | None) -> tuple[FloatArray, float]:
        """The packed outputs, and what was added to the target."""
        executable = self._native if is_large(inputs) else self._python or self._native
        try:
            packed, outcome = Loaded(executable, inputs).run(seed=seed)
        except (OutOfSteps, RecursionError):
            self._python = None
            packed, outcome = Loaded(self._native, inputs).run(seed=seed)
        return packed, float(outcome.terms[1:].sum())


class UserFunction:
    """A user's function that Python can call. It is one of `functions`, which are typed and have no `~`.

    Solvers take the steps that they would if the arguments named in `varying` were parameters.
    """

    def __init__(
        self, function: ast.Function, functions: Sequence[ast.Function], varying: Sequence[str] = ()
    ) -> None:
        self._function, self._functions, self._varying = function, functions, varying
        variables = tuple(ast.Variable(each.name, type=each.type) for each in function.arguments)
        notes: dict[str, Any] = {
            "signature": function.signature,
            "type": function.result,
            "span": function.span,
        }
        call = ast.Call(function.name, variables, user_defined=True, **notes)

        def recipe(explained: bool) -> Unit:
            frame = blocks.start(functions, {v.name: (v.type, ()) for v in variables}, [call], explained)
            for name in varying:
                frame.variables[name] = replace(frame.variables[name], varies=True)
            value = frame.unit.dispatch.call(frame, call)
            return blocks.finish(frame, [] if function.result == VOID else [(value, function.result)])

        self._fragment = _Fragment(recipe)
        self.native = Executable(recipe)  # For a caller that runs it many times on one work space.

    def __reduce__(self) -> tuple[Any, ...]:
        return UserFunction, (self._function, self._functions, self._varying)

    def run(self, arguments: Sequence[Any], seed: int) -> tuple[Any, float]:
        """Its value, which is None if it has none, and what it added to the target."""
        signature = self._function.signature
        packed, target = self._fragment.run(pack_inputs(zip(arguments, signature.params, strict=True)), seed)
        return None if signature.result == VOID else unpack(packed, [signature.result])[0], target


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
    packed, _ = _Fragment(recipe).run(inputs, seed)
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
    packed, target = _Fragment(recipe, native).run(inputs, seed)
    return target, dict(zip(results, unpack(packed, list(results.values())), strict=True))
