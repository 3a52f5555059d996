"""Runs each distinct pass of a loop once, and counts it, where the passes have loops of their own.

Two passes do the same if the loop's index serves only to read ints from the data, and they read the same ones:
two capture histories, say. Those ints are listed at load, and `statistics.summarise` picks the passes.
"""

from collections.abc import Callable, Set

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, computed_from, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import MOST_CELLS, data_checks, data_work, twinned
from stanlite.compiler.passes.requests import answered, offset_at
from stanlite.compiler.statistics import COUNTS, INTS, ROWS, Layout, Table


def without_repeats(
    loop: ir.For, timeline: Timeline, static: Set[Stmt], register: Callable[[Table], int]
) -> Block | None:
    inside, places = list(ir.walk(loop.body)), computed_from(loop)
    users = [stmt for stmt in inside if not places.isdisjoint(stmt.reads)]
    keys = [stmt for stmt in users if isinstance(stmt, ir.Load)]
    working = [stmt for stmt in inside if stmt not in static]
    if not (
        keys
        and all(stmt in static and isinstance(stmt, ir.Let | ir.Load | ir.Check) for stmt in users)
        and not any(key.var.is_real or key.var.memory for key in keys)
        and any(isinstance(stmt, ir.Term) for stmt in working)
        and any(isinstance(stmt, ir.For) and not static >= set(ir.walk([stmt])) for stmt in inside)
        and not any(stmt.has_effect and not isinstance(stmt, ir.Term | ir.Check) for stmt in inside)
        and all(timeline.is_local(var, loop) for var in written_in([loop]))
    ):
        return None

    build = Builder(loop.span)
    build.block += data_checks([loop], static)
    passes = build.count(loop.start, loop.stop)
    ends = build.allocate("ends", False, passes)

    def listed(stream: Var | None) -> Var:
        """Runs the loop at load, and gives the number of ints."""
        count = build.cell("count", 0)
        after: dict[Stmt, Block] = {}
        for key in keys:
            step = Builder(loop.span)
            place = step.read(count)
            step.block += [ir.Store(stream, place, key.var, first=True)] if stream else []
            step.emit(ir.Write(count, step.add(place, 1)))
            after[key] = step.block
        last = Builder(loop.span)
        if stream:
            last.emit(ir.Store(ends, last.let("-", loop.index, loop.start), last.read(count), first=True))
        work = data_work([loop], static, {**after, loop: last.block})
        build.block += twinned(work, {count, ends, stream or ends})
        return build.read(count)

    total = listed(None)
    fits = build.let("<=", total, MOST_CELLS)
    size = build.let("select", fits, total, 0)
    stream = build.allocate("keys", False, size)
    with build.when(fits):
        listed(stream)
    answer = answered(build, register(Table(layout=Layout.PASSES)), [passes, stream, size, ends])
    members, counts = offset_at(build, answer, INTS, False), offset_at(build, answer, COUNTS, True)
    with build.loop(build.let("whole", build.load(answer, ROWS)), name="group") as row:
        build.emit(ir.Let(loop.index, "+", (build.load(members, row), loop.start)))
        build.block += _counted(loop.body, build.load(counts, row, "count"))
    return build.block


def _counted(block: Block, count: Atom) -> Block:
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        if isinstance(stmt, ir.Term):
            build.emit(ir.Term(stmt.group, build.multiply(count, stmt.value)))
        else:
            build.emit(stmt.with_blocks(_counted(inner, count) for inner in stmt.blocks))
    return build.block
