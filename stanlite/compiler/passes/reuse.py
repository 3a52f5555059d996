"""Runs a primitive once where a program repeats it, as for the eigenvalues and the eigenvectors of one matrix."""

from collections.abc import Hashable

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline
from stanlite.compiler.builder import key_of
from stanlite.compiler.ir import Block, Var


def reuse_results(block: Block) -> Block:
    if sum(isinstance(stmt, ir.Invoke) for stmt in ir.walk(block)) < 2:
        return block
    timeline = Timeline(block)
    # Buffers that are stored to, or handed round.
    touched = {
        var
        for stmt in ir.walk(block)
        if not isinstance(stmt, ir.Load | ir.Invoke | ir.Allocate)
        for var in ir.variables((*stmt.reads, *stmt.writes))
        if var.memory
    }
    same: dict[Var, Var] = {}

    def visit(block: Block, earlier: dict[Hashable, ir.Invoke], around: ir.Stmt | None) -> Block:
        result: Block = []
        for original in block:
            stmt = ir.substituted(original, lambda var: same.get(var, var))
            if isinstance(stmt, ir.Invoke) and stmt.result not in touched:
                inputs = stmt.reads[:-2]
                key = (id(stmt.primitive), *key_of(*inputs))
                if key in earlier and all(not around or timeline.is_local(v, around) for v in stmt.writes):
                    same.update(zip(stmt.writes, earlier[key].writes, strict=True))
                    continue
                if all(timeline.is_settled(var, original) for var in ir.variables(inputs) if var.memory):
                    earlier[key] = stmt
            result.append(stmt.with_blocks([visit(inner, dict(earlier), original) for inner in stmt.blocks]))
        return result

    return visit(block, {}, None)
