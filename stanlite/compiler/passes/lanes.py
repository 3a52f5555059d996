"""Runs the passes of a loop side by side when the loops inside it are too short to vectorise.

The passes are taken in groups, and `widening.py` makes the loop over a group's members the innermost one. All
members must take one path through the inner loops, so where data decide that path, the passes are sorted by it at
load. A group that is small, or whose inner loops turn out to be long, runs as it was written.
"""

from collections import defaultdict
from collections.abc import Iterator

from stanlite.compiler import ir
from stanlite.compiler.analysis import (
    Timeline,
    distinct_values,
    rewrite_outer_loops,
    static_statements,
    with_controls,
    written_in,
)
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.compiler.passes.widening import WIDE_PRIMITIVES, is_structural, varying_in, widen
from stanlite.library.entries import Primitive
from stanlite.protocols import Status
from stanlite.syntax.types import INT
from stanlite_runtime.linalg.lanes import group_rows

_WIDEST = 64
_NARROWEST = 8
_LONGEST_INNER_LOOP = 16
_MOST_STATEMENTS = 600  # In all the loops that are compiled twice.
_GROUP_ROWS = Primitive("group_rows", {}, INT, (), group_rows)


def run_in_lanes(block: Block) -> Block | None:
    """None if no loop suits."""
    timeline, static = Timeline(block), static_statements(block)
    budget = _MOST_STATEMENTS

    def rewrite(loop: ir.For) -> Block:
        nonlocal budget
        size = sum(1 for _ in ir.walk(loop.body))
        if size > budget or not _is_worthwhile(loop) or not _has_independent_passes(loop, timeline):
            return [loop]
        own = {var for var in written_in([loop]) if timeline.is_local(var, loop)}
        keys = _keys(loop, static)
        if keys is None or (grouped := _Grouper(loop, own, keys).rewritten()) is None:
            return [loop]
        budget -= size
        return grouped

    block = rewrite_outer_loops(block, rewrite)
    return block if budget < _MOST_STATEMENTS else None


def _is_worthwhile(loop: ir.For) -> bool:
    inside = list(ir.walk(loop.body))
    few = isinstance(loop.start, int) and isinstance(loop.stop, int) and loop.stop - loop.start < _NARROWEST
    return (
        not few
        and any(isinstance(stmt, ir.For | ir.Invoke) for stmt in inside)
        and any(isinstance(stmt, ir.Term | ir.Store | ir.Add) for stmt in inside)
    )


def _has_independent_passes(loop: ir.For, timeline: Timeline) -> bool:
    """Whether they share nothing but sums, and hold only what `widen` knows."""
    shared = {var for var in written_in([loop]) if not timeline.is_local(var, loop)}
    indexes: dict[Var, set[Atom]] = defaultdict(set)
    allocated = set()
    for stmt, controls in with_controls(loop.body, (loop,)):
        match stmt:
            case ir.Definition(var) if not timeline.is_local(var, controls[-1]):
                return False
            case ir.Allocate(var, _, fill) if not isinstance(fill, Var) and var not in allocated:
                allocated.add(var)
            case ir.Definition(var) if var.memory:
                return False
            case ir.Store(value=Var(memory=str())) | ir.Update(value=Var(memory=str())):
                return False
            case ir.Load(buffer=buffer, index=index) | ir.Store(buffer=buffer, index=index):
                indexes[buffer].add(index)
            case ir.Read(cell=cell) | ir.Update(cell=cell) if cell not in shared:
                pass
            case ir.Let(args=args) if not stmt.has_effect and not any(a.memory for a in ir.variables(args)):
                pass
            case ir.Invoke(_, primitive, (ir.Dense(buffer),)) if primitive.name in WIDE_PRIMITIVES:
                if not shared.isdisjoint((buffer, *stmt.writes)):
                    return False
            case ir.Add(ordered=False) | ir.Term() | ir.If() | ir.For() | ir.Check(_, Status.REJECTED):
                pass
            case _:
                return False
    distinct = distinct_values(loop)
    return all(len(indexes[var]) == 1 and indexes[var] <= distinct for var in shared if var.memory)


def _controls(block: Block) -> Iterator[Atom]:
    """What must be the same for all members of a group."""
    for stmt in ir.walk(block):
        if isinstance(stmt, ir.Invoke):
            yield from _sizes(stmt)
        elif is_structural(stmt):
            yield from stmt.reads


def _sizes(stmt: ir.Invoke) -> list[Atom]:
    return [size for operand in stmt.operands if isinstance(operand, ir.Dense) for size in operand.sizes]


def _keys(loop: ir.For, static: set[Stmt]) -> list[Var] | None:
    """Ints from the data that settle a pass's path."""
    origins: dict[Atom, ir.Definition] = {
        stmt.var: stmt
        for stmt, controls in with_controls(loop.body)
        if isinstance(stmt, ir.Definition) and all(isinstance(control, ir.If) for control in controls)
    }
    starts = {stmt.start for stmt in ir.walk(loop.body) if isinstance(stmt, ir.For)}
    keys: list[Var] = []
    while True:
        varying = varying_in(loop, keys)
        key = next((var for var in ir.variables(_controls(loop.body)) if var in varying), None)
        if key is None:
            return keys
        if key in starts:  # Of a stretch that each pass has to itself.
            return None
        makers = {s.var: s for s in ir.walk(loop.body) if isinstance(s, ir.Let)}
        while key in makers and (key not in origins or not key.is_boolean):
            sources = varying.intersection(makers[key].args)
            if len(sources) != 1:
                break
            (key,) = sources
        if origins.get(key) not in static or key.is_real:
            return None
        keys.append(key)


class _Grouper:
    def __init__(self, loop: ir.For, own: set[Var], keys: list[Var]) -> None:
        self._loop, self._own, self._keys = loop, own, keys
        self._build = Builder(loop.span)
        self._count = self._build.count(loop.start, loop.stop)
        self._order: Var | None = None

    def _copy(self, block: Block, index: Atom) -> Block:
        names: dict[Var, Atom] = {var: var.twin() for var in self._own} | {self._loop.index: index}
        return [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in block]

    def _slice(self, block: Block) -> Block | None:
        """What the stores to the context need of `block`, if it can run again and ahead of its turn."""

        def quiet(block: Block) -> Block:
            return [
                stmt.with_blocks(map(quiet, stmt.blocks))
                for stmt in block
                if not isinstance(stmt, ir.Term | ir.Check)
            ]

        kept, harmless = remove_dead_code(quiet(block)), self._own | {ir.CONTEXT}
        for stmt in ir.walk(kept):
            if isinstance(stmt, ir.Invoke) or (
                isinstance(stmt, ir.Store | ir.Update) and stmt.writes[0] not in harmless
            ):
                return None
        return kept

    def _redirected(self, block: Block, buffer: Var) -> Block:
        return [ir.substituted(s, lambda var: buffer if var is ir.CONTEXT else var, deep=True) for s in block]

    def _row(self, build: Builder, position: Atom) -> Atom:
        return position if self._order is None else build.load(self._order, position)

    def rewritten(self) -> Block | None:
        loop, build, count = self._loop, self._build, self._count
        survey = self._slice(_with_lengths(loop.body))
        table = build.allocate("keys", False, build.multiply(count, len(self._keys)), 0)
        groups = self._sorted(table) if self._keys else _quotient_up(build, count, _WIDEST)
        if survey is None or groups is None:
            return None
        with build.loop(groups, name="group") as group:
            if self._order is None:
                first = build.multiply(group, _WIDEST)
                width = build.let("min", _WIDEST, build.let("-", count, first))
            else:
                first = build.load(self._order, build.add(count, group))
                width = build.let("-", build.load(self._order, build.add(count, group, 1)), first)
            leader = self._row(build, first)
            is_short = build.cell("is_short", 1)
            build.block += _gathered(self._copy(survey, build.add(leader, loop.start)), is_short)
            with build.nested() as wide:
                self._wide(table, leader, first, width)
            with build.nested() as plain, build.loop(width) as lane:
                index = build.add(self._row(build, build.add(first, lane)), loop.start)
                build.block += self._copy(loop.body, index)
            worthwhile = build.all(build.let(">=", width, _NARROWEST), build.truth(build.read(is_short)))
            build.branch(worthwhile, wide, plain)
        return build.block

    def _sorted(self, table: Var) -> Var | None:
        """Fills `table` with the keys and sorts the passes by them. Gives the number of groups."""
        loop, build, count = self._loop, self._build, self._count
        saves: dict[Var, Block] = {}
        for column, key in enumerate(self._keys):
            save = Builder(loop.span)
            place = save.add(save.multiply(count, column), save.let("-", loop.index, loop.start))
            saves[key] = [*save.block, ir.Store(ir.CONTEXT, place, key)]
        if (body := self._slice(_with_definitions(loop.body, saves, keep=True))) is None:
            return None
        with build.loop(loop.stop, loop.start) as index:
            build.block += self._redirected(self._copy(body, index), table)
        self._order = build.allocate("order", False, build.add(count, count, 2))
        rest = build.allocate("rest", False, count)
        operands = (ir.Dense(table, 0, (count, len(self._keys))), _WIDEST)
        build.emit(ir.Invoke(Var("failed", False), _GROUP_ROWS, operands, self._order, rest))
        return build.load(self._order, build.add(count, count, 1))

    def _wide(self, table: Var, leader: Atom, first: Atom, width: Atom) -> None:
        loop, build = self._loop, self._build
        shared: dict[Var, Atom] = {}
        for column, key in enumerate(self._keys):
            value = build.load(table, build.add(build.multiply(self._count, column), leader))
            shared[key] = build.truth(value) if key.is_boolean else value
        lane, start = Var("lane", False), Builder(loop.span)
        start.emit(ir.Let(loop.index, "+", (self._row(start, start.add(first, lane)), loop.start)))
        body = start.block + [
            ir.substituted(stmt, lambda var: shared.get(var, var), deep=True)
            for stmt in _with_definitions(loop.body, {key: [] for key in shared}, keep=False)
        ]
        widen(build, ir.For(body, lane, 0, width), self._own)


def _with_definitions(block: Block, sequels: dict[Var, Block], keep: bool) -> Block:
    """Each definition of one of `sequels` is followed by that, and dropped unless `keep`."""
    result: Block = []
    for stmt in block:
        if isinstance(stmt, ir.Definition) and stmt.var in sequels:
            result += [stmt] * keep + sequels[stmt.var]
        else:
            result.append(stmt.with_blocks(_with_definitions(inner, sequels, keep) for inner in stmt.blocks))
    return result


def _quotient_up(build: Builder, a: Atom, b: int) -> Atom:
    return build.let("quotient", build.add(a, b - 1), b)


def _with_lengths(block: Block) -> Block:
    """Before each inner loop, a store to the context of whether it is short."""
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        lengths = _sizes(stmt) if isinstance(stmt, ir.Invoke) else []
        if isinstance(stmt, ir.For):
            lengths.append(build.let("-", stmt.stop, stmt.start))
        for length in lengths:
            build.emit(ir.Store(ir.CONTEXT, 0, build.let("<=", length, _LONGEST_INNER_LOOP)))
        build.emit(stmt.with_blocks(map(_with_lengths, stmt.blocks)))
    return build.block


def _gathered(block: Block, flag: Var) -> Block:
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        if isinstance(stmt, ir.Store) and stmt.buffer is ir.CONTEXT:
            build.emit(ir.Write(flag, build.all(build.truth(build.read(flag)), stmt.value)))
        else:
            build.emit(stmt.with_blocks(_gathered(inner, flag) for inner in stmt.blocks))
    return build.block
