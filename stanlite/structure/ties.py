"""Ties each term of the likelihood to the observations that it scores. Those tied to each other are one point."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.leads import SUMMARISED, data_leads, last_leads
from stanlite.structure.roles import Roles
from stanlite.structure.tape.builder import OwnDensity
from stanlite.structure.tape.nodes import DENSITY, VARIES, Ids, Mask, Tape, joined
from stanlite.structure.tape.probes import Variable
from stanlite.syntax.walk import variable_names


class Ties:
    """`of_node` has the point of each observation, and `of_term` that of each term, or -1 if it is *loose*.

    An observation is a datum, an unseen parameter, or a transformed datum that stands for no one datum. Those that
    terms score are `scored`, in the form of their `carriers`. The variable `holders[holder[node]]` has the
    observation `node` at the flat position `element[node]`. `whole` are the data and parameters with observations.
    """

    def __init__(self, graph: FactorGraph, roles: Roles) -> None:
        self.graph, tape, terms = graph, graph.tape, graph.terms
        # A wall is zero wherever there is a draw.
        self.counts = roles.is_likelihood & ~tape.is_op(terms.node, "wall")
        self._is_outcome = mask = tape.mask(joined([roles.data, roles.unseen]))
        self.whole = [each for each in (*graph.data, *graph.parameters) if mask[each.ids].any()]
        self._variables = [replace(v, ids=v.ids[mask[v.ids]]) if v.ids.ndim else v for v in self.whole]
        self._mentioned = variable_names(*graph.program.transformed_parameters, *graph.program.model)
        self._derived = [each for each in graph.trace.derived if _root(each) in self._mentioned]
        owners = np.unique(terms.owner[self.counts & (terms.owner >= 0)])
        self._owned = graph.own_variates(owners)
        wanted = joined([terms.value[self.counts], self._owned[1], *(each.ids for each in self._derived)])
        self._leads = data_leads(tape, self._variables, wanted)
        self._size, self._open = tape.size, self.counts.copy()
        self._links: list[tuple[Ids, Ids]] = []
        self.scored = self.carriers = joined([])
        self._tie_densities(roles)
        self._tie_own_densities()
        self._tie_intervals()
        self._tie_plain_terms()
        pairs = tuple(joined(side) for side in zip(*self._links, strict=True))
        links = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (self._size + len(terms),) * 2)
        labels = connected_components(links, directed=False)[1].astype(np.int64)
        self.of_node, self.of_term = (
            labels[: self._size],
            np.where(self.counts & ~self._open, labels[self._size :], -1),
        )
        self.holders: list[Variable] = []
        self.holder, self.element = np.full((2, self._size), -1)
        self._find_holders()

    def _score(self, vertices: Ids, observations: Ids, carriers: Ids) -> None:
        """A vertex is a node of the tape or, past those, a term."""
        self._links.append((vertices, observations))
        self.scored, self.carriers = joined([self.scored, observations]), joined([self.carriers, carriers])

    def _score_terms(self, chosen: Indexes, nodes: Ids) -> None:
        self._score(joined([self._size + chosen]), self._leads.leaf[nodes], self._leads.carrier[nodes])
        self._open[chosen] = False

    def _join(self, sources: Ids, tops: Ids, into_densities: bool) -> Mask:
        """Links each of `sources` to those of `tops` that it reaches, and says which these are."""
        tape, (operands, readers) = self.graph.tape, self.graph.tape.edges()
        between = tape.ancestors(tops) & tape.descendants(sources)
        kept = np.flatnonzero(between[operands] & between[readers])
        kept = kept if into_densities else kept[~tape.is_op(readers[kept], "density")]
        self._links.append((operands[kept], readers[kept]))
        return tape.mask(joined([sources, readers[kept]]))[tops]

    def _tie_terms(self, among: Mask, nodes: Ids, sources: Ids, into_densities: bool = False) -> None:
        chosen = np.flatnonzero(among & self._open)
        if chosen.size and sources.size:
            chosen = chosen[self._join(sources, nodes[chosen], into_densities)]
            self._links.append((joined([self._size + chosen]), nodes[chosen]))
            self._open[chosen] = False

    def _tie_first_readers(self, among: Mask, nodes: Ids, sources: Ids) -> None:
        """A term scores those of `sources` that no earlier one reads. It is given the others, as in a filter."""
        tape, first = self.graph.tape, np.full(self.graph.tape.size, self._size, np.int32)
        first[nodes[among]] = nodes[among]
        for operands, readers in reversed(
            list(edges_within(tape, tape.ancestors(nodes[among]) & tape.descendants(sources)))
        ):
            np.minimum.at(first, operands, first[readers])
        sources = sources[first[sources] < self._size]
        chosen = np.flatnonzero(among & tape.mask(first[sources])[nodes])
        self._links += [(sources, first[sources]), (joined([self._size + chosen]), nodes[chosen])]
        self._open[chosen] = False

    def _tie_summaries(self, nodes: Ids) -> Ids:
        """Those of the observations that reach `nodes`."""
        found = joined([np.flatnonzero(self.graph.tape.ancestors(nodes) & self._is_outcome)])
        self._score(found, found, found)
        return found

    def _tie_densities(self, roles: Roles) -> None:
        tape, read = self.graph.tape, roles.densities
        rows = (rows := read.outcomes())[rows.carrier >= 0]
        carrier, element = tape.origin[rows.carrier], self._elements()[rows.carrier]
        # A datum that the transformed data repeat, as when a table of counts is spread out, is several observations.
        forms = np.unique([rows.leaf[element >= 0], element[element >= 0]], axis=1)[0]
        is_own = (element >= 0) & ((rows.leaf < 0) | np.isin(rows.leaf, forms[1:][np.diff(forms) == 0]))
        key = np.where(is_own, element, rows.leaf)
        self._score(rows.source[key >= 0], key[key >= 0], carrier[key >= 0])
        if (summaries := carrier[key < 0]).size:
            self._join(self._tie_summaries(summaries), summaries, True)
            self._links.append((rows.source[key < 0], summaries))
        unseen, elements = read.rows.density[read.unseen], read.generates[read.unseen]
        self._score(unseen, elements, elements)
        marks, members = self._led(*self.graph.own_variates(self._own_marks("lpdf", "lpmf")))
        self._score(marks, self._leads.leaf[members], self._leads.carrier[members])
        for tie in (self._tie_first_readers, self._tie_terms):
            tie(self._open, self.graph.terms.node, joined([rows.source, unseen, marks]))

    def _elements(self) -> Ids:
        """For each node, the transformed datum that it is or is a copy of, or -1."""
        tape, ids = self.graph.tape, joined([each.ids for each in self._derived])
        found = np.full(tape.size, -1, np.int32)
        found[ids] = ids
        for block in (each for each in tape.blocks if each.op in ("pick", "marked")):
            found[block.ids] = np.maximum(found[block.ids], found[block.operands[0]])
        return found

    def _own_marks(self, *suffixes: str) -> Ids:
        """The user's functions of this kind inside the terms that are still open."""
        tape = self.graph.tape
        blocks = [each for each in tape.blocks if isinstance(each.detail, OwnDensity)]
        marks = joined([each.ids for each in blocks if each.detail.suffix in suffixes])
        return marks[self.graph.reaching(self._open)[marks]] if marks.size else marks

    def _led(self, sources: Ids, variates: Ids) -> tuple[Ids, Ids]:
        is_led = (self._leads.leaf[variates] >= 0) & (self._leads.distance[variates] < SUMMARISED)
        return sources[is_led], variates[is_led]

    def _tie_own_densities(self) -> None:
        """All the terms in a user's density of one value score that value."""
        owners, variate = self.graph.terms.owner, np.full(self._size + 1, -1, np.int32)
        is_single = np.bincount(self._owned[0])[self._owned[0]] == 1
        marks, members = self._led(self._owned[0][is_single], self._owned[1][is_single])
        variate[marks] = members
        chosen = np.flatnonzero(self._open & (variate[owners] >= 0))
        self._score_terms(chosen, variate[owners[chosen]])

    def _tie_intervals(self) -> None:
        """A CDF that is added at an outcome scores it. A threshold that several share is no one observation."""
        graph, tape, terms = self.graph, self.graph.tape, self.graph.terms
        added = self._open & ~(terms.count < 0) & tape.has(terms.node, DENSITY)
        for site in terms.by_site(added):
            inside = tape.ancestors(terms.node[site])
            marks = self._own_marks("lcdf", "lccdf")
            found = [graph.own_variates(marks[inside[marks]])]
            found += [
                (own, end) for own, b in tape.within(inside) if b.op == "window" for end in b.operands[:2]
            ]
            cdfs, ends = self._led(*(joined(side) for side in zip(*found, strict=True)))
            leaves = self._leads.leaf[ends]
            is_each = np.isin(leaves, joined([each.ids for each in self._variables if each.ids.ndim]))
            if len(np.unique(leaves[is_each])) >= len(site):
                is_each &= np.bincount(leaves)[leaves] <= max(len(leaves) // len(site), 1)
                self._score(cdfs[is_each], leaves[is_each], self._leads.carrier[ends[is_each]])
                self._tie_terms(terms.site == terms.site[site[0]], terms.node, cdfs[is_each])

    def _tie_plain_terms(self) -> None:
        """Each scores its lead. But one that lags behind another, as a scale does in a time series, is loose."""
        terms, leads = self.graph.terms, self._leads
        plain = self._open & ~self.graph.tape.has(terms.node, DENSITY)
        sites = [(site, leads.leaf[terms.value[site]]) for site in terms.by_site(plain)]
        known = [self.scored[np.isin(self.scored, each.ids)] for each in self._variables]
        for (site, own), (_, other) in permutations([*sites, *((np.arange(0), each) for each in known)], 2):
            if (
                len(site) == len(other) > 1
                and own.max() < other.max()
                and np.isin(own[own >= 0], other).any()
            ):
                plain[site] = False
        plain &= leads.leaf[terms.value] >= 0
        is_joint = self._look_ahead(plain)
        is_single = plain & ~is_joint & (leads.distance[terms.value] < SUMMARISED)
        self._score_terms(np.flatnonzero(is_single), terms.value[is_single])
        if (plain := plain & ~is_single).any():
            observations = self._tie_summaries(terms.value[plain])
            self._tie_first_readers(plain & ~is_joint, terms.value, observations)
            self._tie_terms(plain, terms.value, observations, True)

    def _look_ahead(self, among: Mask) -> Mask:
        """The factors that read observations after their leads, as a quadratic form does. They are no conditionals."""
        tape, terms, leads = self.graph.tape, self.graph.terms, self._leads
        found = np.zeros(len(terms), bool)
        for each in self._variables:
            if (own := among & np.isin(leads.leaf[terms.value], each.ids)).any():
                nodes = terms.value[own]
                forms = joined([each.ids, leads.carrier[nodes]])
                last = last_leads(tape, forms[np.argsort(leads.leaf[forms])], nodes)[nodes]
                found[own] = leads.leaf[last] > leads.leaf[nodes]
        return np.isin(terms.site, terms.site[found])

    def _find_holders(self) -> None:
        """The variable that the model names holds an observation, as `log_y` does for `y`."""
        tape, leads = self.graph.tape, self._leads
        is_scored, is_read = tape.mask(self.scored), tape.ancestors(self.carriers)
        options = []
        for number, each in enumerate((*self._derived, *self.whole)):
            ids = np.where(is_scored[each.ids], each.ids, tape.origin[each.ids]).ravel()
            is_itself = is_scored[ids] | tape.is_op(ids, "data", "parameter")
            own = np.where(is_itself, ids, leads.leaf[each.ids.ravel()])
            usable = (own >= 0) & (
                is_scored[own] & (is_read[ids] | is_itself) | (number >= len(self._derived))
            )
            rank = _root(each) in self._mentioned, is_scored[own[usable]].sum(), (own != ids).any(), -ids.size
            options.append((rank, each, own, usable))
        for _, each, own, usable in sorted(options, key=lambda option: option[0], reverse=True):
            if (usable := usable & (self.holder[own] < 0)).any():
                self.holder[own[usable]], self.element[own[usable]] = (
                    len(self.holders),
                    np.flatnonzero(usable),
                )
                self.holders.append(each)
        # A point with several variables takes the name of the first that is declared.
        order = sorted(self.holders, key=lambda each: (self.is_unseen(each), each.span.start))
        places = [next(k for k, other in enumerate(order) if other is each) for each in self.holders]
        self.holders, self.holder = order, np.array([*places, -1])[self.holder]

    def is_unseen(self, variable: Variable) -> bool:
        return bool(self.graph.tape.has(variable.ids, VARIES).any())


def edges_within(tape: Tape, nodes: Mask) -> Iterator[tuple[Ids, Ids]]:
    """The operands of these nodes, indexes and conditions too, each with its reader, in the order of the tape."""
    for own, block in tape.within(nodes):
        readers = own if block.offsets is None else own.repeat(np.diff(block.offsets))
        yield from ((operand, readers) for operand in block.operands)


def _root(variable: Variable) -> str:
    return variable.name.partition(".")[0]
