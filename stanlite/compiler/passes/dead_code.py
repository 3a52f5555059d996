"""Drops statements that nothing depends on."""

from collections import defaultdict

from stanlite.compiler import ir
from stanlite.compiler.ir import Block, Stmt, Var


def remove_dead_code(block: Block) -> Block:
    writers: dict[Var, list[Stmt]] = defaultdict(list)
    parents: dict[Stmt, Stmt] = {}
    pending = []
    for stmt in ir.walk(block):
        if not (isinstance(stmt, ir.Store) and stmt.has_effect):
            for var in stmt.writes:
                writers[var].append(stmt)
        parents.update((inner, stmt) for body in stmt.blocks for inner in body)
        if stmt.has_effect:
            pending.append(stmt)

    live: set[Stmt] = set()
    while pending:
        stmt = pending.pop()
        if stmt not in live:
            live.add(stmt)
            needed = (*stmt.reads, stmt.buffer) if isinstance(stmt, ir.Store) else stmt.reads
            for var in ir.variables(needed):
                pending.extend(writers.pop(var, ()))
            if stmt in parents:
                pending.append(parents[stmt])

    def keep(block: Block) -> Block:
        return [stmt.with_blocks(map(keep, stmt.blocks)) for stmt in block if stmt in live]

    return keep(block)
