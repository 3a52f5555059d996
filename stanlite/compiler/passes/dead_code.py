"""Drops statements that nothing depends on."""

from collections import defaultdict

from stanlite.compiler import ir
from stanlite.compiler.ir import Block, Stmt


def remove_dead_code(block: Block) -> Block:
    writers: dict[ir.Atom, list[Stmt]] = defaultdict(list)
    parents: dict[Stmt, Stmt] = {}
    pending, count = [], 0
    for stmt in ir.walk(block):
        count += 1
        if has_effect := stmt.has_effect:
            pending.append(stmt)
        if not (has_effect and type(stmt) is ir.Store):
            for var in stmt.writes:
                writers[var].append(stmt)
        for body in stmt.blocks:
            parents.update(dict.fromkeys(body, stmt))

    live: set[Stmt] = set()
    while pending:
        stmt = pending.pop()
        if stmt not in live:
            live.add(stmt)
            for atom in (*stmt.reads, stmt.buffer) if type(stmt) is ir.Store else stmt.reads:
                if atom in writers:
                    pending += writers.pop(atom)
            if stmt in parents:
                pending.append(parents[stmt])

    def keep(block: Block) -> Block:
        kept = (stmt for stmt in block if stmt in live)
        return [stmt.with_blocks(map(keep, blocks)) if (blocks := stmt.blocks) else stmt for stmt in kept]

    return block if len(live) == count else keep(block)
