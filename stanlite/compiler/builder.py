"""Appends IR statements to a block, folding constants and reusing what is already computed."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, cast

import numpy as np

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom, Block, Var, is_real
from stanlite.compiler.operators import OPERATORS
from stanlite.library.entries import Scalar
from stanlite.protocols import Status
from stanlite.syntax.spans import Span

_OPPOSITES = {"==": "!=", "!=": "=="}


def key_of(*atoms: Atom) -> tuple[Hashable, ...]:
    """Equal for the same atoms; it tells 1 from 1.0 and 0.0 from -0.0, which `==` does not."""
    return tuple(atom.hex() if isinstance(atom, float) else atom for atom in atoms)


def _wrapped(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


class Builder:
    def __init__(self, span: Span | None = None) -> None:
        self.block: Block = []
        self.span = span
        self._available: dict[Hashable, Atom] = {}
        self._definitions: dict[Atom, tuple[str, tuple[Atom, ...]]] = {}

    def emit(self, stmt: ir.Stmt) -> None:
        stmt.span = stmt.span or self.span
        self.block.append(stmt)

    @contextmanager
    def nested(self) -> Iterator[Block]:
        """Collects statements in a new block, whose values are not reused after it."""
        outer, count = self.block, len(self._available)
        self.block = []
        try:
            yield self.block
        finally:
            self.block = outer
            while len(self._available) > count:
                self._available.popitem()

    @contextmanager
    def loop(self, stop: Atom, start: Atom = 0, name: str = "i") -> Iterator[Var]:
        index = Var(name, False)
        with self.nested() as body:
            yield index
        if body:
            self.emit(ir.For(body, index, start, stop))

    @contextmanager
    def when(self, condition: Atom) -> Iterator[None]:
        with self.nested() as then:
            yield
        self.branch(condition, then, [])

    def branch(self, condition: Atom, then: Block, otherwise: Block) -> None:
        if not isinstance(condition, Var):
            self.block.extend(then if condition else otherwise)
        elif then or otherwise:
            self.emit(ir.If(condition, then, otherwise))

    def let(self, op: str | Scalar, *args: Atom, name: str = "") -> Atom:
        constant = not any(isinstance(arg, Var) for arg in args)
        if isinstance(op, Scalar):
            var = Var(name, not op.result.is_int)
            if op.random:
                self.emit(ir.Let(var, op, args))
                return var
            if constant and op.routine:
                with np.errstate(all="ignore"):
                    value = op.routine(*args)
                return float(value) if var.is_real else int(value)
        else:
            operator = OPERATORS[op]
            if constant:
                value = operator.evaluate(*args)
                return float(value) if isinstance(value, float) else _wrapped(int(value))
            if (simpler := self._simpler(op, *args)) is not None:
                return simpler
            real = is_real(args[-1]) if operator.result == "same" else operator.result == "real"
            var = Var(name, real, is_boolean=operator.result == "boolean")
        key = (op if isinstance(op, str) else id(op), *key_of(*args))
        if key not in self._available:
            self._available[key] = var
            if isinstance(op, str):
                self._definitions[var] = (op, args)
            self.emit(ir.Let(var, op, args))
        return self._available[key]

    def _simpler(self, op: str, a: Atom, b: Any = None, c: Any = None) -> Atom | None:
        """The same value with less work. Rules on reals hold to the last bit, and for infinities and NaN."""
        if op in ("+", "*", "and", "or") and not isinstance(a, Var):
            return self.let(op, b, a)
        inner, parts = self._definitions.get(a, ("", ()))
        if not is_real(a) and (simpler := self._simpler_on_ints(op, a, b, inner, parts)) is not None:
            return simpler
        if op in ("*", "/") and b == 1:
            return a
        if op == "*" and b == -1:
            return self.let("negate", a)
        if op in ("+", "-") and b == 0 and (isinstance(b, int) or (math.copysign(1, b) < 0) == (op == "+")):
            return a  # Not a + 0.0, which turns -0.0 into 0.0.
        if op == "negate" and inner == "negate":
            return parts[0]
        if op == "not" and inner in _OPPOSITES:
            return self.let(_OPPOSITES[inner], *parts)
        if op in ("and", "or") and not isinstance(b, Var):
            return a if bool(b) == (op == "and") else int(b)
        if op == "select" and (not isinstance(a, Var) or b is c):
            return cast(Atom, b if a else c)
        return None

    def _simpler_on_ints(self, op: str, a: Atom, b: Any, inner: str, parts: tuple[Atom, ...]) -> Atom | None:
        shifted = inner == "+" and isinstance(parts[1], int)
        if a is b and op in ("-", "==", "!=", "<", "<=", ">", ">="):
            return int(OPERATORS[op].evaluate(0, 0))
        if op in ("min", "max", "and", "or") and key_of(a) == key_of(b):
            return a
        if op == "-" and isinstance(b, int):
            return self.let("+", a, -b)
        if op == "+" and shifted:
            # Constants move outwards, where they meet and cancel.
            if isinstance(b, int):
                return self.let("+", parts[0], self.let("+", parts[1], b))
            return self.let("+", self.let("+", parts[0], b), parts[1])
        if op == "-" and shifted:
            return self.let("+", self.let("-", parts[0], b), parts[1])
        match op, self._definitions.get(b):
            case "-", ("+", (base, int(shift))):
                return self.let("-", self.let("-", a, base), shift)
        if op == "*" and b == 0:
            return 0
        if op == "!=" and b == 0 and isinstance(a, Var) and a.is_boolean:
            return a
        return None

    def add(self, *terms: Atom) -> Atom:
        return reduce(lambda a, b: self.let("+", a, b), terms)

    def loose_sum(self, *terms: Atom) -> Atom:
        """Of reals, where the sign of a zero does not matter."""
        return self.add(*[term for term in terms if term != 0] or [0.0])

    def multiply(self, *factors: Atom) -> Atom:
        return reduce(lambda a, b: self.let("*", a, b), factors) if factors else 1

    def all(self, *conditions: Atom) -> Atom:
        return reduce(lambda a, b: self.let("and", a, b), conditions) if conditions else 1

    def truth(self, atom: Atom) -> Atom:
        return self.let("!=", atom, 0.0 if is_real(atom) else 0)

    def real(self, atom: Atom) -> Atom:
        return atom if is_real(atom) else self.let("real", atom)

    def count(self, start: Atom, stop: Atom) -> Atom:
        """How often a loop between these bounds runs."""
        return self.let("max", self.let("-", stop, start), 0)

    def cell(self, name: str, initial: Atom) -> Var:
        cell = Var(name, is_real(initial))
        self.emit(ir.Write(cell, initial))
        return cell

    def read(self, cell: Var) -> Var:
        var = Var("", cell.is_real)
        self.emit(ir.Read(var, cell))
        return var

    def allocate(self, name: str, reals: bool, size: Atom, fill: Atom | None = None) -> Var:
        buffer = ir.new_buffer(name, reals)
        self.emit(ir.Allocate(buffer, size, fill))
        return buffer

    def load(self, buffer: Var, index: Atom, name: str = "", adjoint: bool = False) -> Var:
        var = Var(name, buffer.holds_reals)
        self.emit(ir.Load(var, buffer, index, adjoint))
        return var

    def needs_check(self, condition: Atom) -> bool:
        return ("holds", condition) not in self._available if isinstance(condition, Var) else not condition

    def check(self, condition: Atom, status: Status) -> None:
        if self.needs_check(condition):
            self.emit(ir.Check(condition, status))
            # A rejection may be put off to the end of a loop, so it cannot stand in for a fatal check.
            if status is Status.FATAL:
                self._available["holds", condition] = 1
