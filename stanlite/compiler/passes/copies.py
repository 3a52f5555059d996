"""Copies of statements under other names, since each value is defined only once."""

from collections.abc import Mapping, Set

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.ir import Atom, Block, Stmt, Var


def renamed(block: Block, names: Mapping[Var, Atom]) -> Block:
    return [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in block]


def twinned(block: Block, but: Set[Var] = frozenset()) -> Block:
    """With new variables for those that it writes."""
    return renamed(block, {var: var.twin() for var in written_in(block) - but})


def only(block: Block, kept: Set[Stmt]) -> Block:
    return [stmt.with_blocks([only(inner, kept) for inner in stmt.blocks]) for stmt in block if stmt in kept]
