"""Chooses the components of mixtures, however they are nested: a hidden Markov model's forward pass is one too.

A term that only adds log densities and takes `log_sum_exp` of them is a sum of products. With each density's mass
in its place, every node holds the mass beneath it. A walk down from the term then takes all parts of a product, and
one part of a sum with a chance in proportion to its mass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.structure.ancestral.batch import Batch, Obstacle
from stanlite.structure.tape.nodes import Block, Ids, Mask, Tape, joined

_PRODUCTS = ("add", "sum", "group", "pick", "marked")
_WEIGHTS = {"subtract": 1, "log_mix": 0, "select": 0}  # The operand that must hold no density.


def unlike_mixtures(tape: Tape, above: Mask) -> Ids:
    """Of the nodes that are `above` some densities, those that are neither sums nor products of them."""
    found = []
    for nodes, block in tape.within(above & ~tape.made_by(*_PRODUCTS, "log_sum_exp")):
        if block.op in _WEIGHTS:
            found.append(nodes[above[block.operands[_WEIGHTS[block.op]]]])
        elif block.op != "reduce" or block.detail[1] != "log_sum_exp":
            found.append(nodes)
    return joined(found)


@dataclass(frozen=True, slots=True)
class ChooseComponents:
    """The `terms` count where their `factors` are 1. `masses` has, for each node, the one that holds its mass.

    `blocks` make the nodes between the terms and their densities, and `is_marked` is true of both and of these.
    """

    terms: Ids
    factors: Ids
    blocks: list[tuple[Ids, Block]]
    masses: Ids
    is_marked: Mask
    leaves: Ids

    def run(self, batch: Batch) -> None:
        factors = batch.whole(self.factors)
        if (np.isfinite(factors) & (factors != 0) & (factors != 1)).any():
            raise Obstacle("a density is multiplied by a weight other than 0 or 1", self.leaves)
        has_failed = np.isnan(factors) | (factors == 1) & ~np.isfinite(batch.read(self.masses[self.terms]))
        batch.log_mass[has_failed.any(0)] = np.nan
        self._mark(batch, self.terms, (factors == 1) & ~has_failed)
        for nodes, block in reversed(self.blocks):
            counts = batch.marks[batch.mark_of(nodes)]
            if block.op == "sum":
                assert block.offsets is not None
                self._mark(batch, block.operands[0], np.repeat(counts, np.diff(block.offsets), 0))
            elif block.op in _PRODUCTS or block.op == "subtract":
                for operand in block.operands[: 1 + (block.op == "add")]:
                    self._mark(batch, operand, counts)
            else:
                parts, chosen = self._chosen(batch, block)
                taken = counts[:, None] * (chosen[:, None] == np.arange(parts.shape[1])[:, None])
                self._mark(batch, parts.ravel(), taken.reshape(parts.size, -1))

    def _mark(self, batch: Batch, nodes: Ids, counts: Any) -> None:
        kept = self.is_marked[nodes]
        np.add.at(batch.marks, batch.mark_of(nodes[kept]), counts[kept].astype(batch.marks.dtype))

    def _chosen(self, batch: Batch, block: Block) -> tuple[Ids, Any]:
        """The parts of each sum, and which of them each draw takes."""
        if block.op == "reduce":
            parts = batch.tape.members(block.operands[0], block.detail[0])
        else:
            parts = np.stack(block.operands[-2:], 1)
        if block.op == "select":
            return parts, batch.whole(block.operands[0]) == 0
        logs = batch.whole(self.masses[parts])
        if block.op == "log_mix":
            share = batch.read(block.operands[0])
            logs = logs + np.stack([np.log(share), np.log1p(-share)], 1)
        totals = np.cumsum(np.exp(logs - logs.max(1, keepdims=True)), 1)
        level = batch.random.random((len(parts), 1, batch.columns)) * totals[:, -1:]
        return parts, (totals[:, :-1] <= level).sum(1)
