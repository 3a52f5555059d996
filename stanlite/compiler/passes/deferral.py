"""Gathers an innermost loop's rejections in a flag, because an early return blocks vectorisation."""

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var
from stanlite.protocols import Status


def defer_rejections(block: Block) -> Block:
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        if isinstance(stmt, ir.For) and _can_defer(stmt):
            valid = build.cell("valid", 1)
            build.emit(stmt.with_blocks([_gathered(stmt.body, valid)]))
            build.check(build.read(valid), Status.REJECTED)
        else:
            build.emit(stmt.with_blocks(map(defer_rejections, stmt.blocks)))
    return build.block


def _is_rejection(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Check) and stmt.status is Status.REJECTED


def _can_defer(loop: ir.For) -> bool:
    def harmless(stmt: Stmt) -> bool:
        plain = isinstance(stmt, ir.Load | ir.Store | ir.Read | ir.Update | ir.Term | ir.If)
        return plain or _is_rejection(stmt) or (isinstance(stmt, ir.Let) and not stmt.has_effect)

    inside = list(ir.walk(loop.body))
    return all(map(harmless, inside)) and any(map(_is_rejection, inside))


def _gathered(block: Block, valid: Var) -> Block:
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        if isinstance(stmt, ir.Check):
            build.emit(ir.Write(valid, build.let("and", build.read(valid), build.truth(stmt.condition))))
        else:
            build.emit(stmt.with_blocks(_gathered(inner, valid) for inner in stmt.blocks))
    return build.block
