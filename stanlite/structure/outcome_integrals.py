"""Sums or integrates a hand-written likelihood over its outcomes, at a few values of the parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from stanlite.errors import StanliteError
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.integrals import Conditionals
from stanlite.structure.leads import SUMMARISED, data_leads
from stanlite.structure.normalisation import Total
from stanlite.structure.outcomes import Measure, outcome_rows
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, joined
from stanlite.structure.tape.probes import NEAR, Variable
from stanlite.structure.tape.program import Free
from stanlite.structure.tape.replay import Replay

_MOST_INTEGRATED, _SAMPLED = 40, 12  # Outcomes, or sets of them. Of more, a sample stands for all.
_LARGEST_COUNT = 300
_STRETCHES = np.array([1, 3, 6, 12, 24])
_MOST_BLOCKS = 1_500  # In a tape that is run again.
_MOST_VALUES = 50_000  # In one evaluation of its terms.
_MOST_PATTERNS = 1_024


class ByQuadrature:
    """Sums or integrates the terms that one variable of the data reaches, over each of its elements in turn.

    The program is run again with that variable free, so that its branches and indexes follow the values tried.
    `apart` are the terms of `graph` that stay out.
    """

    def __init__(self, graph: FactorGraph, variable: Variable, apart: Mask) -> None:
        self._graph, self._variable = graph, variable
        self._apart = {
            _place(graph, terms[0]) for terms in graph.terms.by_site(apart & (graph.terms.count != 0))
        }

    @cached_property
    def _free(self) -> tuple[FactorGraph, Mask] | None:
        """The graph with the variable free, and its terms that count."""
        graph, variable = self._graph, self._variable
        if len(graph.tape.blocks) > _MOST_BLOCKS:
            return None
        try:
            free = FactorGraph(
                graph.program, graph.constants, Free((variable.name.partition(".")[0],), 4 * _MOST_BLOCKS)
            )
        except StanliteError:
            return None
        chosen = free.reached_by(variable.ids.ravel())  # Data have the same nodes on every tape of a program.
        for site in free.terms.by_site(chosen):
            chosen[site] = _place(free, site[0]) not in self._apart
        is_unknown = free.tape.is_op(np.flatnonzero(free.reaching(chosen)), "unknown")
        return (free, chosen) if chosen.any() and not is_unknown.any() else None

    def _points(self, free: FactorGraph) -> tuple[Ids, FloatArray]:
        """The near probes, with the data as they are."""
        data = joined([each.ids for each in free.data if free.tape.has(each.ids, VARIES).any()])
        values = np.repeat(free.tape.value[data, None], len(NEAR), 1)
        return joined([free.elements, data]), np.vstack([self._graph.probes[:, : len(NEAR)], values])

    @cached_property
    def _prepared(self) -> tuple[Conditionals, Indexes, int] | None:
        """Each element's own terms, for a sample of the elements; that sample; and how many there are."""
        if self._free is None:
            return None
        (free, chosen), variable = self._free, self._variable
        tape, terms = free.tape, free.terms
        leads = data_leads(tape, [variable], terms.value[chosen])
        lead = leads.leaf[terms.value]
        leaves = np.unique(lead[chosen])
        if len(leaves) < variable.ids.size / 2 and (leads.distance[terms.value[chosen]] >= SUMMARISED).any():
            return None
        self.leaves, sample = leaves.astype(np.int32), _sample(len(leaves))
        chosen = chosen & np.isin(lead, leaves[sample])
        function = Conditionals(
            tape, terms.value[chosen], terms.weight[chosen], leads.leaf, *self._points(free)
        )
        return (function, sample, len(leaves)) if function.cost <= _MOST_VALUES else None

    def totals(self, atoms: Sequence[float] = ()) -> Iterator[Total]:
        """One for each support that the outcomes could have. A real outcome may also have a mass at `atoms`."""
        yield from self._one_by_one(atoms)
        if self._variable.keyword == "int" and self._free is not None:
            yield from self._by_pattern(*self._free)

    def _by_pattern(self, free: FactorGraph, chosen: Mask) -> Iterator[Total]:
        """Over all values of each small set of elements that terms tie together, as a latent class ties a case's."""
        tape, terms, variable = free.tape, free.terms, self._variable
        is_reached = tape.descendants(variable.ids.ravel())
        operands, readers = tape.edges(into=is_reached & free.reaching(chosen))
        labels = tape.components(operands[is_reached[operands]], readers[is_reached[operands]])
        leaves = variable.ids[np.isin(labels[variable.ids], labels[terms.value[chosen]])]
        sets, sizes = np.unique(labels[leaves], return_counts=True)
        values, sample = tape.value[leaves], _sample(len(sets))
        low, high = self._graph.tape.value[[variable.lower.flat[0], variable.upper.flat[0]]]
        low, high = max(low, min(values.min(), 1)), high if high < np.inf else max(values.max(), 1)
        levels = int(high - low + 1)
        if sizes.max() < 2 or levels ** int(sizes[sample].max()) > _MOST_PATTERNS:
            return
        chosen = chosen & np.isin(labels[terms.value], sets[sample])
        (given, points), patterns = self._points(free), np.arange(levels ** int(sizes[sample].max()))
        is_read = free.reaching(chosen)[given]
        given, points = given[is_read], np.repeat(points[is_read], len(patterns), 1)
        for label in sets[sample]:
            rows = np.flatnonzero(np.isin(given, leaves[labels[leaves] == label]))
            points[rows] = np.tile(
                low + patterns // levels ** np.arange(len(rows))[:, None] % levels, len(NEAR)
            )
        replay, logs = Replay(tape, given, terms.value[chosen]), np.zeros((len(sample), points.shape[1]))
        if replay.cost > _MOST_VALUES / 10:
            return
        with np.errstate(invalid="ignore"):
            own = np.searchsorted(sets[sample], labels[terms.value[chosen]])
            np.add.at(logs, own, terms.weight[chosen, None] * replay(points))
        logs = special.logsumexp(
            np.where(np.isnan(logs), -np.inf, logs).reshape(len(sample), len(NEAR), -1), 2
        )
        logs -= (sizes[sample].max() - sizes[sample, None]) * np.log(
            levels
        )  # A smaller set's patterns repeat.
        outcomes = outcome_rows(leaves, Measure.MASS, values, leaf=leaves, carrier=leaves)
        yield Total(
            logs.mean(0) * len(sets), (np.abs(logs).mean(0) + 100) * len(sets), outcomes, sample, len(sets)
        )

    def _one_by_one(self, atoms: Sequence[float]) -> Iterator[Total]:
        if self._prepared is None:
            return
        (function, sample, count), tape, variable = self._prepared, self._graph.tape, self._variable
        values = tape.value[self.leaves]
        self._positions = np.searchsorted(variable.ids.ravel(), self.leaves)
        low, high = (
            tape.value[ends.ravel()[self._positions[sample]], None]
            for ends in (variable.lower, variable.upper)
        )

        def total(logs: FloatArray, measure: Any) -> Total:
            logs = np.broadcast_to(logs, (len(sample), len(NEAR)))
            rows = outcome_rows(
                self.leaves,
                measure,
                values,
                leaf=self.leaves,
                carrier=self.leaves,
                high=np.where(measure == Measure.INTERVAL, np.inf, np.nan),
            )
            with np.errstate(invalid="ignore"):
                return Total(logs.mean(0) * count, (np.abs(logs).mean(0) + 100) * count, rows, sample, count)

        if (values == values.round()).all():
            grid = np.arange(
                min(values.min(), 0), min(max(_LARGEST_COUNT, 4 * values.max()), 20 * _LARGEST_COUNT)
            )
            logs = _on_counts(function, grid, values.max())
            for first, last in dict.fromkeys(
                (a, b)
                for a in (grid[0], min(1, values.min()), values.min())
                for b in (np.inf, values.max(), 1)
            ):
                if last >= values.max():
                    inside = (grid >= np.maximum(low, first)) & (grid <= np.minimum(high, last))
                    kept = np.where(inside[:, None], logs, -np.inf)
                    found = special.logsumexp(kept, 2)
                    yield total(np.where(kept[..., -1] > found - 25, np.nan, found), Measure.MASS)
            is_skipped = (logs == 0).all((0, 1))  # Codes for a missing value.
            if is_skipped.any() and np.allclose(special.logsumexp(logs[..., ~is_skipped], 2), 0):
                whole = total(np.zeros(1), Measure.MASS)
                yield replace(whole, outcomes=whole.outcomes[~np.isin(values, grid[is_skipped])])
        if variable.keyword != "int":
            for first in (-np.inf, 0.0)[: 1 + (values.min() >= 0 > low.min())]:
                found = function.log_integrals(
                    np.maximum(low, first), high, values[sample, None] * (1 + 1e-9) + 1e-9
                )
                yield total(found, Measure.DENSITY)
                if np.isfinite(start := np.maximum(low, first)).all():
                    for logs, is_censored in self._with_survivals(found, start):
                        yield total(logs, np.where(is_censored, Measure.INTERVAL, Measure.DENSITY))
                if atoms:
                    masses = special.logsumexp(function(np.reshape(atoms, (1, 1, -1))), 2)
                    yield total(
                        np.logaddexp(found, masses),
                        np.where(np.isin(values, atoms), Measure.MASS, Measure.DENSITY),
                    )

    def _with_survivals(self, found: FloatArray, low: FloatArray) -> Iterator[tuple[FloatArray, Mask]]:
        """Where a binary datum beside each time marks it as censored, its terms must be a log survival function."""
        assert self._prepared is not None and self._free is not None
        (function, sample, _), (free, _), tape = self._prepared, self._free, self._graph.tape
        used = free.reaching(np.ones(len(free.terms), bool), True)
        flags = [
            each for each in free.data if each.ids.shape == self._variable.ids.shape and used[each.ids].any()
        ]
        times = low[..., None] + np.append(1e-100, np.geomspace(1e-3, 1e3, 13))
        for flag in (
            tape.value[each.ids].ravel() for each in flags if np.isin(tape.value[each.ids], (0, 1)).all()
        ):
            values = function(times)
            with np.errstate(invalid="ignore"):
                is_survival = ((np.abs(values[..., 0]) < 1e-4) & ~(np.diff(values) > 1e-9).any(2)).mean(
                    1
                ) > 0.7
            for is_censored in (flag[self._positions] == level for level in (0, 1)):
                if is_censored.any() and is_survival[is_censored[sample]].all():
                    yield np.where(is_censored[sample, None], 0.0, found), is_censored


def _on_counts(function: Conditionals, grid: FloatArray, largest: float) -> FloatArray:
    """Calls that fail are slow, so the support ends where all of them do for a stretch above the `largest` datum."""
    parts: list[FloatArray] = []
    for part in np.split(grid, np.searchsorted(grid, largest + _STRETCHES)):
        has_ended = bool(parts) and np.isnan(parts[-1]).all()
        if len(part):
            parts.append(np.full((*parts[0].shape[:2], len(part)), np.nan) if has_ended else function(part))
    return np.asarray(np.nan_to_num(np.concatenate(parts, 2), nan=-np.inf, posinf=np.inf, neginf=-np.inf))


def _sample(count: int) -> Indexes:
    return np.arange(count) if count <= _MOST_INTEGRATED else np.linspace(0, count - 1, _SAMPLED).astype(int)


def _place(graph: FactorGraph, term: int) -> tuple[Any, ...]:
    """What tells a factor in any graph of the program."""
    sites = (
        graph.trace.increments[graph.terms.increment[term]].site,
        graph.tape.block_of(graph.terms.node[term]).site,
    )
    return tuple((site.span, site.calls) for site in sites)
