"""Moves arithmetic on data out of branches that parameters decide, so that it can be done at load."""

from stanlite.compiler import ir
from stanlite.compiler.analysis import static_statements
from stanlite.compiler.ir import Block


def speculate_on_data(block: Block) -> Block:
    static = static_statements(block)
    fixed = {var for stmt in static if isinstance(stmt, ir.Definition | ir.For) for var in stmt.writes}

    def lifted(block: Block, into: Block) -> Block:
        kept: Block = []
        for stmt in block:
            if isinstance(stmt, ir.Let) and not stmt.has_effect and fixed.issuperset(ir.variables(stmt.args)):
                fixed.add(stmt.var)
                into.append(stmt)
            elif isinstance(stmt, ir.If):
                kept.append(stmt.with_blocks([lifted(inner, into) for inner in stmt.blocks]))
            else:
                kept.append(stmt)
        return kept

    def visit(block: Block) -> Block:
        result: Block = []
        for stmt in block:
            if stmt in static:
                result.append(stmt.with_blocks(map(visit, stmt.blocks)))
            elif isinstance(stmt, ir.If):
                blocks = [lifted(inner, result) for inner in stmt.blocks]
                result.append(stmt.with_blocks(blocks))
            else:
                result.append(stmt)
        return result

    return visit(block)
