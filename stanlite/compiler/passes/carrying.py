"""Hands a recursion's last element to the next pass in a cell, so that neither sweep waits for memory."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Shifts
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt
from stanlite.compiler.passes.invariants import guards_memory


def carry_elements(block: Block) -> Block:
    result: Block = []
    for stmt in block:
        carried = _carried(stmt) if isinstance(stmt, ir.For) and not stmt.backward else None
        result += carried or [stmt.with_blocks(map(carry_elements, stmt.blocks))]
    return result


def _carried(loop: ir.For) -> Block | None:
    loaded = {stmt.buffer for stmt in loop.body if isinstance(stmt, ir.Load) and stmt.var.is_real}
    stores = [s for s in loop.body if isinstance(s, ir.Store) and s.buffer in loaded and not s.add]
    inside = list(ir.walk(loop.body)) if stores else []
    # The first element is loaded ahead of any check of its index.
    if not stores or guards_memory(loop) or any(isinstance(stmt, ir.Loop) for stmt in inside):
        return None
    shifts, before = Shifts(loop.body), Builder(loop.span)
    reads: dict[Stmt, Stmt] = {}
    writes: Block = []
    for store in stores:
        base, shift = shifts.split(store.index)
        same = (stmt for stmt in loop.body if isinstance(stmt, ir.Load) and stmt.buffer is store.buffer)
        loads = [load for load in same if shifts.split(load.index) == (base, shift - 1)]
        if base is loop.index and loads and sum(store.buffer in stmt.writes for stmt in inside) == 1:
            cell = before.cell("previous", before.load(store.buffer, before.add(loop.start, shift - 1)))
            reads |= {load: ir.Read(load.var, cell, span=load.span) for load in loads}
            writes.append(ir.Write(cell, store.value, span=store.span))
    if not writes:
        return None
    build, body = Builder(loop.span), [reads.get(stmt, stmt) for stmt in loop.body] + writes
    build.branch(build.let("<", loop.start, loop.stop), [*before.block, loop.with_blocks([body])], [])
    return build.block
