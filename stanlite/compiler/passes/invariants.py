"""Moves out of a loop what is the same on every pass."""

from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var
from stanlite.protocols import Status


def hoist_invariants(block: Block, in_loop: bool = False, calls: bool = False) -> Block:
    """`calls` may move only once all functions are lowered, and their effects known."""
    result: Block = []
    for stmt in block:
        inside = in_loop or isinstance(stmt, ir.Loop)
        stmt = stmt.with_blocks([hoist_invariants(inner, inside, calls) for inner in stmt.blocks])
        result.extend(_hoisted(stmt, not in_loop, calls) if isinstance(stmt, ir.For) else [stmt])
    return result


def is_pure_call(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Call) and stmt.function.is_pure


def guards_memory(stmt: Stmt) -> bool:
    return any(isinstance(inner, ir.Check) and inner.status is Status.FATAL for inner in ir.walk([stmt]))


def _only_checks(stmt: Stmt, changing: set[Var]) -> bool:
    """Whether it is a branch that makes the same checks on every pass, and does nothing else."""
    inside = list(ir.walk([stmt]))
    return all(
        isinstance(each, ir.If | ir.Check) or (isinstance(each, ir.Let) and not each.has_effect)
        for each in inside
    ) and (changing - written_in([stmt])).isdisjoint(var for each in inside for var in each.reads)


def _speculated(stmt: Stmt, changing: set[Var], build: Builder) -> Stmt:
    """Without the unchanging arithmetic inside it. Where no pass uses a value, its adjoint is zero."""
    blocks = []
    for block in stmt.blocks:
        blocks.append(kept := Block())
        for inner in block:
            if isinstance(inner, ir.Let) and not inner.has_effect and changing.isdisjoint(inner.args):
                changing.discard(inner.var)
                build.emit(inner)
            else:
                kept.append(_speculated(inner, changing, build))
    return stmt.with_blocks(blocks)


def _hoisted(loop: ir.For, is_outermost: bool, calls: bool) -> Block:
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
                not unchecked and (isinstance(stmt, ir.Load) or (calls and is_pure_call(stmt)))
            )
            if invariant and pure and not (isinstance(stmt, ir.Let) and stmt.has_effect):
                changing.difference_update(stmt.writes)
                build.emit(stmt)
            elif invariant and isinstance(stmt, ir.Term | ir.Add) and inspected.isdisjoint(stmt.writes):
                passes = build.real(build.let("-", loop.stop, loop.start))
                build.emit(replace(stmt, value=build.multiply(passes, stmt.value)))
            elif invariant and isinstance(stmt, ir.If) and _only_checks(stmt, changing):
                build.emit(stmt)
            else:
                unchecked = unchecked or guards_memory(stmt)
                body.append(_speculated(stmt, changing, build) if is_outermost else stmt)
    if not hoisted:
        return [loop]
    # With no pass at all, what was hoisted could fail, or put NaN in the gradient.
    build.branch(build.let("<", loop.start, loop.stop), [*hoisted, loop.with_blocks([body])], [])
    return build.block
