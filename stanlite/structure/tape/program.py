"""Runs a whole program onto a tape."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.structure.tape.compiled import parts_of
from stanlite.structure.tape.expressions import CallPath, of_type
from stanlite.structure.tape.lanes import Lanes, Storage, UntraceableError, Value, arrays_in, mapped
from stanlite.structure.tape.nodes import (
    DATA,
    INFINITY,
    MINUS_INFINITY,
    ONE,
    SIZE,
    VARIES,
    ZERO,
    Ids,
    Tape,
    joined,
)
from stanlite.structure.tape.probes import Variable
from stanlite.structure.tape.statements import Increment, StatementTracer
from stanlite.syntax import ast
from stanlite.syntax.effects import assigned_names
from stanlite.syntax.types import INT
from stanlite.syntax.walk import variable_names, walk

_FOR_TRANSFORMED_DATA = 4_000  # Blocks for each statement, whose results are known anyway.


@dataclass(frozen=True, slots=True)
class Trace:
    """`derived` are the transformed data and `transformed` the transformed parameters, as their blocks leave them.

    `multipliers` are those of the parameters' declarations. `results` has each value of each expression, if asked for,
    and `asked` the value of each expression that is not the program's.
    """

    tape: Tape
    data: list[Variable]
    derived: list[Variable]
    parameters: list[Variable]
    transformed: list[Variable]
    multipliers: list[tuple[ast.Expr, Ids]]
    increments: list[Increment]
    results: list[tuple[ast.Expr, CallPath, Ids]]
    asked: list[Ids]


@dataclass(frozen=True, slots=True)
class Free:
    """Data that vary, as parameters do. The run is given up after `most_blocks`."""

    names: tuple[str, ...]
    most_blocks: int


def trace(
    program: ast.Program,
    constants: Mapping[str, Any],
    free: Free | None = None,
    keep_results: bool = False,
    asked: Sequence[ast.Expr] = (),
) -> Trace:
    """`constants` are the data and transformed data. What is `asked` is typed, and may read transformed parameters."""
    return ProgramTracer(program, constants, free, keep_results).trace(asked)


class ProgramTracer(StatementTracer):
    def __init__(
        self, program: ast.Program, constants: Mapping[str, Any], free: Free | None, keep: bool
    ) -> None:
        super().__init__(program.functions)
        self._program, self._constants, self._free = program, constants, free
        self._root = Lanes(np.array([ZERO], np.int32), np.array([ONE], np.int32))
        self._limit = free.most_blocks if free else self._limit
        if keep:
            self.results = []
            self.memory.logs.append(self.results)

    def trace(self, asked: Sequence[ast.Expr]) -> Trace:
        program, root = self._program, self._root
        declared = [
            each for each in walk(*program.data, *program.parameters) if isinstance(each, ast.SizedType)
        ]
        sizes = variable_names(*(size for each in declared for size in each.shape))
        data = [variable for stmt in program.data for variable in self._datum(stmt, sizes)]
        used = variable_names(*program.parameters, *program.transformed_parameters, *program.model, *asked)
        for stmt in reversed(program.transformed_data):
            used |= variable_names(stmt) if assigned_names(stmt) & used else set()
        needed, multipliers = [stmt for stmt in program.transformed_data if assigned_names(stmt) & used], []
        try:
            for stmt in needed:
                self._transform_data(stmt)
            derived = self._declared(needed)
            self.increments.clear()
            for stmt in program.parameters:
                shapes = self.unset(stmt.declared, root)
                site = self.frame.path.site(stmt)
                value = mapped(
                    lambda ids, at=site: self.tape.leaves("parameter", ids * np.nan, VARIES, at), shapes
                )
                self.frame.variables[stmt.name] = Storage(value, root)
                self.parameters += self._variables(stmt.name, stmt.declared, value, stmt)
                scales = (each.multiplier for each in walk(stmt.declared) if isinstance(each, ast.SizedType))
                multipliers += [(scale, self.value(scale, root).flatten()) for scale in scales if scale]
            self.statement(ast.Block(program.transformed_parameters), root)
            transformed = self._declared(program.transformed_parameters)
            answers = [np.array(self.value(expr, root)[0]) for expr in asked]
            self.statement(ast.Block(program.model), root)
        except UntraceableError:
            span = self.build.site.span
            raise UnsupportedError(
                "the model's structure cannot be followed past this point", span.location
            ) from None
        return Trace(
            self.tape,
            data,
            derived,
            self.parameters,
            transformed,
            multipliers,
            self.increments,
            self.results or [],
            answers,
        )

    def _datum(self, stmt: ast.Declare, sizes: set[str]) -> list[Variable]:
        flags = SIZE if stmt.name in sizes and stmt.declared.unsized == INT else DATA
        flags |= VARIES if self._free and stmt.name in self._free.names else 0
        parts, site = iter(parts_of(self._constants[stmt.name])), self.frame.path.site(stmt)
        value = of_type(
            stmt.declared.unsized, lambda _: self.tape.leaves("data", next(parts), flags, site)[None]
        )
        self.frame.variables[stmt.name] = Storage(value, self._root)
        if flags & VARIES:
            self.free_data = joined([self.free_data, *arrays_in(value)])
        return list(self._variables(stmt.name, stmt.declared, value, stmt))

    def _transform_data(self, stmt: ast.Stmt) -> None:
        """What cannot be followed takes the values that the block ends with."""
        start, self.frame.is_pure = self.tape.size, True
        try:
            with self.memory.attempt(), self.budget(_FOR_TRANSFORMED_DATA):
                self.statement(stmt, self._root)
        except UntraceableError:
            self.pass_over(stmt, self._root)
            for name in assigned_names(stmt) & self._constants.keys():
                for ids, known in self._with_known(name):
                    is_new = (ids >= start) & ~self.tape.has(ids, VARIES)
                    self.tape.value[ids[is_new]] = known[is_new]
        finally:
            self.frame.is_pure = False

    def _with_known(self, name: str) -> Iterator[tuple[Ids, Any]]:
        arrays, known = arrays_in(self.frame.variables[name].value), parts_of(self._constants[name])
        return ((ids, np.reshape(part, ids.shape)) for ids, part in zip(arrays, known, strict=True))

    def _declared(self, block: Collection[ast.Stmt]) -> list[Variable]:
        found: list[Variable] = []
        for stmt in block:
            if isinstance(stmt, ast.Declare) and stmt.name in self.frame.variables:
                for ids, known in self._with_known(stmt.name) if stmt.name in self._constants else ():
                    # The compiler's values stand, to the last bit.
                    is_fixed = ~self.tape.has(ids, VARIES)
                    wrong = is_fixed & ~np.isclose(self.tape.value[ids], known, 1e-9, 0, True)
                    ids[wrong] = self.at(stmt, self._root).apply("unknown", ids[wrong])
                    self.tape.value[ids[is_fixed]] = known[is_fixed]
                found += self._variables(
                    stmt.name, stmt.declared, self.frame.variables[stmt.name].value, stmt
                )
        return found

    def _variables(
        self, name: str, declared: ast.SizedType, value: Value, stmt: ast.Stmt
    ) -> Iterator[Variable]:
        if isinstance(value, tuple):
            labels = range(1, len(value) + 1) if declared.members else ("real", "imag")
            members = declared.members or [ast.SizedType("real")] * 2
            for label, member, part in zip(labels, members, value, strict=True):
                yield from self._variables(f"{name}.{label}", member, part, stmt)
            return
        lower, upper = (
            np.broadcast_to(
                np.int32(end) if bound is None else self.value(bound, self._root)[0], value.shape[1:]
            )
            for bound, end in ((declared.lower, MINUS_INFINITY), (declared.upper, INFINITY))
        )
        rank = declared.unsized.matrix_rank if declared.is_structured else 0
        offset, multiplier = (
            None if by is None else np.broadcast_to(self.value(by, self._root)[0], value.shape[1:])
            for by in (declared.offset, declared.multiplier)
        )
        ids = np.array(value[0])
        yield Variable(name, declared.keyword, ids, lower, upper, stmt.span, rank, offset, multiplier)
