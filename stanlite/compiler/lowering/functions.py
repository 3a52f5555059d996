"""Lowers the call of a user's function: in its place where that is worth a copy, and otherwise to a call.

A function that is written in one call has no copies to spare. Any other is lowered once by itself, for each
pattern of varying arguments, which also tells what a copy would cost.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import inlining
from stanlite.compiler.lowering.frames import Argument, Frame, Unit
from stanlite.compiler.lowering.values import Value, as_atom, as_dense, copied, dense, from_leaves, leaves
from stanlite.compiler.weighting import group_name
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.groups import groups_in
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT, REAL, VOID, Type

MAX_DEPTH = 5000  # So that an endless recursion ends soon. Frames are in the work space.
MAX_SOLVER_DEPTH = 16  # A solver's frames are on the thread's stack.

# In statements: a body that costs about as much as its call; all copies of one whose loops, or whose place in a
# loop, the passes can use; and all copies of one inside a solver's function or a site, which run most often.
_SMALL, _COPIES_FOR_PASSES, _COPIES_IF_HOT = 40, 600, 4000


@dataclass(frozen=True, slots=True)
class _Lowered:
    function: ir.Function
    groups: list[int]  # Those to which it may add terms. It gives the sum of each after its value.
    result_types: list[Type]


def call(
    frame: Frame,
    function: ast.Function,
    args: Sequence[Argument],
    drops_constants: bool,
    span: Span,
    in_place: bool,
) -> Value:
    unit, places = frame.unit, frame.unit.call_graph.places(function)
    inner = Frame(
        unit, drops_constants=drops_constants, callers=(*frame.callers, function), is_in_loop=frame.repeats
    )
    inner.copies = frame.copies * max(places, 1)
    recurs = any(caller is function for caller in frame.callers)
    if recurs or (places > 1 and not in_place):
        lowered = _lowered(inner, function, tuple(arg.varies for arg in args))
        if recurs or not _is_worth_copies(inner, lowered.function):
            depth = _deeper(frame, function, span) if recurs else unit.depth
            return _called(unit, lowered, function, args, depth)
    unit.inlined += 1
    return inlining.inline(inner, function, args)


def _is_worth_copies(frame: Frame, function: ir.Function) -> bool:
    if not function.cost:  # It is still being lowered.
        return False
    copies = function.cost * (frame.copies - 1)
    if frame.unit.is_hot:
        return copies <= _COPIES_IF_HOT
    summary = function.summary
    in_loops = (summary.has_loop, frame.repeats)
    helps_passes = all(in_loops) if summary.callees else any(in_loops)
    return function.cost <= _SMALL or (helps_passes and copies <= _COPIES_FOR_PASSES)


def _cost(stmt: ir.Stmt) -> int:
    return stmt.function.size if isinstance(stmt, ir.Call) else 1


def _deeper(frame: Frame, function: ast.Function, span: Span) -> Atom:
    build, unit = frame.build, frame.unit
    words = f"the recursion of `{function.name}` is more than {MAX_DEPTH} calls deep"
    frame.require(build.let("<", unit.depth, MAX_DEPTH), Status.FATAL, span, words)
    words = f"the recursion of `{function.name}` passes through more than {MAX_SOLVER_DEPTH} solvers"
    frame.require(build.let("<=", unit.solver_depth, MAX_SOLVER_DEPTH), Status.FATAL, span, words)
    return build.add(unit.depth, 1)


def _sees_target(unit: Unit, function: ast.Function) -> bool:
    return unit.target is not None and function.name.endswith(("_lp", "_jacobian"))


def _given_types(unit: Unit, function: ast.Function) -> list[Type]:
    """The two depths, the arguments, and the target so far."""
    return [INT, INT, *function.signature.params, *[REAL] * _sees_target(unit, function)]


def _slot_count(types: Iterable[Type]) -> int:
    return sum(1 + leaf.rank for type_ in types for leaf in leaf_types(type_))


def _passed(build: Builder, values: Iterable[Value], types: Iterable[Type]) -> Iterator[Atom | ir.Dense]:
    """What goes in each slot of a frame: a scalar, or a container's place and then its sizes."""
    for value, type_ in zip(values, types, strict=True):
        for leaf, leaf_type in zip(leaves(value), leaf_types(type_), strict=True):
            if leaf_type.rank:
                whole = as_dense(build, leaf, leaf_type)
                yield from (whole, *whole.sizes)
            else:
                yield as_atom(leaf)


def _variables(types: Iterable[Type], names: Iterable[str]) -> list[Var]:
    """One for each slot that `_passed` fills."""
    slots: list[Var] = []
    for type_, name in zip(types, names, strict=False):
        for leaf in leaf_types(type_):
            slots.append(ir.new_buffer(name, not leaf.is_int) if leaf.rank else Var(name, not leaf.is_int))
            slots += [Var(f"{name}_size", False) for _ in range(leaf.rank)]
    return slots


def _received(build: Builder, slots: Iterable[Var], types: Iterable[Type]) -> list[Value]:
    supply = iter(slots)

    def take(type_: Type) -> Value:
        first, *sizes = islice(supply, 1 + type_.rank)
        return dense(build, first, 0, tuple(sizes), type_) if sizes else first

    return [from_leaves(type_, map(take, leaf_types(type_))) for type_ in types]


def _called(
    unit: Unit, lowered: _Lowered, function: ast.Function, args: Sequence[Argument], depth: Atom
) -> Value:
    build, types = unit.build, lowered.result_types
    values: list[Value] = [depth, unit.solver_depth, *(arg.value for arg in args)]
    if unit.target and _sees_target(unit, function):
        values.append(build.read(unit.target))
    operands = tuple(enumerate(_passed(build, values, _given_types(unit, function)), 1 + _slot_count(types)))
    frame = ir.new_frame(f"{function.name}_frame")
    build.emit(ir.Call(frame, ir.Version(lowered.function), operands))
    slots = _variables(types, [function.name, *map(group_name, lowered.groups)])
    for slot, var in enumerate(slots, 1):
        build.emit(ir.Load(var, frame, slot))
    value, *terms = _received(build, slots, types)
    for group, term in zip(lowered.groups, terms, strict=True):
        unit.add_term(group, as_atom(term))
    return value


def _lowered(frame: Frame, function: ast.Function, varying: tuple[bool, ...]) -> _Lowered:
    unit = frame.unit
    key = (id(function), frame.drops_constants, varying, unit.is_hot)
    if key not in unit.subroutines:
        adds = function.name.endswith(("_lp", "_jacobian"))
        groups = [ir.JACOBIAN, *sorted(groups_in(*unit.call_graph.reached_from(function)))] if adds else []
        types = [INT if function.result == VOID else function.result, *[REAL] * len(groups)]
        size = 1 + _slot_count([*types, *_given_types(unit, function)])
        unit.subroutines[key] = _Lowered(
            ir.Function(f"{function.name}_{len(unit.subroutines)}", size=size), groups, types
        )
        _lower_body(frame, unit.subroutines[key], function, varying)
    lowered: _Lowered = unit.subroutines[key]
    return lowered


def _lower_body(frame: Frame, lowered: _Lowered, function: ast.Function, varying: Sequence[bool]) -> None:
    build, made, types = Builder(), lowered.function, lowered.result_types
    names = ["depth", "solver_depth", *(each.name for each in function.arguments), "target"]
    given = _variables(given_types := _given_types(frame.unit, function), names)
    depth, solver_depth, *values = _received(build, given, given_types)
    totals = {group: build.cell(group_name(group), 0.0) for group in lowered.groups}
    target = build.cell("target", as_atom(values.pop())) if _sees_target(frame.unit, function) else None
    unit = replace(frame.unit, build=build, totals=totals, target=target, inlined=0)
    unit.depth, unit.solver_depth = as_atom(depth), as_atom(solver_depth)
    args = [Argument(*each) for each in zip(values, function.signature.params, varying, strict=True)]
    value = inlining.inline(
        replace(frame, unit=unit, variables={}, loops=[], is_in_loop=False, copies=1), function, args
    )

    taken = set(given)  # No two buffers of the caller may overlap, so each result has memory of its own.
    slots = count(1)
    for result, type_ in zip([value, *map(build.read, totals.values())], types, strict=True):
        for leaf, leaf_type in zip(leaves(result), leaf_types(type_), strict=True):
            first, *_ = _passed(build, [leaf], [leaf_type])
            slot = next(slots)
            if isinstance(first, ir.Dense):
                if first.buffer in taken or first.offset != 0:
                    first = as_dense(build, copied(build, leaf, leaf_type), leaf_type)
                taken.add(first.buffer)
                sizes = {next(slots): size for size in first.sizes}
                made.results |= {slot: first.buffer, **sizes}
                made.containers[slot] = tuple(sizes)
            else:
                made.results[slot] = first
    made.parameters, made.body = dict(enumerate(given, next(slots))), build.block
    made.cost = 1 + unit.inlined + sum(_cost(stmt) for stmt in ir.walk(build.block))
