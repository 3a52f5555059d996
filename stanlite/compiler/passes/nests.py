"""Makes one loop of a nest over a table of observations, so that its cells can be summarised as rows.

What each innermost pass takes from the data is written to a table at load. The nest stays behind for its checks
of the data, and for any other terms.
"""

from collections.abc import Set

from stanlite.compiler import ir
from stanlite.compiler.analysis import (
    Timeline,
    computed_from,
    has_only_squares,
    reached,
    with_controls,
    written_in,
)
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import MOST_CELLS, data_checks, data_work, only, renamed, twinned
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.protocols import Status


def flattened(outer: ir.For, timeline: Timeline, static: Set[Stmt]) -> Block | None:
    placed = dict(with_controls([outer]))
    loops = [stmt for stmt in placed if isinstance(stmt, ir.For) and not static >= set(ir.walk([stmt]))]
    own = written_in([outer])
    if len(loops) < 2 or not (
        set(loops[:-1]) <= set(placed[inner := loops[-1]])
        and all(isinstance(control, ir.If) or control in loops for control in placed[inner])
        and all(_is_plain(stmt) for stmt in placed if stmt not in static)
        and all(timeline.is_local(var, outer) for var in own)
    ):
        return None

    # What is the same on every pass stays in the code, where it can leave the loop.
    values = [stmt for stmt in placed if isinstance(stmt, ir.Let | ir.Load)]
    edges = [(var, stmt.var) for stmt in values for var in ir.variables(stmt.reads)]
    varying = reached(own - written_in(values), edges)
    data = varying & {var for stmt in placed if stmt in static for var in stmt.writes}
    inside = set(ir.walk(inner.body))
    kept = {stmt for stmt in inside if stmt not in static or isinstance(stmt, ir.If)}
    kept.update(computed := [stmt for stmt in values if stmt.var not in data])
    earlier: Block = [stmt for stmt in computed if stmt not in inside]
    body = remove_dead_code(earlier + only(inner.body, kept))
    needed = dict.fromkeys(var for stmt in ir.walk(body) for var in ir.variables(stmt.reads) if var in own)
    columns = [var for var in needed if var in data]
    if not (
        any(isinstance(stmt, ir.Term) for stmt in ir.walk(body))
        and written_in(body) >= needed.keys() - data
        and all(timeline.is_local(stmt.cell, inner) for stmt in kept if isinstance(stmt, ir.Read | ir.Update))
        and not any(var.memory for var in columns)
        and _is_worthwhile(loops, columns, body, static)
    ):
        return None
    build = Builder(inner.span)
    build.block += data_checks([outer], static)
    total = _numbered(build, outer, inner, {}, static)
    with build.nested() as tabled:
        build.block += only([outer], {stmt for stmt in placed if stmt in static or stmt not in inside})
        tables = {var: build.allocate("cells", var.is_real, total) for var in columns}
        _numbered(build, outer, inner, tables, static)
        build.emit(_over_rows(body, tables, total))
    build.branch(build.let("<=", total, MOST_CELLS), tabled, twinned([outer]))
    return build.block


def _is_plain(stmt: Stmt) -> bool:
    match stmt:
        case ir.Let(var) | ir.Load(var):
            return not (stmt.has_effect or var.memory)
        case ir.Check(_, status):
            return status is Status.REJECTED
    return isinstance(stmt, ir.Read | ir.Update | ir.Term | ir.If)


def _is_worthwhile(loops: list[ir.For], columns: list[Var], body: Block, static: Set[Stmt]) -> bool:
    """Whether the data have an element for each cell, and the table would not turn reads in order into gathers."""
    places = [computed_from(loop) for loop in loops]
    loads = (stmt for stmt in ir.walk(loops[-1].body) if isinstance(stmt, ir.Load) and stmt in static)
    keys = [var for var in columns if not var.is_real]
    return (
        any(all(load.index in each for each in places) for load in loads)
        and places[-1].isdisjoint(keys)
        and (has_only_squares(body, columns) or all(each.isdisjoint(keys) for each in places))
    )


def _numbered(build: Builder, outer: ir.For, inner: ir.For, tables: dict[Var, Var], static: Set[Stmt]) -> Var:
    """Runs the nest at load to fill the tables, and gives its number of innermost passes."""
    count, step = build.cell("count", 0), Builder(inner.span)
    place = step.read(count)
    step.block += [ir.Store(table, place, var, first=True) for var, table in tables.items()]
    step.emit(ir.Write(count, step.add(place, 1)))
    build.block += twinned(data_work([outer], static, {inner: step.block}), {count, *tables.values()})
    return build.read(count)


def _over_rows(body: Block, tables: dict[Var, Var], total: Var) -> ir.For:
    loads, row = Builder(body[0].span), Var("row", False)
    names: dict[Var, Atom] = {var: loads.load(table, row, var.name) for var, table in tables.items()}
    names |= {var: loads.truth(names[var]) for var in tables if var.is_boolean}
    return ir.For(loads.block + twinned(renamed(body, names)), row, 0, total)
