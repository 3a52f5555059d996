"""Reads a container where it was made, if another is only a copy of it. The copy then goes, and so does its adjoint."""

from collections import defaultdict

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, with_controls
from stanlite.compiler.ir import Block, Stmt, Var


def drop_copies(block: Block) -> Block:
    homes: dict[Var, tuple[ir.Allocate, tuple[Stmt, ...]]] = {}
    writers: dict[Var, list[Stmt]] = defaultdict(list)
    loads: dict[ir.Atom, ir.Load] = {}
    escaping: set[ir.Atom] = set()  # Made twice, or handed on, and so perhaps changed under another name.
    for stmt, controls in with_controls(block):
        if isinstance(stmt, ir.Allocate):
            escaping |= {stmt.var} & homes.keys()
            homes[stmt.var] = stmt, controls
            continue
        for var in stmt.writes:
            writers[var].append(stmt)
        if isinstance(stmt, ir.Load):
            loads[stmt.var] = stmt
        elif not isinstance(stmt, ir.Invoke):
            escaping.update(stmt.reads)

    sources: dict[Var, Var] = {}
    copying: set[Stmt] = set()
    timeline = None
    for buffer, (allocation, controls) in homes.items():
        # With no first contents, every element that is read has been stored.
        match writers[buffer]:
            case [ir.Store(_, index, value, add=False) as store] if (
                allocation.fill is None and value in loads
            ):
                load, source = loads[value], loads[value].buffer
                if (
                    load.index is not index
                    or source not in homes
                    or not escaping.isdisjoint((buffer, source))
                ):
                    continue
                timeline, outer = timeline or Timeline(block), homes[source][1]
                if controls[: len(outer)] == outer and timeline.is_settled(source, load):
                    sources[buffer] = source
                    copying.add(store)

    def original(var: Var) -> Var:
        while var in sources:
            var = sources[var]
        return var

    def visit(block: Block) -> Block:
        kept = (
            s for s in block if s not in copying and not (isinstance(s, ir.Allocate) and s.var in sources)
        )
        return [ir.substituted(stmt, original).with_blocks(map(visit, stmt.blocks)) for stmt in kept]

    return visit(block) if sources else block
