"""Makes a program write down how its likelihood is added up.

Beside each value that depends on observations runs its *label*: 0 for none, a negative number for one
element of an outcome, or the row of the tape that joins two labels. Beside each partial sum runs its *node*:
0 for nothing, or a row that is a piece, a sum of two nodes, or a multiple of one. The rows are in the order of
execution, and a last pass gives each its weight in the likelihood.
"""

from dataclasses import dataclass

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.pointwise.flows import Flows
from stanlite.pointwise.labels import Labels
from stanlite.pointwise.rows import PASS, ROOT, SCALE, SECOND, SUM, Rows
from stanlite.pointwise.scoring import Marks, Score
from stanlite.protocols import Status
from stanlite.syntax.spans import NOWHERE, Span


@dataclass(frozen=True, slots=True)
class PieceSite:
    """A place that adds pieces. `is_counted` if they have an int for a factor, as `-N * log(sigma)` has."""

    span: Span
    scores: tuple[Score, ...]
    sign: int
    is_counted: bool
    is_one_density: bool
    varies: bool
    has_summary: bool


def taped(block: Block, marks: Marks, groups: set[int]) -> tuple[Block, list[PieceSite]]:
    """The code, which takes the tape's capacity from the word after the point and gives the tape."""
    block = _likelihood_only(block, groups)
    taper = _Taper(Flows(block, marks))
    taper.block(block)
    taper.rows.finish()
    return taper.build.block, taper.sites


def _likelihood_only(block: Block, groups: set[int]) -> Block:
    """The draws were accepted already, so only the checks that guard memory stay."""

    def is_needed(stmt: Stmt) -> bool:
        match stmt:
            case ir.Term(group):
                return group in groups
            case ir.Check(status=status) | ir.Notify(status=status):
                return status is Status.FATAL
        return True

    return [
        stmt.with_blocks(_likelihood_only(inner, groups) for inner in stmt.blocks)
        for stmt in block
        if is_needed(stmt)
    ]


class _Taper:
    def __init__(self, flows: Flows) -> None:
        self.flows, self.build = flows, Builder()
        self.rows = Rows(self.build)
        self.labels = Labels(flows, self.rows)
        self.sites: list[PieceSite] = []
        self.nodes: dict[Atom, Atom] = {}
        self.homes: dict[Var, Var] = {}  # The cell or buffer that holds the nodes of another.
        self.current_pass: Atom = 0
        self.loops = 0

    def block(self, block: Block) -> None:
        for stmt in block:
            self.build.span = stmt.span
            if isinstance(stmt, ir.If):
                self.branch(stmt)
            elif isinstance(stmt, ir.Loop):
                self.loop(stmt)
            else:
                if not isinstance(stmt, ir.Term):
                    self.build.emit(stmt)
                self.labels.follow(stmt)
                self.follow(stmt)

    def branch(self, stmt: ir.If) -> None:
        sides = []
        with self.labels.deciding(stmt.condition):
            for side in stmt.blocks:
                with self.build.nested() as new:
                    self.block(side)
                sides.append(new)
        self.build.emit(stmt.with_blocks(sides))

    def loop(self, loop: ir.Loop) -> None:
        outer, sums = self.current_pass, self.flows.sums
        adds = any(
            isinstance(stmt, ir.Term) or not sums.isdisjoint(stmt.writes) for stmt in ir.walk(loop.body)
        )
        self.loops += 1
        with self.build.nested() as body, self.labels.looping():
            if adds:
                self.current_pass = self.rows.add(PASS, outer, count=self.loops)
            self.block(loop.body)
            if adds:
                self.rows.put(self.current_pass, SECOND, self.rows.length())
        self.current_pass = outer
        self.build.emit(loop.with_blocks([body]))

    def node(self, atom: Atom, user: Stmt) -> Atom:
        if self.flows.is_taken_apart(atom, user):
            return self.nodes[atom]
        if atom == 0:
            return 0
        sign, counts = self.flows.factors(atom)
        scores = tuple(self.flows.scores_in(atom))
        self.sites.append(
            PieceSite(
                user.span or NOWHERE,
                scores,
                sign,
                is_counted=bool(counts),
                is_one_density=self.flows.score(atom) is not None,
                varies=atom in self.flows.varying,
                has_summary=atom in self.flows.summarised,
            )
        )
        return self.rows.add(
            len(self.sites),
            self.labels.of(atom),
            self.current_pass,
            count=self.build.multiply(*counts),
            control=self.labels.control,
            value=atom,
        )

    def follow(self, stmt: Stmt) -> None:
        build, rows, sums = self.build, self.rows, self.flows.sums
        match stmt:
            case ir.Term(_, value):
                rows.add(ROOT, self.node(value, stmt))
            case ir.Let(var) if var in sums:
                self.nodes[var] = self.combined(stmt)
            case ir.Read(var, cell) if var in sums:
                self.nodes[var] = build.read(self.homes[cell])
            case ir.Load(var, buffer, index) if var in sums:
                self.nodes[var] = build.load(self.homes[buffer], index)
            case ir.Update(cell, value) if cell in sums:
                home, node = self.homes.setdefault(cell, Var("node", False)), self.node(value, stmt)
                total = rows.add(SUM, build.read(home), node) if isinstance(stmt, ir.Add) else node
                build.emit(ir.Write(home, total))
            case ir.Allocate(buffer, size) if buffer in sums:
                build.emit(ir.Allocate(self.homes.setdefault(buffer, ir.new_buffer("nodes", False)), size, 0))
            case ir.Store(buffer, index, value) if buffer in sums:
                build.emit(ir.Store(self.homes[buffer], index, self.node(value, stmt)))

    def combined(self, stmt: ir.Let) -> Atom:
        build, rows = self.build, self.rows
        summands = self.flows.summands(stmt)
        first, *others = [self.node(atom, stmt) for atom in summands]
        match stmt.op:
            case "+":
                return rows.add(SUM, first, others[0])
            case "-":
                return rows.add(SUM, first, rows.add(SCALE, others[0], value=-1.0))
            case "select":
                return build.let("select", stmt.args[0], first, others[0])
            case "negate":
                return rows.add(SCALE, first, value=-1.0)
            case "/":
                return rows.add(SCALE, first, value=build.let("/", 1.0, stmt.args[1]))
        return rows.add(SCALE, first, value=stmt.args[stmt.args[0] is summands[0]])
