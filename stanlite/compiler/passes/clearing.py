"""Starts the gradient at zero. A short one that only constants index is summed in scalars, and needs no clearing."""

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt
from stanlite_runtime.context import DIM

_LONGEST = 32


def with_clear_gradient(block: Block) -> Block:
    places = {_place(stmt) for stmt in ir.walk(block) if _may_change_gradient(stmt)}
    count = len(places) if len(places) <= _LONGEST and places == set(range(len(places))) else 0
    build = Builder()
    with build.loop(build.load(ir.CONTEXT, DIM), count) as i:
        build.emit(ir.Store(ir.POINT, i, 0.0, adjoint=True))
    if not count:
        return build.block + block
    cells: dict[ir.Atom, ir.Var] = {place: build.cell("slope", 0.0) for place in range(count)}

    def summed(block: Block) -> Block:
        return [
            ir.Add(cells[stmt.index], stmt.value, span=stmt.span)
            if isinstance(stmt, ir.Store) and stmt.buffer is ir.POINT
            else stmt.with_blocks(map(summed, stmt.blocks))
            for stmt in block
        ]

    build.block += summed(block)
    for place, cell in cells.items():
        build.emit(ir.Store(ir.POINT, place, build.add(build.read(cell), 0.0), adjoint=True))  # Never -0.0.
    return build.block


def _may_change_gradient(stmt: Stmt) -> bool:
    touched = ir.variables((*stmt.reads, *stmt.writes))
    return not isinstance(stmt, ir.Load) and any(var.memory == ir.POINT.memory for var in touched)


def _place(stmt: Stmt) -> ir.Atom | None:
    return stmt.index if isinstance(stmt, ir.Store) and stmt.buffer is ir.POINT and stmt.add else None
