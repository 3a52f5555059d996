"""Reads the built-in densities of a graph: which score outcomes, which generate parameters, and which parameters
stand for unseen outcomes. These are rules 1, 3 and 4 of docs/prior-and-likelihood.md."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stanlite.library.entries import Distribution, Multivariate
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph, Indexes, is_mass
from stanlite.structure.leads import SCALAR, SCALED, SUMMARISED, data_leads, last_leads, steps_at
from stanlite.structure.outcomes import Measure, Outcomes, all_of, outcome_rows
from stanlite.structure.tape import scalars
from stanlite.structure.tape.nodes import CONTROL, DATA, DENSITY, SIZE, STEPS, VARIES, Ids, Mask, joined
from stanlite.structure.tape.probes import NEAR
from stanlite.structure.tape.replay import Replay, detached
from stanlite.structure.terms import LIKELIHOOD, PRIOR


@dataclass(frozen=True, slots=True)
class Named:
    """The leaves that `observed=` names."""

    data: Ids
    parameters: Ids


class DensityReading:
    """Masks over the rows of `graph.variates`.

    `scores` marks those that are likelihood by their variate or centre, `unseen` those of unseen outcomes, and
    `generates` has for each row the parameter whose prior it is, or -1. `literal` rows have a variate that is a
    literal, and are left to be read with the plain terms. Those that `may_be_unseen` are in doubt.
    """

    def __init__(self, graph: FactorGraph, named: Named | None) -> None:
        self.graph, self.named, self.rows = graph, named, graph.variates
        tape, rows, terms = graph.tape, self.rows, graph.terms
        self.stated = np.zeros(tape.size, np.int32)
        for role in (PRIOR, LIKELIHOOD):
            if (terms.stated == role).any():
                self.stated[graph.reaching(terms.stated == role)] = role
        self.stated[terms.node] = terms.stated
        self.stated = self.stated[rows.density]
        candidates = [each for each in graph.data if named is None or np.isin(each.ids, named.data).any()]
        centres = np.where(rows.centre < 0, 0, rows.centre)
        fixed = centres[~tape.has(centres, VARIES)]  # No other can be an outcome.
        self.leads = leads = data_leads(tape, candidates, joined([rows.variate, fixed]), self._trials())
        self.varies = tape.has(rows.variate, VARIES)
        self.is_direct = tape.is_op(rows.variate, "parameter")
        self.has_datum = leads.leaf[rows.variate] >= 0
        self.is_bare = self.has_datum & (leads.distance[rows.variate] < SCALED)
        self.is_centred = self.varies & (leads.leaf[centres] >= 0) & (leads.distance[centres] < SCALED)
        self.is_centred &= ~tape.has(centres, VARIES) & tape.has(centres, DATA)
        self.literal = ~self.varies & ~tape.has(rows.variate, DATA | SIZE)
        for block, where in tape.by_block(rows.density):  # So is a datum of 1 whose chance is a comparison.
            if is_mass(block.family) and len(block.operands) == 2:
                chance = block.operands[1][rows.density[where] - block.start]
                self.literal[where] |= (
                    tape.is_op(chance, *STEPS) & tape.has(chance, VARIES) & ~tape.has(chance, DATA)
                )
        self.has_datum &= ~self.literal
        self.is_bare &= ~self.literal
        self._sites = tape.site_numbers()[rows.block]
        self.generates = self._matched()
        self.scores, self.tentative = self._scoring()
        self.may_be_unseen = np.zeros(len(rows.density), bool)
        self.unseen = self._unseen()
        self.scores &= ~self.unseen

    def _trials(self) -> Ids:
        """The data that are arguments of a mass, as `n` is in `n - k ~ binomial(n, p)`."""
        tape = self.graph.tape
        blocks = (tape.blocks[number] for number in np.flatnonzero(np.bincount(self.rows.block)))
        nodes = joined([each for block in blocks if is_mass(block.family) for each in block.operands[1:]])
        return tape.origin[nodes[tape.is_op(nodes, "data")]]

    def _matched(self) -> Ids:
        """Rule 4. A density that has data where an outcome could stand is the last choice."""
        graph, rows, tape = self.graph, self.rows, self.graph.tape
        generates = np.full(len(rows.density), -1, np.int32)
        may_score = self.is_bare | self.is_centred
        is_open = self.varies & ~(may_score & (self.named is not None) & ~self._has_own_bounds())
        is_nested = ~tape.mask(graph.terms.node)[rows.density]
        covered = tape.mask(self._in_own_densities())
        for chosen, is_direct in (
            (self.is_direct & ~may_score, True),
            (~self.is_direct & ~may_score, False),
            (self.is_direct & may_score, True),
            (~self.is_direct & may_score, False),
        ):
            if not (own := np.flatnonzero(chosen & is_open)).size:
                continue
            free = ~tape.mask(generates[generates >= 0]) & (~covered if may_score[own[0]] else True)
            elements = tape.origin[rows.variate[own]]
            if not is_direct:
                by_size = joined(
                    [each.ids for each in sorted(graph.parameters, key=lambda each: each.ids.size)]
                )
                elements = last_leads(tape, by_size[free[by_size]], rows.variate[own])[rows.variate[own]]
            _, pair, repeats = np.unique(
                self._sites[own] * tape.size + elements, return_inverse=True, return_counts=True
            )
            usable = (
                (elements >= 0) & free[elements] & ((repeats[pair] == 1) | (is_nested[own] & ~may_score[own]))
            )
            own, elements = own[usable], elements[usable]
            is_each = self.leads.distance[rows.centre[own]] < SCALAR
            order = np.lexsort((self.is_centred[own] & is_each, np.array([1, 0, 2])[self.stated[own]]))
            first = order[np.unique(elements[order], return_index=True)[1]]
            generates[own[first]] = elements[first]
        return generates

    def _has_own_bounds(self) -> Mask:
        """The rows whose variate has a bounded parameter added to it, as a rounding error is."""
        tape, (lower, upper) = self.graph.tape, self.bounds
        bounded = self.graph.elements[np.isfinite(tape.value[lower]) | np.isfinite(tape.value[upper])]
        return self.is_bare & tape.descendants(bounded)[self.rows.variate]

    @cached_property
    def bounds(self) -> tuple[Ids, Ids]:
        parameters = self.graph.parameters
        return joined([each.lower for each in parameters]), joined([each.upper for each in parameters])

    def _in_own_densities(self) -> Ids:
        """The parameters that are the variate of a density of the user's."""
        tape, owners = self.graph.tape, self.graph.terms.owner
        members = joined([self.graph.own_variates(np.unique(owners[owners >= 0]))[1]])
        return tape.origin[members[tape.is_op(members, "parameter")]]

    def _scoring(self) -> tuple[Mask, Mask]:
        """Rule 1. Rows are tentative where their data could also be weights or scales."""
        graph, rows, leads = self.graph, self.rows, self.leads
        is_left = (self.generates < 0) | (self.stated == LIKELIHOOD)
        sure = (~self.varies & self.has_datum) | (is_left & (self.is_bare | self.is_centred))
        tentative = np.zeros(len(sure), bool)
        unsure = is_left & self.has_datum & ~sure
        for block in np.unique(rows.block[unsure]):
            own = (unsure | (sure & (leads.distance[rows.variate] >= SUMMARISED))) & (rows.block == block)
            reaching = graph.tape.ancestors(rows.variate[own])
            generated = graph.tape.mask(self.generates[self.generates >= 0])[graph.elements]
            is_of_parameters = (
                graph.tape.is_op(rows.variate[own], "multiply", "divide").all() and own.sum() > 1
            )
            is_of_parameters &= reaching[graph.elements].sum() >= own.sum()
            leaves = np.unique(leads.leaf[rows.variate[own]])
            if leads.distance[rows.variate[own]].min() >= SUMMARISED:
                whole = next(each.ids for each in graph.data if leaves[0] in each.ids)
                leaves = whole[reaching[whole]]
                is_of_parameters = (
                    own.sum() == 1 or (reaching[graph.elements] & ~generated).sum() >= own.sum()
                )
            tentative[own] = len(leaves) == own.sum() and not is_of_parameters
        if self.named is not None:
            sure, tentative = sure | tentative, tentative & False
        allowed = self.stated != PRIOR
        return (sure | tentative) & allowed, tentative & allowed & (self.stated != LIKELIHOOD)

    def _unseen(self) -> Mask:
        """Rule 3."""
        graph, rows, tape = self.graph, self.rows, self.graph.tape
        own, (lower, upper) = self.generates >= 0, self.bounds
        at = np.searchsorted(graph.elements, self.generates)
        is_beside = np.isin(self._sites, self._sites[self.scores & ~own])
        unseen = own & (
            is_beside & ~self.is_bare | (self.stated == LIKELIHOOD) & ~self.is_bare & ~self.is_centred
        )
        if self.named is not None:
            unseen |= own & np.isin(self.generates, self.named.parameters)
        if not graph.elements.size:
            return unseen
        is_bounded = (
            own & ~(np.isinf(tape.value[lower]) & np.isinf(tape.value[upper]))[np.minimum(at, len(lower) - 1)]
        )
        for parameter in graph.parameters:
            mine = own & np.isin(self.generates, parameter.ids)
            if not (mine & is_bounded).any() or unseen[mine].all():
                continue
            placed = tape.has(joined([parameter.lower, parameter.upper]), DATA).any()
            placed |= tape.has(rows.variate[mine], DATA).any()
            is_signed = tape.has(rows.variate[mine], CONTROL).any()
            if self._is_read(parameter.ids, mine):  # As a covariate below a limit of detection is.
                if self._shares_a_model(mine) and self._is_cut(mine) and not self._is_truncated(mine):
                    is_sure = placed and tape.has(self._arguments(mine), VARIES).any()
                    (unseen if is_sure else self.may_be_unseen)[mine] = True
            elif self._is_cut(mine) and (
                self._is_like_an_outcome(mine)
                if placed or (self.named is None and is_signed)
                else self._is_censored(mine)
            ):
                unseen |= mine
        return unseen & (self.stated != PRIOR)

    def _is_read(self, elements: Ids, mine: Mask) -> bool:
        """Whether a factor other than their own density and its Jacobian reads them."""
        graph, tape = self.graph, self.graph.tape
        others = ~tape.mask(self.rows.density[mine])[graph.terms.node]
        if not self.is_direct[mine].any():
            outside = graph.elements[~tape.ancestors(self.rows.variate[mine])[graph.elements]]
            others &= tape.has(graph.terms.node, DENSITY) | graph.reached_by(outside)
        return bool((graph.reached_by(elements) & others).any())

    def _shares_a_model(self, mine: Mask) -> bool:
        """Whether some outcomes have a density of the same family, with the same parameters or else the same law."""
        graph, tape, rows = self.graph, self.graph.tape, self.rows
        family, arguments = tape.blocks[rows.block[mine][0]].family, self._arguments(mine)
        alike = self.scores & np.array([block.family is family for block in tape.blocks])[rows.block]
        alike &= ~self.varies
        if not alike.any():
            return False
        if not tape.has(arguments, VARIES).any():  # A bound of zero then makes a half-normal prior.
            ends = np.hstack(self.intervals(mine))
            alike &= ~tape.has(rows.density, VARIES) & ends[np.isfinite(ends)].any()
            return bool(np.isin(graph.laws(rows.density[mine]), graph.laws(rows.density[alike])).all())
        own = graph.names_of(tape.ancestors(arguments), graph.parameters)
        if set(own) & set(graph.names_of(self.generates[mine])):
            return False
        sites = self._sites
        theirs = (tape.ancestors(rows.density[alike & (sites == site)]) for site in np.unique(sites[alike]))
        return any(graph.names_of(reaching, graph.parameters) == own for reaching in theirs)

    def _is_truncated(self, mine: Mask) -> bool:
        """Whether a CDF of their law is subtracted."""
        graph, terms = self.graph, self.graph.terms
        normalisers = terms.node[graph.tape.is_op(terms.node, "window") & (terms.weight < 0)]
        return bool(np.isin(graph.laws(self.rows.density[mine]), graph.laws(normalisers)).all())

    def _is_cut(self, mine: Mask) -> bool:
        """Whether the bounds are tighter than the density's support, and no term makes up for that."""
        tape, rows = self.graph.tape, self.rows
        block = tape.blocks[rows.block[mine][0]]
        if not isinstance(block.family, Distribution):
            return block.family is not None and block.family.space == "vector"
        if len(block.operands) > 1 + len(block.family.params):
            return False
        low, high = self.intervals(mine)
        return bool(np.isfinite([low, high]).any() and (self.scores.any() or not self._is_truncated(mine)))

    def _arguments(self, mine: Mask) -> Ids:
        tape = self.graph.tape
        return joined(
            [
                each
                for _, block in tape.within(tape.mask(self.rows.density[mine]))
                for each in block.operands[1:]
            ]
        )

    def _is_like_an_outcome(self, mine: Mask) -> bool:
        """A bound from the data on a parameter with a fixed prior, which nothing reads, is only a setting."""
        graph, rows = self.graph, self.rows
        is_modelled = graph.tape.has(self._arguments(mine), VARIES).any()
        return bool(
            is_modelled
            or np.isin(graph.laws(rows.density[mine]), graph.laws(rows.density[self.scores])).all()
        )

    def _is_censored(self, mine: Mask) -> bool:
        """At a literal. That is so unless the density is that of a scale that these data leave unused."""
        graph, rows = self.graph, self.rows
        if self.named is not None:
            return False
        if np.isin(graph.laws(rows.density[mine]), graph.laws(rows.density[self.scores])).all():
            return True
        centres = rows.centre[mine]
        return bool(graph.tape.has(self._arguments(mine) if (centres < 0).any() else centres, VARIES).any())

    def intervals(self, chosen: Mask) -> tuple[FloatArray, FloatArray]:
        """What each row's variate covers between its parameter's bounds. An end of the support is infinite."""
        graph, tape, rows = self.graph, self.graph.tape, self.rows
        elements, variates = self.generates[chosen], rows.variate[chosen]
        at = np.searchsorted(graph.elements, elements)
        ends = np.hstack([graph.at(bound[at])[:, 4:5] for bound in self.bounds])
        if not self.is_direct[chosen].all():
            leaves, twins, copies = detached(tape, variates, last_leads(tape, np.sort(elements), variates))
            given = np.vstack(
                [graph.probes[:, [4, 4]], ends[np.argsort(elements)][np.isin(np.sort(elements), leaves)]]
            )
            ends = Replay(tape, joined([graph.elements, twins]), copies)(given)
        return within_support(graph, rows.density[chosen], ends.min(1), ends.max(1))

    def outcomes(self) -> Outcomes:
        graph, tape, rows, leads = self.graph, self.graph.tape, self.rows, self.leads
        scored = np.where(self.is_centred & ~self.is_bare, rows.centre, rows.variate)[self.scores]
        leaf, carrier, distance = (
            leads.leaf[scored].copy(),
            leads.carrier[scored].copy(),
            leads.distance[scored],
        )
        blocks = rows.block[self.scores]
        is_joint = (distance >= SUMMARISED) & np.isin(
            blocks, blocks[tape.has(scored, VARIES) & (distance >= SUMMARISED)]
        )
        for variable in graph.data if is_joint.any() else ():
            if (own := is_joint & np.isin(leaf, variable.ids)).any():
                leaf[own] = carrier[own] = np.resize(
                    variable.ids[tape.ancestors(scored[own])[variable.ids]], own.sum()
                )
        is_summary = (distance >= SUMMARISED) & ~is_joint
        measure = measures(graph, rows.block[self.scores])
        # A mass of a function of data, such as `k > 0`, need not tell the data.
        is_coarser = (measure == Measure.MASS) & ~leads.is_shift[scored]
        value = tape.value[np.where(is_summary | is_coarser, carrier, leaf)]
        value = np.where(self._is_turned(measure), -value, value)
        found = outcome_rows(
            rows.density[self.scores],
            measure,
            value,
            rows.times[self.scores],
            leaf=np.where(is_summary, -1, leaf),
            carrier=carrier,
            variate=scored,
            is_shift=leads.is_shift[scored],
        )
        return all_of([found, self._unseen_outcomes()])

    def _is_turned(self, measure: Ids) -> Mask:
        """For a diffusion's times, whether the response is the other one, as a negated drift says."""
        tape, nodes = self.graph.tape, self.rows.density[self.scores]
        found, own = np.zeros(len(nodes), bool), np.flatnonzero(measure == Measure.PART_OF_A_DENSITY)
        for block, where in tape.by_block(nodes[own]):
            drift = tape.origin[block.operands[4][nodes[own[where]] - block.start]]
            for inner, at in tape.by_block(drift):
                factors = [
                    tape.value[each[drift[at] - inner.start]] < 0
                    for each in inner.operands
                    if inner.op == "multiply"
                ]
                found[own[where[at]]] = inner.op == "minus" or np.any(factors, 0)
        return found

    def log_slope_of_unseen(self) -> FloatArray | float:
        """The log Jacobian of their variates in their parameters, at each near probe."""
        graph, tape, chosen = self.graph, self.graph.tape, self.unseen & ~self.is_direct
        if not chosen.any():
            return 0.0
        variates, points = self.rows.variate[chosen], graph.probes[:, : len(NEAR)]
        leaves, twins, copies = detached(
            tape, variates, last_leads(tape, np.sort(self.generates[chosen]), variates)
        )
        replay, at = (
            Replay(tape, joined([graph.elements, twins]), copies),
            points[np.searchsorted(graph.elements, leaves)],
        )
        steps = np.maximum(steps_at(at), 1e-7)
        changes = replay(np.vstack([points, at + steps])) - replay(np.vstack([points, at - steps]))
        with np.errstate(all="ignore"):
            return np.asarray(np.log(np.abs(changes)).sum(0) - np.log(2 * steps).sum(0))

    def _unseen_outcomes(self) -> Outcomes:
        """A value that is just missing is no outcome. One whose sign a datum chooses is that datum's mass."""
        tape, rows = self.graph.tape, self.rows
        if not self.unseen.any():
            return all_of([])
        (low, high), source = self.intervals(self.unseen), rows.density[self.unseen]
        is_sign = ((low == 0) & (high == np.inf)) | ((low == -np.inf) & (high == 0))
        is_sign &= not self.scores.any() and tape.has(rows.variate[self.unseen], CONTROL | DATA).all()
        measure = np.where(is_sign, Measure.MASS, Measure.INTERVAL)
        found = outcome_rows(
            source,
            measure,
            np.where(is_sign, low == 0, low),
            rows.times[self.unseen],
            high=np.where(is_sign, np.nan, high),
        )
        return found[np.isfinite(low) | np.isfinite(high)]


def measures(graph: FactorGraph, blocks: Indexes) -> Any:
    def of(family: Any) -> Measure:
        if family is not None and family.is_defective:
            return Measure.PART_OF_A_DENSITY
        if isinstance(family, Multivariate) and family.types[0].dims:
            return Measure.MASS_GIVEN_TOTAL
        return Measure.MASS if is_mass(family) else Measure.DENSITY

    return np.array([of(block.family) for block in graph.tape.blocks])[blocks]


def within_support(
    graph: FactorGraph, nodes: Ids, low: FloatArray, high: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Ends at or past those of the support, where that is fixed, become infinite."""
    low, high = low.copy(), high.copy()
    for block, where in graph.tape.by_block(nodes):
        if isinstance(family := block.family, Distribution):
            with np.errstate(all="ignore"):
                start, end = scalars.support(family, [np.nan] * len(family.params))
            low[where] = np.where(low[where] <= start - is_mass(family), -np.inf, low[where])
            high[where] = np.where(high[where] >= end, np.inf, high[where])
    return low, high
