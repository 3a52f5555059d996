"""Moves out of a loop the containers that every pass makes alike, such as the Cholesky factor of a covariance.

An inner loop moves whole or not at all, and a branch is split. Scalars are worked out again on both sides, so that
only buffers and cells cross from one to the other.
"""

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, mentioned_in, reached, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Block, Stmt, Var
from stanlite.compiler.passes.invariants import guards_memory, is_pure_call

_SCALAR = ir.Let | ir.Load | ir.Read
_MOVABLE = _SCALAR | ir.Allocate | ir.Store | ir.Update | ir.Invoke | ir.Check | ir.If | ir.For


def hoist_containers(block: Block) -> Block:
    timeline = Timeline(block)

    def visit(block: Block) -> Block:
        result: Block = []
        for stmt in block:
            # What can leave an outer loop is found there, so an inner one is tried only if none did.
            moved = _hoisted(stmt, timeline) if isinstance(stmt, ir.For) else None
            result += moved or [stmt.with_blocks(map(visit, stmt.blocks))]
        return result

    return visit(block)


def _steps(block: Block, branch: Stmt | None = None) -> list[tuple[Stmt, Stmt | None]]:
    """The statements outside inner loops in order, each with the branch around it."""
    steps: list[tuple[Stmt, Stmt | None]] = []
    for stmt in block:
        steps.append((stmt, branch))
        for inner in stmt.blocks if isinstance(stmt, ir.If) else ():
            steps += _steps(inner, stmt)
    return steps


def _is_movable(stmt: Stmt) -> bool:
    match stmt:
        case ir.Store(value=Var(memory=str())) | ir.Update(value=Var(memory=str())):
            return False
        case ir.Let(var) | ir.Load(var) | ir.Read(var) if var.memory:
            return False
    is_plain = isinstance(stmt, _MOVABLE) and (isinstance(stmt, ir.Check) or not stmt.has_effect)
    return is_plain or is_pure_call(stmt)


def _unchanging(loop: ir.For, timeline: Timeline) -> set[Stmt]:
    """The steps that do the same on every pass, and can be done before all others."""
    steps = _steps(loop.body)
    nodes = {stmt: Var("", False) for stmt, _ in steps}
    reads, writes = {}, {}
    sources = [loop.index, *(var for var in written_in(loop.body) if not timeline.is_local(var, loop))]
    edges = []
    for stmt, branch in steps:
        is_branch, node = isinstance(stmt, ir.If), nodes[stmt]
        reads[stmt] = ir.variables(stmt.reads) if is_branch else list(mentioned_in([stmt]))
        writes[stmt] = set() if is_branch else written_in([stmt])
        edges += [(var, node) for var in reads[stmt]] + [(node, var) for var in writes[stmt]]
        edges += [(nodes[branch], node)] if branch else []
        if not is_branch and not all(map(_is_movable, ir.walk([stmt]))):
            sources += [node, *(var for var in reads[stmt] if var.memory and _is_handed_on(var, stmt))]
    while True:
        changing = reached(sources, edges)
        late: list[Var] = []
        needed, written_later, blockers = set[Var](), set[Var](), 0
        for stmt, _ in reversed(steps):
            stays = nodes[stmt] in changing
            if stays or isinstance(stmt, ir.If) or (isinstance(stmt, _SCALAR) and stmt.var in needed):
                needed.update(reads[stmt])
                late += written_later.intersection(reads[stmt])  # It would see their last contents.
            if not stays:
                written_later |= writes[stmt]
        for stmt, _ in steps:
            if nodes[stmt] in changing:
                blockers += not isinstance(stmt, ir.If) and guards_memory(stmt)
            elif blockers and not isinstance(stmt, ir.Let | ir.Read | ir.If):
                late.append(nodes[stmt])
        if not late:
            return {stmt for stmt, node in nodes.items() if node not in changing}
        sources += late


def _is_handed_on(buffer: Var, stmt: Stmt) -> bool:
    """Whether it may get another name, under which it could change."""
    return any(
        buffer in inner.reads and not isinstance(inner, ir.Load | ir.Invoke) for inner in ir.walk([stmt])
    )


def _hoisted(loop: ir.For, timeline: Timeline) -> Block | None:
    if not any(isinstance(stmt, ir.Invoke | ir.For) for stmt in ir.walk(loop.body)):
        return None
    unchanging = _unchanging(loop, timeline)
    if not any(isinstance(stmt, ir.Invoke | ir.For) for stmt in unchanging):
        return None

    def part(block: Block, before: bool) -> Block:
        result: Block = []
        for stmt in block:
            if stmt not in unchanging:
                result += [] if before else [stmt]
            elif isinstance(stmt, ir.If):
                result.append(stmt.with_blocks([part(inner, before) for inner in stmt.blocks]))
            elif before or isinstance(stmt, _SCALAR):
                result.append(stmt)
        return result

    twins = {stmt.var: stmt.var.twin() for stmt in unchanging if isinstance(stmt, _SCALAR)}
    before = [
        ir.substituted(stmt, lambda var: twins.get(var, var), deep=True) for stmt in part(loop.body, True)
    ]
    build = Builder(loop.span)
    build.branch(
        build.let("<", loop.start, loop.stop), [*before, loop.with_blocks([part(loop.body, False)])], []
    )
    return build.block
