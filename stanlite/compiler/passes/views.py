"""Reads a container of parameters where it lies in the point, so that neither it nor its gradient is copied."""

from collections import Counter, defaultdict

from stanlite.compiler import ir
from stanlite.compiler.analysis import read_counts, with_controls
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var


def read_in_place(block: Block) -> Block:
    reads, writes = read_counts(block), Counter(var for stmt in ir.walk(block) for var in stmt.writes)
    loads: Counter[Var] = Counter()
    loops: dict[Var, set[Stmt]] = defaultdict(set)
    for stmt, controls in with_controls(block):
        if isinstance(stmt, ir.Load):
            around = [each for each in controls if isinstance(each, ir.Loop)]
            loops[stmt.buffer].update(around[:1])
            # A nest that reads it over and over gains little, and would mask each addition to the gradient.
            loads[stmt.buffer] += len(around) < 2 or _takes_stretches(around)

    sizes = {stmt.var: stmt.size for stmt in block if isinstance(stmt, ir.Allocate)}
    copies: dict[Var, ir.For] = {}
    taken = loops[ir.POINT] - {stmt for stmt in block if _copied_to(stmt)}
    for stmt in block:
        if not isinstance(stmt, ir.For) or not (buffer := _copied_to(stmt)) or sizes.get(buffer) != stmt.stop:
            continue
        # A loop that added to two stretches of the gradient would not be known to vectorise.
        if writes[buffer] == 2 and reads[buffer] == loads[buffer] and taken.isdisjoint(loops[buffer]):
            copies[buffer] = stmt
            taken |= loops[buffer]

    def redirected(block: Block) -> Block:
        result: Block = []
        for stmt in block:
            if isinstance(stmt, ir.Load) and stmt.buffer in copies:
                result += _from_point(stmt, copies[stmt.buffer])
            else:
                result.append(stmt.with_blocks(map(redirected, stmt.blocks)))
        return result

    return redirected(block) if copies else block


def _takes_stretches(loops: list[ir.Loop]) -> bool:
    """Whether each pass of the outer loop starts the inner one at a place of its own."""
    match loops:
        case [ir.For(body), ir.For(start=start)]:
            return any(start in stmt.writes for stmt in body if isinstance(stmt, ir.Load))
    return False


def _copied_to(loop: Stmt) -> Var | None:
    """The buffer that a loop fills from the point."""
    match loop:
        case ir.For(
            [*steps, ir.Load(value, ir.POINT), ir.Store(buffer, place, stored, first=True)], index, 0
        ):
            if stored is value and place is index and all(isinstance(step, ir.Let) for step in steps):
                return buffer
    return None


def _from_point(load: ir.Load, copy: ir.For) -> Block:
    build = Builder(load.span)
    names: dict[Atom, Atom] = {copy.index: load.index}
    for stmt in copy.body:
        if isinstance(stmt, ir.Let):
            names[stmt.var] = build.let(stmt.op, *(names.get(arg, arg) for arg in stmt.args))
        elif isinstance(stmt, ir.Load):
            build.emit(ir.Load(load.var, ir.POINT, names.get(stmt.index, stmt.index)))
    return build.block
