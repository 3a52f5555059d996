"""Sends the summands of a sum straight to the target, where that is all the sum is for.

The loop that made the sum then has independent terms, whose gradient needs no second pass.
"""

from collections import Counter

from stanlite.compiler import ir
from stanlite.compiler.analysis import read_counts
from stanlite.compiler.ir import Atom, Block, Stmt, Var


def divert_sums(block: Block) -> Block:
    return _Diverter(block).block(block)


class _Diverter:
    def __init__(self, block: Block) -> None:
        self._reads = read_counts(block)
        self._writes = Counter(stmt.cell for stmt in ir.walk(block) if isinstance(stmt, ir.Write))
        self._diverted: dict[Var, tuple[int, float]] = {}

    def block(self, block: Block) -> Block:
        # Only within one block does each sum reach its term exactly once.
        origins: dict[Atom, Stmt] = {
            stmt.writes[0]: stmt for stmt in block if isinstance(stmt, ir.Let | ir.Read | ir.Write)
        }
        waiting: dict[Stmt, tuple[int, float]] = {}
        result: Block = []
        for stmt in reversed(block):
            match stmt:
                case ir.Term(group, value):
                    new = self._terms(value, group, 1.0, origins, waiting)
                case ir.Update(cell, value) if cell in self._diverted:
                    new = self._terms(value, *self._diverted[cell], origins, waiting)
                case ir.Read(_, cell) if stmt in waiting:
                    self._diverted[cell] = waiting[stmt]
                    new = []
                case _:
                    new = [stmt.with_blocks(map(self.block, stmt.blocks))]
            for each in reversed(new):
                each.span = stmt.span
                result.append(each)
        return result[::-1]

    def _summands(self, value: Atom, origins: dict[Atom, Stmt]) -> list[tuple[Atom, float]]:
        if isinstance(value, Var) and self._reads[value] == 1:
            match origins.get(value):
                case ir.Let(_, "+" | "-" as op, (a, b)):
                    return [(a, 1.0), (b, 1.0 if op == "+" else -1.0)]
                case ir.Let(_, "negate", (a,)):
                    return [(a, -1.0)]
                case ir.Let(_, "*", (a, float(factor))) if 0 < abs(factor) < 1e100:
                    return [(a, factor)]
        return []

    def _is_sum(self, value: Atom, origins: dict[Atom, Stmt]) -> bool:
        origin = origins.get(value)
        return (
            isinstance(origin, ir.Read)
            and self._reads[origin.var] == self._reads[origin.cell] == self._writes[origin.cell] == 1
            and origin.cell in origins
        )

    def _terms(
        self,
        value: Atom,
        group: int,
        scale: float,
        origins: dict[Atom, Stmt],
        waiting: dict[Stmt, tuple[int, float]],
    ) -> Block:
        leaves, pending = [], [(value, scale)]
        while pending:
            atom, weight = pending.pop()
            summands = self._summands(atom, origins)
            pending.extend((summand, weight * factor) for summand, factor in summands)
            if not summands:
                leaves.append((atom, weight))
        # Other expressions stay whole: their parts may be large and cancel.
        if not any(self._is_sum(atom, origins) for atom, _ in leaves):
            leaves = [(value, scale)]
        block: Block = []
        for atom, weight in leaves:
            if self._is_sum(atom, origins):
                waiting[origins[atom]] = (group, weight)
            elif weight == 1:
                block.append(ir.Term(group, atom))
            else:
                scaled = Var("", True)
                block += [ir.Let(scaled, "*", (atom, weight)), ir.Term(group, scaled)]
        return block
