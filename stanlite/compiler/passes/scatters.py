"""Moves scattered stores, mostly those of a reverse sweep, to a loop of their own, so that the rest vectorises."""

from collections.abc import Mapping
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import distinct_values, has_separate_passes, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import renamed, twinned
from stanlite.compiler.passes.masks import Mask, mask_of, masks_in
from stanlite.library.entries import Scalar

_STREAMS = 3
_CHEAP = ("+", "-", "*", "negate")


def split_scatters(block: Block) -> Block:
    masks = masks_in(block)

    def visit(block: Block) -> Block:
        result: Block = []
        for stmt in block:
            split = _split(stmt, masks) if isinstance(stmt, ir.For) else None
            result += split or [stmt.with_blocks(map(visit, stmt.blocks))]
        return result

    return visit(block)


def _is_costly(stmt: Stmt) -> bool:
    return isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) and stmt.op.name != "abs"


def _memory(stmt: ir.Load | ir.Store) -> tuple[Var, bool]:
    return stmt.buffer, stmt.adjoint


def _split(loop: ir.For, masks: Mapping[Atom, Mask]) -> Block | None:
    inside = list(ir.walk(loop.body))
    if not any(map(_is_costly, inside)) or has_separate_passes(loop):
        return None
    distinct = distinct_values(loop)
    stores = [stmt for stmt in inside if isinstance(stmt, ir.Store) and not stmt.buffer.is_by_lane]
    # The second loop runs forwards, which only additions do not notice.
    movable = [stmt for stmt in stores if stmt.add or not (stmt.adjoint or loop.backward)]
    indexes = {_memory(stmt): {s.index for s in movable if _memory(s) == _memory(stmt)} for stmt in movable}
    scatters = [stmt for stmt in movable if len(indexes[_memory(stmt)]) > 1 or stmt.index not in distinct]
    targets = set(map(_memory, scatters))
    moved = {stmt for stmt in loop.body if stmt in scatters}
    rest = loop.with_blocks([[stmt for stmt in loop.body if stmt not in moved]])
    assert isinstance(rest, ir.For)
    touches_targets = any(
        isinstance(stmt, ir.Load | ir.Store) and _memory(stmt) in targets for stmt in ir.walk(rest.body)
    )
    if not moved or touches_targets or not has_separate_passes(rest):
        return None

    before, saves, second = (Builder(loop.span) for _ in range(3))
    origins = {stmt.var: stmt for stmt in loop.body if isinstance(stmt, ir.Definition)}
    changing = written_in([loop])
    stored_to = {stmt.buffer for stmt in inside if isinstance(stmt, ir.Store) and not stmt.adjoint}
    index = loop.index.twin()
    known: dict[Var, Atom] = {loop.index: index}

    # If one mask can void every store, it guards the second loop, and need not be applied in it.
    guard, *others = {mask_of(stmt, masks) for stmt in scatters}
    if others or guard is None or guard in changing or not all(stmt.add for stmt in scatters):
        guard = 1

    def again(var: Var) -> Atom:
        """The value in the second loop: computed again if that is cheap, else handed over."""
        if var in masks and masks[var].condition is guard and (passed := masks[var].passed) is not None:
            return again(passed) if isinstance(passed, Var) else passed
        if var not in changing or var.memory:
            return var
        if var not in known:
            origin = origins.get(var)
            is_free = isinstance(origin, ir.Load) and not origin.adjoint and origin.buffer not in stored_to
            if origin and (is_free or (isinstance(origin, ir.Let) and _is_light(origin, origins, changing))):
                known[var] = var.twin()
                second.emit(ir.substituted(origin, again))
            else:
                array = before.allocate("shares", var.is_real, before.count(loop.start, loop.stop))
                saves.emit(ir.Store(array, saves.let("-", loop.index, loop.start), var))
                known[var] = second.load(array, second.let("-", index, loop.start))
        return known[var]

    for stmt in loop.body:
        if stmt in moved:
            second.emit(ir.substituted(stmt, again))
    last = ir.For(second.block, index, loop.start, loop.stop)
    only_adds = all(stmt.add for stmt in scatters)
    before.emit(loop.with_blocks([rest.body + saves.block]))
    before.branch(guard, _in_streams(last) if only_adds else [last], [])
    return before.block


def _in_streams(loop: ir.For) -> Block:
    """Takes passes from distant stretches in turn. Rows come sorted by group, and each would wait for the last."""
    build, buffers = Builder(), {stmt.buffer for stmt in loop.body if isinstance(stmt, ir.Store)}
    # One short, since in a balanced design the stretches would otherwise be at the same level of another group.
    length = build.let("quotient", build.count(build.add(loop.start, _STREAMS), loop.stop), _STREAMS)
    starts = [build.add(build.multiply(length, stream), loop.start) for stream in range(_STREAMS + 1)]
    with build.loop(length) as i:
        for start in starts[:-1]:
            build.block += twinned(renamed(loop.body, {loop.index: build.add(start, i)}), buffers)
    return [*build.block, replace(loop, start=starts[-1])]


def _is_light(stmt: ir.Let, origins: dict[Var, ir.Definition], changing: set[Var]) -> bool:
    """Whether it needs at most one computed real, so that handing that over instead costs no more."""
    computed = [
        var
        for var in ir.variables(stmt.args)
        if var in changing and not isinstance(origins.get(var), ir.Load)
    ]
    return stmt.op in _CHEAP and (not stmt.var.is_real or len(computed) <= 1)
