"""Unconstrains many sets of parameter values with one piece of machine code."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from stanlite.compiler import blocks, ir
from stanlite.compiler.coordinates import Coordinates
from stanlite.compiler.execution import Executable, Loaded
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import leaf_types, storage_order
from stanlite.compiler.lowering import constraints, statements
from stanlite.compiler.lowering.frames import Binding, Unit
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.lowering.values import dense, element_count, from_leaves, settled
from stanlite.compiler.marshal import unpack
from stanlite.compiler.program import CompiledProgram
from stanlite.protocols import FloatArray, Parameter, Status
from stanlite.syntax import ast
from stanlite.syntax.types import INT
from stanlite_runtime.stopping import interruptibly


def _shapes(program: ast.Program, inputs: InputTypes, explained: bool) -> Unit:
    frame = blocks.start(program.functions, inputs, (), explained)
    leaves = [leaf for stmt in program.parameters for leaf in constraints.leaves_of(frame, stmt)]
    return blocks.finish(frame, [(size, INT) for leaf in leaves for size in leaf.shape])


def _free_values(program: ast.Program, inputs: InputTypes, explained: bool) -> Unit:
    """The point holds the constrained leaves, one after another."""
    frame = blocks.start(program.functions, inputs, (), explained)
    build, outputs = frame.build, []
    offset: Atom = 0
    for stmt in program.parameters:
        statements.note_place(frame, stmt)
        values = []
        for leaf in constraints.leaves_of(frame, stmt):
            values.append(settled(build, dense(build, ir.POINT, offset, leaf.shape, leaf.type)))
            outputs.append((constraints.unconstrained(frame, leaf, values[-1]), leaf.free_type))
            offset = build.add(offset, element_count(build, leaf.shape))
        frame.variables[stmt.name] = Binding(from_leaves(stmt.declared.unsized, iter(values)), varies=True)
    return blocks.finish(frame, outputs)


class Unconstrainer:
    def __init__(
        self,
        compiled: CompiledProgram,
        layout: Sequence[Coordinates],
        load: Callable[[Executable, InputTypes, int], Loaded],
    ) -> None:
        self._compiled, self._layout, self._load = compiled, layout, load
        declarations = compiled.program.parameters
        self._inputs = compiled.inputs_of(declarations)
        self._types = [type_ for stmt in declarations for type_ in leaf_types(stmt.declared.unsized)]
        named = [
            pair for stmt in declarations for pair in constraints.declared_leaves(stmt.declared, stmt.name)
        ]
        sizes = map(
            int, load(compiled.executable(_shapes, self._inputs, native=False), self._inputs, 0).run()[0]
        )
        self.parameters = tuple(
            Parameter(name, declared.keyword, tuple(islice(sizes, type_.rank)), place.positions)
            for (name, declared), type_, place in zip(named, self._types, layout, strict=True)
        )

    def __call__(self, values: Sequence[FloatArray]) -> FloatArray:
        count = len(values[0])
        stored = (
            value.transpose(0, *(axis + 1 for axis in storage_order(type_))).reshape(count, -1)
            for value, type_ in zip(values, self._types, strict=True)
        )
        rows = np.ascontiguousarray(np.concatenate(list(stored), axis=1), np.float64)
        executable = self._compiled.executable(_free_values, self._inputs, repeated=True)
        loaded = self._load(executable, self._inputs, rows.shape[1])
        workspace, outputs = loaded.workspace(), {}

        def run_rows() -> None:
            for index, row in enumerate(rows):
                if loaded.attempt(workspace, row).status == Status.OK:
                    outputs[index] = np.array(workspace.outputs())

        interruptibly(run_rows)
        points = np.full((count, sum(place.count for place in self._layout)), np.nan)
        if outputs:
            free = unpack(np.stack(list(outputs.values())), [place.type for place in self._layout])
            for place, leaf in zip(self._layout, free, strict=True):
                points[np.ix_(np.fromiter(outputs, int), place.positions.ravel())] = leaf.reshape(
                    len(outputs), -1
                )
        return points
