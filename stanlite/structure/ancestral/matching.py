"""Matches each leaf with the terms that generate it: a built-in density, a mixture of them, or hand-written terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.structure.ancestral import joint_variates, scalar_variates
from stanlite.structure.ancestral.batch import Obstacle
from stanlite.structure.ancestral.mixtures import unlike_mixtures
from stanlite.structure.ancestral.unknowns import JOINT, Unknowns
from stanlite.structure.graph import FactorGraph, Indexes, is_mass
from stanlite.structure.leads import last_leads
from stanlite.structure.tape.builder import Builder
from stanlite.structure.tape.nodes import Block, Mask, joined

_MOST_PATTERNS = 4096
_ELEMENTWISE = ("", "ordered", "positive_ordered", "sum_to_zero_vector")


def grouped(*keys: Any) -> Iterator[Indexes]:
    """The positions at which all the `keys` agree, for each of their values."""
    order = np.lexsort(keys[::-1])
    cuts = np.flatnonzero(np.any([key[order][1:] != key[order][:-1] for key in keys], 0)) + 1
    return iter(np.split(order, cuts) if len(order) else ())


class Matching:
    """Arrays have an entry for each leaf, by its *place* among the unknowns, or for each of the graph's variates."""

    def __init__(self, graph: FactorGraph, unknowns: Unknowns, by_hand: Mask) -> None:
        self.graph, self.unknowns, self.terms, self.rows = graph, unknowns, graph.terms, graph.variates
        self.tape = tape = graph.tape.copy()
        self.build, self.leaves = Builder(tape), unknowns.leaves
        self.place = np.full(tape.size + 1, -1)
        self.place[self.leaves] = np.arange(len(self.leaves))
        self.of_row = self.place[unknowns.variates.leaf]
        self.is_direct = tape.origin[self.rows.variate] == unknowns.variates.leaf
        self.is_led = (self.of_row >= 0) & graph.reaching(unknowns.terms)[self.rows.density]
        self.is_led &= (
            np.isin(unknowns.keywords, (*_ELEMENTWISE, JOINT))[self.of_row] if len(self.leaves) else False
        )
        self.unit = unknowns.units.copy()
        self._match(by_hand.copy())

    def _match(self, by_hand: Mask) -> None:
        """Finds the rows that draw from their family, and the place that leads each other term."""
        tape, terms, rows, unknowns = self.tape, self.terms, self.rows, self.unknowns
        is_fit = self.is_led.copy()
        for block, where in tape.by_block(rows.density):
            is_fit[where] &= self._suits(block, where)
        is_plain = self.is_led & (rows.term >= 0)
        by_hand[self.of_row[self.is_led & ~is_fit]] = True
        by_hand |= np.bincount(self.of_row[is_plain], minlength=len(by_hand)) > 1
        reaching = tape.ancestors(terms.node[unknowns.terms])
        is_whole = (terms.weight == 1) & ~(terms.count != 1) | (terms.weight == 1) & np.isnan(terms.count)
        while True:  # A term is taken whole, so a leaf that is drawn by hand takes with it those that it is mixed with.
            self.is_drawn = is_fit & ~np.append(by_hand, True)[self.of_row]
            self.is_drawn &= ~tape.mask(rows.density[~self.is_drawn])[rows.density]
            densities = tape.mask(rows.density[self.is_drawn])
            self.above = tape.descendants(densities) & reaching
            self.is_regular = unknowns.terms & self.above[terms.node]
            faults = joined([unlike_mixtures(tape, self.above), rows.density[self.is_led & ~self.is_drawn]])
            faults = faults[~densities[faults]]
            spoilt = self.is_regular & (tape.descendants(faults)[terms.node] | ~is_whole)
            is_spoilt = self.is_led & (tape.ancestors(terms.node[spoilt])[rows.density] | ~self.is_drawn)
            if by_hand[self.of_row[is_spoilt]].all():
                break
            by_hand[self.of_row[is_spoilt]] = True
        self.has_family = np.zeros(len(self.leaves), bool)
        self.has_family[self.of_row[self.is_drawn]] = True
        is_open = ~self.has_family & (unknowns.keywords == "")
        others = np.flatnonzero(unknowns.terms & ~self.is_regular)
        self.owner = np.full(len(terms), -1)
        self.owner[others] = self.place[unknowns.leads(self.leaves[is_open], terms.value[others])]
        if (
            is_left := self.is_led & ~self.is_drawn
        ).any():  # A density is of its variate, whatever else it reads.
            densities = rows.density[is_left]
            of_density = np.full(tape.size + 1, -1)
            np.maximum.at(of_density, densities, self.of_row[is_left])
            led = of_density[last_leads(tape, np.unique(densities), terms.node[others])[terms.node[others]]]
            self.owner[others] = np.where((led >= 0) & is_open[led], led, self.owner[others])
        self.is_by_hand = np.zeros(len(self.leaves), bool)
        self.is_by_hand[self.owner[self.owner >= 0]] = True
        self.is_bare = is_open & ~self.is_by_hand
        self._tie_patterns()
        if (is_lost := ~self.has_family & np.isin(unknowns.keywords, (*_ELEMENTWISE[1:], JOINT))).any():
            raise Obstacle("its type has no density that can be drawn from", self.leaves[is_lost])

    def _suits(self, block: Block, where: Indexes) -> Mask:
        family, unknowns, is_direct = block.family, self.unknowns, self.is_direct[where]
        if family is None or not len(self.leaves):
            return False
        keywords, is_int = unknowns.keywords[self.of_row[where]], unknowns.is_int[self.of_row[where]]
        fits = (is_int == is_mass(family)) & (is_direct | ~is_int | unknowns.variates.is_shift[where])
        fits &= is_direct | (keywords == "")
        if isinstance(family, Distribution):
            return fits & (keywords != JOINT) & scalar_variates.can_draw(family)
        if family.space == "vector":
            fits &= keywords == ""
        elif family.space or family.name in joint_variates.GIVEN_TOTAL:
            fits &= is_direct & ((keywords == JOINT) | unknowns.is_datum[self.of_row[where]])
        pairs = self.rows.density[where].astype(np.int64) * (len(self.leaves) + 1) + self.of_row[where]
        _, at, repeats = np.unique(pairs, return_inverse=True, return_counts=True)
        return fits & (repeats[at] == 1) & (family.name in joint_variates.FAMILIES)

    def _tie_patterns(self) -> None:
        """Ints that share terms are one unit, if all their values together are few enough to list."""
        tape, unknowns = self.tape, self.unknowns
        self.is_pattern = np.zeros(len(self.leaves), bool)
        is_open = unknowns.is_int & ~self.has_family
        terms = np.flatnonzero(self.owner >= 0)
        if not is_open.any() or not terms.size:
            return
        is_reached = tape.descendants(self.leaves[is_open]) & tape.ancestors(self.terms.value[terms])
        operands, readers = tape.edges(into=is_reached)
        labels = tape.components(operands[is_reached[operands]], readers[is_reached[operands]])
        low, high = (tape.value[each] for each in unknowns.hand_bounds)
        places = np.flatnonzero(is_open & is_reached[self.leaves])
        for where in grouped(labels[self.leaves[places]]):
            own = places[where]
            is_few = len(own) > 1 and np.log(high[own] - low[own] + 1).sum() <= np.log(_MOST_PATTERNS) + 1e-9
            if is_few and not np.ptp(low[own]) + np.ptp(high[own]):
                self.unit[own], self.is_pattern[own], self.is_by_hand[own] = own[0], True, True
        self.is_bare &= ~self.is_pattern
