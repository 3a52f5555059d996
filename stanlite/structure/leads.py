"""Which one leaf a value is *of*: the outcome in a residual, or the parameter in a transformed variate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, Tape, as_run, by_segment, joined
from stanlite.structure.tape.probes import Variable

# How far a leaf is from standing bare: as a scalar, under a function with parameters, and in a summary.
SCALAR, SCALED, SUMMARISED = 1, 64, 4096
_SHIFTS = ("add", "subtract", "pick", "marked", "select")


@dataclass(frozen=True, slots=True)
class Leads:
    """For each node of the tape, its lead leaf or -1, that leaf's distance, and the leaf's `carrier`.

    That is the last node on the way from the leaf which no parameter moves, such as `log(y)` in `log(y) - mu`.
    """

    leaf: Ids
    distance: Any
    carrier: Ids
    is_shift: Mask  # The node is the leaf plus or minus something else, so its Jacobian is 1.


def data_leads(tape: Tape, variables: list[Variable], nodes: Ids, unlikely: Ids | None = None) -> Leads:
    """Among the elements of `variables`, for `nodes` and their ancestors.

    The nearer leaf leads. Of two in one variable that are about as near the later does, as in a time series.
    The leaves that are `unlikely` start a little farther off.
    """
    leaf, distance = np.full(tape.size, -1, np.int32), np.zeros(tape.size, np.int32)
    owner, is_shift = np.zeros(tape.size + 1, np.int32), np.zeros(tape.size, bool)
    reaching = tape.ancestors(nodes)
    for number, variable in enumerate(variables, 1):
        if not reaching[run := as_run(ids := variable.ids.ravel())].any():
            continue
        leaf[run], owner[run], is_shift[run] = ids, number, True
        if not variable.ids.ndim:
            distance[run] = SCALAR + 2 * (variable.keyword == "int")
    distance[[] if unlikely is None else unlikely] += 2
    carrier, wanted = leaf.copy(), reaching & tape.descendants(is_shift) & ~is_shift
    is_moved = tape.having(VARIES) & ~is_shift
    for own, block in tape.within(wanted):
        operands = block.value_operands
        if block.offsets is not None:
            keys = np.where(
                leaf[operands[0]] < 0,
                -1,
                leaf[operands[0]] - (distance[operands[0]].astype(np.int64) << 32) + 2**62,
            )
            best = by_segment(np.maximum, keys, block.offsets, -1)
            leaf[own] = best & (2**32 - 1)
            distance[own] = (2**62 - (best - leaf[own]) >> 32) % SUMMARISED + SUMMARISED
            carrier[own] = np.where(is_moved[own], leaf[own], own)
            continue
        best, far = operands[0], np.zeros(len(own), np.int32)
        for k, operand in enumerate(operands):
            steps = distance[operand]
            if block.op not in _SHIFTS and len(operands) > 1:
                beside = np.any([is_moved[other] for other in operands if other is not operand], 0)
                steps = steps + np.where(
                    is_moved[operand], 2 * (steps % SCALED < SCALED - 2), beside * SCALED
                )
            if k:
                is_shift[own] |= leaf[operand] == leaf[best]  # For now, that it is there twice.
                grain = SCALED if block.op in _SHIFTS else SUMMARISED
                is_kin = (owner[leaf[operand]] == owner[leaf[best]]) & (steps // grain == far // grain)
                is_better = np.where(
                    is_kin & (leaf[operand] != leaf[best]), leaf[operand] > leaf[best], steps < far
                )
                is_better = (leaf[operand] >= 0) & (is_better | (leaf[best] < 0))
                operand, steps = np.where(is_better, operand, best), np.where(is_better, steps, far)
            best, far = operand, steps
        leaf[own], distance[own], carrier[own] = leaf[best], far, np.where(is_moved[own], carrier[best], own)
        is_shift[own] = (
            ~is_shift[own] & is_shift[best] & (block.op in ("add", "subtract", "minus", "pick", "marked"))
        )
    return Leads(leaf, distance, carrier, is_shift)


def last_leads(tape: Tape, leaves: Ids, nodes: Ids) -> Ids:
    """For `nodes` and their ancestors, the last of `leaves` that reaches each; for all other nodes, -1."""
    rank = np.full(tape.size, -1, np.int32)
    rank[leaves] = np.arange(len(leaves))
    wanted = tape.ancestors(nodes) & tape.descendants(leaves)
    wanted[leaves] = False
    for own, block in tape.within(wanted):
        if block.offsets is not None:
            rank[own] = by_segment(np.maximum, rank[block.operands[0]], block.offsets, -1)
        else:
            rank[own] = np.max([rank[operand] for operand in block.value_operands], 0)
    return joined([leaves, -1])[rank]


def last_choosers(tape: Tape, leaves: Ids, nodes: Ids) -> Ids:
    """As `last_leads`, for the leaves that reach a node through an index or a condition."""
    ranks = np.full((2, tape.size), -1, np.int32)  # In any way, and so.
    ranks[0, leaves] = leaves
    wanted = tape.ancestors(nodes, True) & tape.descendants(leaves, True)
    wanted[leaves] = False
    for own, block in tape.within(wanted):
        if block.offsets is not None:
            ranks[:, own] = by_segment(np.maximum, ranks[:, block.operands[0]].T, block.offsets, -1).T
            continue
        for k, operand in enumerate(block.operands):
            rows = [0, int(k < len(block.value_operands))]
            ranks[:, own] = np.maximum(ranks[:, own], ranks[:, operand][rows])
    return np.asarray(ranks[1])


def steps_at(values: FloatArray) -> FloatArray:
    """For central differences, which must not cross zero."""
    return np.where(values == 0, 1e-5, 1e-5 * np.abs(values))
