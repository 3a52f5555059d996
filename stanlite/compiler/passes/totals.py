"""Sums at load a loop whose summands are each a function of the data times a value that is the same on every pass.

So `y ~ gamma(a, b)` needs only the sums of y and of log(y). A product is never multiplied out, since the parts of
a difference such as `y[n] - mu` may be large and cancel.
"""

from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, static_statements, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import only
from stanlite.compiler.passes.slopes import call
from stanlite.library.entries import Scalar

_MOST_PARTS = 8


class _Part(NamedTuple):
    data: Atom
    is_used: Atom  # A factor that no pass uses may be infinite or NaN.
    factors: tuple[Atom, ...] = ()
    spares_zero: bool = False  # Its one factor, if zero, makes the product zero even for infinite data.


class _NotLinearError(Exception):
    pass


def total_at_load(block: Block) -> Block:
    if not any(isinstance(stmt, ir.For) for stmt in ir.walk(block)):
        return block
    timeline, static = Timeline(block), static_statements(block)

    def visit(block: Block) -> Block:
        result: Block = []
        for stmt in block:
            if isinstance(stmt, ir.For) and stmt in static and not static.issuperset(ir.walk(stmt.body)):
                try:
                    result += _Totaller(stmt, timeline, static).rewritten()
                    continue
                except _NotLinearError:
                    pass
            result.append(stmt.with_blocks(map(visit, stmt.blocks)))
        return result

    return visit(block)


class _Totaller:
    def __init__(self, loop: ir.For, timeline: Timeline, static: Set[Stmt]) -> None:
        self._loop, self._timeline, self._static = loop, timeline, static
        self._own = written_in([loop])
        self._each = Builder(loop.span)  # What ends a pass at load.
        self._forms: dict[Atom, list[_Part]] = {}
        self._sums: list[tuple[ir.Term | ir.Add, _Part]] = []

    def rewritten(self) -> Block:
        loop, each = self._loop, self._each
        self._visit(loop.body, 1)
        if not 0 < len(self._sums) <= _MOST_PARTS:
            raise _NotLinearError
        before, after = Builder(loop.span), Builder()
        for stmt, part in self._sums:
            total, uses = before.cell("total", 0.0), before.cell("uses", 0.0)
            each.emit(ir.Add(total, each.let("select", part.is_used, part.data, 0.0)))
            each.emit(ir.Add(uses, each.let("select", part.is_used, 1.0, 0.0)))
            after.span = stmt.span
            value: Atom = after.read(total)
            if part.spares_zero:
                value = call(after, "times_or_zero", *part.factors, value)
            elif part.factors:
                product = after.multiply(value, *part.factors)
                value = after.let("select", after.truth(after.read(uses)), product, 0.0)
            after.emit(replace(stmt, value=value))
        return [*before.block, loop.with_blocks([only(loop.body, self._static) + each.block]), *after.block]

    def _parts(self, value: Atom) -> list[_Part]:
        if value in self._forms:
            return self._forms[value]
        if isinstance(value, Var) and value not in self._own:
            return [_Part(1.0, 1, (value,))]
        return [] if value == 0 else [_Part(value, 1)]

    def _when(self, condition: Atom, parts: list[_Part]) -> list[_Part]:
        return [part._replace(is_used=self._each.all(condition, part.is_used)) for part in parts]

    def _either(self, condition: Atom, then: list[_Part], otherwise: list[_Part]) -> list[_Part]:
        holds = self._each.truth(condition)
        return self._when(holds, then) + self._when(self._each.let("not", holds), otherwise)

    def _visit(self, block: Block, reached: Atom) -> None:
        each = self._each
        for stmt in block:
            match stmt:
                case ir.If(condition, then, otherwise) if stmt in self._static:
                    holds, earlier = each.truth(condition), dict(self._forms)
                    self._visit(then, each.all(reached, holds))
                    chosen, self._forms = self._forms, earlier
                    self._visit(otherwise, each.all(reached, each.let("not", holds)))
                    for var, parts in chosen.items():
                        other = self._forms.get(var, parts)
                        self._forms[var] = parts if other is parts else self._either(holds, parts, other)
                case _ if self._static >= set(ir.walk([stmt])):
                    pass
                case ir.Let(var, op, args) if var.is_real:
                    self._forms[var] = self._applied(op.name if isinstance(op, Scalar) else op, args)
                case ir.Write(cell, value) if cell.is_real and self._timeline.is_local(cell, self._loop):
                    self._forms[cell] = self._parts(value)
                case ir.Read(var, cell) if cell in self._forms:
                    self._forms[var] = self._forms[cell]
                case ir.Term(_, value):
                    self._sums += [(stmt, part) for part in self._when(reached, self._parts(value))]
                case ir.Add(cell, value, ordered=False) if not self._timeline.is_local(cell, self._loop):
                    self._sums += [(stmt, part) for part in self._when(reached, self._parts(value))]
                case _:
                    raise _NotLinearError
            if any(len(self._forms.get(var, ())) > _MOST_PARTS for var in written_in([stmt])):
                raise _NotLinearError

    def _is_data(self, value: Atom) -> bool:
        return value not in self._forms and (value in self._own or not isinstance(value, Var))

    def _applied(self, op: str, args: tuple[Atom, ...]) -> list[_Part]:
        each = self._each
        match op, args:
            case "negate", (a,):
                return [part._replace(data=each.let("negate", part.data)) for part in self._parts(a)]
            case "+" | "-", (a, b) if a in self._forms and b in self._forms:
                return self._parts(a) + (self._parts(b) if op == "+" else self._applied("negate", (b,)))
            case "select", (condition, a, b) if self._is_data(condition):
                return self._either(condition, self._parts(a), self._parts(b))
            case "times_or_zero", (weight, value) if self._is_data(weight):
                return self._when(each.truth(weight), self._applied("*", args))
            case "times_or_zero", (weight, value) if self._is_data(value) and weight not in self._own:
                return [_Part(value, 1, (weight,), spares_zero=True)]
            case "*", (a, b):
                match self._parts(a), self._parts(b):
                    case [_Part(x, 1, left, False)], [_Part(y, 1, right, False)]:
                        return [_Part(each.multiply(x, y), 1, left + right)]
        raise _NotLinearError
