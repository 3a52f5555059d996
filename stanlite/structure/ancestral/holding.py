"""Runs of a program that record its expressions of data alone, or hold some of them at recorded values."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.protocols import FloatArray
from stanlite.structure.tape.lanes import Lanes, Storage, Value, widened
from stanlite.structure.tape.nodes import CONTROL, DATA, SIZE, VARIES, ZERO, Ids, joined
from stanlite.structure.tape.program import Free, ProgramTracer
from stanlite.syntax import ast
from stanlite.syntax.effects import assigned_names
from stanlite.syntax.spans import Span

Key = tuple[Any, ...]  # An expression and the calls that lead to it, or a declaration. It survives pickling.
_LENIENCE = 20  # What is not followed would take the compiler's values, which hold nothing.
_LENGTHS = ("rows", "cols", "size", "num_elements")


@dataclass(frozen=True, slots=True)
class Summary:
    """Fitted `values`, by the counters of the enclosing loops at the depths `loops`. It `is_derived` if it is
    made from another summary.
    """

    text: str
    span: Span
    is_derived: bool
    loops: tuple[int, ...]
    values: dict[tuple[int, ...], FloatArray]


@dataclass(frozen=True, slots=True)
class Held:
    """`positions` are the values of calls that make a sequence from a size, which new sizes must not alter."""

    summaries: dict[Key, Summary] = field(default_factory=dict)
    positions: dict[Span, FloatArray] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The summaries in the program's words."""
        own = list(self.summaries.values())
        return list(dict.fromkeys(each.text for each in [x for x in own if not x.is_derived] or own))


@dataclass(frozen=True, slots=True)
class Evaluation:
    """`nodes` are copies of its own, with a row for each lane. So is each of the enclosing loops' `counters`.

    `extents` has the nodes of each loop's bounds, and last those of a declared variable's sizes.
    """

    key: Key
    node: ast.Expr | ast.Declare
    nodes: Ids
    counters: list[FloatArray]
    extents: list[Ids]


def _place(node: ast.Node) -> Key:
    return type(node).__name__, node.span.start, node.span.end, len(node.span.source.text)


class _Tracer(ProgramTracer):
    def __init__(self, program: ast.Program, constants: Mapping[str, Any], free: Free | None) -> None:
        super().__init__(program, constants, free, False)
        self._open: list[tuple[dict[str, Storage], ast.For]] = []
        last = {name: stmt for stmt in program.transformed_data for name in assigned_names(stmt)}
        self._finished: dict[int, list[ast.Declare]] = {}
        for stmt in program.transformed_data:
            if isinstance(stmt, ast.Declare) and stmt.name in last:
                self._finished.setdefault(id(last[stmt.name]), []).append(stmt)

    def budget(self, blocks: int) -> AbstractContextManager[None]:  # type: ignore[override]
        return super().budget(_LENIENCE * blocks)

    def _counted(self, stmt: ast.For | ast.ForEach, lanes: Lanes) -> Lanes | None:
        depth = len(self._open)
        self._open += [(self.frame.variables, stmt)] if isinstance(stmt, ast.For) else []
        try:
            return super()._counted(stmt, lanes)
        finally:
            del self._open[depth:]

    def _key(self, expr: ast.Expr) -> Key | None:
        """None for a container, and for a built-in's own text."""
        if expr.type.rank or self.frame.path.builtin:
            return None
        return _place(expr), *map(_place, self.frame.path.calls)

    def _counters(self, lanes: Lanes) -> list[FloatArray]:
        """A loop whose bounds are being worked out has no counter yet, and counts as zero."""
        found = []
        for variables, loop in self._open:
            storage, inner = variables.get(loop.name), lanes
            while storage and inner is not storage.home and inner.parent:
                inner = inner.parent
            is_bound = storage and inner is storage.home
            ids = lanes.take(storage.value, storage.home) if storage and is_bound else np.array([ZERO])
            found.append(widened(self.tape.value[ids], len(lanes)))
        return found

    def _transform_data(self, stmt: ast.Stmt) -> None:
        super()._transform_data(stmt)
        for each in self._finished.get(id(stmt), ()):
            if (storage := self.frame.variables.get(each.name)) and not isinstance(storage.value, tuple):
                self.at(each, self._root)
                storage.value = np.array(self._finish(each, storage.value))

    def _finish(self, declaration: ast.Declare, ids: Ids) -> Ids:
        """The value of a variable of the transformed data, once it has been assigned for the last time."""
        raise NotImplementedError


class Recorder(_Tracer):
    """`sizes` names the ints that count rows. `parameter_sizes` gains the nodes that size the parameters."""

    def __init__(self, program: ast.Program, constants: Mapping[str, Any], sizes: set[str]) -> None:
        super().__init__(program, constants, None)
        self._evaluations: list[Any] = []
        self.results = self._evaluations  # A recursion renumbers the nodes of these.
        self.varying: set[Key] = set()  # In some pass, as a recursion is after its first.
        self.memory.logs.append(self._evaluations)
        self.parameter_sizes, self._sizes = joined([]), sizes
        self._globals, self._last = self.frame.variables, dict[int, Ids]()
        self._parameter_sizes = {id(size) for each in program.parameters for size in each.declared.shape}

    @property
    def evaluations(self) -> list[Evaluation]:
        return [replace(each, nodes=nodes) for _, each, nodes in self._evaluations]

    def _note(self, each: Evaluation) -> None:
        self._evaluations.append((each.node, each, each.nodes))

    def value(self, expr: ast.Expr, lanes: Lanes) -> Value:
        found = self._value(expr, lanes)
        if isinstance(found, tuple) or not (key := self._key(expr)):
            return found
        if isinstance(expr, ast.Call) and expr.name in _LENGTHS:  # `rows(x)` is N by another name.
            leaves = (self._globals[name].value for name in sorted(self._sizes & self._globals.keys()))
            found = next(
                (ids for ids in leaves if self.tape.value[ids[0]] == self.tape.value[found[0]]), found
            )
        if self.tape.has(found, VARIES).any():
            self.varying.add(key)
        elif not isinstance(expr, ast.IntLiteral | ast.RealLiteral):
            if self.tape.has(found, DATA | SIZE | CONTROL).any():
                found = self.build.apply("pick", found, np.array([ZERO], np.int32))
            extents = [
                joined([self._last.get(id(end), joined([])) for end in (loop.lower, loop.upper)])
                for _, loop in self._open
            ]
            self._note(
                Evaluation(
                    key, expr, widened(found, len(lanes)), self._counters(lanes), [*extents, joined([])]
                )
            )
        self._last[id(expr)] = found[:1]
        if id(expr) in self._parameter_sizes:
            self.parameter_sizes = joined([self.parameter_sizes, found])
        return found

    def _finish(self, declaration: ast.Declare, ids: Ids) -> Ids:
        ids = self.build.apply("pick", ids, np.array([ZERO], np.int32))
        sizes = joined([self._last.get(id(size), joined([])) for size in declaration.declared.shape])
        self._note(Evaluation(_place(declaration), declaration, ids, [], [sizes]))
        return ids


class Holder(_Tracer):
    def __init__(self, program: ast.Program, constants: Mapping[str, Any], free: Free, held: Held) -> None:
        super().__init__(program, constants, free)
        self._summaries = held.summaries

    def value(self, expr: ast.Expr, lanes: Lanes) -> Value:
        if not (summary := self._summaries.get(self._key(expr) or ())):
            return self._value(expr, lanes)
        counters = self._counters(lanes)
        passes = zip(*(counters[k].astype(int).tolist() for k in summary.loops), strict=True)
        try:
            values = [summary.values[each] for each in (passes if summary.loops else [()])]
        except KeyError:
            raise UsageError(
                f"`{summary.text}` summarises the data, and has no fitted value for some of the new ones",
                summary.span.location,
                "work it out beforehand, and pass it as data",
            ) from None
        return self.at(expr, lanes).constant(values)

    def _finish(self, declaration: ast.Declare, ids: Ids) -> Ids:
        summary = self._summaries.get(_place(declaration))
        return self.build.constant([summary.values[()]]) if summary else ids

    def _declared(self, block: Any) -> Any:
        """The compiler's values of the transformed data do not stand, since they hold nothing."""
        constants, self._constants = self._constants, {}
        try:
            return super()._declared(block)
        finally:
            self._constants = constants
