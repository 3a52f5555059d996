"""Lowers a recursive call, which cannot be inlined, to the call of a subroutine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.lowering import inlining
from stanlite.compiler.lowering.frames import Argument, Frame, Unit
from stanlite.compiler.lowering.packing import pack, unpacked
from stanlite.compiler.lowering.values import Value, as_atom
from stanlite.compiler.passes.exactness import keep_exact
from stanlite.compiler.weighting import group_name
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.groups import groups_in
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT, REAL, VOID, Type
from stanlite.syntax.walk import walk
from stanlite_runtime.context import ARGUMENT

MAX_DEPTH = 5000  # So that an endless recursion ends soon. Frames are in the work space.
MAX_SOLVER_DEPTH = 16  # A solver's frames are on the thread's stack.


def _groups(unit: Unit, function: ast.Function) -> list[int]:
    """Those to which `function` may add terms, itself or through the functions that it calls."""
    if not function.name.endswith(("_lp", "_jacobian")):
        return []
    names, reached = {function.name}, list[ast.Function]()
    while len(found := [each for each in unit.functions.values() if each.name in names]) > len(reached):
        reached = found
        names |= {node.name for node in walk(*reached) if isinstance(node, ast.Call)}
    return [ir.JACOBIAN, *sorted(groups_in(*reached))]


def _result_types(function: ast.Function, groups: Sequence[int]) -> list[Type]:
    """The spare word, the function's value, and what it added to each of `groups`."""
    return [REAL, INT if function.result == VOID else function.result, *[REAL] * len(groups)]


def call(
    frame: Frame, function: ast.Function, args: Sequence[Argument], drops_constants: bool, span: Span
) -> Value:
    build, unit = frame.build, frame.unit
    varying = tuple(arg.varies for arg in args)
    key = (id(function), drops_constants, varying)
    if key not in unit.subroutines:
        unit.subroutines[key] = ir.Subroutine(
            f"{function.name}_{len(unit.subroutines)}", ir.new_buffer("given", True)
        )
        _lower_body(frame, unit.subroutines[key], function, varying, drops_constants)
    words = f"the recursion of `{function.name}` is more than {MAX_DEPTH} calls deep"
    frame.require(build.let("<", unit.depth, MAX_DEPTH), Status.FATAL, span, words)
    words = f"the recursion of `{function.name}` passes through more than {MAX_SOLVER_DEPTH} solvers"
    frame.require(build.let("<=", unit.solver_depth, MAX_SOLVER_DEPTH), Status.FATAL, span, words)
    depths = [(build.add(unit.depth, 1), INT), (unit.solver_depth, INT)]
    given, _ = pack(build, [*depths, *((arg.value, arg.type) for arg in args)])
    result = ir.new_buffer(f"{function.name}_result", True)
    build.emit(ir.Call(result, unit.subroutines[key], given))
    groups = _groups(unit, function)
    _, value, *terms = unpacked(build, result, _result_types(function, groups))
    for group, term in zip(groups, terms, strict=True):
        unit.add_term(group, as_atom(term))
    return value


def _lower_body(
    caller: Frame,
    subroutine: ir.Subroutine,
    function: ast.Function,
    varying: Sequence[bool],
    drops_constants: bool,
) -> None:
    build = Builder()
    build.emit(ir.Load(subroutine.argument, ir.CONTEXT, ARGUMENT))
    types = function.signature.params
    depth, solver_depth, *values = unpacked(build, subroutine.argument, [INT, INT, *types])
    groups = _groups(caller.unit, function)
    totals = {group: build.cell(group_name(group), 0.0) for group in groups}
    unit = replace(caller.unit, build=build, totals=totals, target=None)
    unit.depth, unit.solver_depth = as_atom(depth), as_atom(solver_depth)
    args = [Argument(*each) for each in zip(values, types, varying, strict=True)]
    value = inlining.inline(Frame(unit, drops_constants=drops_constants, callers=(function,)), function, args)
    results: list[Value] = [0.0, value, *map(build.read, totals.values())]
    build.emit(
        ir.Notify(None, *pack(build, list(zip(results, _result_types(function, groups), strict=True))))
    )
    subroutine.body = keep_exact(build.block, unit.written, ())
