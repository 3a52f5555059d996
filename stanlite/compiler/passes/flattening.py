"""Writes out short loops, and keeps small containers in scalars. For small code that runs very often."""

from collections import defaultdict

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, written_in
from stanlite.compiler.ir import Block, Stmt, Var
from stanlite.compiler.passes.simplify import simplify

_MOST_STATEMENTS = 120  # That one loop may become.


def flatten(block: Block, most: int = _MOST_STATEMENTS) -> Block:
    block = simplify(block)
    return simplify(_in_cells(simplify(_unrolled(block, Timeline(block), most))))


def _unrolled(block: Block, timeline: Timeline, most: int) -> Block:
    result: Block = []
    for stmt in block:
        blocks = [_unrolled(inner, timeline, most) for inner in stmt.blocks]
        match stmt:
            case ir.For(_, index, int(start), int(stop)) if (stop - start) * _length(*blocks) <= most:
                shared = {var for var in written_in([stmt]) if not timeline.is_local(var, stmt)}
                own = written_in(blocks[0]) - shared
                for position in range(start, stop):
                    result += _renamed(blocks[0], {index: position} | {var: var.twin() for var in own})
            case _:
                result.append(stmt.with_blocks(blocks))
    return result


def _length(block: Block) -> int:
    return sum(1 for _ in ir.walk(block))


def _renamed(block: Block, names: dict[Var, ir.Atom]) -> Block:
    return [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in block]


def _in_cells(block: Block) -> Block:
    """For the buffers that are made here, and only ever indexed by constants."""
    cells: dict[Var, dict[ir.Atom, Var]] = defaultdict(dict)
    allocated, excluded = set(), set()
    for stmt in ir.walk(block):
        match stmt:
            case ir.Allocate(buffer):
                allocated.add(buffer)
            case ir.Load(_, buffer, int(index)) | ir.Store(buffer, int(index), add=False):
                cells[buffer][index] = Var(buffer.name, buffer.holds_reals)
            case _:
                excluded.update(ir.variables((*stmt.reads, *stmt.writes)))
    chosen = allocated - excluded

    def replaced(stmt: Stmt) -> Block:
        match stmt:
            case ir.Allocate(buffer, _, fill) if buffer in chosen:
                first = (0.0 if buffer.holds_reals else 0) if fill is None else fill
                return [ir.Write(cell, first, span=stmt.span) for cell in cells[buffer].values()]
            case ir.Load(var, buffer, index) if buffer in chosen:
                return [ir.Read(var, cells[buffer][index], span=stmt.span)]
            case ir.Store(buffer, index, value) if buffer in chosen:
                return [ir.Write(cells[buffer][index], value, span=stmt.span)]
        return [stmt.with_blocks([new for old in inner for new in replaced(old)] for inner in stmt.blocks)]

    return [new for old in block for new in replaced(old)]
