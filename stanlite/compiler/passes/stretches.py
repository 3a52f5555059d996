"""Runs a long innermost loop a stretch at a time, with its exponentials before it and its logarithms after it.

A processor overlaps only a few passes of a loop as long as one with `exp` and `log` in it, and so mostly waits. Here
the exponentials of a stretch have a tight loop of their own, and the logarithms that are only summed become a product.
A loop that turns out to be short runs as it was.
"""

from collections.abc import Callable
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, distinct_values, read_counts, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.logarithms import Pool, pool_logarithms
from stanlite.library.entries import Primitive, Scalar
from stanlite.syntax.types import VECTOR
from stanlite_runtime import elementary, stretches

_FEWEST_PASSES = 48
_MOST_STATEMENTS = 300  # In all the loops that are compiled twice.
_PLAIN = ir.Let | ir.Load | ir.Store | ir.Read | ir.Update | ir.If
_DECAY = Scalar("decay", (), routine=elementary.decay)
_LOG1P = Scalar("log1p_of_fraction", (), routine=elementary.log1p_of_fraction)
_COLUMN_WISE: dict[object, Primitive] = {
    elementary.exp: Primitive("exps", {}, VECTOR, (), stretches.exps),
    elementary.decay: Primitive("decays", {}, VECTOR, (), stretches.decays),
}


def _inv_logit(build: Builder, x: Atom) -> Atom:
    small = build.let(_DECAY, x)
    return build.let("/", build.let("select", build.let("<", x, 0.0), small, 1.0), build.add(small, 1.0))


def _log1p_exp(build: Builder, x: Atom) -> Atom:
    return build.add(build.let("max", x, 0.0), build.let(_LOG1P, build.let(_DECAY, x)))


def _log_sum_exp(build: Builder, a: Atom, b: Atom) -> Atom:
    gap = build.let("select", build.let("==", a, b), 0.0, build.let("-", a, b))
    return build.add(build.let("max", a, b), build.let(_LOG1P, build.let(_DECAY, gap)))


# The steps of these routines, which give the same bits.
_STEPS: dict[object, Callable[..., Atom]] = {
    elementary.inv_logit: _inv_logit,
    elementary.log1p_exp: _log1p_exp,
    elementary.log_sum_exp: _log_sum_exp,
}


def run_in_stretches(block: Block) -> Block:
    loops = [stmt for stmt in ir.walk(block) if isinstance(stmt, ir.For) and _suits(stmt)]
    if not loops:
        return block
    timeline, budget = Timeline(block), _MOST_STATEMENTS
    rewritten: dict[Stmt, Block] = {}
    # The long loops are mostly the likelihood's, which sum terms and come last.
    loops.reverse()
    for loop in sorted(loops, key=lambda loop: not any(map(ir.is_free_sum, ir.walk(loop.body)))):
        size = sum(1 for _ in ir.walk(loop.body))
        if size <= budget and (long := _in_stretches(loop, timeline)):
            budget -= size
            build = Builder(loop.span)
            is_long = build.let(">=", build.let("-", loop.stop, loop.start), _FEWEST_PASSES)
            build.branch(is_long, long, [loop])
            rewritten[loop] = build.block

    def visit(block: Block) -> Block:
        return [new for s in block for new in rewritten.get(s) or [s.with_blocks(map(visit, s.blocks))]]

    return visit(block) if rewritten else block


def _routine(stmt: Stmt) -> object:
    return stmt.op.routine if isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) else None


def _suits(loop: ir.For) -> bool:
    start, stop, inside = loop.start, loop.stop, list(ir.walk(loop.body))
    few = isinstance(start, int) and isinstance(stop, int) and stop - start < _FEWEST_PASSES
    return (
        not (few or loop.backward)
        and all(isinstance(stmt, _PLAIN) and not _is_special(stmt) for stmt in inside)
        and any(map(_routine, inside))
        and any(ir.is_free_sum(stmt) or _routine(stmt) in _STEPS for stmt in inside)
    )


def _is_special(stmt: Stmt) -> bool:
    """Whether it draws a random number or names a buffer."""
    return isinstance(stmt, ir.Definition) and (stmt.has_effect or stmt.var.memory is not None)


def _in_steps(block: Block, build: Builder, names: dict[Var, Atom]) -> None:
    """Emits a copy of `block` with its own values, in which the routines of `_STEPS` are taken apart."""
    for stmt in block:
        build.span = stmt.span
        stmt = ir.substituted(stmt, lambda var: names.get(var, var))
        if isinstance(stmt, ir.Let):
            steps = _STEPS.get(_routine(stmt))
            names[stmt.var] = (
                steps(build, *map(build.real, stmt.args))
                if steps
                else build.let(stmt.op, *stmt.args, name=stmt.var.name)
            )
        elif isinstance(stmt, ir.Definition):
            names[stmt.var] = twin = stmt.var.twin()
            build.emit(replace(stmt, var=twin))
        else:
            blocks = []
            for inner in stmt.blocks:
                with build.nested() as copy:
                    _in_steps(inner, build, names)
                blocks.append(copy)
            build.emit(stmt.with_blocks(blocks))


def _in_stretches(loop: ir.For, timeline: Timeline) -> Block | None:
    defined = (stmt.var for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Definition))
    if not all(timeline.is_local(var, loop) for var in defined):
        return None
    index, copy = loop.index.twin(), Builder()
    _in_steps(loop.body, copy, {loop.index: index})
    body, pools = pool_logarithms(copy.block, read_counts(copy.block))

    build = Builder(loop.span)
    number = build.let(
        "quotient", build.add(build.let("-", loop.stop, loop.start), stretches.LONGEST - 1), stretches.LONGEST
    )
    with build.loop(number, name="stretch") as stretch:
        start = build.add(build.multiply(stretch, stretches.LONGEST), loop.start)
        count = build.let("min", stretches.LONGEST, build.let("-", loop.stop, start))
        whole = replace(loop, body=body, index=index, start=start, stop=build.add(start, count))
        body = _after_exponentials(build, whole, count) or body
        if not pools and body is whole.body:
            return None
        _with_sums(build, replace(whole, body=body), count, pools)
    return build.block


def _with_sums(build: Builder, loop: ir.For, count: Atom, pools: list[Pool]) -> None:
    """Emits the loop, and then what it owes to each pool."""
    saves, columns = Builder(loop.span), {}
    for cell in (cell for pool in pools for cell in (pool.argument, pool.weight)):
        if not (place := _place_of(build, loop, cell)):
            place = _column(build, cell), 0
            saves.emit(ir.Store(place[0], saves.let("-", loop.index, loop.start), saves.read(cell)))
        columns[cell] = ir.Dense(*place, (count,))
    build.emit(replace(loop, body=loop.body + saves.block))
    for pool in pools:
        result, operands = (
            build.allocate("logs", True, 1),
            (columns[pool.argument], columns[pool.weight], pool.shift),
        )
        build.emit(ir.Invoke(Var("failed", False), pool.primitive, operands, result, result))
        build.emit(ir.Add(pool.total, build.multiply(build.load(result, 0), pool.sign)))


def _place_of(build: Builder, loop: ir.For, cell: Var) -> tuple[Var, Atom] | None:
    """The buffer and the offset, if the last values of `cell` on all passes already lie in a row."""
    origins: dict[Atom, Stmt] = {stmt.var: stmt for stmt in loop.body if isinstance(stmt, ir.Definition)}
    last, changing = [s for s in ir.walk(loop.body) if cell in s.writes][-1], written_in([loop])
    load = origins.get(last.reads[0]) if last in loop.body else None
    if not isinstance(load, ir.Load) or load.adjoint or load.buffer.memory != "R" or load.buffer in changing:
        return None
    if load.index is loop.index:
        return load.buffer, loop.start
    match origins.get(load.index):
        case ir.Let(_, "+" | "-" as op, (a, b)) if a is loop.index and b not in changing:
            return load.buffer, build.let(op, loop.start, b)
        case ir.Let(_, "+", (a, b)) if b is loop.index and a not in changing:
            return load.buffer, build.add(loop.start, a)
    return None


def _column(build: Builder, var: Var) -> Var:
    return build.allocate(f"{var.name or 'value'}s", True, stretches.LONGEST)


def _after_exponentials(build: Builder, loop: ir.For, count: Atom) -> Block | None:
    """Emits the exponentials whose arguments no pass changes, and gives the body that loads them."""
    changing = written_in([loop]) - {loop.index}
    stored = {(stmt.buffer, stmt.adjoint) for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Store)}
    early: dict[Var, Stmt] = {}  # What can be had ahead of its pass, at little cost.
    wanted: list[ir.Let] = []
    # In a branch, an index may be out of range.
    safe_loads = {s for s in loop.body if isinstance(s, ir.Load) and (s.buffer, s.adjoint) not in stored}
    for stmt in ir.walk(loop.body):
        if isinstance(stmt, ir.Let) and all(arg in early or arg not in changing for arg in stmt.args):
            if _routine(stmt) in _COLUMN_WISE and stmt.args[0] in early:
                wanted.append(stmt)
            elif isinstance(stmt.op, str):
                early[stmt.var] = stmt
        elif stmt in safe_loads and early.keys() >= changing.intersection(stmt.reads[1:]):
            early[stmt.writes[0]] = stmt
    if not wanted:
        return None

    needed = {stmt.args[0] for stmt in wanted}
    for var, stmt in reversed(early.items()):
        needed.update(stmt.reads if var in needed else ())
    first: Block = [stmt for var, stmt in early.items() if var in needed]
    gathered = _gathered(loop, first)
    arguments = ir.variables(stmt.args[0] for stmt in wanted)
    loaded = {*arguments, *gathered, *(stmt.var for stmt in wanted)}
    used = _used(loop.body, loaded)
    columns: dict[Var, Var] = {
        var: _column(build, var) for var in dict.fromkeys(arguments + [v for v in gathered if v in used])
    }
    saves = Builder(loop.span)
    for var, column in columns.items():
        saves.emit(ir.Store(column, saves.let("-", loop.index, loop.start), var))
    ahead = ir.For(first + saves.block, loop.index, loop.start, loop.stop)
    twins = {var: var.twin() for var in written_in([ahead]) if not var.memory}
    build.emit(ir.substituted(ahead, lambda var: twins.get(var, var), deep=True))
    for stmt in wanted:
        operand, result = ir.Dense(columns[ir.variables(stmt.args)[0]], 0, (count,)), _column(build, stmt.var)
        build.emit(ir.Invoke(Var("failed", False), _COLUMN_WISE[_routine(stmt)], (operand,), result, result))
        columns[stmt.var] = result

    def rest(block: Block) -> Block:
        kept = (
            s for s in block if not isinstance(s, ir.Definition) or (s.var in used and s.var not in loaded)
        )
        return [stmt.with_blocks(map(rest, stmt.blocks)) for stmt in kept]

    loads = Builder(loop.span)
    for var, column in columns.items():
        if var in used:
            loads.emit(ir.Load(var, column, loads.let("-", loop.index, loop.start)))
    return loads.block + rest(loop.body)


def _gathered(loop: ir.For, first: Block) -> list[Var]:
    """The values that are handed over and not worked out again: gathered ones, or all that is wanted of several."""
    scattered, reads = written_in([loop]) - distinct_values(loop), read_counts(loop.body)
    found: list[Var] = []
    for stmt in first:
        if isinstance(stmt, ir.Load) and stmt.var.is_real and stmt.index in scattered:
            found.append(stmt.var)
        elif isinstance(stmt, ir.Let) and stmt.var.is_real:
            spent = [arg for arg in ir.variables(stmt.args) if arg in found and reads[arg] == 1]
            found = [var for var in found if var not in spent] + [stmt.var] * bool(spent)
    return found


def _used(body: Block, loaded: set[Var]) -> set[Atom]:
    """What `body` reads, if it need not work out the values that are `loaded`."""
    used: set[Atom] = set()
    for stmt in reversed(list(ir.walk(body))):
        if not isinstance(stmt, ir.Definition) or (stmt.var in used and stmt.var not in loaded):
            used.update(stmt.reads)
    return used
