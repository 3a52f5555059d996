"""Merges a loop that fills a temporary into the one loop that reads it, and so drops the temporary."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Shifts, Timeline, is_elementwise, mentioned_in, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var


def fuse_loops(block: Block) -> Block:
    timeline = Timeline(block)
    fusible = {stmt for stmt in ir.walk(block) if isinstance(stmt, ir.For) and is_elementwise(stmt, timeline)}
    return _Fuser(Shifts(block), fusible).block(block)


def _accesses(loop: ir.For, buffer: Var) -> list[ir.Load | ir.Store]:
    return [
        stmt for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Load | ir.Store) and stmt.buffer is buffer
    ]


class _Fuser:
    def __init__(self, shifts: Shifts, fusible: set[ir.For]) -> None:
        self._shifts, self._fusible = shifts, fusible

    def block(self, block: Block) -> Block:
        mentions = [mentioned_in([stmt]) for stmt in block]
        own = {stmt.var for stmt in block if isinstance(stmt, ir.Allocate) and stmt.var.memory}
        users: dict[Var, list[int]] = {buffer: [] for buffer in own}
        for position, mentioned in enumerate(mentions):
            for buffer in own.intersection(mentioned):
                users[buffer].append(position)
        result: dict[int, Stmt] = dict(enumerate(block))
        for position, stmt in enumerate(block):
            if isinstance(stmt, ir.For) and stmt in self._fusible:
                # The loops that it takes in may read temporaries of their own.
                group = {position}
                while found := self._producer(result, group, users, mentions):
                    group.add(found[0])
                    result[position] = self._merged(result.pop(found[0]), result[position], found[1])
            elif stmt.blocks:
                result[position] = stmt.with_blocks(map(self.block, stmt.blocks))
        return list(result.values())

    def _producer(
        self,
        block: dict[int, Stmt],
        group: set[int],
        users: dict[Var, list[int]],
        mentions: list[dict[Var, None]],
    ) -> tuple[int, Var] | None:
        position = max(group)
        consumer = block[position]
        assert isinstance(consumer, ir.For)
        for buffer in mentioned_in([consumer]):
            others = [at for at in users.get(buffer, ()) if at not in group]
            if not others or others[-1] > position or others[-1] not in block:
                continue
            producer = block[others[-1]]
            if not (isinstance(producer, ir.For) and producer in self._fusible):
                continue
            between = written_in(block[at] for at in range(others[-1] + 1, position + 1) if at in block)
            stores = [stmt for stmt in ir.walk(producer.body) if isinstance(stmt, ir.Store | ir.Add)]
            if (
                stores
                and all(stmt.writes == (buffer,) for stmt in stores)
                and (between - {buffer}).isdisjoint(mentioned_in([producer]))
                and self._in_step(producer, consumer, buffer)
            ):
                return others[-1], buffer
        return None

    def _in_step(self, producer: ir.For, consumer: ir.For, buffer: Var) -> bool:
        shifts = self._shifts
        firsts = {
            shifts.first_element(loop, access.index)
            for loop in (producer, consumer)
            for access in _accesses(loop, buffer)
        }
        return shifts.passes(producer) == shifts.passes(consumer) and len(firsts) == 1 and None not in firsts

    def _merged(self, producer: Stmt, consumer: Stmt, buffer: Var) -> ir.For:
        assert isinstance(producer, ir.For) and isinstance(consumer, ir.For)
        assert isinstance(producer.start, int) and isinstance(consumer.start, int)
        first = self._shifts.first_element(producer, _accesses(producer, buffer)[0].index)
        assert first is not None
        element = Var(buffer.name, buffer.holds_reals)

        def through_cell(block: Block) -> Block:
            return [
                ir.Read(stmt.var, element, span=stmt.span)
                if isinstance(stmt, ir.Load) and stmt.buffer is buffer
                else ir.Write(element, stmt.value, span=stmt.span)
                if isinstance(stmt, ir.Store) and stmt.buffer is buffer
                else stmt.with_blocks(map(through_cell, stmt.blocks))
                for stmt in block
            ]

        build = Builder(producer.span)
        build.emit(ir.Let(producer.index, "+", (consumer.index, producer.start - consumer.start)))
        if not _sets_first(producer, buffer):
            index = Var("", False)
            build.emit(ir.Let(index, "+", (consumer.index, first - consumer.start)))
            build.emit(ir.Write(element, build.load(buffer, index)))
        merged = consumer.with_blocks([build.block + through_cell(producer.body + consumer.body)])
        assert isinstance(merged, ir.For)
        self._shifts.note(merged.body)
        self._fusible.add(merged)
        return merged


def _sets_first(loop: ir.For, buffer: Var) -> bool:
    first = _accesses(loop, buffer)[0]
    return isinstance(first, ir.Store) and first in loop.body
