"""What the likelihood sums or integrates to over the outcomes, which rule 2 needs and a comparison records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from stanlite.errors import StanliteError
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.integrals import Conditionals, is_negligible
from stanlite.structure.leads import SUMMARISED, data_leads, steps_at
from stanlite.structure.outcomes import Measure, Outcomes, outcome_rows
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, joined
from stanlite.structure.tape.probes import NEAR, Variable
from stanlite.structure.tape.replay import Replay, detached

_LARGEST_JACOBIAN = 1_500
_MOST_INTEGRATED, _SAMPLED = 40, 12  # Outcomes. Of more, a sample stands for all.
_LARGEST_COUNT = 300
_MOST_BLOCKS, _MOST_VALUES = 1_500, 50_000  # In a tape that is run again, and in one evaluation of its terms.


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
    sources = np.unique(sources)
    replay = Replay(tape, joined([graph.elements, sources]), graph.terms.value[terms])
    rows = np.searchsorted(sources, outcomes.source)

    def total(replaced: FloatArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(invalid="ignore"):
            values = weights[:, None] * replay(np.vstack([points, replaced]))
            return values.sum(0), np.abs(values).sum(0)

    if not _scores_each_once(graph, terms, outcomes, sources, total):
        return
    is_continuous = np.isin(outcomes.measure, (Measure.DENSITY, Measure.PART_OF_A_DENSITY))
    is_moved = is_continuous & (outcomes.leaf >= 0) & (tape.origin[outcomes.variate] != outcomes.leaf)
    coupling = _coupling(graph, outcomes[is_continuous & (outcomes.leaf >= 0)])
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
    leaves, twins, copies = detached(tape, wanted, data_leads(tape, variables, wanted).leaf)
    replay, at = Replay(tape, joined([graph.elements, twins]), copies), tape.value[leaves, None]
    steps = np.maximum(steps_at(at), 1e-5 * (np.abs(at).min() == 0 or at.min() < 0))
    above, below = (
        replay(np.vstack([graph.probes[:, : len(NEAR)], np.repeat(at + step, len(NEAR), 1)]))
        for step in (steps, -steps)
    )
    change, by_carrier = np.split(above - below, 2)
    with np.errstate(all="ignore"):
        step = 2 * steps[np.minimum(np.searchsorted(leaves, outcomes.leaf), len(leaves) - 1)]
        found = np.log(np.abs(change / (by_carrier if is_transformed else step)))
    return np.where(np.abs(found) < 1e-6, 0.0, found)


def _coupling(graph: FactorGraph, outcomes: Outcomes) -> FloatArray | None:
    """The log determinant of the Jacobian, where no order of the outcomes makes it triangular, as in a spatial lag."""
    tape, rows = graph.tape, graph.variates
    if not len(outcomes):
        return None
    place = np.flatnonzero(tape.mask(outcomes.source)[rows.density] & (rows.centre >= 0))
    centres = rows.centre[place][~tape.mask(outcomes.variate)[rows.centre[place]]]
    in_centres = tape.descendants(outcomes.leaf)[centres].any()
    is_mixed = tape.has(outcomes.variate, VARIES) & (outcomes.carrier == outcomes.leaf)
    if not (
        in_centres or tape.is_op(outcomes.variate[is_mixed], "dot", "call", "subtract", "add", "divide").any()
    ):
        return None
    if len(place) != len(outcomes) or len(np.unique(outcomes.leaf)) != len(outcomes):
        return None
    if not _is_cyclic(graph, outcomes, rows.centre[place]):
        return None
    if len(outcomes) > _LARGEST_JACOBIAN:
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


def _is_cyclic(graph: FactorGraph, outcomes: Outcomes, centres: Ids) -> bool:
    """Whether two outcomes each reach the other's density through parameters' coefficients."""
    tape = graph.tape
    operands, readers = tape.edges()
    kept = tape.ancestors(joined([outcomes.variate, centres]))[readers]
    # A summary such as `mean(y)` in a standardised variate is a setting.
    kept &= ~(tape.is_op(readers, "sum", "reduce") & ~tape.has(readers, VARIES))
    starts = joined([operands[kept], outcomes.variate, centres])
    ends = joined([readers[kept], outcomes.leaf, outcomes.leaf])
    links = sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), (tape.size,) * 2)
    labels = connected_components(links, connection="strong")[1][outcomes.leaf]
    return len(np.unique(labels)) < len(labels)


class ByQuadrature:
    """Sums or integrates the terms that one variable of the data reaches, over each of its elements in turn.

    The program is run again with that variable free, so that its branches and indexes follow the values tried.
    `apart` are the terms of `graph` that stay out.
    """

    def __init__(self, graph: FactorGraph, variable: Variable, apart: Mask) -> None:
        self._graph, self._variable = graph, variable
        self._apart = {_place(graph, terms[0]) for terms in graph.terms.by_site(apart)}

    @cached_property
    def _prepared(self) -> tuple[Conditionals, Indexes, int] | None:
        if len(self._graph.tape.blocks) > _MOST_BLOCKS:
            return None
        try:
            free = FactorGraph(
                self._graph.program, self._graph.constants, [self._variable.name.partition(".")[0]]
            )
        except StanliteError:
            return None
        tape, terms = free.tape, free.terms
        variable = next(each for each in free.data if each.name == self._variable.name)
        chosen = free.reached_by(variable.ids)
        for site in terms.by_site(chosen):
            chosen[site] = _place(free, site[0]) not in self._apart
        leads = data_leads(tape, [variable], terms.value[chosen])
        lead = leads.leaf[terms.value]
        if (
            not chosen.any()
            or tape.ancestors(terms.value[chosen])[tape.is_op(np.arange(tape.size), "unknown")].any()
        ):
            return None
        leaves = np.unique(lead[chosen])
        if len(leaves) < variable.ids.size / 2 and (leads.distance[terms.value[chosen]] >= SUMMARISED).any():
            return None
        sample = np.arange(len(leaves))
        if len(leaves) > _MOST_INTEGRATED:
            sample = np.linspace(0, len(leaves) - 1, _SAMPLED).astype(int)
        chosen &= np.isin(lead, leaves[sample])
        others = joined([each.ids for each in free.data if tape.has(each.ids, VARIES).any()])
        points = np.vstack(
            [self._graph.probes[:, : len(NEAR)], np.repeat(tape.value[others, None], len(NEAR), 1)]
        )
        given = joined([free.elements, others])
        self.leaves = leaves.astype(np.int32)  # Data have the same nodes on every tape of a program.
        function = Conditionals(tape, terms.value[chosen], terms.weight[chosen], leads.leaf, given, points)
        return (function, sample, len(leaves)) if function.cost <= _MOST_VALUES else None

    def totals(self, atoms: Sequence[float] = ()) -> Iterator[Total]:
        """One for each support that the outcomes could have. A real outcome may also have a mass at `atoms`."""
        if self._prepared is None:
            return
        (function, sample, count), tape, variable = self._prepared, self._graph.tape, self._variable
        values = tape.value[self.leaves]
        position = np.searchsorted(variable.ids.ravel(), self.leaves[sample])
        low, high = (tape.value[ends.ravel()[position], None] for ends in (variable.lower, variable.upper))

        def total(logs: FloatArray, measure: Any) -> Total:
            logs = np.broadcast_to(logs, (len(sample), len(NEAR)))
            rows = outcome_rows(self.leaves, measure, values, leaf=self.leaves, carrier=self.leaves)
            with np.errstate(invalid="ignore"):
                return Total(logs.mean(0) * count, (np.abs(logs).mean(0) + 100) * count, rows, sample, count)

        if (values == values.round()).all():
            grid = np.arange(
                min(values.min(), 0), min(max(_LARGEST_COUNT, 4 * values.max()), 20 * _LARGEST_COUNT)
            )
            logs = np.nan_to_num(function(grid[None, None]), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
            for first, last in dict.fromkeys(
                (a, b) for a in (grid[0], values.min()) for b in (np.inf, values.max(), 1)
            ):
                if last >= values.max():
                    inside = (grid >= np.maximum(low, first)) & (grid <= np.minimum(high, last))
                    kept = np.where(inside[:, None], logs, -np.inf)
                    found = special.logsumexp(kept, 2)
                    yield total(np.where(kept[..., -1] > found - 25, np.nan, found), Measure.MASS)
        if variable.keyword != "int":
            for first in (-np.inf, 0.0)[: 1 + (values.min() >= 0 > low.min())]:
                found = function.log_integrals(
                    np.maximum(low, first), high, values[sample, None] * (1 + 1e-9) + 1e-9
                )
                yield total(found, Measure.DENSITY)
                if atoms:
                    masses = special.logsumexp(function(np.reshape(atoms, (1, 1, -1))), 2)
                    yield total(
                        np.logaddexp(found, masses),
                        np.where(np.isin(values, atoms), Measure.MASS, Measure.DENSITY),
                    )

    def intensity(self) -> FloatArray | None:
        """For the events of a point process: the log integral of each one's terms, over the declared bounds."""
        if self._prepared is None or self._variable.keyword == "int":
            return None
        tape, variable = self._graph.tape, self._variable
        values, low, high = (
            tape.value[each].ravel() for each in (variable.ids, variable.lower, variable.upper)
        )
        if not np.isfinite([low, high]).all():
            return None
        found = self._prepared[0].log_integrals(low[0], high[0], values[0])
        return np.broadcast_to(found[0], len(NEAR)) if np.allclose(found, found[0], equal_nan=True) else None


def _place(graph: FactorGraph, term: int) -> tuple[Any, ...]:
    """What tells a factor in any graph of the program."""
    sites = (
        graph.trace.increments[graph.terms.increment[term]].site,
        graph.tape.block_of(graph.terms.node[term]).site,
    )
    return tuple((site.span, site.calls) for site in sites)
