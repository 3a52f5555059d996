"""A program's likelihood as points, for the fits that are drawn from it."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.execution import Executable, Loaded, generator_bits
from stanlite.compiler.layout import storage_order
from stanlite.compiler.lowering.frames import Unit
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.marshal import leaves_of, pack_inputs
from stanlite.errors import UnsupportedError
from stanlite.pointwise import rows
from stanlite.pointwise.grouping import Grouping
from stanlite.pointwise.outcomes import find_outcomes
from stanlite.pointwise.pieces import HINT, Pieces
from stanlite.pointwise.points import Outcome, Points, arrange
from stanlite.pointwise.scoring import Source, lower_scored
from stanlite.pointwise.tape import PieceSite, taped
from stanlite.protocols import FloatArray, Status, Weights
from stanlite.results.predictive import Pointwise
from stanlite.rewrite.split import Split
from stanlite.syntax import ast
from stanlite.syntax.walk import walk
from stanlite_runtime.stopping import interruptibly

_OPTIMISATIONS = frozenset({"containers", "invariants"})
_FIRST_CAPACITY = 1024
_TOLERANCE = 1e-6  # Solvers allow no less.


class ProgramLikelihood:
    """Its kernel is compiled when points are first asked for."""

    def __init__(self, split: Split, density: ProgramDensity) -> None:
        self._split, self._density, self._program = split, density, density.compiled.program
        self._outcomes = find_outcomes(self._program, split)
        self._sites: list[PieceSite] = []
        self._sources: list[Source] = []
        self._capacity = _FIRST_CAPACITY
        self._last: tuple[FloatArray, Points] | None = None

    @property
    def observed(self) -> dict[str, Any]:
        constants = self._density.constants
        return {name: constants[name] for name in self._outcomes.names if name in constants}

    @cached_property
    def _inputs(self) -> InputTypes:
        program = self._program
        return self._density.compiled.inputs_of(
            program.parameters, program.transformed_parameters, program.model
        )

    def _lower(self, explained: bool) -> Unit:
        unit, marks = lower_scored(self._program, self._inputs, explained, self._outcomes)
        terms = (node for node in walk(self._program) if isinstance(node, ast.TargetAdd))
        groups = {term.group for term in terms if term.role is ast.Role.LIKELIHOOD}
        unit.build.block, self._sites = taped(unit.build.block, marks, groups)
        self._sources = list(marks.sources.values())
        return unit

    @cached_property
    def _loaded(self) -> Loaded:
        constants = self._density.constants
        inputs = pack_inputs((constants[name], type_) for name, (type_, _) in self._inputs.items())
        executable = Executable(
            self._lower, backend=self._density.compiled.backend, optimisations=_OPTIMISATIONS
        )
        return Loaded(executable, inputs, self._density.dim)

    def _tapes(self, loaded: Loaded, points: FloatArray) -> Iterator[FloatArray]:
        """Each is valid until the next is made."""
        memory = np.zeros(points.shape[1] + 1)
        workspace, bits = loaded.workspace(), generator_bits(0)[0]
        for point in points:
            while True:
                memory[:-1], memory[-1] = point, self._capacity
                if loaded.attempt(workspace, memory, bits).status != Status.OK:
                    self._density.raise_failure(point)
                tape = workspace.outputs().reshape(-1, rows.WIDTH)
                if (needed := int(tape[0, rows.FIRST])) <= self._capacity:
                    break
                self._capacity = needed + needed // 8
            yield tape

    def _arranged(self, tape: FloatArray, point: FloatArray) -> Points:
        values = dict(self._density.constants)
        if self._outcomes.unseen:
            drawn = self._density.variables(point[None], derived=False)
            values |= {name: drawn[name] for name in self._outcomes.unseen}
        types = {stmt.name: stmt.declared.unsized for stmt in self._program.parameters}
        types |= {name: type_ for name, (type_, _) in self._inputs.items()}
        outcomes, positions = [], []
        for name, leaf, type_ in ((source.name, source.leaf, source.type) for source in self._sources):
            leaves, is_unseen = list(leaves_of(values[name], types[name])), name in self._outcomes.unseen
            shape = np.shape(leaves[leaf])[is_unseen:]
            outcomes.append(Outcome(f"{name}.{leaf + 1}" if len(leaves) > 1 else name, shape, is_unseen))
            order = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            positions.append(order.transpose(storage_order(type_)).ravel())
        try:
            grouping = Grouping(Pieces(tape, self._sites), self._sites, positions, self._outcomes.parameters)
        except UnsupportedError as error:
            hint = f"name the observations with `observed=`; or {HINT}" if self._split.doubts else HINT
            raise UnsupportedError(error.problem, error.location, hint) from None
        return arrange(grouping, outcomes)

    def _points_of(self, tape: FloatArray, point: FloatArray) -> Points:
        """A branch on a parameter can change the pieces from one draw to the next, but not the points."""
        structure, last = tape[:, : rows.VALUE], self._last
        if last and np.array_equal(structure, last[0]):
            return last[1]
        found = self._arranged(tape, point)
        if last and (found.variables, found.count) != (last[1].variables, last[1].count):
            raise UnsupportedError("the likelihood's observations differ from draw to draw", hint=HINT)
        self._last = structure.copy(), found
        return found

    def _table(self, tapes: Iterator[FloatArray], points: FloatArray) -> tuple[Points, FloatArray]:
        for row, tape in enumerate(tapes):
            current = self._points_of(tape, points[row])
            if not row:
                table = np.empty((len(points), current.count))
            table[row] = current.of(tape)
        return current, table

    def pointwise(self, points: FloatArray) -> Pointwise:
        terms = self._density.terms_and_gradients(points, Weights())[0]  # The sampler's kernel.
        for point in points[terms[:, 0] == -np.inf][:1]:
            self._density.raise_failure(point)
        tapes = self._tapes(self._loaded, points)
        first, table = interruptibly(partial(self._table, tapes, points))
        gaps = np.abs(table.sum(axis=1) - terms[:, 2])
        for row in np.flatnonzero(~(gaps <= _TOLERANCE * (1 + np.abs(terms[:, 2]))))[:1]:
            raise UnsupportedError(
                f"the likelihood could not be taken apart: its points add up to {table[row].sum():.10g}, but it "
                f"is {terms[row, 2]:.10g}",
                hint=HINT,
            )
        values = {
            name: table[:, stretch.places].reshape(len(points), *stretch.shape)
            for name, stretch in first.variables.items()
        }
        return Pointwise(values, first.refusals, self._outcomes.warnings + first.warnings, first.notes)
