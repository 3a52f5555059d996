"""Moves out of a loop what is the same on every pass."""

from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt
from stanlite.protocols import Status


def hoist_invariants(block: Block) -> Block:
    result: Block = []
    for stmt in block:
        stmt = stmt.with_blocks(map(hoist_invariants, stmt.blocks))
        result.extend(_hoisted(stmt) if isinstance(stmt, ir.For) else [stmt])
    return result


def guards_memory(stmt: Stmt) -> bool:
    return any(isinstance(inner, ir.Check) and inner.status is Status.FATAL for inner in ir.walk([stmt]))


def _hoisted(loop: ir.For) -> Block:
    changing = written_in([loop])
    inspected = {
        stmt.cell
        for stmt in ir.walk(loop.body)
        if isinstance(stmt, ir.Update | ir.Read) and not ir.is_free_sum(stmt)
    }
    build = Builder(loop.span)
    body: Block = []
    unchecked = False  # A load may not pass a check that stays behind.
    with build.nested() as hoisted:
        for stmt in loop.body:
            invariant = changing.isdisjoint(ir.variables(stmt.reads))
            pure = isinstance(stmt, ir.Let | ir.Read | ir.Check) or (
                isinstance(stmt, ir.Load) and not unchecked
            )
            if invariant and pure and not (isinstance(stmt, ir.Let) and stmt.has_effect):
                changing.difference_update(stmt.writes)
                build.emit(stmt)
            elif invariant and isinstance(stmt, ir.Term | ir.Add) and inspected.isdisjoint(stmt.writes):
                passes = build.real(build.let("-", loop.stop, loop.start))
                build.emit(replace(stmt, value=build.multiply(passes, stmt.value)))
            else:
                unchecked = unchecked or guards_memory(stmt)
                body.append(stmt)
    if not hoisted:
        return [loop]
    # With no pass at all, what was hoisted could fail, or put NaN in the gradient.
    build.branch(build.let("<", loop.start, loop.stop), [*hoisted, loop.with_blocks([body])], [])
    return build.block
