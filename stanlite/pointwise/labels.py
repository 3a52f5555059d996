"""Emits the code that says which observations each value depends on.

Element i, in storage order, of source s of S has the label -(1 + s + S i).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom, Stmt, Var
from stanlite.pointwise.flows import Flows
from stanlite.pointwise.rows import JOIN, Rows


class Labels:
    def __init__(self, flows: Flows, rows: Rows) -> None:
        self._flows, self._rows, self._build = flows, rows, rows.build
        self._sources = {var: number for number, var in enumerate(flows.marks.sources)}
        self._values: dict[Atom, Atom] = {var: -1 - number for var, number in self._sources.items()}
        self._homes: dict[Var, Var] = {}  # The cell or buffer that holds the labels of another.
        self._wholes: dict[Var, Atom] = {}  # One label for all that a routine put in a buffer.
        self._sizes: dict[Var, Var] = {}
        self._in_loop = False
        self.control: Atom = 0  # That of the innermost branch in this pass of a loop that has one.

    def of(self, atom: Atom) -> Atom:
        return self._values.get(atom, 0)

    @contextmanager
    def deciding(self, condition: Atom) -> Iterator[None]:
        outer = self.control
        if self._in_loop:
            self.control = self._either(self.of(condition), outer)
        yield
        self.control = outer

    @contextmanager
    def looping(self) -> Iterator[None]:
        outer, self.control, self._in_loop = (self.control, self._in_loop), 0, True
        yield
        self.control, self._in_loop = outer

    def follow(self, stmt: Stmt) -> None:
        build = self._build
        if all(var not in self._flows.wanted or var in self._sources for var in stmt.writes):
            if isinstance(stmt, ir.Allocate) and stmt.var in self._sources:
                self._sizes[stmt.var] = build.cell("size", stmt.size)
            return
        match stmt:
            case ir.Let(var) if score := self._flows.score(var):
                self._values[var] = self.of(score.witness)
            case ir.Let(var, "select", (condition, a, b)):
                chosen = build.let("select", condition, self.of(a), self.of(b))
                self._values[var] = self._either(chosen, self.of(condition))
            case ir.Let(var, _, args):
                self._values[var] = reduce(self._joined, map(self.of, args))
            case ir.Read(var, cell):
                self._values[var] = build.read(self._home(cell))
            case ir.Load(var, buffer, index):
                self._values[var] = self._either(self._element(buffer, index), self.of(index))
            case ir.Write(cell, value):
                build.emit(ir.Write(self._home(cell), self._assigned(value)))
            case ir.Add(cell, value):
                self._gather(self._home(cell), self._assigned(value))
            case ir.Allocate(buffer, size):
                build.emit(
                    ir.Allocate(self._homes.setdefault(buffer, ir.new_buffer("labels", False)), size, 0)
                )
                build.emit(ir.Write(self._sizes.setdefault(buffer, Var("size", False)), size))
            case ir.Store(buffer, index, value) if buffer in self._homes:
                build.emit(ir.Store(self._homes[buffer], index, self._assigned(value)))
            case ir.Invoke() | ir.Solve() | ir.Call():
                self._routine(stmt)

    def _routine(self, stmt: ir.Invoke | ir.Solve | ir.Call) -> None:
        """All that it gives depends on all that it takes."""
        build = self._build
        whole = build.cell("label", 0)
        for operand in stmt.operands if isinstance(stmt, ir.Invoke) else stmt.reads:
            if isinstance(operand, Var) and operand in self._sizes:
                operand = ir.Dense(operand, 0, (build.read(self._sizes[operand]),))
            if not isinstance(operand, ir.Dense):
                self._gather(whole, self._wholes.get(operand, self.of(operand)))  # type: ignore[arg-type]
            elif operand.buffer in self._flows.labelled:
                with build.loop(build.multiply(*operand.sizes)) as i:
                    self._gather(whole, self._element(operand.buffer, build.add(operand.offset, i)))
        self._wholes.update(dict.fromkeys(stmt.writes, build.read(whole)))

    def _home(self, cell: Var) -> Var:
        return self._homes.setdefault(cell, Var("label", False))

    def _element(self, buffer: Var, index: Atom) -> Atom:
        build = self._build
        if buffer in self._sources:
            return build.add(build.multiply(index, -len(self._sources)), -1 - self._sources[buffer])
        own = build.load(self._homes[buffer], index) if buffer in self._homes else 0
        return self._either(own, self._wholes.get(buffer, 0))

    def _assigned(self, value: Atom) -> Atom:
        return self._either(self.of(value), self.control) if ir.is_real(value) else self.of(value)

    def _either(self, first: Atom, second: Atom) -> Atom:
        if first == 0 or second == 0:
            return second if first == 0 else first
        return self._build.let("select", self._build.truth(first), first, second)

    def _gather(self, cell: Var, label: Atom) -> None:
        self._build.emit(ir.Write(cell, self._joined(self._build.read(cell), label)))

    def _joined(self, first: Atom, second: Atom) -> Atom:
        if first == 0 or second == 0 or first == second:
            return second if first == 0 else first
        build = self._build
        label = build.cell("label", self._either(first, second))
        with build.when(build.all(build.truth(first), build.truth(second), build.let("!=", first, second))):
            build.emit(ir.Write(label, self._rows.add(JOIN, first, second)))
        return build.read(label)
