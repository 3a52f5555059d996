"""What the likelihood sums or integrates to over the outcomes, which rule 2 needs and a comparison records."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.integrals import is_negligible
from stanlite.structure.leads import SUMMARISED, data_leads, last_choosers, steps_at
from stanlite.structure.outcomes import Measure, Outcomes
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, joined, taken
from stanlite.structure.tape.probes import NEAR
from stanlite.structure.tape.replay import Replay, detached, substituted

_LARGEST_JACOBIAN = 1_500


@dataclass(frozen=True, slots=True)
class Total:
    """The log of the likelihood's integral, at each near probe; `size` is that of the terms that it adds.

    It holds if the `outcomes` are these. If only a `sample` of `count` outcomes was integrated, it is scaled up.
    """

    log: FloatArray
    size: FloatArray
    outcomes: Outcomes
    sample: Indexes | None = None
    count: int = 0
    is_transformed: bool = False  # It is over functions of the data, such as their logarithms.

    def of_factor(self, values: FloatArray) -> FloatArray:
        """The sum of a factor's terms, which are taken to be in the order of the outcomes if they are as many."""
        if self.sample is None or len(values) != self.count:
            return np.asarray(values.sum(0))
        return np.asarray(values[self.sample].mean(0) * self.count)


def by_algebra(graph: FactorGraph, terms: Mask, outcomes: Outcomes, sources: Ids) -> Iterator[Total]:
    """Each built-in density integrates to the inverse of its variate's Jacobian, and each interval to one.

    That holds inside a mixture too. `sources` are all the nodes that are so replaced. The outcomes are first the
    data themselves, and then their carriers.
    """
    tape, weights, points = graph.tape, graph.terms.weight[terms], graph.probes[:, : len(NEAR)]
    sources = np.flatnonzero(tape.mask(sources))
    values, marginals = graph.terms.value[terms], [block for block in tape.blocks if block.op == "marginal"]
    if marginals:  # Each integrates to what its likelihood does.
        values = substituted(
            tape, values, joined([b.ids for b in marginals]), joined([b.operands[1] for b in marginals])
        )
    replay = cache(lambda: Replay(tape, joined([graph.elements, sources]), values))
    are_all_replaced = tape.mask(sources)[values].all() and np.isfinite(weights).all()
    rows = np.searchsorted(sources, outcomes.source)

    def total(replaced: FloatArray) -> tuple[FloatArray, FloatArray]:
        if are_all_replaced and not replaced.any():
            return np.zeros(len(NEAR)), np.zeros(len(NEAR))
        with np.errstate(invalid="ignore"):
            values = weights[:, None] * replay()(np.vstack([points, replaced]))
            return values.sum(0), np.abs(values).sum(0)

    if not _scores_each_once(graph, terms, outcomes, sources, total):
        return
    is_continuous = np.isin(outcomes.measure, (Measure.DENSITY, Measure.PART_OF_A_DENSITY))
    is_moved = is_continuous & (outcomes.leaf >= 0) & (outcomes.is_shift == 0)
    coupling = _coupling(graph, outcomes[(outcomes.leaf >= 0) & (outcomes.variate >= 0)])
    has_carrier = is_moved & (tape.origin[outcomes.carrier] != outcomes.leaf)
    for is_transformed in (False, True)[: 1 + has_carrier.any()]:
        replaced = np.zeros((len(sources), len(NEAR)))
        if coupling is None:
            own = outcomes[is_moved]
            np.subtract.at(replaced, rows[is_moved], log_slopes(graph, own, is_transformed))
        log, size = total(replaced)
        value = np.where(has_carrier & is_transformed, tape.value[outcomes.carrier], outcomes.value)
        yield Total(
            log - (0 if coupling is None else coupling),
            size + is_moved.sum() * 10.0,
            replace(outcomes, value=value),
            is_transformed=is_transformed,
        )


def _scores_each_once(graph: FactorGraph, terms: Mask, outcomes: Outcomes, sources: Ids, total: Any) -> bool:
    """In a mixture, each component must have one density of each outcome. Then raising all of them by one raises
    the total by the number of outcomes."""
    chosen = graph.terms
    is_plain = graph.tape.mask(chosen.node[terms & ~np.isnan(chosen.count)])[outcomes.source]
    if is_plain.all():
        return True
    counts = np.bincount(np.searchsorted(sources, outcomes.source[~is_plain]), minlength=len(sources))
    (before, size), (after, _) = (
        total(np.repeat(step * counts[:, None], len(NEAR), 1)) for step in (0.0, 1.0)
    )
    usable = np.isfinite(before)
    return bool(
        is_negligible(
            (after - before - distinct(graph, outcomes[~is_plain]).times.sum())[usable], size[usable]
        )
    )


def distinct(graph: FactorGraph, outcomes: Outcomes) -> Outcomes:
    """One row for an outcome that each component of a mixture scores."""
    terms = graph.terms
    is_plain = graph.tape.mask(terms.node[~np.isnan(terms.count)])[outcomes.source] | (outcomes.leaf < 0)
    if is_plain.all():
        return outcomes
    keys = np.where(
        is_plain,
        -1 - np.arange(len(outcomes)),
        outcomes.leaf.astype(np.int64) * len(Measure) + outcomes.measure,
    )
    return outcomes[np.sort(np.unique(keys, return_index=True)[1])]


def log_slopes(graph: FactorGraph, outcomes: Outcomes, is_transformed: bool) -> FloatArray:
    """Of each variate in its own outcome, or in that outcome's carrier."""
    tape = graph.tape
    if not len(outcomes):
        return np.empty((0, len(NEAR)))
    variables = [each for each in graph.data if np.isin(each.ids, outcomes.leaf).any()]
    wanted = joined([outcomes.variate, outcomes.carrier])
    leads = data_leads(tape, variables, wanted)  # A summary of the outcomes, such as their sd, is a setting.
    leaves, twins, copies = detached(tape, wanted, np.where(leads.distance < SUMMARISED, leads.leaf, -1))
    replay, at = Replay(tape, joined([graph.elements, twins]), copies), tape.value[leaves, None]
    steps = np.maximum(steps_at(at), 1e-5 * (np.abs(at).min() == 0 or at.min() < 0))
    above, below = (
        replay(np.vstack([graph.probes[:, : len(NEAR)], np.repeat(at + step, len(NEAR), 1)]))
        for step in (steps, -steps)
    )
    change, by_carrier = np.split(above - below, 2)
    if (
        not is_transformed and (by_carrier < 0).any() and (by_carrier > 0).any()
    ):  # It folds, as `abs(y)` does.
        return np.full(change.shape, np.nan)
    with np.errstate(all="ignore"):
        step = 2 * steps[np.minimum(np.searchsorted(leaves, outcomes.leaf), len(leaves) - 1)]
        found = np.log(np.abs(change / (by_carrier if is_transformed else step)))
    return np.where(np.abs(found) < 1e-6, 0.0, found)


def _coupling(graph: FactorGraph, outcomes: Outcomes) -> FloatArray | None:
    """The log determinant of the Jacobian, where no order of the outcomes makes it triangular, as in a spatial lag."""
    tape, rows = graph.tape, graph.variates
    if _is_in_own_law(graph, outcomes) or choose_own_laws(graph, outcomes):
        return np.full(len(NEAR), np.nan)
    if _are_independent(graph, outcomes) or not _is_cyclic(graph, outcomes):
        return None
    place = np.flatnonzero(tape.mask(outcomes.source)[rows.density] & (rows.centre >= 0))
    if not len(place) == len(outcomes) == len(np.unique(outcomes.leaf)) <= _LARGEST_JACOBIAN:
        return np.full(len(NEAR), np.nan)
    replay = Replay(
        tape, joined([graph.elements, outcomes.leaf]), joined([rows.variate[place], rows.centre[place]])
    )
    at, found = tape.value[outcomes.leaf, None], []
    steps = np.diag(np.maximum(steps_at(at[:, 0]), 1e-5))
    for point in graph.probes[:, : len(NEAR)].T:
        points = np.repeat(point[:, None], len(at), 1)
        above, below = (
            np.subtract(*np.split(replay(np.vstack([points, at + step])), 2)) for step in (steps, -steps)
        )
        with np.errstate(all="ignore"):
            found.append(np.linalg.slogdet((above - below) / (2 * np.diag(steps)))[1])
    return np.array(found)


def _are_independent(graph: FactorGraph, outcomes: Outcomes) -> bool:
    """Whether each outcome is the bare variate of a density of one scalar, and none reaches an argument."""
    tape, reached = graph.tape, graph.tape.descendants(outcomes.leaf)
    if not (taken(tape.origin, outcomes.variate) == outcomes.leaf).all():
        return False
    return all(
        block.op == "density" and not any(reached[run].any() for run in block.runs[1:])
        for _, block in tape.within(tape.mask(outcomes.source))
    )


def _arguments(graph: FactorGraph, outcomes: Outcomes) -> tuple[Ids, Ids]:
    """Each argument of their densities, and the row that it belongs to."""
    pairs = [(joined([]), joined([]))]
    for block, where in graph.tape.by_block(outcomes.source):
        pairs += [(each[outcomes.source[where] - block.start], where) for each in block.operands[1:]]
    args, rows = map(joined, zip(*pairs, strict=True))
    return args, rows


def choose_own_laws(graph: FactorGraph, outcomes: Outcomes) -> bool:
    """Whether an outcome's value chooses an argument of its own density, or one of several statements that score it."""
    tape, terms, outcomes = graph.tape, graph.terms, outcomes[(outcomes.leaf >= 0) & (outcomes.variate >= 0)]
    controls = joined([each for block in tape.blocks for each in block.operands[len(block.value_operands) :]])
    if not controls.size or not tape.descendants(outcomes.leaf)[controls].any():
        return False
    chooser = last_choosers(tape, outcomes.leaf, joined([outcomes.source, terms.control]))
    args, rows = _arguments(graph, outcomes)
    of_terms = np.full(tape.size, -1)
    of_terms[terms.node] = chooser[terms.control]
    chosen = outcomes[np.maximum(of_terms, chooser)[outcomes.source] == outcomes.leaf]
    sites = tape.site_numbers()[tape.block_numbers(chosen.source)]
    return bool((chooser[args] == outcomes.leaf[rows]).any()) or any(
        len(set(sites[np.isin(chosen.leaf, each.ids)])) > 1 for each in graph.data
    )


def _is_in_own_law(graph: FactorGraph, outcomes: Outcomes) -> bool:
    """Whether an outcome is by itself an argument of its own density, as in `k ~ normal(m, sqrt(k))`."""
    tape, (args, rows) = graph.tape, _arguments(graph, outcomes)
    kept = tape.descendants(outcomes.leaf)[args] & (args != outcomes.variate[rows])
    if not kept.any():
        return False
    leads = data_leads(
        tape, [each for each in graph.data if np.isin(each.ids, outcomes.leaf).any()], args[kept]
    )
    return bool(((leads.leaf[args] == outcomes.leaf[rows]) & (leads.distance[args] < SUMMARISED))[kept].any())


def _edges(graph: FactorGraph, outcomes: Outcomes) -> tuple[Ids, Ids, Mask]:
    """Those from the outcomes to their densities, and which of them enter a summary of all the outcomes."""
    tape = graph.tape
    operands, readers = tape.edges(into=tape.descendants(outcomes.leaf) & tape.ancestors(outcomes.source))
    is_summary = tape.is_op(readers, "sum", "group") & ~tape.has(readers, VARIES)
    members = np.bincount(readers, tape.mask(outcomes.leaf)[tape.origin[operands]])[readers]
    is_summary &= (members >= len(outcomes)) & ~tape.mask(operands[tape.is_op(readers, "dot", "call")])[
        readers
    ]
    return operands, readers, is_summary


def summarised(graph: FactorGraph, outcomes: Outcomes) -> Ids:
    """The outcomes with a summary, such as `mean(y)`, in their own densities."""
    tape = graph.tape
    if not any(
        block.op in ("sum", "reduce") and not tape.has(block.ids, VARIES).all() for block in tape.blocks
    ):
        return joined([])
    if _are_independent(graph, outcomes := outcomes[(outcomes.leaf >= 0) & (outcomes.variate >= 0)]):
        return joined([])
    operands, _, is_summary = _edges(graph, outcomes)
    return tape.origin[operands[is_summary]]


def _is_cyclic(graph: FactorGraph, outcomes: Outcomes) -> bool:
    """Whether two outcomes that have densities of their own each reach the other's. A summary is a setting."""
    tape, (operands, readers, is_summary) = graph.tape, _edges(graph, outcomes)
    starts, ends = (
        joined([operands[~is_summary], outcomes.source]),
        joined([readers[~is_summary], outcomes.leaf]),
    )
    cycles, together = (
        tape.components(starts, ends, "strong"),
        tape.components(outcomes.source, outcomes.leaf),
    )
    return bool(tape.mask(cycles[outcomes.leaf]).sum() < tape.mask(together[outcomes.leaf]).sum())
