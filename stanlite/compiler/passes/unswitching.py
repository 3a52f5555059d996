"""Takes a branch that is the same on every pass out of an innermost loop, if its arms have special functions.

A vector loop would run both arms, and a reverse sweep would keep the values of both.
"""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, written_in
from stanlite.compiler.ir import Block, Stmt
from stanlite.compiler.passes.copies import twinned
from stanlite.compiler.passes.simplify import simplify
from stanlite.library.entries import Scalar

_MOST_COPIES = 8  # In a whole program.
_MOST_SHARED = 30  # Statements that each copy repeats.
_PLAIN = ir.Let | ir.Load | ir.Store | ir.Read | ir.Update | ir.Term | ir.Check | ir.If


def unswitch(block: Block) -> Block:
    timeline, copies = None, 0

    def split(loop: ir.For, outer: set[ir.Var]) -> Stmt:
        nonlocal copies
        if copies == _MOST_COPIES or (branch := _switch(loop)) is None:
            return loop
        copies += 1
        at = loop.body.index(branch)
        versions = [
            twinned([loop.with_blocks([[*loop.body[:at], *arm, *loop.body[at + 1 :]]])], outer)[0]
            for arm in branch.blocks
        ]
        return branch.with_blocks([[split(each, outer)] for each in versions if isinstance(each, ir.For)])

    def visit(stmt: Stmt) -> Stmt:
        nonlocal timeline
        if not isinstance(stmt, ir.For) or _switch(stmt) is None:
            return stmt.with_blocks([visit(each) for each in inner] for inner in stmt.blocks)
        timeline = timeline or Timeline(block)
        outer = {var for var in written_in([stmt]) if not timeline.is_local(var, stmt)}
        defined = {each.var for each in ir.walk(stmt.body) if isinstance(each, ir.Definition)}
        return split(stmt, outer) if outer.isdisjoint(defined) else stmt

    result = [visit(stmt) for stmt in block]
    return simplify(result) if copies else block


def _switch(loop: ir.For) -> ir.If | None:
    branches = [stmt for stmt in loop.body if isinstance(stmt, ir.If)]
    inside = list(ir.walk(loop.body)) if branches else []
    if not all(isinstance(stmt, _PLAIN) for stmt in inside):
        return None
    changing = written_in([loop]) if branches else set()
    for branch in branches:
        arms = list(ir.walk([branch]))
        is_costly = any(isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) for stmt in arms)
        if is_costly and branch.condition not in changing and len(inside) - len(arms) <= _MOST_SHARED:
            return branch
    return None
