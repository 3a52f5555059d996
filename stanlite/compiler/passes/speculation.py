"""Moves arithmetic on data out of branches that parameters decide, so that it can be done at load.

In a loop, what is the same on every pass also leaves the branches that data decide.
"""

from stanlite.compiler import ir
from stanlite.compiler.analysis import static_statements, written_in
from stanlite.compiler.ir import Block, Var


def speculate_on_data(block: Block) -> Block:
    static = static_statements(block)
    fixed = {var for stmt in static if isinstance(stmt, ir.Definition | ir.For) for var in stmt.writes}
    unchanging = fixed - written_in(stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Loop))

    def lifted(block: Block, into: Block, fixed: set[Var]) -> Block:
        kept: Block = []
        for stmt in block:
            if isinstance(stmt, ir.Let) and not stmt.has_effect and fixed.issuperset(ir.variables(stmt.args)):
                fixed.add(stmt.var)
                into.append(stmt)
            elif isinstance(stmt, ir.If):
                kept.append(stmt.with_blocks([lifted(inner, into, fixed) for inner in stmt.blocks]))
            else:
                kept.append(stmt)
        return kept

    def visit(block: Block, in_loop: bool) -> Block:
        result: Block = []
        for stmt in block:
            if stmt in static:
                inside = in_loop or isinstance(stmt, ir.Loop)
                stmt = stmt.with_blocks([visit(inner, inside) for inner in stmt.blocks])
                if in_loop and isinstance(stmt, ir.If):
                    stmt = stmt.with_blocks([lifted(inner, result, unchanging) for inner in stmt.blocks])
                result.append(stmt)
            elif isinstance(stmt, ir.If):
                blocks = [lifted(inner, result, fixed) for inner in stmt.blocks]
                result.append(stmt.with_blocks(blocks))
            else:
                result.append(stmt)
        return result

    return visit(block, False)
