"""The prior's mass: the integral of its terms over its support.

Each parameter is taken with the density that generates it, as a normalised law times a mass. What is left is the
*residual*: those masses, and all other terms. A parameter that the residual does not depend on integrates out.
The rest are integrated one at a time where that works, and are otherwise left for an estimator.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.numerics.line_integrals import EVALUATIONS
from stanlite.protocols import FloatArray
from stanlite.structure.generators import generators_of
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.integrals import Conditionals, cancelling
from stanlite.structure.leads import last_leads
from stanlite.structure.roles import Roles
from stanlite.structure.support import support_of
from stanlite.structure.tape.nodes import DENSITY, STEPS, VARIES, ZERO, Ids, Mask, joined
from stanlite.structure.tape.probes import NEAR, probe_points

_MOST_WORK = 6e7  # Values that the quadrature of one variable may make.
_COLUMNS = [2, 4, 6, 9, 11]  # The probes at which it is done.


@dataclass(frozen=True, slots=True)
class Remainder:
    """The integral of `weights` times `nodes`, over the graph's elements at `places`, between these bounds."""

    places: Indexes
    lower: Ids
    upper: Ids
    nodes: Ids
    weights: FloatArray


@dataclass(frozen=True, slots=True)
class Improper:
    """The elements at `places` have infinite mass. `shapes` has each one's log density at `points`, less that at the
    first, and `ends` its bounds. They are NaN if these depend on other parameters."""

    places: Indexes
    points: FloatArray
    shapes: FloatArray
    ends: FloatArray


@dataclass(frozen=True, slots=True)
class Mass:
    """The log mass is `known`, plus that of the `remainder` if there is one. Each `improper` factor counts as one at
    its first point."""

    known: float
    remainder: Remainder | None
    improper: tuple[Improper, ...]
    notes: tuple[str, ...]


def prior_mass(graph: FactorGraph, roles: Roles, is_likelihood: Mask) -> Mass:
    """`is_likelihood` may differ from that of `roles`, for another reading of a doubt."""
    return _Elimination(graph, roles, is_likelihood).run()


class _Elimination:
    def __init__(self, graph: FactorGraph, roles: Roles, is_likelihood: Mask) -> None:
        self.graph, self.tape, terms = graph, graph.tape, graph.terms
        self.support = support_of(graph, roles, is_likelihood)
        self.generators = found = generators_of(graph, ~is_likelihood, self.support)
        self.is_left = ~np.isin(graph.elements, roles.unseen)
        self.has_mass = found.has_mass & self.is_left
        self.notes, self.known = list(self.support.notes), 0.0
        self.improper: list[Improper] = []
        others = ~is_likelihood
        others[found.term[self.has_mass & (found.term >= 0)]] = False
        masses = np.flatnonzero(self.has_mass & (found.mass != ZERO))
        # The residual. A mass is a factor for each parameter, and so is a wall for each check.
        self.nodes = joined([terms.value[others], found.mass[masses], self.support.walls])
        self.weights = np.append(terms.weight[others], np.ones(len(self.nodes) - others.sum()))
        self.sites = np.append(terms.site[others], -1 - self.tape.block_numbers(self.nodes[others.sum() :]))
        self._note_masses(masses)

    def _note_masses(self, places: Indexes) -> None:
        for parameter in self.graph.parameters:
            own = places[np.isin(self.graph.elements[places], parameter.ids)]
            if (
                own.size
                and np.isfinite(total := self.tape.value[self.generators.mass[own]].sum())
                and abs(total) > 1e-12
            ):
                kind = "density" if (self.generators.term[own] >= 0).any() else "flat prior"
                self.notes.append(
                    f"the {kind} of `{parameter.name}` has a log mass of {total:.6g} on its support"
                )

    def run(self) -> Mass:
        graph = self.graph
        fixed = ~self.tape.has(self.nodes, VARIES)
        self._take(fixed, float(self.weights[fixed] @ self.tape.value[self.nodes[fixed]]))
        self._cancel(self.tape.has(self.nodes, DENSITY))
        tried: set[bytes] = set()
        while True:
            self._cancel(np.ones(len(self.nodes), bool))
            if not any(self._integrate(places, tried) for places in self._candidates()):
                break
        kept = self._needed()[0] & self.is_left
        self._note_flat(np.flatnonzero(self.is_left & ~kept & ~self.has_mass))
        remainder = None
        if self.nodes.size:
            places = np.flatnonzero(kept)
            nodes, weights = self._with_own_densities(np.ones(len(self.nodes), bool), places)
            remainder = Remainder(
                places, self.support.lower[places], self.support.upper[places], nodes, weights
            )
            names = ", ".join(f"`{name}`" for name in graph.names_of(graph.elements[places]))
            self.notes.append(f"the prior's mass has no closed form in {names}")
        known = 0.0 if abs(self.known) < 1e-9 else self.known
        return Mass(known, remainder, tuple(self.improper), tuple(dict.fromkeys(self.notes)))

    def _take(self, chosen: Mask, log_mass: float) -> None:
        self.known += log_mass
        self.nodes, self.weights, self.sites = self.nodes[~chosen], self.weights[~chosen], self.sites[~chosen]

    def _cancel(self, among: Mask) -> None:
        """Take out each set of terms that share parameters and add to a constant, as a mass and its normaliser do."""
        if not among.any():
            return
        graph, tape, nodes = self.graph, self.tape, self.nodes[among]
        values = self.weights[among, None] * graph.anywhere(nodes)
        is_step = tape.descendants(tape.made_by("wall", "select", *STEPS))[nodes]
        # Far out a smooth term may overflow, which says nothing.
        values[np.isinf(values) & ~is_step[:, None] & (graph.scales > NEAR[-1])] = np.nan
        is_zero = (np.abs(values) < 1e-300).sum(1) + np.isnan(values).sum(1) == values.shape[1]
        is_zero &= np.isnan(values).mean(1) < 0.7
        for node in nodes[is_zero & tape.is_op(nodes, "wall")][:: max(len(nodes), 1)]:
            line = tape.block_of(node).site.span.location.line
            self.notes.append(f"the check on line {line} is taken to hold wherever the prior has mass")
        labels = np.where(is_zero, -1, graph.components(nodes[~is_zero])[nodes])
        _, at = np.unique(labels, return_inverse=True)
        totals, sizes = np.zeros((2, at.max() + 1, values.shape[1]))
        with np.errstate(invalid="ignore"):
            np.add.at(totals, at, np.where(is_zero[:, None], 0.0, values))
            np.add.at(sizes, at, np.where(is_zero[:, None], 0.0, np.abs(values)))
            usable = ~np.isnan(sizes)
            level = np.take_along_axis(totals, np.where(usable, sizes, np.inf).argmin(1)[:, None], 1)
            agrees = (np.abs(totals - level) <= 1e-9 * (1 + sizes)) & np.isfinite(totals)
        is_constant = (agrees | ~usable).all(1) & (usable.mean(1) > 0.3)
        chosen = np.zeros(len(self.nodes), bool)
        chosen[among] = is_constant[at]
        self._take(chosen, float(level[is_constant].sum()))

    def _needed(self) -> tuple[Mask, Mask]:
        """The elements that the residual depends on, and those of them that shape the prior of another."""
        found, tape, elements = self.generators, self.tape, self.graph.elements
        starts, ends = found.parents
        kept = self.is_left[np.searchsorted(elements, ends)]
        tied = np.flatnonzero(found.unit != np.arange(len(elements)))
        ties = elements[tied], elements[found.unit[tied]]
        links = joined([starts[kept], *ties]), joined([ends[kept], *ties[::-1]])
        needed = tape.ancestors_with(self.nodes, links)
        held = tape.ancestors_with(starts[kept & needed[ends]], links)[elements]
        held[tied], held[found.unit[tied]] = True, True
        return needed[elements], held

    def _candidates(self) -> list[Indexes]:
        """Sets of elements to integrate: those that share no term with another, and then each variable's."""
        if not self.nodes.size:
            return []
        graph, (needed, held) = self.graph, self._needed()
        free = (
            needed
            & ~held
            & self.is_left
            & np.isin(graph.elements, joined([p.ids for p in graph.parameters if not p.rank]))
        )
        labels = graph.components(self.nodes)[graph.elements]
        is_alone = (np.bincount(labels)[labels] == 1) & ~np.isin(graph.elements, self.generators.parents[1])
        by_size = sorted(graph.parameters, key=lambda each: each.ids.size)[::-1]
        sets = [
            free & mask & np.isin(graph.elements, each.ids)
            for mask in (is_alone, ~is_alone)
            for each in by_size
        ]
        return [np.flatnonzero(each) for each in sets if each.any()]

    def _with_own_densities(self, chosen: Mask, places: Indexes) -> tuple[Ids, FloatArray]:
        """These terms of the residual, and the normalised laws of the elements at `places`."""
        found, places = self.generators, places[self.has_mass[places]]
        terms = self.graph.terms.value[found.term[places[found.term[places] >= 0]]]
        nodes, at = np.unique(joined([self.nodes[chosen], terms, found.mass[places]]), return_inverse=True)
        weights = np.bincount(
            at, np.concatenate([self.weights[chosen], np.ones(len(terms)), -np.ones(len(places))])
        )
        kept = (weights != 0) & (nodes != ZERO)
        return nodes[kept], weights[kept]

    def _integrate(self, places: Indexes, tried: set[bytes]) -> bool:
        """Integrate the terms that these elements reach, if the result is constant or other terms make it so."""
        graph, tape, elements = self.graph, self.tape, self.graph.elements[places]
        chosen = tape.descendants(elements)[self.nodes]
        if (key := places.tobytes() + self.nodes.tobytes()) in tried:
            return False
        tried.add(key)
        nodes, weights = self._with_own_densities(chosen, places)
        # An element with no term of its own is flat.
        nodes, weights = (
            joined([nodes, graph.build.apply("times_or_zero", elements * 0 + ZERO, elements)]),
            np.append(weights, np.ones(len(places))),
        )
        lead, points = last_leads(tape, elements, nodes), graph.probes[:, _COLUMNS]
        is_own = lead[nodes] >= 0
        ends = [graph.at(bounds[places], points) for bounds in (self.support.lower, self.support.upper)]
        is_fixed = not tape.has(
            joined([self.support.lower[places], self.support.upper[places]]), VARIES
        ).any()
        function = Conditionals(tape, nodes[is_own], weights[is_own], lead, graph.elements, points, is_fixed)
        if function.cost * EVALUATIONS > _MOST_WORK:
            return False
        logs = function.log_integrals(ends[0], ends[1], 0.0)
        is_infinite = (logs == np.inf).all(1)
        with np.errstate(invalid="ignore"):
            total = logs[~is_infinite].sum(0) + weights[~is_own] @ graph.at(nodes[~is_own], points)
            size = 100 * len(places) + np.abs(logs[~is_infinite]).sum(0) + 0 * total
            rest = [~chosen & (self.sites == site) for site in np.unique(self.sites[~chosen])]
            values = (
                [self.weights[own] @ graph.at(self.nodes[own], points) for own in rest]
                if not function.is_free
                else []
            )
        if (normalisers := cancelling(total, values, size, False)) is None:
            return False
        total = total + sum(values[k] for k in normalisers)
        log_mass = float(total[np.isfinite(total)][0])
        if is_infinite.any():
            log_mass += self._note_improper(places[is_infinite], function, is_infinite)
        if abs(log_mass) > 1e-7 and not is_infinite.all():
            self.notes.append(
                f"the prior of `{graph.names_of(elements)[0]}` is integrated numerically, "
                f"and changes the log mass by {log_mass:.6g}"
            )
        self._take(np.any([chosen, *(rest[k] for k in normalisers)], 0), log_mass)
        self.is_left[places] = self.has_mass[places] = False
        return True

    def _reference(self, places: Indexes) -> tuple[FloatArray, FloatArray]:
        """Bounds, and points between them."""
        ends = np.stack(
            [self.tape.value[bounds[places]] for bounds in (self.support.lower, self.support.upper)], 1
        )
        low, high, steps = ends[:, :1], ends[:, 1:], np.array([1.0, 0.6, 1.7, 2.9])
        with np.errstate(invalid="ignore"):
            inside = np.where(high < np.inf, low + (high - low) * steps / 3, low + steps)
            return ends, np.where(low == -np.inf, np.where(high == np.inf, steps - 1, high - steps), inside)

    def _note_improper(self, places: Indexes, function: Conditionals, rows: Mask) -> float:
        """The result is their log density at the first point."""
        ends, points = self._reference(places)
        everywhere: Any = np.zeros((len(rows), 1, points.shape[1]))
        everywhere[rows, 0] = np.nan_to_num(points)
        values = function(everywhere)[rows]
        is_fixed: Mask = np.isclose(values, values[:, :1]).all((1, 2)) & np.isfinite(values).all((1, 2))
        shapes = np.where(is_fixed[:, None], values[:, 0], np.nan)
        shapes -= shapes[:, :1].copy()
        self.improper.append(Improper(places, points, shapes, ends))
        return float(values[is_fixed, 0, 0].sum())

    def _note_flat(self, places: Indexes) -> None:
        if places.size:
            ends, points = self._reference(places)
            for parameter in self.graph.parameters:
                if parameter.rank and (own := np.isin(self.graph.elements[places], parameter.ids)).any():
                    points[own] = probe_points(self.tape, [parameter], NEAR[-4:])[
                        np.isin(parameter.ids.ravel(), self.graph.elements[places])
                    ]
            self.improper.append(Improper(places, points, np.zeros(points.shape), ends))
