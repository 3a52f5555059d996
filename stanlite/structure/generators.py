"""The prior's densities that integrate in closed form: each over the parameters that it generates."""

import math
from dataclasses import dataclass

import numpy as np

from stanlite.library.entries import Distribution, Multivariate
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.leads import last_leads
from stanlite.structure.support import Support
from stanlite.structure.tape.nodes import VARIES, ZERO, Block, Ids, Mask, joined
from stanlite.structure.tape.probes import Variable
from stanlite.structure.tape.replay import substituted


@dataclass(frozen=True, slots=True)
class Generators:
    """Arrays with an entry for each of the graph's elements.

    Where an element `has_mass`, the integral of its `term` over its support is the exponential of the node `mass`,
    which depends only on its parents. A flat prior has no term, and so -1. Of elements that are integrated
    together, one has the term and the mass, and `unit` is the position of that one.
    `parents` are links from nodes to the elements whose priors they shape.
    """

    has_mass: Mask
    term: Indexes
    mass: Ids
    unit: Indexes
    parents: tuple[Ids, Ids]


def generators_of(graph: FactorGraph, is_prior: Mask, support: Support) -> Generators:
    return _Matcher(graph, is_prior, support).match()


def flat_log_mass(keyword: str, size: int) -> float | None:
    """The log volume of a bounded structured type, in the measure that Stan's Jacobian gives it."""
    match keyword:
        case "simplex" | "row_stochastic_matrix" | "column_stochastic_matrix":
            return -math.lgamma(size)
        case "unit_vector":
            return math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)
        case "cholesky_factor_corr":  # The free part of each row fills a unit ball.
            return sum(k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1) for k in range(1, math.isqrt(size)))
        case "corr_matrix":  # Lewandowski, Kurowicka and Joe (2009).
            return sum(
                k * (k * math.log(2) + 2 * math.lgamma((k + 1) / 2) - math.lgamma(k + 1))
                for k in range(1, math.isqrt(size))
            )
    return 0.0 if size == 1 and keyword.startswith("sum_to_zero") else None


def radial_log_mass(parameters: list[Variable]) -> float:
    """What Stan's coordinates for unit vectors add to any integral: log ∫ r^(size − 1) exp(−r²/2) dr for each."""
    shapes = [each.units.shape for each in parameters if each.keyword == "unit_vector" and each.ids.size]
    return sum(count * ((size / 2 - 1) * math.log(2) + math.lgamma(size / 2)) for count, size in shapes)


class _Matcher:
    def __init__(self, graph: FactorGraph, is_prior: Mask, support: Support) -> None:
        self.graph, self.tape, self.build, self.support, self.is_prior = (
            graph,
            graph.tape,
            graph.build,
            support,
            is_prior,
        )
        count = len(graph.elements)
        self.has_mass, self.term = np.zeros(count, bool), np.full(count, -1)
        self.mass, self.unit = np.full(count, ZERO, np.int32), np.arange(count)
        self.parents: list[tuple[Ids, Indexes]] = [
            (support.lower, self.unit.copy()),
            (support.upper, self.unit.copy()),
        ]
        self.keywords = np.array(
            [each.keyword if each.rank else "" for each in graph.parameters], str
        ).repeat([each.ids.size for each in graph.parameters])
        self.units = self.unit.copy()
        for parameter in graph.parameters:
            if parameter.rank and parameter.ids.size:
                self.units[self.place(parameter.units)] = self.place(parameter.units)[:, :1]

    def place(self, nodes: Ids) -> Indexes:
        return np.searchsorted(self.graph.elements, self.tape.origin[nodes])

    def match(self) -> Generators:
        graph, rows = self.graph, self.graph.variates
        is_direct = self.tape.is_op(rows.variate, "parameter")
        usable = np.flatnonzero(is_direct & (rows.term >= 0) & self.is_prior[rows.term])
        for block, where in list(self.tape.by_block(rows.density[usable])):
            own = usable[where]
            if isinstance(block.family, Distribution):
                self._univariate(block, own)
            elif block.family and block.family.space:
                self._joint(block, block.family, own)
        self._mixtures(is_direct)
        for parameter in graph.parameters:
            if parameter.rank and parameter.ids.size:
                self._structured(parameter)
        flat = np.flatnonzero(~self.has_mass & (self.keywords == ""))
        width = self.build.apply("subtract", self.support.upper[flat], self.support.lower[flat])
        is_finite = ~np.isinf(self.graph.at(width)[:, 0])
        self.mass[flat[is_finite]], self.has_mass[flat[is_finite]] = (
            self.build.apply("log", width[is_finite]),
            True,
        )
        self.parents.append((self.mass.copy(), np.arange(len(self.mass))))
        self._break_cycles()
        self._fix_constant_masses()
        starts, ends = (joined(side) for side in zip(*self.parents, strict=True))
        kept = self.tape.has(starts, VARIES)
        unit = np.where(self.keywords == "", self.unit, self.units)
        return Generators(
            self.has_mass, self.term, self.mass, unit, (starts[kept], graph.elements[ends[kept]])
        )

    def _windows(self, block: Block, at: Indexes, places: Indexes) -> Ids:
        """The log mass of each density between the bounds of its variate."""
        family, build = block.family, self.build
        assert isinstance(family, Distribution)
        operands, count = [operand[at] for operand in block.operands], 1 + len(family.params)
        low, high = self.support.lower[places], self.support.upper[places]
        low = np.where(self.keywords[places] == "positive_ordered", ZERO, low)
        build.site = block.site
        if len(operands) == count:
            return build.apply("window", low, high, *operands[1:], family=family)
        cut = build.apply("fmax", low, operands[count]), build.apply("fmin", high, operands[count + 1])
        masses = (
            build.apply("window", *ends, *operands[1:count], family=family)
            for ends in (cut, operands[count:])
        )
        return build.apply("subtract", *masses)

    def _univariate(self, block: Block, own: Indexes) -> None:
        rows = self.graph.variates
        places = self.place(rows.variate[own])
        first = np.unique(places, return_index=True)[1]
        first = first[~self.has_mass[places[first]]]
        own, places = own[first], places[first]
        masses = self._windows(block, rows.density[own] - block.start, places)
        # Some families lack a CDF, and a periodic one has no mass on a line.
        is_known = (self.graph.at(masses) < np.inf).any(1)
        if isinstance(block.family, Distribution) and block.family.period:
            low, high = (
                self.tape.value[bounds[places]] for bounds in (self.support.lower, self.support.upper)
            )
            is_known &= np.isclose(high - low, block.family.period) | (
                np.maximum(-low, high) <= block.family.period / 2
            )
        own, places = own[is_known], places[is_known]
        self.has_mass[places], self.term[places], self.mass[places] = True, rows.term[own], masses[is_known]

    def _joint(self, block: Block, family: Multivariate, own: Indexes) -> None:
        rows, tape = self.graph.variates, self.tape
        densities, first, counts = np.unique(rows.density[own], return_index=True, return_counts=True)
        members = self.graph.argument(block, 0)[densities - block.start]
        is_whole = counts == members.shape[1]
        places, terms, at = (
            self.place(members[is_whole]),
            rows.term[own][first][is_whole],
            densities[is_whole] - block.start,
        )
        if family.space == "vector":
            is_open = (
                np.isinf(tape.value[self.support.lower])
                & np.isinf(tape.value[self.support.upper])
                & (self.keywords == "")
            )
            fits = is_open[places].all(1)
        else:
            keywords = np.where(
                np.char.endswith(self.keywords, "stochastic_matrix"), "simplex", self.keywords
            )
            is_unit = (self.units[places] == self.units[places[:, :1]]).all(1) & (np.diff(places) > 0).all(1)
            fits = (keywords[places] == family.space).all(1) & is_unit
            fits &= np.bincount(self.units)[self.units[places[:, 0]]] == places.shape[1]
        fits &= ~self.has_mass[places].any(1) & (np.bincount(places.ravel(), minlength=1)[places] == 1).all(1)
        places = places[fits]
        self.has_mass[places], self.unit[places], self.term[places[:, 0]] = True, places[:, :1], terms[fits]
        self.parents += [(operand[at[fits]], places[:, 0]) for operand in block.operands[1:]]

    def _mixtures(self, is_direct: Mask) -> None:
        """A term that mixes densities of one parameter has each one's mass in its place."""
        graph, tape, terms, rows = self.graph, self.tape, self.graph.terms, self.graph.variates
        nested = (
            is_direct & ~tape.mask(terms.node)[rows.density] & graph.reaching(self.is_prior)[rows.density]
        )
        nested &= np.array([isinstance(block.family, Distribution) for block in tape.blocks])[rows.block]
        if not nested.any():
            return
        own = np.flatnonzero(
            self.is_prior
            & (terms.count == 1)
            & ~graph.is_built_in_density(terms.node)
            & graph.reached_by(rows.density[nested])
        )
        by_place = rows.density[nested][np.argsort(self.place(rows.variate[nested]), kind="stable")]
        place_of = np.full(tape.size, -1)
        place_of[rows.density[nested]] = self.place(rows.variate[nested])
        places, least = (
            place_of[last_leads(tape, order, terms.node[own])[terms.node[own]]]
            for order in (by_place, by_place[::-1])
        )
        fits = (
            (places == least)
            & ~self.has_mass[places]
            & (np.bincount(places)[places] == 1)
            & (self.keywords[places] == "")
        )
        own, places = own[fits], places[fits]
        windows = np.empty(len(by_place), np.int32)
        for block, where in list(tape.by_block(by_place)):
            windows[where] = self._windows(block, by_place[where] - block.start, place_of[by_place[where]])
        masses = substituted(tape, terms.node[own], by_place, windows)
        raised = substituted(
            tape, terms.node[own], by_place, self.build.apply("add", windows, np.ones(1, np.int32))
        )
        fits = np.isclose(graph.at(raised) - graph.at(masses), 1).all(
            1
        )  # Else it is not linear in the densities.
        self.has_mass[places[fits]], self.term[places[fits]], self.mass[places[fits]] = (
            True,
            own[fits],
            masses[fits],
        )

    def _structured(self, parameter: Variable) -> None:
        graph, build = self.graph, self.build
        places, keyword = self.place(parameter.units), parameter.keyword
        size = places.shape[1]
        is_joint = (
            self.has_mass[places].all(1)
            & (self.unit[places] == places[:, :1]).all(1)
            & (self.mass[places[:, 0]] == ZERO)
        )
        places = places[~is_joint]
        is_alike = self.has_mass[places].all(1)
        nodes = graph.terms.node[self.term[places[is_alike]]]
        is_alike[is_alike] = np.ptp(graph.laws(nodes.ravel()).reshape(nodes.shape), axis=1) == 0
        first = places[is_alike, 0]
        if keyword.endswith("ordered"):  # Each order of values from one law is as likely as any other.
            self.mass[first] = build.apply(
                "subtract", self.mass[first], build.constant([math.lgamma(size + 1)])
            )
        elif keyword == "sum_to_zero_vector":
            is_alike[is_alike] = self._zero_sums(first)
        else:
            is_alike[:] = False
        places = places[~is_alike]
        volume = flat_log_mass(keyword, size)
        self.has_mass[places], self.term[places], self.mass[places] = volume is not None, -1, ZERO
        self.mass[places[:, 0]] = build.constant(volume or 0.0)

    def _zero_sums(self, first: Indexes) -> Mask:
        """Normal densities centred at zero, on the plane where their sum is zero, integrate to one's value there."""
        nodes, fits = self.graph.terms.node[self.term[first]], np.zeros(len(first), bool)
        for block, where in list(self.tape.by_block(nodes)):
            if isinstance(block.family, Distribution) and block.family.name in ("normal", "std_normal"):
                args = [operand[nodes[where] - block.start] for operand in block.operands[1:]]
                fits[where] = (len(args) == len(block.family.params)) & (
                    self.tape.value[args[0]] == 0 if args else True
                )
                self.mass[first[where]] = self.build.apply(
                    "density", np.full(len(where), ZERO, np.int32), *args, family=block.family
                )
        return fits

    def _fix_constant_masses(self) -> None:
        """Most are the same whatever the parents: one, or a half where a symmetric density is cut at its centre."""
        places = np.flatnonzero(self.tape.has(self.mass, VARIES))
        values = self.graph.anywhere(self.mass[places])
        first = values[np.arange(len(places)), np.isfinite(values).argmax(1)]
        with np.errstate(invalid="ignore"):
            is_fixed = ((np.abs(values - first[:, None]) < 1e-12) | np.isnan(values)).all(1) & np.isfinite(
                first
            )
        self.mass[places[is_fixed]] = self.build.constant(first[is_fixed])
        self.mass[self.tape.value[self.mass] == 0] = ZERO

    def _break_cycles(self) -> None:
        """An element that is among its own ancestors has no closed form."""
        tape, elements = self.tape, self.graph.elements
        starts, ends = (joined(side) for side in zip(*self.parents, strict=True))
        starts, ends = starts[tape.has(starts, VARIES)], ends[tape.has(starts, VARIES)]
        operands, readers = tape.edges(into=tape.ancestors(starts))
        followers = np.flatnonzero(self.unit != np.arange(len(self.unit)))
        labels = tape.components(
            joined([operands, starts, elements[self.unit[followers]]]),
            joined([readers, elements[ends], elements[followers]]),
            "strong",
        )
        counts = np.bincount(labels[tape.mask(joined([operands, readers, starts, elements]))])
        on_cycle = counts[labels[elements]] > 1
        broken = np.isin(self.unit, self.unit[on_cycle]) | np.isin(self.units, self.units[on_cycle])
        self.has_mass[broken], self.term[broken], self.mass[broken] = False, -1, ZERO
