"""Takes out of a loop the masks that are the same on every pass, such as those of a group whose weight is zero.

A sum is masked once, after the loop. Additions to adjoints in memory go, if masked, to a place that nothing reads.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite_runtime.context import DISCARD


class Mask(NamedTuple):
    """Unless `condition` holds, a real is zero, and an int is a place among the adjoints that nothing reads."""

    condition: Atom
    passed: Atom | None  # The value if it does hold, where that needs no more work.


def masks_in(block: Block) -> dict[Atom, Mask]:
    found: dict[Atom, Mask] = {}
    discards: set[Atom] = set()
    for stmt in ir.walk(block):
        match stmt:
            case ir.Load(var, ir.CONTEXT, slot) if slot == DISCARD:
                discards.add(var)
            case ir.Let(var, "select", (condition, value, other)):
                if (var.is_real and other == 0.0) or (other in discards and value == 0):
                    found[var] = Mask(condition, value)
            case ir.Let(var, "+", (a, b)) if not var.is_real and (a in found) != (b in found):
                found[var] = Mask(found[a if a in found else b].condition, None)
    return found


def mask_of(store: ir.Store, masks: Mapping[Atom, Mask]) -> Atom | None:
    """The condition without which an addition to memory does nothing."""
    mask = masks.get(store.index) or masks.get(store.value)
    return mask and mask.condition


def hoist_masks(block: Block) -> Block:
    result: Block = []
    for stmt in block:
        stmt = stmt.with_blocks(map(hoist_masks, stmt.blocks))
        result += _Hoister(stmt).rewritten() if isinstance(stmt, ir.For) else [stmt]
    return result


class _Hoister:
    def __init__(self, loop: ir.For) -> None:
        self._loop, self._before = loop, Builder(loop.span)
        self._masks: dict[Atom, Atom] = {}
        self._unmasked: dict[Atom, Atom] = {}
        self._sums: dict[tuple[Var, Atom], Var] = {}
        changing = written_in([loop])
        # For each cell, or buffer's adjoints: the masks of what is added to it, and None for any other use.
        self._uses: dict[Var, set[Atom | None]] = defaultdict(set)
        for stmt in ir.walk(loop.body):
            match stmt:
                case ir.Let(var, "select", (mask, value, 0.0)) if mask not in changing:
                    self._masks[var], self._unmasked[var] = mask, value
                case ir.Store(buffer, _, value, adjoint=True, add=True):
                    self._uses[buffer].add(self._masks.get(value))
                case ir.Store(buffer, adjoint=True) | ir.Load(_, buffer, adjoint=True):
                    self._uses[buffer].add(None)
                case ir.Update(cell=cell) | ir.Read(cell=cell) if not ir.is_free_sum(stmt):
                    self._uses[cell].add(None)

    def rewritten(self) -> Block:
        loop, after = self._statement(self._loop), Builder(self._loop.span)
        for (cell, mask), total in self._sums.items():
            self._before.emit(ir.Write(total, 0.0))
            after.emit(ir.Add(cell, after.let("select", mask, after.read(total), 0.0)))
        return [*self._before.block, *loop, *after.block]

    def _statement(self, stmt: Stmt) -> Block:
        match stmt:
            case ir.Add(cell, value) if value in self._masks and None not in self._uses[cell]:
                total = self._sums.setdefault((cell, self._masks[value]), cell.twin())
                return [ir.Add(total, self._unmasked[value], span=stmt.span)]
            case ir.Store(buffer, index, value, adjoint=True) if value in self._masks:
                # With two places in one buffer, the loop would no longer be known to vectorise.
                if buffer is not ir.POINT and len(self._uses[buffer]) == 1 and stmt.add:
                    before, build = self._before, Builder(stmt.span)
                    shift = before.let("select", self._masks[value], 0, before.load(ir.CONTEXT, DISCARD))
                    build.emit(replace(stmt, index=build.add(index, shift), value=self._unmasked[value]))
                    return build.block
        return [
            stmt.with_blocks([new for old in inner for new in self._statement(old)] for inner in stmt.blocks)
        ]
