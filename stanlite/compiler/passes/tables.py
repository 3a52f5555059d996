"""Applies a special function once to each element of a container, where a loop would meet the elements many times.

So a hidden Markov model takes the logarithm of each transition once, and not at every step. A function of values that
the loop does not change is taken out too, even from a branch. Neither can fail, and what is not used has no adjoint.
"""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import with_controls, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.library.entries import Scalar
from stanlite_runtime import primitives

_CHEAP = ("abs", "step", "sign", "tied_fmax", "tied_fmin", "fdim", "times_or_zero", "whole_part")
_FROM_C = (primitives.c_exp, primitives.c_expm1, primitives.c_log, primitives.c_log1p, primitives.power)


class _Element(NamedTuple):
    """Of containers of one size."""

    place: Atom
    size: Atom


def tabulate(block: Block) -> Block:
    counts = Counter(stmt.var for stmt in ir.walk(block) if isinstance(stmt, ir.Allocate))

    def visit(block: Block, sizes: ChainMap[Var, Atom]) -> Block:
        """`sizes` has the containers that are made as often as `block` runs, so a table at most doubles that work."""
        result: Block = []
        for stmt in block:
            if isinstance(stmt, ir.Allocate) and counts[stmt.var] == 1 and stmt.var.holds_reals:
                sizes[stmt.var] = stmt.size
            elif isinstance(stmt, ir.For) and any(map(_is_costly, ir.walk(stmt.body))):
                *before, stmt = _Tabulator(stmt, sizes).rewritten()
                result += before
            inner_sizes = sizes if isinstance(stmt, ir.If) else ChainMap()
            result.append(stmt.with_blocks([visit(inner, inner_sizes.new_child()) for inner in stmt.blocks]))
        return result

    return visit(block, ChainMap())


def _is_total(op: str | Scalar) -> bool:
    """Whether it takes a bounded time whatever its arguments."""
    return isinstance(op, str) or (
        not op.random and (op.routine in _FROM_C or getattr(op.routine, "inline", False))
    )


def _is_costly(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Let) and (
        stmt.op == "/" if isinstance(stmt.op, str) else stmt.op.name not in _CHEAP
    )


class _Tabulator:
    def __init__(self, loop: ir.For, sizes: Mapping[Var, Atom]) -> None:
        self._loop, self._sizes, self._changing = loop, sizes, written_in([loop])
        self._origins: dict[Atom, ir.Let | ir.Load] = {}  # Of the values that can be had before the loop.
        self._elements: dict[Atom, _Element] = {}  # The one on which each of those depends, if any.
        self._worthwhile: set[Atom] = set()
        self._counters: dict[Atom, frozenset[Atom]] = defaultdict(
            frozenset
        )  # What each int counts along with.

    def _note(self, stmt: Stmt, loops: list[ir.For]) -> None:
        if isinstance(stmt, ir.For):
            self._counters[stmt.index] = frozenset([stmt.index]) | self._counters[stmt.start]
        elif isinstance(stmt, ir.Read):
            self._counters[stmt.var] = frozenset(loop.index for loop in loops)
        elif isinstance(stmt, ir.Let) and not stmt.var.is_real:
            self._counters[stmt.var] = frozenset().union(
                *(self._counters[arg] for arg in ir.variables(stmt.args))
            )
        match stmt:
            case ir.Load(var, buffer, index) if buffer in self._sizes and buffer not in self._changing:
                if index in self._changing and var.is_real:
                    self._origins[var], self._elements[var] = stmt, _Element(index, self._sizes[buffer])
            case ir.Let(var, op, args) if _is_total(op) and not var.memory:
                elements = {self._elements[arg] for arg in args if arg in self._elements}
                if len(elements) > 1 or not self._origins.keys() >= self._changing.intersection(args):
                    return
                self._origins[var] = stmt
                self._elements.update((var, element) for element in elements)
                # In a single loop a table would only put one gather in the place of another.
                repeats = all(
                    len(loops) > 1 and {loop.index for loop in loops} - self._counters[e.place]
                    for e in elements
                )
                if (repeats and _is_costly(stmt)) or not self._worthwhile.isdisjoint(args):
                    self._worthwhile.add(var)

    def rewritten(self) -> Block:
        """The loop comes last."""
        loop = self._loop
        self._note(loop, [])
        for stmt, controls in with_controls(loop.body, (loop,)):
            self._note(stmt, [control for control in controls if isinstance(control, ir.For)])
        inner = {self._origins[var] for var in self._worthwhile if self._origins[var].var.is_real}
        wanted = {var for stmt in ir.walk(loop.body) if stmt not in inner for var in stmt.reads}
        values = [stmt.var for stmt in self._origins.values() if stmt in inner and stmt.var in wanted]
        if not values:
            return [loop]

        build, replacements = Builder(loop.span), dict[Stmt, Stmt]()
        by_element: dict[_Element | None, list[Var]] = defaultdict(list)
        for var in values:
            by_element[self._elements.get(var)].append(var)
        names: dict[Var, Atom] = {}
        for var in by_element.pop(None, ()):
            names[var] = self._again(build, var, 0, {})
        for element, members in by_element.items():
            assert element
            tables = [build.allocate("table", True, element.size) for _ in members]
            with build.loop(element.size) as i:
                known: dict[Atom, Atom] = {}
                for var, table in zip(members, tables, strict=True):
                    build.emit(ir.Store(table, i, self._again(build, var, i, known), first=True))
                    origin = self._origins[var]
                    replacements[origin] = ir.Load(var, table, element.place, span=origin.span)

        def replaced(stmt: Stmt) -> Stmt:
            stmt = replacements.get(stmt) or stmt.with_blocks([replaced(s) for s in b] for b in stmt.blocks)
            return (
                stmt
                if isinstance(stmt, ir.Let) and stmt.var in names
                else ir.substituted(stmt, lambda v: names.get(v, v))
            )

        return [*build.block, replaced(loop)]

    def _again(self, build: Builder, atom: Atom, place: Atom, known: dict[Atom, Atom]) -> Atom:
        needed = {atom}
        steps: list[ir.Let | ir.Load] = []
        for origin in reversed(self._origins.values()):
            if origin.var in needed and origin.var not in known:
                steps.append(origin)
                needed.update(origin.args if isinstance(origin, ir.Let) else ())
        for origin in reversed(steps):
            if isinstance(origin, ir.Load):
                known[origin.var] = build.load(origin.buffer, place)
            else:
                known[origin.var] = build.let(origin.op, *(known.get(arg, arg) for arg in origin.args))
        return known[atom]
