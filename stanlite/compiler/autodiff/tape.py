"""Gives a loop's reverse sweep the values of each forward pass: computed again if cheap, else stored."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, mentioned_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var


class Tape:
    def __init__(self, loop: ir.For | ir.While, body: Block, sweep: Block, timeline: Timeline) -> None:
        self._loop, self._body, self._sweep, self._timeline = loop, body, sweep, timeline
        self._original = set(ir.walk(loop.body))
        self._origins = {stmt.var: stmt for stmt in ir.walk(body) if isinstance(stmt, ir.Definition)}
        self._unconditional = set(body)
        self._cheap: set[Var] = set()
        for var, origin in self._origins.items():
            if self._is_cheap(origin):
                self._cheap.add(var)

        needed = {var for var in mentioned_in(sweep) if var in self._origins}
        for var in reversed(self._origins):
            if var in needed and var in self._cheap:
                needed.update(self._origins.keys() & self._origins[var].reads)
        self._stored = [var for var in self._origins if var in needed and var not in self._cheap]
        self._again: Block = [
            stmt for var, stmt in self._origins.items() if var in needed and var in self._cheap
        ]
        self._twins = {var: var.twin() for var in needed}

    def _is_cheap(self, stmt: Stmt) -> bool:
        if not all(var in self._cheap or var not in self._origins for var in ir.variables(stmt.reads)):
            return False
        if isinstance(stmt, ir.Let):
            return isinstance(stmt.op, str) and stmt.op != "/"
        # Outside its branch, a load's index could be out of range.
        return (
            isinstance(stmt, ir.Load)
            and stmt in self._unconditional
            and stmt in self._original
            and self._timeline.is_settled(stmt.buffer, stmt)
        )

    def _renamed(self, block: Block) -> Block:
        """Each value is defined once, so the sweep has its own names for those that it recovers."""
        return [ir.substituted(stmt, lambda var: self._twins.get(var, var), deep=True) for stmt in block]

    def indexed(self, backward: bool) -> tuple[Block, Block]:
        """For a counted loop: an array for each stored value."""
        loop = self._loop
        assert isinstance(loop, ir.For)
        before, saves, loads = (Builder(loop.span) for _ in range(3))
        for var in self._stored:
            array = before.allocate("tape", var.is_real, before.count(loop.start, loop.stop))
            saves.emit(ir.Store(array, saves.let("-", loop.index, loop.start), var))
            loads.emit(ir.Load(var, array, loads.let("-", loop.index, loop.start)))
        self._twins[loop.index] = loop.index.twin()
        sweep = ir.For(loads.block + self._again + self._sweep, loop.index, loop.start, loop.stop, backward)
        sweep.span = loop.span
        return [*before.block, loop.with_blocks([self._body + saves.block])], self._renamed([sweep])

    def linked(self) -> tuple[Block, Block]:
        """For a loop of unknown length: a record for each pass, which points to the one before."""
        forward, saves, backward, loads = (Builder(self._loop.span) for _ in range(4))
        latest = forward.cell("latest", 0)
        record = save_record(saves, self._stored, saves.read(latest))
        saves.emit(ir.Write(latest, record))
        forward.emit(self._loop.with_blocks([self._body + saves.block]))
        last = ir.new_buffer("last_record", False)
        forward.emit(ir.Read(last, latest))

        cursor = backward.cell("cursor", last)
        record = ir.new_buffer("record", False)
        loads.emit(ir.Read(record, cursor))
        loads.emit(ir.Write(cursor, load_record(loads, self._stored, record)))
        backward.emit(ir.While(self._renamed(loads.block + self._again + self._sweep), cursor))
        return forward.block, backward.block


def _places(values: list[Var], ints: Var, reals: Var) -> list[tuple[Var, Var, int]]:
    places = [(var, ints, 2 + i) for i, var in enumerate(var for var in values if not var.is_real)]
    return places + [(var, reals, i) for i, var in enumerate(var for var in values if var.is_real)]


def save_record(build: Builder, values: list[Var], link: ir.Atom) -> Var:
    """Stores `values` and one more int. No record lies at offset zero, which therefore ends a chain."""
    real_count = sum(var.is_real for var in values)
    ints = build.allocate("record", False, 2 + len(values) - real_count)
    reals = build.allocate("record_reals", True, real_count)
    build.emit(ir.Store(ints, 0, link))
    build.emit(ir.Store(ints, 1, reals))
    for var, buffer, index in _places(values, ints, reals):
        build.emit(ir.Store(buffer, index, var))
    return ints


def load_record(build: Builder, values: list[Var], ints: Var) -> Var:
    """Defines `values` again from what `save_record` stored, and gives the link."""
    reals = ir.new_buffer("record_reals", True)
    build.emit(ir.Load(reals, ints, 1))
    for var, buffer, index in _places(values, ints, reals):
        build.emit(ir.Load(var, buffer, index))
    return build.load(ints, 0)
