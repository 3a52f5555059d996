"""Gives a point to each term of the likelihood that has no observation in it; docs/predictive-fit.md has the rules."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.structure.graph import Indexes
from stanlite.structure.roles import Roles
from stanlite.structure.tape.nodes import DENSITY, VARIES, ZERO, Ids, Tape, joined
from stanlite.structure.ties import Ties, edges_within
from stanlite.syntax.spans import Span, place_of

HINT = (
    "compute each observation's log likelihood in generated quantities and name that variable, as in "
    '`fit.waic("log_lik")`'
)
_MOST_SEARCHES = 64  # Of the whole tape, for one factor.


def inseparable(span: Span, reason: str) -> UnsupportedError:
    return UnsupportedError(f"the likelihood does not separate by observation: {reason}", span.location, HINT)


class Placement:
    """`shares` has triples of a term, a point and the fraction that it gets. `merges` are points that prove to be
    one, each with the term that ties them. `series` has each point's position in `names`.

    A *scope* is a pass of a loop or a call of a user's density, by its node, or `ZERO` for the whole program.
    """

    def __init__(self, ties: Ties, roles: Roles) -> None:
        self.graph, self.tape, self.terms = ties.graph, ties.graph.tape, ties.graph.terms
        self._ties, self._roles, self.point = ties, roles, ties.of_term.copy()
        self.names, held = [each.name for each in ties.holders], np.flatnonzero(ties.holder >= 0)
        series = np.full(max(ties.of_node.max(), self.point.max(initial=0)) + 1, len(self.names))
        np.minimum.at(series, ties.of_node[held], ties.holder[held])
        self.series: list[int] = series.tolist()
        self.shares: list[tuple[int, int, float]] = []
        self.merges: list[tuple[int, int, int]] = []
        self.notes: dict[str, None] = {}
        self.warnings: dict[str, None] = {}
        self._reads: dict[int, set[int]] = {}
        self._loose = ties.counts & (self.point < 0)
        self.passes, self._loops = _passes(self.tape, self.terms.guard)
        if self._loose.any():
            for stage in (self._steer, self._stand_in, self._stand_alone, self._distribute):
                self._firm = _grouped((ZERO, term) for term in np.flatnonzero(self.point >= 0).tolist())
                for scopes in (*self.passes, self.terms.owner):
                    own = np.flatnonzero((self.point >= 0) & (scopes > ZERO))
                    for scope, term in zip(scopes[own].tolist(), own.tolist(), strict=True):
                        self._firm[scope].append(term)
                stage()

    def _give(self, terms: Any, points: Any) -> None:
        self.point[terms], self._loose[terms] = points, False

    def _new_point(self, series: int) -> int:
        self.series.append(series)
        return len(self.series) - 1

    def _steer(self) -> None:
        """One outcome that chooses a term owns it, unless the term's pass scores others of that variable."""
        ties, terms, loose = self._ties, self.terms, np.flatnonzero(self._loose)
        choosing, is_scored = self.graph.reaching(self.point >= 0, True), self.tape.mask(ties.scored)
        # Flags that only say which density applies, as for censoring, have no points of their own.
        ids = [each.ids.ravel() for each in ties.whole[::-1] if each.ids.ndim]
        ids = [each for each in ids if not choosing[each].any()] + [
            each for each in ids if is_scored[each].any()
        ]
        found = []
        for leaves in (joined(ids), joined([each[::-1] for each in ids])):
            rank = np.full(self.tape.size, -1)
            rank[leaves] = np.arange(len(leaves))
            is_lagged = self.graph.reached_by(leaves)[loose]
            control, value = (_highest(self.tape, rank, each[loose]) for each in (terms.control, terms.value))
            found.append(joined([leaves, -1])[np.maximum(control, np.where(is_lagged, -1, value))])
        is_one = (found[0] >= 0) & (found[0] == found[1])
        for term, point in zip(loose[is_one], ties.of_node[found[0][is_one]], strict=True):
            beside = self._firm.get(self.passes[0, term] or -1, ())
            if all(self.series[self.point[other]] != self.series[point] for other in beside):
                self._give(term, point)

    def _stand_in(self) -> None:
        """A pass with no point, in a loop whose other passes have them, is one more: a censored case, say."""
        siblings = {self._loops[scope]: own[0] for scope, own in self._firm.items() if own}
        made: dict[int, int] = {}
        for term in np.flatnonzero(self._loose & (self.passes[0] > ZERO)):
            for scope in self.passes[:, term].tolist():
                if scope == ZERO or scope in self._firm:
                    break
                if (sibling := siblings.get(self._loops[scope])) is not None:
                    made[scope] = made.get(scope) or self._new_point(self.series[self.point[sibling]])
                    self._give(term, made[scope])
                    break

    def _stand_alone(self) -> None:
        """The probability of an event, as of a censored value, is a point for each time that it is added."""
        terms, outcomes = self.terms, self._roles.outcomes
        is_event = self.tape.has(terms.node, DENSITY) | np.isin(terms.node, outcomes.source)
        is_beside = np.isin(np.vstack([self.passes, terms.owner]), [each for each in self._firm if each]).any(
            0
        )
        sites = terms.by_site(self._loose & is_event & ~(terms.count <= 0) & ~is_beside)
        sites = [site for site in sites if not self._are_of_the_same_cases(site)]
        events = np.bincount(joined([np.unique(self.passes[0, site]) for site in sites]), minlength=1)
        made: dict[int, int] = {}
        for site in sites:
            series = self._series_of(site)
            for term, scope, count in zip(site, self.passes[0, site], terms.count[site], strict=True):
                if scope and events[scope] > 1:
                    made[scope] = made.get(scope) or self._new_point(series)
                    self._give(term, made[scope])
                elif count > 1 and count % 1 == 0:
                    self._share([term], [self._new_point(series) for _ in range(int(count))])
                else:
                    self._give(term, self._new_point(series))

    def _are_of_the_same_cases(self, site: Indexes) -> bool:
        laws = np.sort(self._laws[site])
        others = (np.sort(self._laws[other]) for other in self.terms.by_site(self.point >= 0))
        return bool(laws[0] != laws[-1]) and any(np.array_equal(laws, other) for other in others)

    def _series_of(self, site: Indexes) -> int:
        graph, origin = self.graph, self.tape.origin
        rows = self._roles.outcomes[graph.reaching(site)[self._roles.outcomes.source]]
        nodes = origin[(nodes := np.where(rows.leaf >= 0, rows.leaf, rows.variate))[nodes >= 0]]
        named = (
            each.name
            for each in (*graph.data, *graph.trace.derived)
            if np.isin(origin[each.ids], nodes).any()
        )
        name = next(named, f"line_{graph.statement_of(site[0]).location.line}")
        is_taken = any(
            self.names[self.series[k]] == name for k in np.unique(self._ties.of_node[self._ties.scored])
        )
        if (name := f"{name}_rest" if is_taken else name) not in self.names:
            self.names.append(name)
        return self.names.index(name)

    @cached_property
    def _laws(self) -> Any:
        laws, own = np.full(len(self.terms), np.nan), self._ties.counts
        own = own & self.tape.is_op(self.terms.node, "density", "window")
        laws[own] = self.graph.laws(self.terms.node[own])
        return laws

    def _share(self, run: list[int], points: list[int]) -> None:
        """The terms are constants, or the same but for their weights. So one can stand for all."""
        sizes = self.terms.weight[run] * np.nan_to_num(self.tape.value[self.terms.value[run]], nan=1)
        if sizes[largest := np.abs(sizes).argmax()]:
            fraction = sizes.sum() / sizes[largest] / len(points)
            self.shares += [(run[largest], point, fraction) for point in points]
        self._loose[run] = False

    def _points(self, terms: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(self.point[list(terms)].tolist()))

    def _distribute(self) -> None:
        """Each factor's terms go among the points of the smallest scope around them that has any."""
        terms, scopes = self.terms, np.vstack([self.passes, self.terms.owner])
        sizes = np.zeros(self.tape.size + 1, int)
        sizes[list(self._firm)] = [len(set(self.point[own].tolist())) for own in self._firm.values()]
        sizes[ZERO] = 0
        nearest = np.where(sizes[scopes] > 0, sizes[scopes], np.inf).argmin(0)
        scope_of = np.where(sizes[scopes].any(0), scopes[nearest, np.arange(len(terms))], ZERO)
        for term in np.flatnonzero(self._loose & (sizes[scope_of] == 1)):
            self._give(term, self.point[self._firm[scope_of[term]][0]])
        for site in terms.by_site(self._loose):
            site = site[np.lexsort((self.tape.block_numbers(terms.node[site]), terms.control[site]))]
            values = terms.weight[site, None] * self.graph.at(terms.value[site], self.graph.probes[:, 4:6])
            is_same = bool((values == values[0]).all())
            for scope, run in _grouped(zip(scope_of[site].tolist(), site.tolist(), strict=True)).items():
                firm = self._firm[scope]
                if (
                    self._by_law(run, firm)
                    or self._by_number(run, firm, is_same)
                    or not terms.count[run].any()
                ):
                    continue
                if scope == ZERO:
                    span = self.graph.statement_of(run[0])
                    raise inseparable(span, "nothing shows which observations this term belongs to")
                first, *others = self._points(firm)
                self.merges += [(first, other, run[0]) for other in others]
                self._give(run, first)

    def _by_law(self, run: list[int], firm: list[int]) -> bool:
        """A CDF goes with the densities that have its family and arguments, if it is added once for each."""
        if not self.tape.has(self.terms.node[run[0]], DENSITY):
            return False
        own, others = (_grouped(zip(self._laws[each].tolist(), each, strict=True)) for each in (run, firm))
        pairs = [(terms, self._points(others[law])) for law, terms in own.items()]
        if not all(
            len(points) == (len(terms) if terms[1:] else -self.terms.count[terms[0]])
            for terms, points in pairs
        ):
            return False
        for terms, points in pairs:
            self._give(terms, points) if len(terms) == len(points) else self._share(terms, points)
        return True

    def _fitting(self, term: int, firm: list[int], numbers: Collection[float]) -> Iterator[list[int]]:
        """Sets of firm terms with one of these numbers of points, the likeliest owners of a loose term first."""
        terms = self.terms
        for among in ([k for k in firm if terms.increment[k] == terms.increment[term]], firm):
            if among and len(self._points(among)) in numbers:
                yield among
            for keys in ([self.series[k] for k in self.point[among]], terms.site[among].tolist()):
                sets = [
                    own
                    for own in _grouped(zip(keys, among, strict=True)).values()
                    if len(self._points(own)) in numbers
                ]
                sets = [own for own in sets if self._read_by([term]) <= self._read_by(own)]
                yield from sets if len(sets) == 1 else ()

    def _read_by(self, terms: list[int]) -> set[int]:
        """The parameters that the factors of these terms read."""
        graph, sites = self.graph, set(self.terms.site[terms].tolist())
        for site in sites - self._reads.keys():
            self._reads[site] = set(
                graph.elements[graph.reaching(self.terms.site == site)[graph.elements]].tolist()
            )
        return set().union(*(self._reads[site] for site in sites))

    def _multipliers(self, term: int, is_outermost: bool) -> Iterator[Collection[float]]:
        """What may be the number of observations in a term such as `-N / 2 * log(v)` or `N * a * log(b)`."""
        count = abs(self.terms.count[term])
        yield from ({count},) if count == 1 else ({count}, {2 * count})
        if is_outermost:
            inside = joined([np.flatnonzero(self.graph.reaching(np.array([term])))])
            factors = inside[~self.tape.is_op(inside, "multiply", "divide", "minus", "times_or_zero")]
            product = np.flatnonzero(self.tape.ancestors_until(self.terms.value[[term]], factors))
            yield set(self.tape.value[product].tolist()) - {1, 2}

    def _by_number(self, run: list[int], firm: list[int], is_same: bool) -> bool:
        """To points that are as many as the terms, or as the number that multiplies them."""
        terms, varies = self.terms, bool(self.tape.has(self.terms.value[run], VARIES).any())
        wanted = [{len(run)}] if run[1:] else self._multipliers(run[0], len(firm) == len(self._firm[ZERO]))
        for own in chain(
            (own for each in wanted for own in self._fitting(run[0], firm, each)), [firm] * (not varies)
        ):
            points, place = self._points(own), place_of(self.graph.statement_of(run[0]))
            is_apart = bool(own) and terms.increment[run[0]] != terms.increment[own[0]]
            if len(points) != len(run):
                if not points:
                    return False
                self._share(run, points)
                self.notes |= (
                    {f"the term on {place} is shared equally among as many observations": None}
                    if is_apart
                    else {}
                )
            elif is_same or not run[1:]:
                self._give(run, points)
            elif not self._by_reading(run, own):
                if is_apart and points != sorted(points):
                    continue
                self._give(run, points)
                order = f"the terms on {place} are taken to be in the order of the observations"
                if is_apart and varies:
                    self.warnings[
                        f"{order}; to be sure, add each in one statement or loop with its density"
                    ] = None
                elif is_apart:  # The order of constants changes no total.
                    self.notes[order] = None
            return True
        return False

    def _by_reading(self, run: list[int], firm: list[int]) -> bool:
        """Each term goes to the point that is first to read what it is made from, if that gives each point one."""
        tape, terms, points = self.tape, self.terms, np.array(self._points(firm))
        if len(firm) * _MOST_SEARCHES < len(self._firm[ZERO]):
            return False
        first, order = np.full(tape.size, len(points)), np.argsort(points)
        np.minimum.at(first, terms.value[firm], order[np.searchsorted(points[order], self.point[firm])])
        for operands, readers in reversed(list(edges_within(tape, tape.ancestors(terms.value[firm], True)))):
            np.minimum.at(first, operands, first[readers])
        first[first == len(points)] = -1
        found = np.maximum(*(_highest(tape, first, each[run]) for each in (terms.value, terms.control)))
        if is_matched := np.array_equal(np.sort(found), np.arange(len(points))):
            self._give(run, points[found])
        return is_matched


def _grouped(pairs: Iterable[tuple[Any, int]]) -> dict[Any, list[int]]:
    found = defaultdict(list)
    for key, value in pairs:
        found[key].append(value)
    return found


def _passes(tape: Tape, guards: Ids) -> tuple[Ids, Indexes]:
    """A row of passes for each depth of loops, the innermost first; and for each pass a number for its loop."""
    (nearest, outer), loops = np.zeros((2, tape.size), np.int32), np.zeros(tape.size, np.int64)
    for own, block in tape.within(tape.ancestors(guards, True)):
        if block.op == "guard":
            nearest[own] = before = nearest[block.operands[0]]
            if len(block.operands) == 1:
                # A pass of a `while` continues the last one, but is not inside it.
                nearest[own], loops[own] = own, id(block.site)
                outer[own] = np.where(loops[before] == loops[own], outer[before], before)
    rows = [nearest[guards]]
    while outer[rows[-1]].any():
        rows.append(outer[rows[-1]])
    return np.array(rows), loops


def _highest(tape: Tape, rank: Indexes, nodes: Ids) -> Indexes:
    """For each node, the highest rank among those that it is made from or chosen by."""
    rank = rank.copy()
    for operands, readers in edges_within(tape, tape.ancestors(nodes, True)):
        np.maximum.at(rank, readers, rank[operands])
    return rank[nodes]
