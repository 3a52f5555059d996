"""Changes of the field's variables that keep its precision sparse: the states of a recursion, and long sums."""

from typing import NamedTuple

import numpy as np

from stanlite.structure.field.affine import Affine, Sums, sums_of, together
from stanlite.structure.tape.nodes import ONE, Ids, Mask, joined

_SHORTEST_RECURSION = 12
_SHORTEST_TOTAL, _MOST_TOTALS = 50, 20


class Recursion(NamedTuple):
    """The `states` are variables in place of those that are `replaced`. `pivots` is the diagonal of that map."""

    states: Ids
    replaced: Ids
    pivots: Sums


def use_states(affine: Affine, variables: Ids) -> Recursion:
    """A non-centred recursion is dense in its innovations and banded in its states, so solve each step for its
    innovation. A *state* is an affine node that is read more than once, on a long chain of such.
    """
    size, steps = affine.expressions.size, affine.steps
    is_affine = affine.moves & ~affine.curved & affine.is_linear
    links = affine.links
    is_running = affine.expressions.is_op("cumulative_sum")
    is_shared = np.bincount(links.operands[~is_running[links.readers]], minlength=size) > 1
    candidates = np.flatnonzero(is_affine & (is_shared | is_running))
    is_candidate = np.isin(np.arange(size), candidates)
    equations = affine.expanded(affine.one_step(candidates), is_candidate | ~affine.moves)
    chained = equations.where(is_candidate[equations.nodes])
    is_state = _on_long_chains(chained.rows, np.searchsorted(candidates, chained.nodes), len(candidates))
    is_read = np.isin(candidates, chained.nodes[is_state[chained.rows]])
    equations = equations.where(is_state[equations.rows])
    at = _pivots(equations, candidates, is_read, set(variables.tolist()))
    pivots = equations.where(at)
    states, others = candidates[pivots.rows], equations.where(np.isin(equations.rows, pivots.rows))
    others = others.where(others.nodes != pivots.nodes[np.searchsorted(pivots.rows, others.rows)])
    own, inverse = np.searchsorted(pivots.rows, others.rows), affine.reciprocals(pivots.factors)
    solved = sums_of(
        pivots.nodes[own],
        others.nodes,
        -others.slopes / pivots.slopes[own],
        affine.times(others.factors, inverse[own]),
    )
    kept = steps.where(~np.isin(steps.rows, states))
    affine.set_steps(together([kept, solved, sums_of(pivots.nodes, states, 1 / pivots.slopes, inverse)]))
    affine.is_linear[states] = False
    affine.is_linear[pivots.nodes] = True
    return Recursion(states, pivots.nodes, pivots)


def _on_long_chains(readers: Ids, operands: Ids, count: int) -> Mask:
    is_deep = np.ones(count, bool)
    for _ in range(_SHORTEST_RECURSION):
        is_deep = np.bincount(readers[is_deep[operands]], minlength=count) > 0
    for _ in range(_SHORTEST_RECURSION):
        is_deep[operands[is_deep[readers]]] = True
    return is_deep


def _pivots(equations: Sums, candidates: Ids, is_read: Mask, variables: set[int]) -> Ids:
    """For each equation that can be solved for something new, the entry of that.

    It is a variable that no earlier equation reads, or else the one state that is newer than all the others.
    """
    uses = np.bincount(equations.nodes).tolist()
    nodes, found = equations.nodes.tolist(), []
    age: dict[int, int] = {}  # The first equation that reads the newest variable in a node.
    free_states: set[int] = set()
    starts = np.flatnonzero(np.diff(equations.rows, prepend=-1)).tolist()
    for start, end in zip(starts, [*starts[1:], len(nodes)], strict=False):
        row, read = int(equations.rows[start]), [node for node in nodes[start:end] if node != ONE]
        fresh = [node for node in read if node in variables and node not in age and read.count(node) == 1]
        age.update((node, row) for node in read if node in variables and node not in age)
        ranked = sorted(read, key=lambda node: -age.get(node, -1))
        state, pivot = int(candidates[row]), None
        if fresh:
            pivot = min(fresh, key=lambda node: uses[node])
            pivot = pivot if is_read[row] or uses[pivot] == 1 else None
        elif is_read[row] and ranked and ranked[0] in free_states:
            is_newest = len(ranked) == 1 or age.get(ranked[1], -1) < age[ranked[0]]
            pivot = ranked[0] if is_newest else None
        age[state] = age.get(ranked[0], -1) if ranked else -1
        if pivot is not None:
            found.append(nodes.index(pivot, start))
            free_states.discard(pivot)
            free_states.add(state)
    return np.array(found, np.int64)


def use_totals(affine: Affine) -> tuple[Ids, Sums]:
    """A long sum would link all that it adds, so it becomes a variable. Gives those, and sums that are then zero."""
    expressions, steps = affine.expressions, affine.steps
    counts = np.bincount(steps.rows[affine.moves[steps.nodes]], minlength=expressions.size)
    is_inside = affine.links.upstream(np.flatnonzero(affine.curved & ~affine.is_linear))
    totals = np.flatnonzero((counts >= _SHORTEST_TOTAL) & ~affine.curved & is_inside)
    if len(totals) > _MOST_TOTALS:
        totals = totals[:0]
    sums = affine.expanded(affine.one_step(totals), np.isin(np.arange(expressions.size), totals))
    is_fixed = np.bincount(sums.rows[(sums.factors != ONE) | (sums.nodes == ONE)], minlength=len(totals)) == 0
    is_fixed[sums.rows[np.isin(sums.nodes, totals)]] = False
    sums = sums.where(is_fixed[sums.rows])
    totals, sums = totals[is_fixed], sums._replace(rows=(np.cumsum(is_fixed) - 1)[sums.rows])
    affine.is_linear[totals] = False
    return joined([totals]), together([sums, sums_of(np.arange(len(totals)), totals, -1.0)])
