"""Lowers a program's blocks into the pieces of code that a model runs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.higher_order.calls import DISPATCH
from stanlite.compiler.ir import Atom
from stanlite.compiler.lowering import constraints, statements
from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.lowering.frames import Binding, Frame, Unit
from stanlite.compiler.lowering.inputs import InputTypes, bind_inputs
from stanlite.compiler.lowering.packing import pack
from stanlite.compiler.lowering.values import Stored, Value, from_leaves, settled
from stanlite.syntax import ast
from stanlite.syntax.types import INT, Type
from stanlite.syntax.walk import walk

_Places = list[tuple[constraints.Leaf, Stored]]


def declarations(block: Iterable[ast.Stmt]) -> list[ast.Declare]:
    return [stmt for stmt in block if isinstance(stmt, ast.Declare)]


def start(
    functions: Sequence[ast.Function], inputs: InputTypes, body: Sequence[ast.Node], explained: bool
) -> Frame:
    """A frame with `inputs` bound, in which `body` can be lowered."""
    frame = Frame(
        Unit(DISPATCH, CallGraph(functions, body), explained), assigned=statements.assigned_names(*body)
    )
    if any(isinstance(node, ast.GetTarget) for node in walk(*functions, *body)):
        frame.unit.target = frame.build.cell("target", 0.0)
    bind_inputs(frame, inputs)
    return frame


def finish(frame: Frame, outputs: Sequence[tuple[Value, Type]] | None = None) -> Unit:
    """The frame's unit, whose code ends by handing `outputs` to Python."""
    build = frame.build
    build.span = None
    if outputs is not None:
        build.emit(ir.Notify(None, *pack(build, outputs)))
    return frame.unit


def run_block(frame: Frame, block: Sequence[ast.Stmt]) -> None:
    """Lowers `block`, and then the checks of its variables' constraints."""
    statements.lower_block(frame, block)
    for stmt in declarations(block):
        statements.note_place(frame, stmt)
        constraints.check_constraints(frame, stmt)


def values_of(frame: Frame, declared: Iterable[ast.Declare]) -> list[tuple[Value, Type]]:
    return [
        (settled(frame.build, frame.variables[stmt.name].value), stmt.declared.unsized) for stmt in declared
    ]


def _placed(frame: Frame, parameters: Sequence[ast.Declare]) -> Iterator[tuple[ast.Declare, _Places]]:
    offset: Atom = 0
    for stmt in parameters:
        statements.note_place(frame, stmt)
        parts = constraints.leaves_of(frame, stmt)
        views, count = constraints.free_views(frame, stmt, parts, offset)
        offset = frame.build.add(offset, count)
        yield stmt, list(zip(parts, views, strict=True))


def read_parameters(frame: Frame, parameters: Sequence[ast.Declare]) -> None:
    for stmt, places in _placed(frame, parameters):
        values = [constraints.constrained(frame, leaf, view) for leaf, view in places]
        frame.variables[stmt.name] = Binding(from_leaves(stmt.declared.unsized, iter(values)), varies=True)


def transformed_data(program: ast.Program, inputs: InputTypes, explained: bool) -> Unit:
    """Runs the transformed data block, and gives its variables."""
    frame = start(program.functions, inputs, program.transformed_data, explained)
    run_block(frame, program.transformed_data)
    return finish(frame, values_of(frame, declarations(program.transformed_data)))


def parameter_layout(program: ast.Program, inputs: InputTypes, explained: bool) -> Unit:
    """Gives, for each leaf of each parameter, its offset in the point, its free shape and its strides."""
    frame = start(program.functions, inputs, (), explained)
    numbers: list[Atom] = []
    for _, places in _placed(frame, program.parameters):
        for _, view in places:
            numbers += [view.offset, len(view.shape), *view.shape, *view.strides]
    return finish(frame, [(number, INT) for number in numbers])


def log_density(
    program: ast.Program,
    inputs: InputTypes,
    explained: bool,
    *,
    propto: bool,
    requires_finite: bool = False,
    threads: int = 1,
) -> Unit:
    """Adds the terms of the log density at the point.

    `propto` drops constants as Stan does. With `requires_finite`, a term that is not finite fails, to show its place.
    """
    frame = start(program.functions, inputs, (*program.transformed_parameters, *program.model), explained)
    frame.drops_constants, frame.locals_vary = propto, True
    frame.unit.requires_finite, frame.unit.threads = requires_finite, threads
    read_parameters(frame, program.parameters)
    run_block(frame, program.transformed_parameters)
    statements.lower_block(frame, program.model)
    return finish(frame)


def derived_blocks(program: ast.Program) -> tuple[Sequence[ast.Stmt], ...]:
    return program.transformed_parameters, program.generated_quantities


def variables(program: ast.Program, inputs: InputTypes, explained: bool, *, declared: int, run: int) -> Unit:
    """Gives the parameters and the variables of the first `declared` derived blocks. The first `run` are run."""
    blocks = derived_blocks(program)[:declared]
    body = [stmt for block in blocks for stmt in block]
    frame = start(program.functions, inputs, body, explained)
    frame.unit.sensitive = False
    read_parameters(frame, program.parameters)
    for block in blocks[:run]:
        run_block(frame, block)
    for block in blocks[run:]:
        statements.lower_block(frame, [replace(stmt, value=None) for stmt in declarations(block)])
    return finish(frame, values_of(frame, [*program.parameters, *declarations(body)]))
