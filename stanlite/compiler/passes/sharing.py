"""Makes code run one share of a density, so that the shares' terms and gradients add up to the whole.

A share takes its stretch of each outermost loop that leaves nothing behind but terms. It repeats all other
work, whose terms only the first share counts. The gradient is linear in the terms, so it needs no more care.
"""

from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, rewrite_outer_loops, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.compiler.weighting import groups_of
from stanlite_runtime.context import SHARE, SHARES


class Shared(NamedTuple):
    block: Block
    divided: frozenset[int]  # The groups with terms in divided loops. Empty if the solvers lie elsewhere.


def share_loops(block: Block) -> Shared:
    timeline, head = Timeline(block), Builder()
    share, shares = head.load(ir.CONTEXT, SHARE, "share"), head.load(ir.CONTEXT, SHARES, "shares")
    is_first = head.let("==", share, 0, name="is_first")
    divided: Block = []

    def divide(loop: ir.For) -> Block:
        if not (groups_of([loop]) and all(timeline.is_local(var, loop) for var in written_in([loop]))):
            return [loop]
        build = Builder(loop.span)
        count = build.count(loop.start, loop.stop)
        start, stop = (
            build.add(build.let("quotient", build.multiply(count, edge), shares), loop.start)
            for edge in (share, build.add(share, 1))
        )
        divided.append(
            ir.For(loop.body, loop.index, start, stop, loop.backward, loop.separate, span=loop.span)
        )
        return [*build.block, divided[-1]]

    block = _counted_once(rewrite_outer_loops(block, divide), set(divided), is_first)
    groups = groups_of(divided) if _solves(divided) == _solves(block) else []
    return Shared(head.block + block, frozenset(groups))


def _solves(block: Block) -> bool:
    return any(isinstance(stmt, ir.Solve) for stmt in ir.walk(block))


def _counted_once(block: Block, divided: set[ir.Stmt], is_first: Atom) -> Block:
    result: Block = []
    for stmt in block:
        if isinstance(stmt, ir.Term):
            value = Var("", True)
            result.append(ir.Let(value, "select", (is_first, stmt.value, 0.0), span=stmt.span))
            result.append(ir.Term(stmt.group, value, span=stmt.span))
        elif stmt in divided:
            result.append(stmt)
        else:
            result.append(stmt.with_blocks(_counted_once(inner, divided, is_first) for inner in stmt.blocks))
    return result
