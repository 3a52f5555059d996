"""Runs an expression, a function or some statements on Python values, outside any program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from stanlite.compiler import blocks, ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.callers import LARGEST_FOR_PYTHON, LONGEST_FOR_PYTHON
from stanlite.compiler.execution import Executable, Loaded, Recipe
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import expressions, statements
from stanlite.compiler.lowering.frames import Binding, Unit
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.lowering.values import Value, dense, element_count, elementwise, from_leaves, settled
from stanlite.compiler.marshal import Inputs, pack_inputs, unpack
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.types import VOID, Type
from stanlite.syntax.walk import walk
from stanlite_runtime.subset.interpreted import OutOfSteps


class _Fragment:
    """Runs as Python, which starts at once, and as machine code where that would take too long."""

    def __init__(self, recipe: Recipe, native: bool = False) -> None:
        self._python = None if native else Executable(recipe, native=False, steps=LONGEST_FOR_PYTHON)
        self._native = Executable(recipe)

    def run(self, inputs: Inputs, seed: int | None) -> tuple[FloatArray, float]:
        """The packed outputs, and what was added to the target."""
        executable = self._native if inputs.size > LARGEST_FOR_PYTHON else self._python or self._native
        try:
            packed, outcome = Loaded(executable, inputs).run(seed=seed)
        except (OutOfSteps, RecursionError):
            self._python = None
            packed, outcome = Loaded(self._native, inputs).run(seed=seed)
        return packed, float(outcome.terms[1:].sum())


def _in_row(build: Builder, types: Sequence[Type]) -> list[Value]:
    """The values in the point, which is laid out as a `Row`."""
    start: ir.Atom = 0

    def take(type_: Type) -> Value:
        nonlocal start
        sizes = (build.load(ir.POINT, build.add(start, axis)) for axis in range(type_.rank))
        shape = tuple(build.let("whole", size) for size in sizes)
        value = settled(build, dense(build, ir.POINT, build.add(start, len(shape)), shape, type_))
        start = build.add(start, element_count(build, shape), len(shape))
        return elementwise(build, partial(build.let, "whole"), value) if type_.is_int else value

    return [from_leaves(type_, map(take, leaf_types(type_))) for type_ in types]


def lower_call(
    function: ast.Function,
    functions: Sequence[ast.Function],
    explained: bool,
    *,
    varying: Sequence[str] = (),
    from_row: bool = False,
) -> Unit:
    """A call whose arguments are the inputs or, `from_row`, are packed in the point."""
    variables = tuple(ast.Variable(each.name, type=each.type) for each in function.arguments)
    notes: dict[str, Any] = {"signature": function.signature, "type": function.result, "span": function.span}
    call = ast.Call(function.name, variables, user_defined=True, **notes)
    inputs: InputTypes = {} if from_row else {each.name: (each.type, ()) for each in variables}
    frame = blocks.start(functions, inputs, [call], explained)
    if from_row:
        values = _in_row(frame.build, function.signature.params)
        for variable, value in zip(variables, values, strict=True):
            frame.variables[variable.name] = Binding(value)
    for name in varying:
        frame.variables[name] = replace(frame.variables[name], varies=True)
    value = frame.unit.dispatch.call(frame, call)
    return blocks.finish(frame, [] if function.result == VOID else [(value, function.result)])


class UserFunction:
    """A user's function that Python can call. It is one of `functions`, which are typed and have no `~`.

    Solvers take the steps that they would if the arguments named in `varying` were parameters.
    """

    def __init__(
        self, function: ast.Function, functions: Sequence[ast.Function], varying: Sequence[str] = ()
    ) -> None:
        self._function, self._functions, self._varying = function, functions, varying
        recipe = partial(lower_call, function, functions, varying=varying)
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
