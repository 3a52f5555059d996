"""Facts about a block of IR that several passes need."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator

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


def distinct_values(loop: ir.For) -> set[Atom]:
    """The ints that differ on every pass."""
    changing = written_in([loop])
    distinct: set[Atom] = {loop.index}
    for stmt in ir.walk(loop.body):
        match stmt:
            case ir.Let(var, "+" | "-", (a, b)):
                if (a in distinct and b not in changing) or (b in distinct and a not in changing):
                    distinct.add(var)
            case ir.Let(var, "*", (a, int())) if a in distinct:
                distinct.add(var)
    return distinct


def computed_from(loop: ir.For) -> set[Atom]:
    """The loop's index, and what follows from it by arithmetic, without a read of memory."""
    found: set[Atom] = {loop.index}
    for stmt in ir.walk(loop.body):
        if isinstance(stmt, ir.Let) and not found.isdisjoint(stmt.args):
            found.add(stmt.var)
    return found


def has_only_squares(block: Block, sources: Iterable[Var]) -> bool:
    """Whether what follows from `sources` is squared, and goes into no special function and no choice."""
    inside = list(ir.walk(block))
    moved = reached(
        sources, ((a, b) for stmt in inside for a in ir.variables(stmt.reads) for b in stmt.writes)
    )
    uses = [stmt for stmt in inside if not moved.isdisjoint(stmt.reads)]
    operations = [stmt for stmt in uses if isinstance(stmt, ir.Let)]
    return (
        any(stmt.op == "*" and stmt.args[0] is stmt.args[1] for stmt in operations)
        and not any(isinstance(stmt, ir.If) for stmt in uses)
        and all(
            s.op not in ("select", "real") if isinstance(s.op, str) else s.op.name in ("abs", "log")
            for s in operations
        )
    )


def has_separate_passes(loop: ir.For) -> bool:
    """Whether no pass of an innermost loop touches memory that another pass writes."""
    if loop.separate:
        return True
    indexes: dict[tuple[Var, bool], set[Atom]] = defaultdict(set)
    stored = set()
    for stmt in ir.walk(loop.body):
        match stmt:
            case ir.Load() | ir.Store():
                indexes[stmt.buffer, stmt.adjoint].add(stmt.index)
                if isinstance(stmt, ir.Store):
                    if not stmt.buffer.is_by_lane:
                        stored.add((stmt.buffer, stmt.adjoint))
                elif stmt.var.memory:
                    return False
            case ir.Let() if not stmt.has_effect:
                pass
            case ir.Read() | ir.Update() | ir.Term() | ir.Check() | ir.If():
                pass
            case _:
                return False
    distinct = distinct_values(loop)
    return all(len(indexes[memory]) == 1 and indexes[memory] <= distinct for memory in stored)


def is_elementwise(loop: ir.For, timeline: Timeline) -> bool:
    """Whether an innermost loop's passes share nothing but sums."""
    cells = (stmt.cell for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Read | ir.Write))
    carried = {cell for cell in cells if not timeline.is_local(cell, loop)}
    return has_separate_passes(loop) and carried.isdisjoint(written_in(loop.body))


def only_adds_terms(loop: ir.For, timeline: Timeline) -> bool:
    """Whether a loop is innermost, and leaves nothing behind but terms and failed checks."""
    inside = list(ir.walk(loop.body))
    return (
        not any(isinstance(stmt, ir.Store) for stmt in inside)
        and has_separate_passes(loop)
        and all(timeline.is_local(stmt.cell, loop) for stmt in inside if isinstance(stmt, ir.Update))
    )


class Shifts:
    """Reads ints as a value plus a constant."""

    def __init__(self, block: Block) -> None:
        self._shifted: dict[Atom, tuple[Atom | None, int]] = {}
        self.note(block)

    def note(self, block: Block) -> None:
        for stmt in ir.walk(block):
            match stmt:
                case ir.Let(var, "+", (base, int(shift))):
                    root, earlier = self.split(base)
                    self._shifted[var] = (root, earlier + shift)

    def split(self, atom: Atom) -> tuple[Atom | None, int]:
        return (None, atom) if isinstance(atom, int) else self._shifted.get(atom, (atom, 0))

    def passes(self, loop: ir.For) -> Hashable:
        """Equal for loops that run equally often."""
        (start, low), (stop, high) = self.split(loop.start), self.split(loop.stop)
        return start, stop, high - low

    def first_element(self, loop: ir.For, index: Atom) -> int | None:
        """The value of `index` on the first pass, if that is a constant and each pass adds one."""
        base, shift = self.split(index)
        return loop.start + shift if base is loop.index and isinstance(loop.start, int) else None


def row_products(block: Block, timeline: Timeline) -> dict[ir.For, dict[Var, ir.Invoke]]:
    """For each loop, the matrix-vector products that only it reads, a row to a pass. By their results."""
    shifts, reads = Shifts(block), read_counts(block)
    products = {
        stmt.result: stmt
        for stmt in ir.walk(block)
        if isinstance(stmt, ir.Invoke) and stmt.primitive.name == "matrix_vector_product"
    }
    found: dict[ir.For, dict[Var, ir.Invoke]] = defaultdict(dict)
    for loop in ir.walk(block):
        if products and isinstance(loop, ir.For):
            loads = (stmt for stmt in loop.body if isinstance(stmt, ir.Load) and stmt.buffer in products)
            counts = Counter(load.buffer for load in loads if shifts.first_element(loop, load.index) == 0)
            for result, count in counts.items():
                product = products[result]
                operands = [operand.buffer for operand in product.operands if isinstance(operand, ir.Dense)]
                if reads[result] == count + 1 and all(
                    timeline.is_settled(each, product) for each in operands
                ):
                    found[loop][result] = product
    return found


def rewrite_outer_loops(block: Block, rewrite: Callable[[ir.For], Block]) -> Block:
    """Replaces each counted loop that lies in no other loop."""
    result: Block = []
    for stmt in block:
        if isinstance(stmt, ir.If):
            result.append(stmt.with_blocks(rewrite_outer_loops(inner, rewrite) for inner in stmt.blocks))
        else:
            result += rewrite(stmt) if isinstance(stmt, ir.For) else [stmt]
    return result


def rewrite_data_loops(block: Block, rewrite: Callable[[ir.For, Timeline, set[Stmt]], Block | None]) -> Block:
    """Offers `rewrite` each outermost loop over data that holds another loop, with the static statements."""
    nests = {
        stmt
        for stmt in ir.walk(block)
        if isinstance(stmt, ir.For) and any(isinstance(inner, ir.For) for inner in ir.walk(stmt.body))
    }
    if not nests:
        return block
    timeline, static = Timeline(block), static_statements(block)
    nests &= static
    return rewrite_outer_loops(
        block, lambda loop: (loop in nests and rewrite(loop, timeline, static)) or [loop]
    )


def with_controls(block: Block, controls: tuple[Stmt, ...] = ()) -> Iterator[tuple[Stmt, tuple[Stmt, ...]]]:
    """Each statement with the loops and branches around it, outermost first."""
    for stmt in block:
        yield stmt, controls
        for inner in stmt.blocks:
            yield from with_controls(inner, (*controls, stmt))


def static_statements(block: Block) -> set[Stmt]:
    """Those that depend on data alone: at every point they do the same, and equally often."""
    nodes = {stmt: Var("", False) for stmt in ir.walk(block)}
    sources = [ir.POINT, ir.WEIGHTS, ir.GROUP_WEIGHTS, ir.TERMS, ir.CONTEXT]
    edges = []
    for stmt, controls in with_controls(block):
        node = nodes[stmt]
        edges += [(var, node) for var in ir.variables((*stmt.reads, *stmt.writes))]
        edges += [(node, var) for var in stmt.writes]
        edges += [(nodes[control], node) for control in controls[-1:]]
        is_pure = isinstance(stmt, ir.Term) or (isinstance(stmt, ir.Call) and stmt.function.is_pure)
        if stmt.has_effect and not is_pure and not ir.fails(stmt):
            sources.append(node)
    dynamic = reached(sources, edges)
    return {stmt for stmt, node in nodes.items() if node not in dynamic}
