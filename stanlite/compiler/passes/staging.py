"""Splits off what depends on data alone, to run once at load: values, constant terms and checks."""

from dataclasses import dataclass, replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, static_statements, with_controls, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.compiler.weighting import group_name
from stanlite.library.entries import Scalar


@dataclass(frozen=True, slots=True)
class Stages:
    prepare: Block
    main: Block
    slots: int = 0  # How many scalars `prepare` saves for `main`.


def split_stages(block: Block) -> Stages:
    return _Splitter(block, 0).split()


def split_again(stages: Stages) -> Stages:
    """For work on data alone that a later pass has added to `main`."""
    more = _Splitter(stages.main, stages.slots).split()
    names = {var: var.twin() for var in written_in(more.prepare) if var not in ir.GIVEN}
    prepare = [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in more.prepare]
    return Stages(stages.prepare + prepare, more.main, more.slots)


class _Splitter:
    def __init__(self, block: Block, first_slot: int) -> None:
        self._block, self._first_slot = block, first_slot
        self._static = static_statements(block)
        self._timeline = Timeline(block)
        self._loops = {
            stmt: [control for control in controls if isinstance(control, ir.Loop)]
            for stmt, controls in with_controls(block)
        }
        allocations = [stmt for stmt in self._static if isinstance(stmt, ir.Allocate)]
        # Buffers that `prepare` fills and `main` only reads.
        self._kept = {stmt.var for stmt in allocations} - {
            stmt.var for stmt in allocations if self._loops[stmt]
        }
        self._frames = {stmt.var for stmt in self._static if isinstance(stmt, ir.Call)}
        # What `main` reads as cheaply as a saved value. The last are summaries, whose memory is Python's.
        self._inputs = {ir.INPUT_REALS, ir.INPUT_INTS, ir.SAVED_REALS, ir.SAVED_INTS}
        self._inputs |= {stmt.var for stmt in self._static if isinstance(stmt, ir.Let) and stmt.var.memory}
        self._tables: dict[Stmt, Var] = {}
        self._slots: dict[Var, int] = {}
        groups = sorted({stmt.group for stmt in self._static if isinstance(stmt, ir.Term)})
        self._totals = {group: Var(f"fixed_{group_name(group)}", True) for group in groups}

    def split(self) -> Stages:
        while True:
            main = remove_dead_code(self._main(self._block))
            unsettled = {
                var
                for stmt in ir.walk(main)
                for var in ir.variables(stmt.reads)
                if var in self._kept and stmt in self._loops and not self._timeline.is_settled(var, stmt)
            }
            if not unsettled:
                break
            self._kept -= unsettled
        fixed = {group: cell.twin() for group, cell in self._totals.items()}
        for group, total in fixed.items():
            main += [self._restore(total), ir.Term(group, total)]

        for stmt in ir.walk(main):
            if (
                isinstance(stmt, ir.Load)
                and stmt.buffer in (ir.SAVED_REALS, ir.SAVED_INTS)
                and stmt not in self._loops
            ):
                stmt.index = self._slots.setdefault(stmt.var, self._first_slot + len(self._slots))

        prepare: Block = [ir.Write(cell, 0.0) for cell in self._totals.values()]
        prepare += self._prepare(self._block)
        for group, total in fixed.items():
            prepare += [ir.Read(total, self._totals[group]), *self._save(total)]
        return Stages(remove_dead_code(prepare), main, self._first_slot + len(self._slots))

    def _restore(self, var: Var, origin: Stmt | None = None) -> Stmt:
        """Its slot is filled in once it is known which values are needed."""
        saved = ir.SAVED_REALS if var.is_real else ir.SAVED_INTS
        return ir.Load(var, saved, 0, span=origin.span if origin else None)

    def _save(self, var: Var) -> Block:
        if var not in self._slots:
            return []
        return [ir.Store(ir.SAVED_REALS if var.is_real else ir.SAVED_INTS, self._slots[var], var)]

    def _table_loop(self, stmt: Stmt) -> ir.For | None:
        """The one loop around a value that costs more to compute than to look up."""
        loops = self._loops[stmt]
        costly = isinstance(stmt, ir.Read) or (isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar))
        costly = costly or (isinstance(stmt, ir.Load) and stmt.buffer in self._frames)
        if costly and stmt.writes[0].is_real and len(loops) == 1 and isinstance(loops[0], ir.For):
            return loops[0]
        return None

    def _tables_of(self, loop: Stmt) -> list[Var]:
        return [self._tables[stmt] for stmt in ir.walk([loop]) if stmt in self._tables] if loop.blocks else []

    def _main(self, block: Block) -> Block:
        result: Block = []
        for stmt in block:
            if stmt.blocks or stmt not in self._static:
                copy = stmt.with_blocks([self._main(inner) for inner in stmt.blocks])
                if isinstance(stmt, ir.For) and not self._loops[stmt]:
                    result += [self._restore(table, stmt) for table in self._tables_of(stmt)]
                result.append(copy)
            elif isinstance(stmt, ir.Call) and self._loops[stmt]:
                result.append(replace(stmt, is_checked=True))
            elif stmt.has_effect or (
                isinstance(stmt, ir.Store | ir.Invoke | ir.Notify) and not self._kept.isdisjoint(stmt.writes)
            ):
                continue
            elif isinstance(stmt, ir.Allocate):
                result.append(self._restore(stmt.var, stmt) if stmt.var in self._kept else stmt)
            elif isinstance(stmt, ir.Definition) and not self._loops[stmt] and not self._is_input(stmt):
                result.append(self._restore(stmt.var, stmt))
            elif isinstance(stmt, ir.Definition) and (loop := self._table_loop(stmt)):
                table = self._tables.setdefault(stmt, ir.new_buffer("table", True))
                build = Builder(stmt.span)
                build.emit(ir.Load(stmt.var, table, build.let("-", loop.index, loop.start)))
                result += build.block
            else:
                result.append(stmt)
        return result

    def _prepare(self, block: Block) -> Block:
        build = Builder()
        for stmt in block:
            if stmt not in self._static:
                continue
            build.span = stmt.span
            if isinstance(stmt, ir.For) and not self._loops[stmt]:
                for table in self._tables_of(stmt):
                    build.emit(ir.Allocate(table, build.count(stmt.start, stmt.stop)))
                    build.block += self._save(table)
            if isinstance(stmt, ir.Term):
                build.emit(ir.Add(self._totals[stmt.group], stmt.value))
            else:
                build.emit(stmt.with_blocks([self._prepare(inner) for inner in stmt.blocks]))
            if isinstance(stmt, ir.Definition):
                build.block += self._save(stmt.var)
                if stmt in self._tables and (loop := self._table_loop(stmt)):
                    position = build.let("-", loop.index, loop.start)
                    build.emit(ir.Store(self._tables[stmt], position, stmt.var))
        return build.block

    def _is_input(self, stmt: Stmt) -> bool:
        return isinstance(stmt, ir.Load) and stmt.buffer in self._inputs
