"""Code that starts from the parameters' constrained values: their coordinates, and the density's terms.

Its row begins with a flag, which asks for the values to be screened. Those that pass keep their constraints. Only
the others need the check in Python, which says what is wrong.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from stanlite.compiler import blocks, ir
from stanlite.compiler.callers import LARGEST_FOR_PYTHON, LONGEST_FOR_PYTHON, Caller, Piece, Reader
from stanlite.compiler.coordinates import Coordinates
from stanlite.compiler.execution import Executable, Loaded
from stanlite.compiler.ir import Atom
from stanlite.compiler.layout import leaf_types, storage_order
from stanlite.compiler.lowering import constraints, statements
from stanlite.compiler.lowering.arguments import by_name
from stanlite.compiler.lowering.frames import Argument, Binding, Frame, Unit
from stanlite.compiler.lowering.inputs import InputTypes
from stanlite.compiler.lowering.values import (
    Stored,
    Value,
    dense,
    each_index,
    element_count,
    from_leaves,
    settled,
)
from stanlite.compiler.marshal import Row, Shape, leaves_of
from stanlite.compiler.program import CompiledProgram
from stanlite.protocols import FloatArray, Parameter, Status
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, VECTOR, Type

_NUMBERS = frozenset({float, int, np.float64})


def _shapes(program: ast.Program, inputs: InputTypes, explained: bool) -> Unit:
    frame = blocks.start(program.functions, inputs, (), explained)
    leaves = [leaf for stmt in program.parameters for leaf in constraints.leaves_of(frame, stmt)]
    return blocks.finish(frame, [(size, INT) for leaf in leaves for size in leaf.shape])


def _read(
    frame: Frame, parameters: Sequence[ast.Declare], given: Collection[str], screens: bool
) -> Iterator[tuple[constraints.Leaf, Value]]:
    """Binds the parameters, and gives the leaves of the `given` ones. Any other is a vector of its coordinates."""
    build = frame.build
    offset: Atom = 1
    for stmt in parameters:
        statements.note_place(frame, stmt)
        parts, views = constraints.leaves_of(frame, stmt), []
        if stmt.name in given:
            for leaf in parts:
                views.append(
                    dense(build, ir.POINT, build.add(offset, len(leaf.shape)), leaf.shape, leaf.type)
                )
                offset = build.add(views[-1].offset, element_count(build, leaf.shape))
            values = [settled(build, view) for view in views]
        else:
            views, count = constraints.free_views(frame, stmt, parts, build.add(offset, 1))
            values = [constraints.constrained(frame, *pair) for pair in zip(parts, views, strict=True)]
            offset = build.add(offset, 1, count)
        frame.variables[stmt.name] = Binding(from_leaves(stmt.declared.unsized, iter(values)), varies=True)
        if stmt.name in given:
            if screens:
                with build.when(build.truth(build.load(ir.POINT, 0))):
                    _screen(frame, stmt, parts, views)
            yield from zip(parts, values, strict=True)


def _screen(frame: Frame, stmt: ast.Declare, parts: list[constraints.Leaf], views: list[Stored]) -> None:
    """Stan's checks of a block's variables, and what more is asked of values that are given."""
    build = frame.build
    constraints.check_constraints(frame, stmt)
    for leaf, view in zip(parts, views, strict=True):
        if leaf.transform:
            with each_index(build, leaf.shape, storage_order(leaf.type)) as index:
                element = view.at(build, index)
                is_finite = build.all(build.let(">", element, -math.inf), build.let("<", element, math.inf))
                frame.require(is_finite, Status.REJECTED, stmt.span, f"`{leaf.name}` is not finite")
        if leaf.declared.keyword == "sum_to_zero_matrix":
            shape, strides = ((*each[:-2], each[-1], each[-2]) for each in (view.shape, view.strides))
            for lines in (view, Stored(view.buffer, view.offset, shape, strides)):
                by_name(
                    frame, "sum_to_zero_check", [Argument(lines, VECTOR.array(len(shape) - 1))], stmt.span
                )


def _free_values(
    program: ast.Program, inputs: InputTypes, explained: bool, *, given: Collection[str], screens: bool
) -> Unit:
    frame = blocks.start(program.functions, inputs, (), explained)
    read = _read(frame, program.parameters, given, screens)
    return blocks.finish(
        frame, [(constraints.unconstrained(frame, *pair), pair[0].free_type) for pair in read]
    )


def _terms(
    program: ast.Program, inputs: InputTypes, explained: bool, *, given: Collection[str], screens: bool
) -> Unit:
    body = (*program.transformed_parameters, *program.model)
    frame = blocks.start(program.functions, inputs, body, explained)
    frame.drops_constants, frame.locals_vary = False, True
    list(_read(frame, program.parameters, given, screens))
    blocks.run_block(frame, program.transformed_parameters)
    statements.lower_block(frame, program.model)
    return blocks.finish(frame, [])


class ValueCall:
    """One of those pieces of code, on values by name."""

    def __init__(
        self, piece: Piece, types: Mapping[str, Type], shapes: Sequence[Shape], read: Reader
    ) -> None:
        """`shapes` has that of each leaf. `read` also takes the results of a batch."""
        self._types, self._read = types, read
        self._caller = Caller(piece, Row([REAL, *types.values()], [(), *shapes]), read)
        self._shapes = list(zip(types, shapes, strict=True)) if len(types) == len(shapes) else None

    def _leaves(self, values: Mapping[str, Any]) -> list[Any]:
        return [leaf for name, type_ in self._types.items() for leaf in leaves_of(values[name], type_)]

    def checked(self, values: Mapping[str, Any]) -> FloatArray:
        result: FloatArray = self._caller([0.0, *self._leaves(values)])
        return result

    def plain(self, values: dict[str, Any]) -> Any:
        """The result if the values are plain numbers, arrays and lists, and all goes well. Otherwise None."""
        if self._shapes is None or self._caller.piece.python_calls > 0:
            return None
        leaves: list[Any] = [1.0]
        for name, shape in self._shapes:
            value: Any = values.get(name)
            kind = type(value)
            if kind is np.ndarray:
                fits = value.shape == shape and value.dtype.kind in "fi"
            elif kind is list:
                fits = shape == (len(value),) and _NUMBERS.issuperset(map(type, value))
            else:
                fits = not shape and kind in _NUMBERS
            if not fits:
                return None
            leaves.append(value)
        try:
            return self._caller(leaves, None, True)
        except OverflowError:  # An int that is too large for a real.
            return None

    def each(self, leaves: Sequence[FloatArray], screens: bool) -> tuple[FloatArray, list[int]]:
        """A result for each index of the leaves' first axis, and the indexes that failed, whose results are NaN."""
        rows = self._caller.row.filled([float(screens), *leaves], len(leaves[0]))
        packed, terms, statuses = self._caller.each(rows, None, screens)
        failed = np.flatnonzero(statuses)
        results = self._read(packed, terms)
        results[failed] = np.nan
        return results, failed.tolist()


class Constrained:
    """Makes that code for a program with its data."""

    def __init__(
        self,
        compiled: CompiledProgram,
        layout: Sequence[Coordinates],
        constants: Mapping[str, Any],
        load: Callable[[Executable, InputTypes, int], Loaded],
    ) -> None:
        self._compiled, self._layout, self._constants, self._load = compiled, layout, constants, load
        self.declarations = compiled.program.parameters
        self._inputs = compiled.inputs_of(self.declarations)
        self._unconstrainers: dict[tuple[tuple[str, ...], float], ValueCall] = {}
        self.names = tuple(stmt.name for stmt in self.declarations)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """One for each leaf."""
        executable = self._compiled.executable(_shapes, self._inputs, native=False)
        sizes = map(int, self._load(executable, self._inputs, 0).run()[0])
        types = [type_ for stmt in self.declarations for type_ in leaf_types(stmt.declared.unsized)]
        named = [
            pair
            for stmt in self.declarations
            for pair in constraints.declared_leaves(stmt.declared, stmt.name)
        ]
        return tuple(
            Parameter(name, declared.keyword, tuple(islice(sizes, type_.rank)), place.positions)
            for (name, declared), type_, place in zip(named, types, self._layout, strict=True)
        )

    def coordinates_of(self, name: str) -> slice:
        own = [leaf for leaf in self._layout if leaf.parameter == name]
        return slice(own[0].offset, own[0].offset + sum(leaf.count for leaf in own))

    def _call(
        self,
        lower: Callable[..., Unit],
        inputs: InputTypes,
        given: tuple[str, ...],
        python_calls: float,
        read: Reader,
    ) -> ValueCall:
        types, shapes = {}, []
        for stmt in self.declarations:
            own = [
                pair
                for pair in zip(self._layout, self.parameters, strict=True)
                if pair[0].parameter == stmt.name
            ]
            if stmt.name in given:
                types[stmt.name] = stmt.declared.unsized
                shapes += [parameter.shape for _, parameter in own]
            else:
                types[stmt.name] = VECTOR
                shapes.append((sum(leaf.count for leaf, _ in own),))
        width = 1 + sum(len(shape) + math.prod(shape) for shape in shapes)

        def load(native: bool) -> Loaded:
            options = {"kernel": True} if native else {"native": False, "steps": LONGEST_FOR_PYTHON}
            choices = {"given": given, "screens": native}
            return self._load(self._compiled.executable(lower, inputs, choices, **options), inputs, width)

        data = (
            leaf for name, (type_, _) in inputs.items() for leaf in leaves_of(self._constants[name], type_)
        )
        is_small = python_calls and sum(map(np.size, data)) <= LARGEST_FOR_PYTHON
        return ValueCall(Piece(load, python_calls if is_small else 0), types, shapes, read)

    def unconstrainer(self, given: tuple[str, ...], python_calls: float) -> ValueCall:
        """It gives a point, which means nothing at the coordinates of parameters that are not `given`."""
        if (call := self._unconstrainers.get((given, python_calls))) is None:
            leaves = [leaf for leaf in self._layout if leaf.parameter in given]
            outputs = Row([leaf.type for leaf in leaves], [leaf.shape for leaf in leaves])
            places = np.zeros(sum(leaf.count for leaf in self._layout), np.intp)
            for leaf, view in zip(leaves, outputs.views(np.arange(outputs.width)), strict=True):
                places[leaf.positions] = view

            def read(packed: FloatArray, terms: FloatArray) -> FloatArray:
                if not packed.size or packed.shape[-1] != outputs.width:  # Or no row has run to its end.
                    return np.zeros((*terms.shape[:-1], len(places)))
                return packed[places] if packed.ndim == 1 else packed.take(places, 1)

            call = self._call(_free_values, self._inputs, given, python_calls, read)
            self._unconstrainers[given, python_calls] = call
        return call

    @cached_property
    def terms(self) -> ValueCall:
        """It gives the log prior and the log likelihood."""
        program = self._compiled.program
        inputs = self._compiled.inputs_of(program.parameters, program.transformed_parameters, program.model)
        return self._call(_terms, inputs, self.names, 0, lambda _, terms: terms[..., 1:3].copy())
