"""Gives each term of a graph its role, by the rules of docs/prior-and-likelihood.md."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import product
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray
from stanlite.structure.densities import DensityReading, Named, measures, within_support
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.integrals import cancelling, is_negligible
from stanlite.structure.leads import SCALED, SUMMARISED, data_leads
from stanlite.structure.normalisation import ByQuadrature, Total, by_algebra, distinct
from stanlite.structure.outcomes import Measure, Outcomes, all_of, outcome_rows
from stanlite.structure.tape.builder import OwnDensity
from stanlite.structure.tape.nodes import CONTROL, DATA, DENSITY, SIZE, VARIES, Ids, Mask, joined
from stanlite.structure.tape.probes import Variable
from stanlite.structure.tape.statements import JACOBIAN
from stanlite.structure.terms import LIKELIHOOD, PRIOR

# Logarithms of a probability, and the binary outcome that each is the probability of.
_EVENTS = {"log_inv_logit": 1, "log1m_inv_logit": 0, "log": 1, "log1m": 0, "log1m_exp": 0, "log_softmax": 1}
_MOST_CANDIDATES = 3  # Variables that are tried as the outcome of a hand-written density.


class Reason(Enum):
    """Whether a term is likelihood, by which rule, and why in words."""

    STATED_PRIOR = False, 8, "it is given this role"
    STATED_LIKELIHOOD = True, 8, "it is given this role"
    SCORES = True, 1, "it is a density of outcomes"
    CENTRE = True, 1, "its centre is an outcome, as its variate has a prior elsewhere"
    CENSORED = True, 1, "it is the probability of an interval of outcomes"
    LITERAL = True, 1, "it is the density of an outcome written as a literal"
    EVENT = True, 1, "it is a log probability that data select or repeat"
    HAND_WRITTEN = True, 1, "it is part of a hand-written density of outcomes"
    REACHED = True, 1, "outcomes give it its value, or decide whether it is added"
    NORMALISES = True, 2, "it normalises the density of outcomes"
    GROWS = True, 2, "it is added for each outcome"
    UNSEEN = True, 3, "it is the density of unseen outcomes"
    GENERATES = False, 4, "it is the density of parameters"
    CONSTRAINS = False, 4, "it constrains parameters, and no outcome reaches it"
    WALL = False, 1, "it is only ever 0 or 1, and so a wall in the prior"
    NORMALISES_PRIOR = False, 2, "it goes with a density of parameters"
    CONSTANT = False, 2, "it is a constant that the likelihood does not need, so it cancels"
    NOT_NAMED = False, 8, "its data are not among the observed"

    def __init__(self, is_likelihood: bool, rule: int, words: str) -> None:
        self.is_likelihood, self.rule, self.words = is_likelihood, rule, words


REASONS = tuple(Reason)
_OPEN = -1


@dataclass(frozen=True, slots=True)
class Doubt:
    """Terms that could have either role. If they `hold_both`, no role is right for them."""

    terms: Mask
    reason: str
    hold_both: bool = False


@dataclass(frozen=True, slots=True)
class Roles:
    """`reasons` has a position in `REASONS` for each term. A term in doubt has the role that seems likelier.

    `unseen` are the parameters that stand for outcomes, and `data` the leaves that hold or select outcomes.
    `log_excess` is the log of what the likelihood integrates to over the `outcomes`, or None if that is unknown or
    depends on the parameters. If the outcomes `are_transformed`, they are functions of the data with no Jacobian.
    """

    reasons: Indexes
    is_likelihood: Mask
    unseen: Ids
    data: Ids
    outcomes: Outcomes
    log_excess: float | None
    are_transformed: bool
    doubts: tuple[Doubt, ...]
    densities: DensityReading = field(repr=False)
    normalisers: Mask = field(repr=False)  # The subtracted CDFs that truncate the outcomes' densities.


def assign_roles(graph: FactorGraph, named: Named | None = None) -> Roles:
    """`named` has the outcomes, if the user gave them."""
    return _Rules(graph, named).apply()


class _Rules:
    def __init__(self, graph: FactorGraph, named: Named | None) -> None:
        self.graph, self.tape, self.terms, self.named = graph, graph.tape, graph.terms, named
        self.reasons = np.full(len(self.terms), _OPEN)
        self.doubts: list[Doubt] = []
        self.densities = DensityReading(graph, named)
        self.outcomes = [self.densities.outcomes()]
        self.sources = [self.densities.rows.density[self.densities.scores | self.densities.unseen]]
        self.data = [self.outcomes[0].leaf[self.outcomes[0].leaf >= 0]]
        self.hand_written: list[Variable] = []
        self.normalisers = np.zeros(len(self.terms), bool)
        self.is_settled = np.zeros(len(self.terms), bool)

    @property
    def is_open(self) -> Mask:
        return np.asarray(self.reasons == _OPEN)

    @property
    def is_likelihood(self) -> Mask:
        return np.array([*(reason.is_likelihood for reason in REASONS), False])[self.reasons]

    def give(self, terms: Any, reason: Reason) -> None:
        """To those that have none yet."""
        chosen = np.zeros(len(self.terms), bool)
        chosen[terms] = True
        self.reasons[chosen & self.is_open] = REASONS.index(reason)

    def doubt(self, terms: Any, reason: str, hold_both: bool = False) -> None:
        chosen = np.zeros(len(self.terms), bool)
        chosen[terms] = True
        if (chosen := chosen & ~self.is_settled).any() and (self.named is None or hold_both):
            self.doubts.append(Doubt(chosen, reason, hold_both))

    def holding(self, nodes: Ids) -> Mask:
        """The terms that are these densities, or have them inside."""
        if self.tape.mask(self.terms.node)[nodes].all():
            return self.tape.mask(nodes)[self.terms.node]
        return self.graph.reached_by(nodes) & (
            self.tape.mask(nodes)[self.terms.node] | ~self.graph.is_built_in_density(self.terms.node)
        )

    def apply(self) -> Roles:
        self.give(self.terms.stated == PRIOR, Reason.STATED_PRIOR)
        self.is_settled = self.terms.stated > 0
        self._read_densities()
        self._read_own_densities()
        self._read_intervals()
        self._read_reached()
        self.give(self.graph.groups == JACOBIAN, Reason.NORMALISES_PRIOR)
        self._read_literals()
        self._read_normalisers()
        self._read_jacobians()
        self._read_events()
        self.give(self.is_settled, Reason.STATED_LIKELIHOOD)
        total, log_excess = self._normalise()
        self._read_the_rest(log_excess == 0)
        self._doubt_power_priors(total.outcomes)
        self.reasons[self.terms.stated == LIKELIHOOD] = REASONS.index(Reason.STATED_LIKELIHOOD)
        densities = self.densities
        return Roles(
            self.reasons,
            self.is_likelihood,
            densities.generates[densities.unseen],
            np.unique(joined([*self.data, total.outcomes.leaf[total.outcomes.leaf >= 0]])),
            total.outcomes,
            log_excess,
            total.is_transformed,
            tuple(self.doubts),
            densities,
            self.normalisers,
        )

    def _read_densities(self) -> None:
        read, rows, graph = self.densities, self.densities.rows, self.graph
        by_centre = read.scores & read.is_centred & ~read.is_bare
        self.give(self.holding(rows.density[read.scores & ~by_centre]), Reason.SCORES)
        self.give(self.holding(rows.density[by_centre]), Reason.CENTRE)
        self.give(self.holding(rows.density[read.unseen]), Reason.UNSEEN)
        generating = (read.generates >= 0) & ~read.unseen & ~read.scores
        holders = self.holding(rows.density[generating]) & ~self.is_settled
        self.doubt(
            holders & self.is_likelihood,
            "it holds densities of both parameters and outcomes, and is no sum",
            True,
        )
        self.give(holders, Reason.GENERATES)
        if read.unseen.any():
            self.give(graph.reached_by(read.generates[read.unseen]), Reason.UNSEEN)
        self.give(self.holding(rows.density[read.varies]) & ~self.is_settled, Reason.CONSTRAINS)
        of_others = ~read.varies & ~read.literal & ~read.scores
        self.give(self.holding(rows.density[of_others]) & ~self.is_settled, Reason.NOT_NAMED)
        # The outcomes' summaries, bounds and signs are outcomes too.
        summaries = self.outcomes[0].carrier[(self.outcomes[0].leaf < 0) & (self.outcomes[0].carrier >= 0)]
        places = np.searchsorted(graph.elements, read.generates[read.unseen])
        self._note_data(joined([summaries, read.bounds[0][places], read.bounds[1][places]]))
        self._note_data(
            rows.variate[read.unseen], self.outcomes[0].measure[self.outcomes[0].leaf < 0].min(initial=1) == 0
        )
        is_boxed = ~(np.isinf(self.tape.value[read.bounds[0]]) | np.isinf(self.tape.value[read.bounds[1]]))
        boxed = generating & read.is_centred & self.tape.mask(graph.elements[is_boxed])[read.generates]
        boxed &= ~self.tape.mask(joined(self.data))[read.leads.leaf[rows.centre]]
        self.doubt(
            self.holding(rows.density[boxed]),
            "it is a bounded parameter's only density, and is centred on data",
        )

    def _note_data(self, nodes: Ids, control: bool = False) -> None:
        if self.tape.has(nodes, DATA | CONTROL).any():
            leaves = joined([each.ids for each in self.graph.data])
            self.data.append(
                leaves[self.tape.ancestors(nodes, control)[leaves] & self.tape.has(leaves, DATA)]
            )

    def _candidates(self) -> list[Variable]:
        named = self.named
        return [each for each in self.graph.data if named is None or np.isin(each.ids, named.data).any()]

    def _read_own_densities(self) -> None:
        """A user's density of data is likelihood throughout, and one of parameters with no other is prior."""
        graph, terms, read = self.graph, self.terms, self.densities
        if not (owners := np.unique(terms.owner[terms.owner >= 0])).size:
            return
        owner, members = graph.own_variates(owners)
        leads = data_leads(self.tape, self._candidates(), members)
        is_datum = (
            (leads.leaf[members] >= 0) & (leads.distance[members] < SCALED) & self.tape.has(members, DATA)
        )
        is_datum &= np.isin(owner, terms.owner[terms.stated != PRIOR])
        with_density = np.isin(owner, terms.owner[self.is_likelihood])
        self.give(np.isin(terms.owner, owner[is_datum]), Reason.HAND_WRITTEN)
        leaves = leads.leaf[members[is_datum & ~with_density]]
        self.data.append(leaves)
        self.hand_written += [each for each in graph.data if np.isin(each.ids, leaves).any()]
        generated = self.tape.mask(read.generates[read.generates >= 0])
        is_free = self.tape.is_op(members, "parameter") & ~generated[self.tape.origin[members]]
        self.give(
            np.isin(terms.owner, owner[is_free]) & ~self.is_settled & ~self._reached(), Reason.GENERATES
        )

    def _cdfs(self) -> Iterator[tuple[Ids, Ids, Ids]]:
        """The CDFs and windows in open terms, with their lower and upper ends."""
        tape, is_inside = self.tape, self.graph.reaching(self.is_open)
        for block in list(tape.blocks):
            is_own = isinstance(block.detail, OwnDensity) and block.detail.suffix.endswith("cdf")
            if (block.op == "window" or is_own) and block.start < len(self.graph.exposure):
                used = is_inside[block.ids] & (self.graph.exposure[block.ids] > 0)
                if not is_own:
                    yield block.ids[used], block.operands[0][used], block.operands[1][used]
                    continue
                nodes, points = self.graph.own_variates(block.ids[used])
                ends = [points, np.full_like(points, 2 + (block.detail.suffix == "lcdf"))]
                yield nodes, *(ends[::-1] if block.detail.suffix == "lcdf" else ends)  # type: ignore[misc]

    def _read_intervals(self) -> None:
        """A CDF that is added at data, or at a literal with parameters in its law, scores an interval."""
        graph, tape, terms = self.graph, self.tape, self.terms
        if not (found := list(self._cdfs())):
            return
        nodes, low, high = (joined(column) for column in zip(*found, strict=True))
        leads = data_leads(tape, self._candidates(), joined([low, high]))
        point = np.where((leads.leaf[high] >= 0) | np.isinf(tape.value[low]), high, low)
        leaf, is_fixed = leads.leaf[point], ~tape.has(low, VARIES) & ~tape.has(high, VARIES)
        is_bare = (leaf >= 0) & (leads.distance[point] < SCALED)
        is_added = graph.reaching(
            self.is_open & (terms.weight * np.nan_to_num(tape.value[terms.factor], nan=1) >= 0)
        )[nodes]
        has_law = tape.has(nodes, VARIES) | np.isin(graph.laws(nodes), graph.laws(joined(self.sources)))
        is_each = (leads.distance[point] % 2 == 0) | (graph.exposure[nodes] != 1)
        chosen = is_added & np.where(is_fixed, has_law, is_bare & is_each)
        if self.named is not None:
            chosen &= (
                is_bare
                | np.isin(graph.laws(nodes), graph.laws(joined(self.sources)))
                | ~tape.has(point, DATA)
            )
        # At an outcome that also has a density, as in a skew normal, it is part of that density.
        chosen &= ~(is_bare & tape.mask(joined(self.data))[leaf] & ~tape.mask(joined(self.data[1:]))[leaf])
        chosen &= ~self._in_subtracted_function(nodes)
        if not chosen.any():
            return
        nodes, point, leaf = nodes[chosen], point[chosen], leaf[chosen]
        ends = [
            np.where(tape.has(end, VARIES), tape.value[leads.carrier[end]], tape.value[end])
            for end in (low[chosen], high[chosen])
        ]
        ends = list(within_support(graph, nodes, *ends))
        uses = np.bincount(terms.node, np.nan_to_num(terms.count, nan=1), tape.size)[nodes]
        times = np.where(tape.mask(terms.node)[nodes], uses, graph.exposure[nodes])
        rows = outcome_rows(
            nodes, Measure.INTERVAL, ends[0], times, leaf=np.where(is_bare[chosen], leaf, -1), high=ends[1]
        )
        self.outcomes.append(self._paired(rows))
        self.sources.append(nodes)
        self._note_data(
            joined([leads.carrier[end][leads.leaf[end] >= 0] for end in (low[chosen], high[chosen])])
        )
        self.give(self.holding(nodes), Reason.CENSORED)

    def _in_subtracted_function(self, nodes: Ids) -> Mask:
        return self.graph.reaching(self.is_open & (self.terms.weight < 0))[nodes]

    def _paired(self, rows: Outcomes) -> Outcomes:
        """A term that is the logarithm of a difference of two CDFs, or of a complement, scores one interval."""
        tape, terms = self.tape, self.terms
        is_difference = self.is_open & tape.is_op(terms.node, "log_diff_exp", "log", "log1m", "log1m_exp")
        is_difference &= self.holding(rows.source) & ~self.holding(joined(self.sources))
        inside = self.graph.reaching(is_difference)[rows.source]
        if not inside.any():
            return rows
        labels = self._term_of(rows.source[inside], np.flatnonzero(is_difference))
        own, (numbers, at) = rows[inside], np.unique(labels, return_inverse=True)
        points = np.where(np.isfinite(own.high), own.high, own.value)
        low, high = np.full(len(numbers), np.inf), np.full(len(numbers), -np.inf)
        np.minimum.at(low, at, points)
        np.maximum.at(high, at, points)
        first = own[np.unique(at, return_index=True)[1]]
        is_above = np.isfinite(first.value) != tape.is_op(terms.node[numbers], "log1m", "log1m_exp")
        low, high = (
            np.where((low < high) | is_above, low, -np.inf),
            np.where((low < high) | ~is_above, high, np.inf),
        )
        self.sources.append(terms.node[numbers])
        paired = outcome_rows(
            terms.node[numbers], Measure.INTERVAL, low, terms.count[numbers], leaf=first.leaf, high=high
        )
        return all_of([rows[~inside], paired])

    def _term_of(self, nodes: Ids, among: Indexes) -> Indexes:
        """For each node, one of these terms that it is inside."""
        tape, label = self.tape, np.full(self.tape.size, -1)
        label[self.terms.node[among]] = among
        for own, block in reversed(list(tape.within(self.graph.reaching(among) & tape.descendants(nodes)))):
            labels = label[own] if block.offsets is None else np.repeat(label[own], np.diff(block.offsets))
            for operand in block.value_operands:
                np.maximum.at(label, operand, labels)
        return label[nodes]

    def _reached(self) -> Mask:
        """The terms that single outcomes reach or choose. One that has only their summary may be a prior's."""
        graph, leaves = self.graph, joined(self.data)
        variables = [each for each in graph.data if np.isin(each.ids, leaves).any()]
        leaves = joined([leaves, *(each.ids for each in variables if each.ids.ndim == 1)])
        leaves = leaves[self.tape.has(leaves, DATA)]
        by_value, values = graph.reached_by(leaves) & self.is_open, self.terms.value
        is_single = data_leads(self.tape, variables, values[by_value]).distance[values] < SUMMARISED
        is_wall = self.tape.is_op(self.terms.node, "wall") | np.isinf(self.tape.value[self.terms.node])
        return np.where(
            by_value, is_single | is_wall | np.isnan(self.terms.count), graph.reached_by(leaves, True)
        )

    def _read_reached(self) -> None:
        if self.named is not None and self.is_open.any():
            unscored = np.setdiff1d(self.named.data, joined(self.data))
            whole = [each for each in self._candidates() if np.isin(each.ids, unscored).all()]
            self.data += [each.ids.ravel() for each in whole]
            reached = [self.graph.reached_by(each.ids.ravel(), True) & self.is_open for each in whole]
            self.hand_written += [
                each
                for each, own in zip(whole, reached, strict=True)
                if own.any() and self.tape.has(each.ids, DATA).any()
            ]
            for each in whole:
                if self.tape.has(each.ids, SIZE).any():
                    self.give(self.graph.reached_by(each.ids.ravel(), True), Reason.REACHED)
        if self.is_open.any():
            self.give(self._reached() & ~self._normalises_a_prior(), Reason.REACHED)
            # Under the very condition that lets an outcome be scored, a log probability is part of its density.
            control = self.terms.control
            is_beside = np.isin(control, control[self.is_likelihood]) & self.tape.has(control, CONTROL)
            is_beside &= self.tape.is_op(self.terms.node, *_EVENTS) & ~self.tape.has(self.terms.factor, DATA)
            self.give(is_beside & (self.terms.guard != self.terms.control), Reason.REACHED)

    def _read_literals(self) -> None:
        graph, tape, read, rows = self.graph, self.tape, self.densities, self.densities.rows
        own = (
            read.literal & graph.reaching(self.is_open)[rows.density] & tape.has(rows.density, VARIES | DATA)
        )
        own |= read.literal & (read.stated == LIKELIHOOD) & graph.reaching(self.is_open)[rows.density]
        if not own.any():
            return
        values = graph.anywhere(rows.density[own])
        is_wall = np.zeros(len(own), bool)
        is_wall[own] = ((values == 0) | (values == -np.inf)).all(1) & tape.has(rows.density[own], VARIES)
        self.give(self.holding(rows.density[is_wall]) & ~self.is_settled, Reason.WALL)
        own &= ~is_wall
        is_zero = own & (rows.centre >= 0) & (tape.value[rows.variate] == 0)
        is_zero &= ~np.isin(rows.block, rows.block[own & ~is_zero])
        zeros = self.holding(rows.density[is_zero]) & ~self.is_settled
        self.doubt(zeros, "a zero under a symmetric density may be an outcome or a constraint")
        self.give(zeros, Reason.CONSTRAINS)
        own &= graph.reaching(self.is_open)[rows.density]
        self.give(self.holding(rows.density[own]), Reason.LITERAL)
        self.sources.append(rows.density[own])
        variates = rows.variate[own]
        self.outcomes.append(
            outcome_rows(
                rows.density[own],
                measures(graph, rows.block[own]),
                tape.value[variates],
                rows.times[own],
                variate=variates,
            )
        )

    def _subtracted(self) -> tuple[Mask, FloatArray]:
        """The terms that subtract a built-in CDF, and their laws."""
        terms = self.terms
        chosen = (
            self.tape.is_op(terms.node, "window") & (np.nan_to_num(terms.count) < 0) & (terms.stated != PRIOR)
        )
        laws = np.full(len(terms), np.nan)
        laws[chosen] = self.graph.laws(terms.node[chosen])
        return chosen, laws

    def _normalises_a_prior(self) -> Mask:
        """Rule 2: subtracted CDFs with the law of a parameter. If outcomes share it, the point must be its bound."""
        graph, read, (chosen, laws) = self.graph, self.densities, self._subtracted()
        if not chosen.any():
            return chosen
        generating = (read.generates >= 0) & ~read.unseen
        chosen &= np.isin(laws, graph.laws(read.rows.density[generating])) & ~self.is_settled
        places = np.searchsorted(graph.elements, read.generates[generating])
        for term in np.flatnonzero(chosen & np.isin(laws, graph.laws(joined(self.sources))))[:64]:
            block = self.tape.block_of(node := self.terms.node[term])
            ends = graph.at(joined([operand[node - block.start] for operand in block.operands[:2]]))[:, 4]
            chosen[term] = all(
                end in graph.at(bound[places])[:, 4] for end, bound in zip(ends, read.bounds, strict=True)
            )
        return chosen

    def _read_normalisers(self) -> None:
        graph, terms, (subtracted, laws) = self.graph, self.terms, self._subtracted()
        self.give(self._normalises_a_prior(), Reason.NORMALISES_PRIOR)
        if subtracted.any():
            outcomes = all_of(self.outcomes)
            scored = graph.laws(outcomes.source)
            matched = subtracted & np.isin(laws, scored) & (self.is_open | self.is_likelihood)
            self.give(matched, Reason.NORMALISES)
            kinds, at = np.unique(np.append(scored, laws[matched]), return_inverse=True)
            balance = np.bincount(at, np.append(outcomes.times, terms.count[matched]), len(kinds))
            is_free = ~graph.reached_by(joined(self.data), True)[matched] | (balance[at[len(scored) :]] == 0)
            self.normalisers[matched] = (balance[at[len(scored) :]] > -1e-9) & is_free
        for nodes, _, _ in self._cdfs():
            block = self.tape.block_of(nodes[0]) if len(nodes) else None
            if block and isinstance(block.detail, OwnDensity):
                owners = np.unique(terms.owner[self.is_likelihood & (terms.owner >= 0)])
                if any(each.detail.family == block.detail.family for each, _ in self.tape.by_block(owners)):
                    self.give(self.holding(nodes), Reason.NORMALISES)

    def _read_jacobians(self) -> None:
        """Rule 2: a term with nothing in it but what a transformed variate of parameters has goes with that prior."""
        graph, read = self.graph, self.densities
        variates = read.rows.variate[(read.generates >= 0) & ~read.is_direct & ~read.unseen & ~read.scores]
        if variates.size and self.is_open.any():
            leaves = joined([graph.elements, *(each.ids for each in graph.data)])
            outside = leaves[~self.tape.ancestors(variates)[leaves] & self.tape.has(leaves, VARIES | DATA)]
            own = graph.reached_by(read.generates[(read.generates >= 0) & ~read.is_direct]) & ~graph.reached_by(outside)
            self.give(own & ~self.is_settled & self.tape.has(self.terms.value, DATA), Reason.NORMALISES_PRIOR)

    def _ungenerated(self) -> Ids:
        return np.setdiff1d(self.graph.elements, self.densities.generates)

    def _read_events(self) -> None:
        """Rule 1: log probabilities of binary events, whose outcome is in an index, a count or the rows of a design."""
        graph, tape, terms = self.graph, self.tape, self.terms
        counts = joined([each.ids for each in graph.data if each.keyword == "int"])
        found = []
        for site in terms.by_site(
            self.is_open & tape.has(terms.node, VARIES) & (np.nan_to_num(terms.count, nan=-1) >= 0)
        ):
            block = tape.block_of(terms.node[site[0]])
            event = (
                float(tape.value[block.operands[0][0]] == -np.inf)
                if block.op == "window"
                else _EVENTS.get(block.op)
            )
            if (
                event is None
                or (terms.count[site] % 1).any()
                or (graph.anywhere(terms.node[site[:8]]) > 0).any()
            ):
                continue
            reaching = graph.reaching(site, True)
            selects = [each for each in graph.data if each.ids.ndim and reaching[each.ids].any()]
            repeats = tape.ancestors(terms.factor[site])[counts].any() and (
                selects or not self._is_sole_density(site)
            )
            if (selects or repeats or self.is_settled[site].all()) and (
                self.named is None or reaching[self.named.data].any()
            ):
                found.append((site, event, block.op not in ("log", "log_softmax")))
        if not found or self._is_hand_written(joined([site for site, _, _ in found])):
            return
        for site, event, is_binary in found:
            self.give(site, Reason.EVENT)
            self.sources.append(terms.node[site])
            measure = Measure.MASS if is_binary else Measure.UNKNOWN
            self.outcomes.append(outcome_rows(terms.node[site], measure, event, terms.count[site]))
            if not tape.has(terms.node[site], DATA).any():
                self._note_data(joined([terms.value[site], terms.control[site]]), True)
            else:
                self._note_data(terms.factor[site])

    def _is_sole_density(self, site: Indexes) -> bool:
        """Whether it may be a hand-written prior: there is a likelihood already, and its parameters have no other."""
        return bool(self.is_likelihood.any() and self.graph.reaching(site)[self._ungenerated()].any())

    def _is_hand_written(self, chosen: Ids) -> bool:
        """Whether these open terms are normalised over one variable that reaches them. If so it is an outcome."""
        graph, tape = self.graph, self.tape
        reaching, scored = graph.reaching(chosen, True), tape.mask(joined(self.data))
        free = graph.reaching(chosen)[self._ungenerated()].sum()
        variables = [
            each
            for each in self._candidates()
            if tape.has(each.ids, DATA).any() and not scored[each.ids].any()
        ]
        variables = [
            each
            for each in variables
            if reaching[each.ids].sum() > free or (reaching[each.ids].any() and not self.is_likelihood.any())
        ]
        leads = data_leads(tape, variables, self.terms.value[chosen]).leaf[self.terms.value[chosen]]
        variables.sort(
            key=lambda each: (
                not each.ids.ndim,
                each.keyword != "int",
                not np.isin(leads, each.ids).any(),
                -each.ids.size,
            )
        )
        for variable in variables[:_MOST_CANDIDATES]:
            own = graph.reached_by(variable.ids.ravel(), True) & self.is_open
            loose = self.terms.by_site(self.is_open & ~own)
            for total in ByQuadrature(graph, variable, ~self.is_open).totals():
                if (found := self._fit(total, loose)) and (
                    found[1] == 0 or tape.has(self.terms.value[own], VARIES).any()
                ):
                    self.hand_written.append(variable)
                    self.data.append(total.outcomes.leaf)
                    self.give(own, Reason.HAND_WRITTEN)
                    return True
        return False

    def _values(self, site: Indexes) -> FloatArray:
        return np.asarray(self.terms.weight[site, None] * self.graph.at(self.terms.value[site]))

    def _fit(self, total: Total, loose: Sequence[Indexes]) -> tuple[list[Indexes], float] | None:
        """Rule 2: the loose factors that make the total constant, or zero if some do, and what is left of it."""
        moving = [site for site in loose if self.tape.has(self.terms.value[site], VARIES).any()]
        fixed = [site for site in loose if not self.tape.has(self.terms.value[site], VARIES).any()]
        values = [total.of_factor(self._values(site)) for site in moving]
        if (chosen := cancelling(total.log, values, total.size, False)) is None:
            return None
        left = total.log + sum(values[k] for k in chosen)
        size = total.size + sum(np.abs(values[k]) for k in chosen)
        best = np.nanargmin(np.where(np.isfinite(left), size, np.nan))
        constants = [total.of_factor(self._values(site))[:1] for site in fixed]
        exact = cancelling(left[[best]], constants, size[[best]], True)
        return [moving[k] for k in chosen] + [
            fixed[k] for k in exact or ()
        ], 0.0 if exact is not None else float(left[best])

    def _totals(self) -> Iterator[Total]:
        """Ways to integrate the likelihood, the cheapest first."""
        graph, outcomes, sources = self.graph, all_of(self.outcomes), joined(self.sources)
        if (outcomes.measure == Measure.UNKNOWN).any():
            return
        if not self.hand_written:
            for total in by_algebra(graph, self.is_likelihood & ~self.normalisers, outcomes, sources):
                yield replace(total, outcomes=distinct(graph, total.outcomes))
        is_scoring = self.holding(sources)
        plain = self.is_likelihood & ~is_scoring & ~self.normalisers
        reaching = graph.reaching(
            plain | (self.is_likelihood & ~graph.is_built_in_density(self.terms.node)), True
        )
        scored = [each for each in graph.data if np.isin(each.ids, outcomes.leaf).any()]
        variables = self.hand_written or [each for each in scored if reaching[each.ids].any()]
        if not variables and len(scored) == 1 and self.is_open.any():
            variables = scored  # Perhaps the loose terms truncate it.
        if len({id(each) for each in variables}) != 1:
            return
        variable, others = variables[0], outcomes[~np.isin(outcomes.leaf, variables[0].ids)]
        inside = graph.reached_by(variable.ids.ravel(), True) & self.is_likelihood
        others = others[
            ~graph.reaching(inside & ~self.holding(others.source[others.leaf >= 0]))[others.source]
        ]
        inside &= ~self.holding(others.source)
        kept = sources[~graph.reaching(inside)[sources]]
        rest = next(by_algebra(graph, self.is_likelihood & ~inside & ~self.normalisers, others, kept), None)
        values = self.tape.value[variable.ids[graph.reaching(inside, True)[variable.ids]]]
        with_density = self.tape.value[outcomes.leaf[np.isin(outcomes.leaf, variable.ids)]]
        atoms = np.setdiff1d(values, with_density) if with_density.size else values[values == 0][:1]
        quadrature = ByQuadrature(graph, variable, ~inside & ~self.normalisers)
        for own in ([atoms] if 0 < len(atoms) <= 2 else []) + [[]] if rest else ():
            for total in quadrature.totals(list(own)):
                assert rest is not None
                outcomes = all_of([distinct(graph, others), total.outcomes])
                yield replace(total, log=total.log + rest.log, size=total.size + rest.size, outcomes=outcomes)

    def _normalise(self) -> tuple[Total, float | None]:
        terms = self.terms
        with_data = (
            self.is_open & self.tape.has(terms.value, DATA | CONTROL) & self.tape.has(terms.value, VARIES)
        )
        with_data |= self.is_open & self.tape.has(terms.control, CONTROL) & self.tape.has(terms.value, VARIES)
        best: tuple[Total, list[Indexes], float] | None = None
        for is_second in (False, True):
            loose = terms.by_site(self.is_open)
            for total in self._totals():
                if (found := self._fit(total, loose)) and (best is None or found[1] == 0):
                    best = total, *found
                    if found[1] == 0:
                        break
            taken = joined(best[1] if best else [])
            left = np.setdiff1d(np.flatnonzero(with_data), taken).astype(np.int32)
            if is_second or not left.size or not self._is_hand_written(left):
                break
            best = None
        if best:
            self.give(joined(best[1]), Reason.NORMALISES)
            return best[0], best[2]
        outcomes = self._as_written()
        if self._is_point_process():
            return Total(np.zeros(0), np.zeros(0), outcomes), 0.0
        tentative = self.holding(self.densities.rows.density[self.densities.tentative])
        self.doubt(
            tentative, "the data in its variate may be outcomes with no Jacobian, or a prior's settings"
        )
        return Total(np.zeros(0), np.zeros(0), outcomes), None

    def _as_written(self) -> Outcomes:
        """With every other element that the likelihood reads of a variable that it scores by hand."""
        graph, outcomes = self.graph, distinct(self.graph, all_of(self.outcomes))
        by_hand = (
            self.is_likelihood
            & ~graph.is_built_in_density(self.terms.node)
            & ~self.holding(joined(self.sources))
        )
        reaching, scored = graph.reaching(by_hand, True), self.tape.mask(outcomes.leaf[outcomes.leaf >= 0])
        leaves = np.unique(joined(self.data))
        leaves = leaves[reaching[leaves] & ~scored[leaves] & self.tape.has(leaves, DATA)]
        return all_of([outcomes, outcome_rows(leaves, Measure.UNKNOWN, self.tape.value[leaves], leaf=leaves)])

    def _is_point_process(self) -> bool:
        """Rule 2: some loose factors complete each event's log intensity, and others are minus its integral."""
        loose = self.terms.by_site(self.is_open & self.tape.has(self.terms.value, VARIES))
        if len(self.hand_written) != 1 or not 0 < len(loose) <= 7:
            return False
        variable = self.hand_written[0]
        inside = self.graph.reached_by(variable.ids.ravel(), True) & self.is_likelihood
        if (each := ByQuadrature(self.graph, variable, ~inside).intensity()) is None:
            return False
        values = np.array([self._values(site).sum(0) for site in loose])
        for parts in map(np.array, product(range(3), repeat=len(loose))):
            integral = np.exp(each + values[parts == 1].sum(0) / variable.ids.size)
            if is_negligible(integral + values[parts == 2].sum(0), 100 * integral):
                self.give(
                    joined([site for site, part in zip(loose, parts, strict=True) if part]), Reason.NORMALISES
                )
                return True
        return False

    def _read_the_rest(self, is_normalised: bool) -> None:
        """Rule 4: a factor that is left constrains the prior, unless data other than settings reach it."""
        graph, tape, terms, read = self.graph, self.tape, self.terms, self.densities
        if not self.is_open.any():
            return self._doubt_if_no_likelihood()
        outcomes = np.unique(joined(self.data))
        sizes = {
            each.ids.size for each in graph.data if each.ids.size > 1 and np.isin(each.ids, outcomes).any()
        }
        sizes |= {int(n) for n in np.bincount(terms.site[self.is_likelihood]) if n > 1}
        is_prior = ~self.is_open & ~self.is_likelihood
        ungenerated = self._ungenerated()
        generated = self.holding(read.rows.density[read.varies & ~read.scores & ~read.is_direct])
        by_hand = graph.reaching(
            generated | (self.reasons == REASONS.index(Reason.GENERATES)) & (terms.owner >= 0)
        )
        for site in terms.by_site(self.is_open):
            reaching, with_control = graph.reaching(site), graph.reaching(site, True)
            varies, free = reaching[graph.elements].any(), reaching[ungenerated].sum()
            count = abs(terms.count[site].sum()) / max(np.abs(terms.weight[site]).min(), 1e-300)
            counts = [count, abs(terms.count[site].sum()), 2 * abs(terms.count[site].sum())]
            grows = any(abs(each - size) < 1e-9 for each in counts for size in sizes)
            grows &= not any(
                each.ids.size in counts and reaching[each.ids].any() for each in graph.parameters
            )
            data = [
                each
                for each in graph.data
                if (reaching & tape.has(np.arange(len(reaching)), DATA))[each.ids].any()
            ]
            indexes = [each for each in graph.data if each.ids.ndim and with_control[each.ids].any()]
            is_beside = np.isin(terms.increment[site], terms.increment[self.is_likelihood]).any()
            is_beside &= not np.isin(terms.increment[site], terms.increment[is_prior]).any()
            is_wall = (
                tape.is_op(terms.node[site], "wall").all() or np.isinf(tape.value[terms.node[site]]).all()
            )
            if is_wall or (free and not grows and all(reaching[each.ids].sum() <= free for each in data)):
                self.give(site, Reason.WALL if is_wall else Reason.GENERATES)
                if is_beside and not is_normalised and not is_wall:
                    self.doubt(site, "it stands with a likelihood that cannot be shown to be normalised")
            elif not is_normalised and (grows or (is_beside and not varies)):
                self.give(site, Reason.GROWS)
                if varies and not (is_beside or self.hand_written):
                    self.doubt(
                        site, "it is added once for each outcome, but does not normalise their density"
                    )
            elif not varies:
                self.give(site, Reason.CONSTANT)
            elif is_normalised and grows and not by_hand[graph.elements][reaching[graph.elements]].any():
                self.give(
                    site, Reason.CONSTRAINS if self.named is not None and not is_beside else Reason.GROWS
                )
                self.doubt(site, "it is added once for each outcome, but does not normalise their density")
            elif self._has_only_settings(site, data, indexes) and (is_normalised or not is_beside):
                self.give(site, Reason.CONSTRAINS)
                if (
                    not is_normalised
                    and self.hand_written
                    and not by_hand[graph.elements][reaching[graph.elements]].any()
                ):
                    self.doubt(site, "it may be what normalises the hand-written likelihood")
            else:
                likelier = (
                    Reason.CONSTRAINS
                    if self.named is not None and (is_normalised or not is_beside)
                    else Reason.HAND_WRITTEN
                )
                self.give(site, likelier)
                names = ", ".join(f"`{each.name}`" for each in data or indexes)
                self.doubt(site, f"it is no density, and {names or 'its data'} may be outcomes or settings")
        return self._doubt_if_no_likelihood()

    def _has_only_settings(self, site: Indexes, data: list[Variable], indexes: list[Variable]) -> bool:
        """Indexes are settings under a square, as neighbours are. Scalars are, beside a likelihood."""
        tape, nodes = self.tape, self.terms.node[site]
        if not data and not indexes:
            return bool(
                self.is_likelihood.any()
                or not tape.has(self.terms.factor[site], SIZE).any()
                or self.named is not None
            )
        is_penalty = (
            tape.is_op(nodes, "square", "pow", "abs", "multiply").all() and not tape.has(nodes, DATA).any()
        )
        has_likelihood = (self.is_likelihood & (self.reasons != REASONS.index(Reason.HAND_WRITTEN))).any()
        is_cdf = tape.has(nodes, DENSITY).all()
        return bool(
            has_likelihood
            and (
                is_penalty
                or (
                    all(not each.ids.ndim for each in data + indexes) and (is_cdf or self._has_no_count(data))
                )
            )
        )

    @staticmethod
    def _has_no_count(data: list[Variable]) -> bool:
        return all(each.keyword != "int" for each in data)

    def _doubt_if_no_likelihood(self) -> None:
        """Then data in the arguments of a density may be the outcomes of a likelihood that is written backwards."""
        read, rows = self.densities, self.densities.rows
        if not self.is_likelihood.any():
            unmatched = read.varies & (read.generates < 0) & self.tape.has(rows.density, DATA)
            self.doubt(
                self.holding(rows.density[unmatched]), "no term is a likelihood, and this one has data in it"
            )

    def _doubt_power_priors(self, outcomes: Outcomes) -> None:
        """Rule 7."""
        owners = np.full(self.tape.size, -1)
        for number, variable in enumerate(self.graph.data):
            owners[variable.ids] = number
        own = outcomes[(outcomes.leaf >= 0) & (outcomes.source != outcomes.leaf)]
        for number in np.unique(owners[own.leaf[own.times % 1 != 0]]):
            mine = owners[own.leaf] == number
            if (own.times[mine] < 1).all() and np.ptp(own.times[mine]) == 0 and (own.times[~mine] == 1).any():
                name = self.graph.data[number].name
                self.doubt(
                    self.holding(own.source[mine]),
                    f"the density of `{name}` has a fractional weight, as in a power prior",
                )
