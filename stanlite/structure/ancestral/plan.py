"""Matches leaves with the terms that generate them, and puts the steps that draw them in order."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral import joint_variates, scalar_variates
from stanlite.structure.ancestral.batch import Batch, Function, Obstacle, blocks_of
from stanlite.structure.ancestral.hand_written import Counts, OwnTerms, Patterns, Reals
from stanlite.structure.ancestral.mixtures import ChooseComponents, unlike_mixtures
from stanlite.structure.ancestral.order import order_of
from stanlite.structure.ancestral.steps import (
    Compute,
    FromFamily,
    RequireOnce,
    Step,
    Structured,
    Transformed,
    Uniform,
)
from stanlite.structure.ancestral.unknowns import JOINT, Unknowns
from stanlite.structure.graph import FactorGraph, Indexes, is_mass
from stanlite.structure.leads import last_leads
from stanlite.structure.tape.builder import Builder
from stanlite.structure.tape.nodes import ONE, VARIES, ZERO, Block, Ids, Mask, Tape, joined, ranges
from stanlite.structure.tape.replay import substituted

_MOST_PATTERNS = 4096
_HELD_NUMBERS, _MOST_COLUMNS = 2**23, 1000  # In a batch.
_ELEMENTWISE = ("", "ordered", "positive_ordered", "sum_to_zero_vector")


@dataclass(frozen=True, slots=True)
class Plan:
    """Steps that draw `leaves`, once the other leaves that vary are `given`.

    The log of the terms over the density of the draws is `weights` times the `residual` nodes, plus the batch's
    `log_mass`, which comes from the leaves in `numerical`. `blamed` has the term of each residual node or -1, and
    those that are `capped` are never positive. `parents` are links from nodes to the leaves that they shape.
    """

    tape: Tape
    leaves: Ids
    given: Ids
    steps: list[Step]
    slots: Ids
    marked: Ids
    residual: Ids
    weights: FloatArray
    blamed: Indexes
    capped: Mask
    numerical: Ids
    parents: tuple[Ids, Ids]

    @property
    def columns(self) -> int:
        """How many draws make a batch."""
        return int(np.clip(_HELD_NUMBERS // (self.slots.max() + 2), 1, _MOST_COLUMNS))

    @np.errstate(all="ignore")
    def run(self, given: FloatArray, random: np.random.Generator) -> Batch:
        """`given` has a row for each of those leaves, and a column for each draw."""
        batch = Batch(self.tape, self.slots, self.marked, given.shape[1], random)
        batch.write(self.given, given)
        for step in self.steps:
            step.run(batch)
        return batch


def plan_for(graph: FactorGraph, unknowns: Unknowns, by_hand: Mask) -> Plan:
    """The leaves that are `by_hand` are drawn numerically, even if they have a built-in density.

    Raises an `Obstacle` with those that cannot be drawn.
    """
    return _Planner(graph, unknowns, by_hand).plan()


def _grouped(*keys: Any) -> Iterator[Indexes]:
    """The positions at which all the `keys` agree, for each of their values."""
    order = np.lexsort(keys[::-1])
    cuts = np.flatnonzero(np.any([key[order][1:] != key[order][:-1] for key in keys], 0)) + 1
    return iter(np.split(order, cuts) if len(order) else ())


class _Planner:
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
        self.given: list[tuple[Ids, Indexes]] = []  # What `order_of` takes, but with places for units.
        self.own: list[tuple[Ids, Indexes]] = []
        self.residual: list[tuple[Ids, Any, Any, Any]] = []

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
        for where in _grouped(labels[self.leaves[places]]):
            own = places[where]
            is_few = len(own) > 1 and np.log(high[own] - low[own] + 1).sum() <= np.log(_MOST_PATTERNS) + 1e-9
            if is_few and not np.ptp(low[own]) + np.ptp(high[own]):
                self.unit[own], self.is_pattern[own], self.is_by_hand[own] = own[0], True, True
        self.is_bare &= ~self.is_pattern

    def plan(self) -> Plan:
        unknowns, terms = self.unknowns, self.terms
        is_kept = self.is_bare & unknowns.is_datum
        self.is_flat = self.is_bare & ~is_kept
        self._need_families()
        self._need_mixtures()
        self._need_bounds()
        is_left = np.flatnonzero(unknowns.terms & ~self.is_regular & (self.owner < 0))
        self.residual.append((terms.value[is_left], terms.weight[is_left], is_left, self._is_capped(is_left)))
        self.residual += [(nodes, 1.0, -1, is_capped) for nodes, is_capped in unknowns.extra]
        tape, drawn = self.tape, self.leaves[~is_kept]
        residual, weights, blamed, capped = (
            np.concatenate([np.broadcast_to(part[k], len(part[0])) for part in self.residual])
            for k in range(4)
        )
        varies = tape.has(residual, VARIES)
        given, own = (
            (joined([pair[0] for pair in pairs]), joined([pair[1] for pair in pairs]))
            for pairs in (self.given, self.own)
        )
        used = tape.ancestors(
            joined([given[0], own[0], residual[varies], unknowns.wanted, drawn, self.selectors])
        )
        units = np.unique(
            joined([self.unit, len(self.leaves) + np.arange(len(self.selectors))]), return_inverse=True
        )[1]
        is_free = np.append(~is_kept, np.ones(len(self.selectors), bool))
        everything = joined([self.leaves, self.selectors])
        self.order = order_of(
            tape,
            everything[is_free],
            units[is_free],
            used,
            (given[0], units[given[1]]),
            (own[0], units[own[1]]),
        )
        self.level, self.units = np.append(self.order.of_units, [0] * len(units))[units], units
        is_leaf = given[1] < len(self.leaves)
        self.parents = joined([given[0][is_leaf], own[0]]), self.leaves[joined([given[1][is_leaf], own[1]])]
        if (is_stuck := (self.level[: len(self.leaves)] < 0) & ~is_kept).any():
            raise Obstacle("its values depend on each other in a circle", self.leaves[is_stuck])
        used &= tape.having(VARIES)
        is_source = tape.made_by("parameter", "data", "unknown")
        slots = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
        is_given = used & tape.made_by("parameter", "data") & ~tape.mask(drawn)
        return Plan(
            tape,
            drawn,
            joined([np.flatnonzero(is_given)]),
            self._steps(joined([np.flatnonzero(used & ~is_source)]), own[0]),
            slots,
            joined([np.flatnonzero(self.is_marked)]),
            residual[varies].astype(np.int32),
            weights[varies],
            blamed[varies],
            capped[varies],
            joined([self.leaves[self.is_by_hand], self.leaves[self.of_row[self.is_drawn & ~self.is_direct]]]),
            self.parents,
        )

    def _is_capped(self, terms: Indexes) -> Mask:
        """Walls and log probabilities."""
        tape, nodes = self.tape, self.terms.node[terms]
        is_chance = np.array([is_mass(block.family) for block in tape.blocks])[tape.block_numbers(nodes)]
        is_capped = is_chance | tape.is_op(nodes, "wall", "window") | (tape.value[nodes] == -np.inf)
        factors = self.terms.factor[terms]
        is_condition = tape.is_op(factors, "logical_and", "logical_or", "logical_neq", "logical_eq")
        return is_capped & (self.terms.weight[terms] > 0) & (is_condition | (tape.value[factors] >= 0))

    def _need_families(self) -> None:
        """What each built-in density needs, and the node of its mass between the bounds of its leaf."""
        tape, rows, build, (lower, upper) = self.tape, self.rows, self.build, self.unknowns.bounds
        drawn = np.flatnonzero(self.is_drawn)
        self.masses = np.full(len(rows.density), ZERO, np.int32)
        ties = []
        for block, where in list(tape.by_block(rows.density[drawn])):
            own = drawn[where]
            places, at, family = self.of_row[own], rows.density[own] - block.start, block.family
            self.given += [(operand[at], places) for operand in block.operands[1:]]
            self.own.append((rows.variate[own][~self.is_direct[own]], places[~self.is_direct[own]]))
            low, high = lower[places], upper[places]
            is_cut = ~(np.isinf(tape.value[low]) & np.isinf(tape.value[high]))
            build.site = block.site
            if not isinstance(family, Distribution):
                ties.append(places.reshape(len(np.unique(at)), -1))
                leaves = self.leaves[places[is_cut]]
                for op, ends in (("logical_lt", low), ("logical_gt", high)) if is_cut.any() else ():
                    self.residual.append(
                        (build.apply("wall", build.apply(op, leaves, ends[is_cut])), 1.0, -1, True)
                    )
            elif (is_cut := is_cut & self.is_direct[own]).any():
                operands = [operand[at[is_cut]] for operand in block.operands]
                self.masses[own[is_cut]] = self._mass(
                    family, operands, low[is_cut], high[is_cut], places[is_cut]
                )
        if ties:
            starts, ends = joined([np.broadcast_to(each[:, :1], each.shape) for each in ties]), joined(ties)
            links = (
                self.leaves[joined([starts, self.unit])],
                self.leaves[joined([ends, np.arange(len(self.unit))])],
            )
            self.unit = self.place[tape.components(*links)[self.leaves]]

    def _mass(self, family: Distribution, operands: list[Ids], low: Ids, high: Ids, places: Indexes) -> Ids:
        build, count = self.build, 1 + len(family.params)

        def window(start: Ids, end: Ids) -> Ids:
            if family.variate.type.is_int:
                start = build.apply("subtract", start, np.array([ONE], np.int32))
            return build.apply("window", start, end, *operands[1:count], family=family)

        if len(operands) == count:
            found = window(low, high)
        else:
            cut = build.apply("fmax", low, operands[count]), build.apply("fmin", high, operands[count + 1])
            found = build.apply("subtract", window(*cut), window(*operands[count:]))
        if (
            not (family.lcdf or family.period)
            or np.isnan(self.tape.value[found[~self.tape.has(found, VARIES)]]).any()
        ):
            raise Obstacle("its mass between the bounds is not known", self.leaves[places])
        return found

    def _need_mixtures(self) -> None:
        """A *selector* is a leaf that stands for the choices in one set of terms that share densities."""
        tape, terms, rows = self.tape, self.terms, self.rows
        regular = np.flatnonzero(self.is_regular)
        is_mixed = ~self.graph.is_built_in_density(terms.node[regular]) | np.isnan(terms.count[regular])
        self.mixed, drawn = regular[is_mixed], np.flatnonzero(self.is_drawn)
        is_inside = self.above & tape.ancestors(terms.node[self.mixed])[: len(self.above)]
        inside = joined([np.flatnonzero(is_inside)])
        labels = np.zeros(tape.size, np.int32)
        if inside.size:
            operands, readers = tape.edges(into=tape.mask(inside))
            is_link = tape.mask(inside)[operands]
            found = tape.components(operands[is_link], readers[is_link])[inside]
            labels[inside] = np.unique(found, return_inverse=True)[1]
        self.mass_of, self.labels, self.inside = np.arange(tape.size, dtype=np.int32), labels, inside
        copies = substituted(
            tape, joined([terms.value[regular], inside]), rows.density[drawn], self.masses[drawn]
        )
        self.mass_of[inside] = copies[len(regular) :]
        self.residual.append((copies[: len(regular)], 1.0, regular, ~is_mixed))
        count = labels.max() + 1 if inside.size else 0
        self.selectors = tape.leaves("unknown", np.full(count, np.nan), VARIES, tape.blocks[0].site)
        self.given.append(
            (copies[: len(regular)][is_mixed], len(self.leaves) + labels[terms.node[self.mixed]])
        )
        self.is_mixed = self.is_drawn & is_inside[rows.density]
        self.given.append((self.selectors[labels[rows.density[self.is_mixed]]], self.of_row[self.is_mixed]))
        self.mixed_leaves = np.unique(self.of_row[self.is_mixed])
        if (is_twice := np.isin(self.mixed_leaves, self.of_row[self.is_drawn & ~self.is_mixed])).any():
            raise Obstacle("a value has more than one density", self.leaves[self.mixed_leaves[is_twice]])
        self.is_marked = tape.mask(joined([inside, self.leaves[self.mixed_leaves]]))

    def _need_bounds(self) -> None:
        unknowns, build, terms = self.unknowns, self.build, self.terms
        for chosen, bounds in (
            (self.has_family | self.is_flat, unknowns.bounds),
            (self.is_by_hand, unknowns.hand_bounds),
        ):
            self.given += [(ends[chosen], np.flatnonzero(chosen)) for ends in bounds]
        owned = np.flatnonzero(self.owner >= 0)
        self.own += [(nodes[owned], self.owner[owned]) for nodes in (terms.value, terms.factor)]
        if self.is_flat.any():
            low, high = (ends[self.is_flat] for ends in unknowns.bounds)
            if (is_open := np.isinf(self.tape.value[low]) | np.isinf(self.tape.value[high])).any():
                raise Obstacle("it has no density of its own", self.leaves[self.is_flat][is_open])
            self.residual.append((build.apply("log", build.apply("subtract", high, low)), 1.0, -1, False))

    def _steps(self, computed: Ids, own: Ids) -> list[Step]:
        tape, order = self.tape, self.order
        between = computed[tape.ancestors(own)[computed] & (order.lead[computed] >= 0)]
        self.between = between[np.argsort(order.lead[between], kind="stable")]
        self.between_leads = order.lead[self.between]
        levels = defaultdict[int, list[Step]](list)
        for place, step in (*self._mixtures(), *self._families(), *self._by_hand(), *self._others()):
            levels[int(self.level[place])].append(step)
        for where in _grouped(order.of_nodes[computed]):
            levels[int(order.of_nodes[computed[where[0]]])].append(Compute(blocks_of(tape, computed[where])))
        return [step for level in sorted(levels) for step in levels[level]]

    def _function(self, places: Indexes, wanted: Ids) -> Function:
        units = np.unique(self.units[places])
        starts, ends = (np.searchsorted(self.between_leads, units, side) for side in ("left", "right"))
        return Function.of(
            self.tape, self.leaves[places], self.between[ranges(starts, ends - starts)], wanted
        )

    def _mixtures(self) -> Iterator[tuple[int, Step]]:
        terms, first = self.terms, len(self.leaves)
        nodes = self.inside[~np.isin(self.inside, self.rows.density[self.is_drawn])]
        of_nodes, of_terms = (
            self.level[first + self.labels[each]] for each in (nodes, terms.node[self.mixed])
        )
        by_level = {int(of_nodes[where[0]]): nodes[where] for where in _grouped(of_nodes)}
        leaves, is_inside = self.leaves[self.mixed_leaves], self.tape.mask(self.inside)
        for where in _grouped(of_terms):
            own, blocks = (
                self.mixed[where],
                blocks_of(self.tape, by_level.get(int(of_terms[where[0]]), nodes[:0])),
            )
            step = ChooseComponents(
                terms.node[own], terms.factor[own], blocks, self.mass_of, is_inside, leaves
            )
            yield first + self.labels[terms.node[own[0]]], step

    def _families(self) -> Iterator[tuple[int, Step]]:
        rows, variates, (lower, upper) = self.rows, self.unknowns.variates, self.unknowns.bounds
        drawn = np.flatnonzero(self.is_drawn)
        is_turned = self.tape.mask(rows.density[drawn][~self.is_direct[drawn]])[rows.density[drawn]]
        turn = np.zeros(len(drawn), np.int64)  # One step tries only one value of a leaf.
        for where in _grouped(self.of_row[drawn][is_turned]) if self.is_mixed[drawn][is_turned].any() else ():
            turn[np.flatnonzero(is_turned)[where]] = np.arange(len(where))
        keys = self.level[self.of_row[drawn]], rows.block[drawn], self.is_mixed[drawn], is_turned, turn
        for where in _grouped(*keys):
            own = drawn[where]
            places, densities, block = (
                self.of_row[own],
                np.unique(rows.density[own]),
                self.tape.blocks[rows.block[own[0]]],
            )
            transformed = None
            if is_turned[where[0]]:
                function = self._function(places, joined([rows.variate[own], variates.carrier[own]]))
                transformed = Transformed(function, bool((variates.is_shift | self.is_direct)[own].all()))
            leaves = self.leaves[
                places if isinstance(block.family, Distribution) else places.reshape(len(densities), -1)
            ]
            part, is_mixed = block.subset(densities - block.start), bool(self.is_mixed[own[0]])
            yield (
                places[0],
                FromFamily(densities, part, leaves, lower[places], upper[places], is_mixed, transformed),
            )
        for where in _grouped(self.level[self.mixed_leaves]):
            yield self.mixed_leaves[where[0]], RequireOnce(self.leaves[self.mixed_leaves[where]])

    def _by_hand(self) -> Iterator[tuple[int, Step]]:
        unknowns, terms, tape = self.unknowns, self.terms, self.tape
        chosen, (lower, upper) = np.flatnonzero(self.is_by_hand), unknowns.hand_bounds
        sizes, owned = np.bincount(self.units)[self.units], np.flatnonzero(self.owner >= 0)
        owned = owned[np.argsort(self.units[self.owner[owned]], kind="stable")]
        owners, atoms = self.units[self.owner[owned]], self._atoms()
        ends = [np.where(self.is_pattern, tape.value[each], 0)[chosen] for each in (lower, upper)]
        for where in _grouped(self.level[chosen], unknowns.is_int[chosen], sizes[chosen], *ends):
            places = chosen[where][np.argsort(self.units[chosen[where]], kind="stable")]
            units, leaves = np.unique(self.units[places]), self.leaves[places]
            starts, stops = (np.searchsorted(owners, units, side) for side in ("left", "right"))
            own, cuts = owned[ranges(starts, stops - starts)], np.append(0, np.cumsum(stops - starts))
            conditions = terms.factor[own][
                : len(own) * bool(unknowns.is_datum[places[0]] and np.isnan(terms.count[own]).any())
            ]
            sums, members = (
                sparse.csr_array((weights, np.arange(len(own)), cuts), (len(units), len(own)))
                for weights in (terms.weight[own], np.ones(len(own)))
            )
            density = OwnTerms(self._function(places, joined([terms.value[own], conditions])), sums, members)
            if self.is_pattern[places[0]]:
                values = np.arange(ends[0][where[0]], ends[1][where[0]] + 1)
                patterns = np.array(list(product(values, repeat=sizes[places[0]]))).T
                yield places[0], Patterns(density, leaves.reshape(len(units), -1), patterns)
            elif unknowns.is_int[places[0]]:
                yield places[0], Counts(density, leaves, lower[places], upper[places])
            else:
                table = np.full((len(places), max(len(atoms.get(place, ())) for place in places)), np.nan)
                for row, place in enumerate(places if table.size else ()):
                    table[row, : len(atoms[place])] = sorted(atoms[place])
                yield places[0], Reals(density, leaves, lower[places], upper[places], table)

    def _atoms(self) -> dict[int, set[float]]:
        """For real outcomes, the single values that a comparison sets apart from all those about them."""
        tape, unknowns, found = self.tape, self.unknowns, defaultdict[int, set[float]](set)
        is_real = self.is_by_hand & unknowns.is_datum & ~unknowns.is_int
        if not is_real.any():
            return found
        low, high = (tape.value[each] for each in unknowns.hand_bounds)
        tests = tape.made_by(*(f"logical_{name}" for name in ("eq", "neq", "gt", "lte", "lt", "gte")))
        for _, block in tape.within(tests & tape.ancestors(self.terms.value[self.owner >= 0])):
            for side in (0, 1):
                origins = tape.origin[block.operands[side]]
                places = np.where(origins < len(self.place), self.place.take(origins, mode="clip"), -1)
                values, is_above = (
                    tape.value[block.operands[1 - side]],
                    block.op in ("logical_gt", "logical_lte"),
                )
                is_atom = (places >= 0) & is_real[places] & ~tape.has(block.operands[1 - side], VARIES)
                is_atom &= (values >= low[places]) & (values <= high[places]) & np.isfinite(values)
                if not block.op.endswith("eq"):
                    is_atom &= values == (low if is_above != side else high)[places]
                for place, value in zip(places[is_atom].tolist(), values[is_atom].tolist(), strict=True):
                    found[place].add(value)
        return found

    def _others(self) -> Iterator[tuple[int, Step]]:
        keywords, (lower, upper) = self.unknowns.keywords, self.unknowns.bounds
        flat = np.flatnonzero(self.is_flat)
        for where in _grouped(self.level[flat]):
            yield flat[where[0]], Uniform(self.leaves[flat[where]], lower[flat[where]], upper[flat[where]])
        tied, sizes = np.flatnonzero(~np.isin(keywords, ("", JOINT))), np.bincount(self.units)[self.units]
        for where in _grouped(self.level[tied], keywords[tied], sizes[tied]):
            places = tied[where][np.argsort(self.units[tied[where]], kind="stable")]
            yield (
                places[0],
                Structured(str(keywords[places[0]]), self.leaves[places].reshape(-1, sizes[places[0]])),
            )
