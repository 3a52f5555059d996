"""Puts in order the steps that draw the leaves."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.batch import Batch, Function, Obstacle, blocks_of
from stanlite.structure.ancestral.hand_written import Counts, OwnTerms, Patterns, Reals
from stanlite.structure.ancestral.matching import grouped
from stanlite.structure.ancestral.mixtures import ChooseComponents
from stanlite.structure.ancestral.needs import Needs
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
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, Tape, joined, ranges

CIRCLE = "its values depend on each other in a circle"
_HELD_NUMBERS, _MOST_COLUMNS = 2**23, 1000  # In a batch.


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

    @property
    def needs_trial(self) -> bool:
        """Whether only draws can show that the weight is constant, and that each leaf is drawn once."""
        return bool(self.residual.size or self.numerical.size or self.marked.size)

    @np.errstate(all="ignore")
    def run(self, given: FloatArray, random: np.random.Generator, is_trial: bool = False) -> Batch:
        """`given` has a row for each of those leaves, and a column for each draw."""
        batch = Batch(self.tape, self.slots, self.marked, given.shape[1], random)
        batch.is_trial = is_trial
        batch.write(self.given, given)
        for step in self.steps:
            step.run(batch)
        return batch


def plan_for(graph: FactorGraph, unknowns: Unknowns, by_hand: Mask) -> Plan:
    """The leaves that are `by_hand` are drawn numerically, even if they have a built-in density.

    Raises an `Obstacle` with those that cannot be drawn.
    """
    return _Planner(graph, unknowns, by_hand).plan()


class _Planner(Needs):
    def plan(self) -> Plan:
        unknowns, is_kept = self.unknowns, self.is_kept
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
            raise Obstacle(CIRCLE, self.leaves[is_stuck])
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

    def _steps(self, computed: Ids, own: Ids) -> list[Step]:
        tape, order = self.tape, self.order
        between = computed[tape.ancestors(own)[computed] & (order.lead[computed] >= 0)]
        self.between = between[np.argsort(order.lead[between], kind="stable")]
        self.between_leads = order.lead[self.between]
        levels = defaultdict[int, list[Step]](list)
        for place, step in (*self._mixtures(), *self._families(), *self._by_hand(), *self._others()):
            levels[int(self.level[place])].append(step)
        for where in grouped(order.of_nodes[computed]):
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
        by_level = {int(of_nodes[where[0]]): nodes[where] for where in grouped(of_nodes)}
        leaves, is_inside = self.leaves[self.mixed_leaves], self.tape.mask(self.inside)
        for where in grouped(of_terms):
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
        for where in grouped(self.of_row[drawn][is_turned]) if self.is_mixed[drawn][is_turned].any() else ():
            turn[np.flatnonzero(is_turned)[where]] = np.arange(len(where))
        keys = self.level[self.of_row[drawn]], rows.block[drawn], self.is_mixed[drawn], is_turned, turn
        for where in grouped(*keys):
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
        for where in grouped(self.level[self.mixed_leaves]):
            yield self.mixed_leaves[where[0]], RequireOnce(self.leaves[self.mixed_leaves[where]])

    def _by_hand(self) -> Iterator[tuple[int, Step]]:
        unknowns, terms, tape = self.unknowns, self.terms, self.tape
        chosen, (lower, upper) = np.flatnonzero(self.is_by_hand), unknowns.hand_bounds
        sizes, owned = np.bincount(self.units)[self.units], np.flatnonzero(self.owner >= 0)
        owned = owned[np.argsort(self.units[self.owner[owned]], kind="stable")]
        owners, atoms = self.units[self.owner[owned]], self._atoms()
        ends = [np.where(self.is_pattern, tape.value[each], 0)[chosen] for each in (lower, upper)]
        for where in grouped(self.level[chosen], unknowns.is_int[chosen], sizes[chosen], *ends):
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
        for where in grouped(self.level[flat]):
            yield flat[where[0]], Uniform(self.leaves[flat[where]], lower[flat[where]], upper[flat[where]])
        tied, sizes = np.flatnonzero(~np.isin(keywords, ("", JOINT))), np.bincount(self.units)[self.units]
        for where in grouped(self.level[tied], keywords[tied], sizes[tied]):
            places = tied[where][np.argsort(self.units[tied[where]], kind="stable")]
            yield (
                places[0],
                Structured(str(keywords[places[0]]), self.leaves[places].reshape(-1, sizes[places[0]])),
            )
