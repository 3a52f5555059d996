"""Facts about a block of IR that several passes need."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom, Block, Stmt, Var


def read_counts(block: Block) -> Counter[Var]:
    return Counter(var for stmt in ir.walk(block) for var in ir.variables(stmt.reads))


def written_in(block: Iterable[Stmt]) -> set[Var]:
    return {var for stmt in ir.walk(block) for var in stmt.writes}


def mentioned_in(block: Iterable[Stmt]) -> dict[Var, None]:
    """An ordered set, so that the code made from it is the same on every run."""
    return {var: None for stmt in ir.walk(block) for var in ir.variables((*stmt.reads, *stmt.writes))}


def reached(sources: Iterable[Var], edges: Iterable[tuple[Var, Var]]) -> set[Var]:
    successors = defaultdict(list)
    for source, successor in edges:
        successors[source].append(successor)
    found = set(sources)
    pending = list(found)
    while pending:
        new = [var for var in successors.pop(pending.pop(), ()) if var not in found]
        found.update(new)
        pending.extend(new)
    return found


class Timeline:
    """Where, in the order of the text, each variable is first and last mentioned and last written."""

    def __init__(self, block: Block) -> None:
        self._extent: dict[Stmt, tuple[int, int]] = {}
        self._loop_starts: dict[Stmt, tuple[int, ...]] = {}
        self._first: dict[Var, int] = dict.fromkeys(ir.GIVEN, -1)
        self._last: dict[Var, int] = {}
        self._last_write: dict[Var, int] = {}
        self._clock = 0
        self._visit(block, ())

    def _visit(self, block: Block, loop_starts: tuple[int, ...]) -> None:
        for stmt in block:
            start = self._clock = self._clock + 1
            for var in ir.variables((*stmt.reads, *stmt.writes)):
                self._first.setdefault(var, start)
                self._last[var] = start
            for var in stmt.writes:
                self._last_write[var] = start
            for inner in stmt.blocks:
                self._visit(inner, (*loop_starts, start) if isinstance(stmt, ir.Loop) else loop_starts)
            self._extent[stmt] = (start, self._clock)
            self._loop_starts[stmt] = loop_starts

    def is_local(self, var: Var, stmt: Stmt) -> bool:
        """Whether only `stmt` mentions `var`. It is then made anew on each pass of a loop."""
        start, end = self._extent[stmt]
        return start <= self._first[var] and self._last[var] <= end

    def is_settled(self, var: Var, stmt: Stmt) -> bool:
        """Whether `var` keeps, for the rest of its life, the contents that it has when `stmt` starts."""
        born = self._first[var]
        time = next((start for start in self._loop_starts[stmt] if start > born), self._extent[stmt][0])
        return self._last_write.get(var, -1) < time


def has_separate_passes(loop: ir.For) -> bool:
    """Whether no pass of an innermost loop touches memory that another pass writes."""
    changing = written_in([loop])
    distinct: set[Atom] = {loop.index}  # Values that differ on every pass.
    indexes: dict[tuple[Var, bool], set[Atom]] = defaultdict(set)
    stored = set()
    for stmt in ir.walk(loop.body):
        match stmt:
            case ir.Let(var, "+" | "-", (a, b)) if not var.is_real:
                if (a in distinct and b not in changing) or (b in distinct and a not in changing):
                    distinct.add(var)
            case ir.Let(var, "*", (a, int())) if a in distinct:
                distinct.add(var)
            case ir.Load() | ir.Store():
                indexes[stmt.buffer, stmt.adjoint].add(stmt.index)
                if isinstance(stmt, ir.Store):
                    stored.add((stmt.buffer, stmt.adjoint))
                elif stmt.var.memory:
                    return False
            case ir.Let() if not stmt.has_effect:
                pass
            case ir.Read() | ir.Update() | ir.Term() | ir.Check() | ir.If():
                pass
            case _:
                return False
    return all(len(indexes[memory]) == 1 and indexes[memory] <= distinct for memory in stored)
