"""Where observations flow in the IR, and which of its values are sums on their way to the likelihood."""

from collections import defaultdict
from collections.abc import Iterator

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached, with_controls
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.pointwise.scoring import Marks, Score


class Flows:
    """`labelled` variables may depend on observations. `sums` are taken apart, and the rest are pieces.

    `varying` reals come from parameters, and `summarised` ones from a summary of observations, such as their mean.
    """

    def __init__(self, block: Block, marks: Marks) -> None:
        self.marks = marks
        self.origins: dict[Atom, ir.Definition] = {}
        self._loops: dict[Stmt, Stmt | None] = {}
        self._writers: dict[Var, list[Stmt]] = defaultdict(list)
        self._conditions: dict[Stmt, list[Atom]] = {}
        for stmt, controls in with_controls(block):
            loops = [depth for depth, control in enumerate(controls) if isinstance(control, ir.Loop)]
            self._loops[stmt] = controls[loops[-1]] if loops else None
            self._conditions[stmt] = [c.reads[0] for c in controls[loops[-1] + 1 :]] if loops else []
            if isinstance(stmt, ir.Let | ir.Read | ir.Load):
                self.origins[stmt.var] = stmt
            for var in stmt.writes:
                self._writers[var].append(stmt)
        self.labelled: set[Var] = set()
        for _ in range(2):  # The first round shows which of the user's densities are of an observation.
            self._edges = [edge for stmt in ir.walk(block) for edge in self._label_edges(stmt)]
            self.labelled = reached(marks.sources, self._edges)
        edges = list(_real_edges(block))
        self.varying = reached([ir.POINT], edges)
        self.summarised = reached(marks.summaries | (reached(marks.sources, edges) & marks.settings), edges)
        self.sums: set[Var] = set()
        self._pieces: list[Var] = []
        self._follow([stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Term)])
        self.wanted = reached(self._pieces, [(b, a) for a, b in self._edges]) & self.labelled

    def score(self, atom: Atom) -> Score | None:
        """A user's density of something else, such as a size, is only a function."""
        score = self.marks.scores.get(atom)
        return score if score and (not score.user_defined or score.witness in self.labelled) else None

    def _label_edges(self, stmt: Stmt) -> Iterator[tuple[Var, Var]]:
        if isinstance(stmt, ir.Allocate | ir.Loop):
            return
        reads = list(stmt.reads)
        if isinstance(stmt, ir.Let) and stmt.var in self.marks.scores:
            reads = [self.marks.scores[stmt.var].witness, *([] if self.score(stmt.var) else reads)]
        elif isinstance(stmt, ir.Store | ir.Update):
            # An int set in a branch is a count or an index, which says nothing of one observation.
            reads = [stmt.value, *(self._conditions[stmt] if ir.is_real(stmt.value) else ())]
        for var in stmt.writes:
            if var not in self.marks.settings and var not in self.marks.sources:
                yield from ((read, var) for read in ir.variables(reads))

    def _follow(self, pending: list[Stmt]) -> None:
        while pending:
            stmt = pending.pop()
            for atom in ir.variables(self.summands(stmt)):
                if not self.is_taken_apart(atom, stmt):
                    self._pieces += [atom, *ir.variables(self._conditions[stmt])]
                elif atom not in self.sums:
                    self.sums.add(atom)
                    origin = self.origins[atom]
                    if isinstance(origin, ir.Let):
                        pending.append(origin)
                    elif (home := origin.reads[0]) not in self.sums:
                        assert isinstance(home, Var)
                        self.sums.add(home)
                        pending += self._writers[home]
            self._pieces += ir.variables(self._conditions[stmt])

    def summands(self, stmt: Stmt) -> tuple[Atom, ...]:
        """The operands in which a statement is linear, where it is worth taking apart."""
        match stmt:
            case ir.Term(_, value) | ir.Update(_, value) | ir.Store(_, _, value):
                return (value,)
            case ir.Let(var) if self.score(var) or var in self.marks.settings or var in self.marks.sources:
                return ()
            case ir.Let(_, "+" | "-", args):
                return args
            case ir.Let(_, "select", (_, a, b)):
                return a, b
            case ir.Let(_, "negate", (a,)) if self.is_taken_apart(a, stmt):
                return (a,)
            case ir.Let(_, "*" | "/" as op, (a, b)):
                for side, factor in ((a, b), (b, a))[: 1 + (op == "*")]:
                    scales = isinstance(factor, float) or (
                        side in self.labelled and factor not in self.labelled
                    )
                    if scales and self.is_taken_apart(side, stmt):
                        return (side,)
        return ()

    def is_taken_apart(self, atom: Atom, user: Stmt) -> bool:
        """A value that is the same for all observations stays whole, to be a piece wherever it is added."""
        origin = self.origins.get(atom)
        if origin is None or not origin.var.is_real:
            return False
        labelled = atom in self.labelled
        if not labelled and self._loops[origin] is not self._loops[user]:
            return False
        match origin:
            case ir.Read(_, cell):
                return labelled or any(
                    self._loops[each] is self._loops[origin] for each in self._writers[cell]
                )
            case ir.Load(_, buffer):
                filled = all(isinstance(each, ir.Store | ir.Allocate) for each in self._writers[buffer])
                own = buffer not in ir.GIVEN and buffer not in self.marks.sources
                return buffer in self.labelled and filled and own
        return bool(self.summands(origin))

    def scores_in(self, atom: Atom) -> list[Score]:
        """The outermost densities and CDFs that a value is computed from."""
        found, seen, pending = [], set(), ir.variables([atom])
        while pending:
            if (var := pending.pop()) not in seen:
                seen.add(var)
                if score := self.score(var):
                    found.append(score)
                elif var.is_real or var.holds_reals:
                    pending += [read for stmt in self._writers[var] for read in ir.variables(stmt.reads)]
        return found

    def factors(self, atom: Atom) -> tuple[int, list[Var]]:
        """The sign of a product's constants, and its factors that are ints."""
        if not isinstance(atom, Var):
            return (-1 if atom < 0 else 1), []
        match self.origins.get(atom):
            case ir.Let(_, "*", (a, b)):
                (first, some), (second, more) = self.factors(a), self.factors(b)
                return first * second, some + more
            case ir.Let(_, "/" | "quotient" | "real", (a, *_)):
                return self.factors(a)
            case ir.Let(_, "negate", (a,)):
                sign, counts = self.factors(a)
                return -sign, counts
        return 1, [] if atom.is_real else [atom]


def _real_edges(block: Block) -> Iterator[tuple[Var, Var]]:
    for stmt in ir.walk(block):
        for var in stmt.writes:
            if var.is_real or var.holds_reals:
                yield from ((read, var) for read in ir.variables(stmt.reads))
