"""Computes an element of a container where it is used, if it is a formula of a few parameters and of data.

Fusion needs two single loops in step. Here the loops may nest in any order: the data behind each element are stored
in its place, at load. The loop that reads it then sees its data, and can be summarised.
"""

import math
from collections import defaultdict
from collections.abc import Set

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, computed_from, static_statements, with_controls, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import renamed, twinned

_Placed = tuple[Stmt, tuple[Stmt, ...]]
_MOST_STATEMENTS = 60


def recompute_elements(block: Block) -> Block:
    allocations = {stmt.var: stmt for stmt in block if isinstance(stmt, ir.Allocate)}
    users: dict[Var, list[_Placed]] = defaultdict(list)
    for stmt, controls in with_controls(block):
        for var in allocations.keys() & (*stmt.reads, *stmt.writes):
            users[var].append((stmt, controls))
    candidates = [each for var in allocations if var.holds_reals and _is_handed_over(each := users[var])]
    if not candidates:
        return block
    timeline, static = Timeline(block), static_statements(block)
    changes: dict[Stmt, Block] = {}
    for (allocation, _), (store, nest), (load, reading) in candidates:
        assert (
            isinstance(allocation, ir.Allocate) and isinstance(store, ir.Store) and isinstance(load, ir.Load)
        )
        if store not in static and static >= {*nest, *reading}:
            formula = _formula(store, nest[0], allocations, timeline, static)
            if formula and static >= set(_makers(load.index, reading[0])):
                changes |= _moved(allocation, store, load, *formula)

    def changed(block: Block) -> Block:
        return [new for old in block for new in changes.get(old, [old.with_blocks(map(changed, old.blocks))])]

    return changed(block)


def _is_handed_over(users: list[_Placed]) -> bool:
    """Whether one nest stores each element, and a later one as deep reads it once, for its terms."""
    match users:
        case [(ir.Allocate(_, _, fill), _), (ir.Store() as store, nest), (ir.Load() as load, reading)]:
            there, here = (
                [each for each in controls if isinstance(each, ir.Loop)] for controls in (nest, reading)
            )
            return (
                (fill is None or (isinstance(fill, float) and math.isnan(fill)))
                and len(there) == len(here) > 1
                and nest[0] is not reading[0]
                and all(isinstance(loop, ir.For) and load.index in computed_from(loop) for loop in here)
                and all(isinstance(loop, ir.For) and store.index in computed_from(loop) for loop in there)
                and any(isinstance(stmt, ir.Term) for stmt in ir.walk(here[-1].body))
            )
    return False


def _makers(value: Atom, nest: Stmt) -> list[Stmt]:
    return [stmt for stmt in ir.walk([nest]) if value in stmt.writes]


def _formula(
    store: ir.Store, nest: Stmt, allocations: dict[Var, ir.Allocate], timeline: Timeline, static: Set[Stmt]
) -> tuple[Block, list[Var]] | None:
    """The statements that give the stored value, and the data that they take from the nest."""
    needed, formula, data = {store.value}, Block(), []
    if not static >= set(_makers(store.index, nest)):
        return None
    for stmt in reversed(list(ir.walk([nest]))):
        if needed.isdisjoint(stmt.writes):
            continue
        match stmt:
            case ir.Let(var) | ir.Load(var) | ir.Read(var) if stmt in static and not var.memory:
                data.append(var)
                continue
            case ir.Let() if not stmt.has_effect:
                pass
            # It may now run where the nest's check of its index did not.
            case ir.Load(_, buffer, int(index)) if buffer in allocations and timeline.is_settled(
                buffer, stmt
            ):
                if not (isinstance(size := allocations[buffer].size, int) and 0 <= index < size):
                    return None
            case _:
                return None
        formula.append(stmt)
        needed.update(stmt.reads)
    is_closed = written_in([nest]) & needed <= {*data, *written_in(formula)}
    return (formula[::-1], data) if is_closed and 0 < len(formula) <= _MOST_STATEMENTS else None


def _moved(
    allocation: ir.Allocate, store: ir.Store, load: ir.Load, formula: Block, data: list[Var]
) -> dict[Stmt, Block]:
    before, storing, loading = Builder(allocation.span), Builder(store.span), Builder(load.span)

    def through_memory(value: Atom, fill: Atom) -> Atom:
        buffer = before.allocate(allocation.var.name, ir.is_real(value), allocation.size, fill)
        storing.emit(ir.Store(buffer, store.index, value))
        loaded = loading.load(buffer, load.index)
        return loading.truth(loaded) if isinstance(value, Var) and value.is_boolean else loaded

    names = {var: through_memory(var, 0.0 if var.is_real else 0) for var in data}
    # An element that was never stored is NaN. To the others this adds nothing.
    gap = -0.0 if allocation.fill is None else through_memory(-0.0, math.nan)
    formula = renamed([*formula, ir.Let(load.var, "+", (store.value, gap), span=load.span)], names)
    loading.block += twinned(formula, {load.var})
    return {allocation: before.block, store: storing.block, load: loading.block}
