"""Folds constants, shares common subexpressions, and forwards what cells and memory are known to hold."""

from collections.abc import Hashable
from typing import cast

from stanlite.compiler import ir
from stanlite.compiler.analysis import mentioned_in, written_in
from stanlite.compiler.builder import Builder, key_of
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.dead_code import remove_dead_code

# For a cell, its value under the key None. For a buffer, some of its elements by index.
_Contents = dict[Var, dict[Hashable, Atom]]


def simplify(block: Block) -> Block:
    simplifier = _Simplifier()
    simplifier.block(block, {})
    block, dropped = remove_dead_code(simplifier.build.block), Block()
    shorter = _without_overwritten(block, dropped)
    return remove_dead_code(shorter) if dropped else block


class _Simplifier:
    def __init__(self) -> None:
        self.build = Builder()
        self._same: dict[Atom, Atom] = {}

    def _current(self, var: Var) -> Atom:
        return self._same.get(var, var)

    def block(self, block: Block, known: _Contents) -> None:
        for stmt in block:
            self.build.span = stmt.span
            if type(stmt) is ir.Let and not stmt.var.memory:
                args = [self._same.get(arg, arg) for arg in stmt.args]
                self._same[stmt.var] = self.build.let(stmt.op, *args, name=stmt.var.name)
            else:
                self._statement(ir.substituted(stmt, self._current), known)

    def _nested(self, block: Block, known: _Contents) -> Block:
        with self.build.nested() as result:
            self.block(block, dict(known))
        return result

    def _statement(self, stmt: Stmt, known: _Contents) -> None:
        build = self.build
        match stmt:
            case ir.Check(condition, status):
                build.check(condition, status)
            case ir.Read(var, cell) if not var.memory:
                self._fetch(stmt, cell, None, known)
            case ir.Load(var, buffer, index, adjoint=False) if not var.memory:
                self._fetch(stmt, buffer, key_of(index), known)
            case ir.Add(cell, value, ordered) if cell in known:
                add = build.add if ordered else build.loose_sum
                self._statement(ir.Write(cell, add(known[cell][None], value)), known)
            case ir.Add(_, 0.0, ordered=False) | ir.Term(_, 0.0) | ir.Store(value=0.0, add=True):
                pass
            case ir.Write(cell, value):
                known[cell] = {None: value}
                build.emit(stmt)
            case ir.Store(buffer, index, value):
                if not stmt.adjoint:
                    known[buffer] = {} if stmt.add else {key_of(index): value}
                build.emit(stmt)
            case ir.If(int(condition), then, otherwise):
                self.block(then if condition else otherwise, known)
            case ir.For(body, index, int(start), int(stop)) if stop <= start + 1:
                self._same[index] = start
                self.block(body if start < stop else [], known)
            case ir.If():
                blocks = [self._nested(inner, known) for inner in stmt.blocks]
                self._forget(stmt, known)
                build.emit(stmt.with_blocks(blocks))
            case _:
                self._forget(stmt, known)
                build.emit(stmt.with_blocks([self._nested(inner, known) for inner in stmt.blocks]))

    def _fetch(self, stmt: ir.Definition, source: Var, key: Hashable, known: _Contents) -> None:
        contents = known.get(source, {})
        if key in contents:
            self._same[stmt.var] = contents[key]
        else:
            known[source] = {**contents, key: stmt.var}
            self.build.emit(stmt)

    def _forget(self, stmt: Stmt, known: _Contents) -> None:
        for var in written_in([stmt]):
            known.pop(cast(Var, self._current(var)), None)


def _without_overwritten(block: Block, dropped: Block) -> Block:
    """Drops a write to a cell that the same block writes again before anything looks."""
    kept: Block = []
    overwritten: set[Var] = set()
    for stmt in reversed(block):
        if isinstance(stmt, ir.Write):
            if stmt.cell in overwritten:
                dropped.append(stmt)
                continue
            overwritten.add(stmt.cell)
        elif overwritten:
            overwritten.difference_update(mentioned_in([stmt]))
        kept.append(
            stmt.with_blocks([_without_overwritten(inner, dropped) for inner in stmt.blocks])
            if stmt.blocks
            else stmt
        )
    return kept[::-1]
