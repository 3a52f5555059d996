"""What must be known before each leaf is drawn, and which nodes hold the weight that is left over."""

from typing import Any

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.structure.ancestral.batch import Obstacle
from stanlite.structure.ancestral.matching import Matching
from stanlite.structure.ancestral.unknowns import Unknowns
from stanlite.structure.graph import FactorGraph, Indexes, is_mass
from stanlite.structure.tape.nodes import ONE, VARIES, ZERO, Ids, Mask, joined
from stanlite.structure.tape.replay import substituted


class Needs(Matching):
    """`given` and `own` are as `order_of` takes them, but with places for units.

    `residual` has the nodes that the draws leave out of account, each with its weight, its term and whether it is
    capped. `is_kept` marks the data that no term generates.
    """

    def __init__(self, graph: FactorGraph, unknowns: Unknowns, by_hand: Mask) -> None:
        super().__init__(graph, unknowns, by_hand)
        self.given: list[tuple[Ids, Indexes]] = []
        self.own: list[tuple[Ids, Indexes]] = []
        self.residual: list[tuple[Ids, Any, Any, Any]] = []
        terms = self.terms
        self.is_kept = self.is_bare & unknowns.is_datum
        self.is_flat = self.is_bare & ~self.is_kept
        self._need_families()
        self._need_mixtures()
        self._need_bounds()
        is_left = np.flatnonzero(unknowns.terms & ~self.is_regular & (self.owner < 0))
        self.residual.append((terms.value[is_left], terms.weight[is_left], is_left, self._is_capped(is_left)))
        self.residual += [(nodes, 1.0, -1, is_capped) for nodes, is_capped in unknowns.extra]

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
