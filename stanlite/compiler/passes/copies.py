"""Copies of statements under other names, since each value is defined only once."""

from collections.abc import Mapping, Set

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.ir import Atom, Block, Stmt, Var

MOST_CELLS = 2**22  # Of a table that is made at load, and may be far larger than the data.


def renamed(block: Block, names: Mapping[Var, Atom]) -> Block:
    return [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in block]


def twinned(block: Block, but: Set[Var] = frozenset()) -> Block:
    """With new variables for those that it writes."""
    return renamed(block, {var: var.twin() for var in written_in(block) - but})


def only(block: Block, kept: Set[Stmt]) -> Block:
    return [stmt.with_blocks([only(inner, kept) for inner in stmt.blocks]) for stmt in block if stmt in kept]


def data_work(block: Block, static: Set[Stmt], additions: Mapping[Stmt, Block]) -> Block:
    """The `static` statements without their terms and checks, which must be made elsewhere, and first.

    An addition follows its statement, or ends a loop's body.
    """
    result: Block = []
    for stmt in block:
        if stmt in static and not isinstance(stmt, ir.Term | ir.Check):
            blocks = [data_work(inner, static, additions) for inner in stmt.blocks]
            more = additions.get(stmt, [])
            if isinstance(stmt, ir.Loop):
                result.append(stmt.with_blocks([blocks[0] + more]))
            else:
                result += [stmt.with_blocks(blocks), *more]
    return result


def data_checks(block: Block, static: Set[Stmt]) -> Block:
    """A copy of the `static` statements without their terms."""
    return twinned(only(block, {s for s in ir.walk(block) if s in static and not isinstance(s, ir.Term)}))
