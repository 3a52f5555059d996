"""Gives a point to each term of the likelihood that has no observation in it; docs/predictive-fit.md has the rules."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.structure.graph import Indexes
from stanlite.structure.roles import Roles
from stanlite.structure.tape.nodes import DENSITY, VARIES, ZERO, Ids, Tape, joined
from stanlite.structure.ties import Ties
from stanlite.syntax.spans import Span, place_of

HINT = (
    "compute each observation's log likelihood in generated quantities and name that variable, as in "
    '`fit.waic("log_lik")`'
)
_DEPTH = (
    5  # Of the loops around a term. Each pass of a `while` lies inside the last, so there must be a limit.
)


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
        ids = [each.ids for each in ties.variables[::-1] if each.ids.ndim]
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
        siblings = {
            self._loops[scope]: own[0] for scope, own in self._firm.items() if own and scope in self._loops
        }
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
        self.shares += [(term, point, 1 / len(points)) for term in run for point in points]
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
            for scope, run in _grouped(zip(scope_of[site].tolist(), site.tolist(), strict=True)).items():
                firm = self._firm[scope]
                if self._by_law(run, firm) or self._by_number(run, firm) or not terms.count[run].any():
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
        if not all(len(points) in (len(terms), -self.terms.count[terms].sum()) for terms, points in pairs):
            return False
        for terms, points in pairs:
            self._give(terms, points) if len(terms) == len(points) else self._share(terms, points)
        return True

    def _candidates(self, term: int, firm: list[int]) -> Iterator[list[list[int]]]:
        """Sets of firm terms, the likeliest owners of a loose term first."""
        terms = self.terms
        keys: tuple[Callable[[int], int], ...] = (
            lambda k: self.series[self.point[k]],
            lambda k: terms.site[k],
        )
        for among in ([k for k in firm if terms.increment[k] == terms.increment[term]], firm):
            yield [among]
            yield from (list(_grouped((key(k), k) for k in among).values()) for key in keys)

    def _by_number(self, run: list[int], firm: list[int]) -> bool:
        """To points that are as many as the terms, or as the number that multiplies them."""
        graph, terms = self.graph, self.terms
        is_same = len(set(terms.value[run].tolist())) == 1
        varies, count = self.tape.has(terms.value[run], VARIES).any(), abs(terms.count[run].sum())
        numbers = [{count}, {2 * count}] if is_same else [{len(run)}]
        if is_same and len(firm) == len(self._firm[ZERO]):
            numbers.append(set(self.tape.value[np.flatnonzero(graph.reaching(np.array(run)))].tolist()))
        for wanted, sets in ((each, sets) for each in numbers for sets in self._candidates(run[0], firm)):
            fitting = [own for own in sets if own and len(self._points(own)) in wanted]
            if len(fitting) > 1:
                read = graph.elements[graph.reaching(np.array(run))[graph.elements]]
                fitting = [own for own in fitting if graph.reaching(np.array(own))[read].all()]
            if len(fitting) == 1 and (is_same or self._in_order(run, fitting[0], varies)):
                break
        else:
            if varies and len(self._points(firm)) != 1 or not firm:
                return False
            fitting, is_same = [firm], True  # A constant changes no total.
        if is_same:
            self._share(run, self._points(fitting[0]))
            if terms.increment[run[0]] != terms.increment[fitting[0][0]]:
                place = place_of(graph.statement_of(run[0]))
                self.notes[f"the term on {place} is shared equally among as many observations"] = None
        return True

    def _in_order(self, run: list[int], firm: list[int], varies: bool) -> bool:
        """Each term goes to the point that first reads what it is made from, or else they go in order."""
        tape, terms, points = self.tape, self.terms, self._points(firm)
        if len(firm) * 8 > len(self._firm[ZERO]) or not self.passes[0, run[0]]:
            first = np.full(tape.size, len(points))
            np.minimum.at(
                first,
                terms.value[firm],
                np.argsort(points)[np.searchsorted(sorted(points), self.point[firm])],
            )
            for own, block in reversed(list(tape.within(tape.ancestors(terms.value[firm], True)))):
                for operand in block.operands:
                    np.minimum.at(
                        first,
                        operand,
                        first[own if block.offsets is None else own.repeat(np.diff(block.offsets))],
                    )
            first[first == len(points)] = -1
            found = np.maximum(*(_highest(tape, first, each[run]) for each in (terms.value, terms.control)))
            if np.array_equal(np.sort(found), np.arange(len(points))):
                self._give(run, np.array(points)[found])
                return True
        if terms.increment[run[0]] != terms.increment[firm[0]]:
            if points != sorted(points):
                return False
            order = f"the terms on {place_of(self.graph.statement_of(run[0]))} are taken to be in the order of the observations"
            advice = "; to be sure, add each in one statement or loop with its density"
            (self.warnings if varies else self.notes)[order + advice * bool(varies)] = None
        self._give(run, points)
        return True


def _grouped(pairs: Iterable[tuple[Any, int]]) -> dict[Any, list[int]]:
    found = defaultdict(list)
    for key, value in pairs:
        found[key].append(value)
    return found


def _passes(tape: Tape, guards: Ids) -> tuple[Ids, dict[int, int]]:
    """A row of passes for each depth, the innermost first; and for each pass a number for its loop."""
    nearest, outer, loops = np.zeros(tape.size, np.int32), np.zeros(tape.size, np.int32), dict[int, int]()
    for own, block in tape.within(tape.ancestors(guards, True)):
        if block.op == "guard":
            outer[own] = nearest[block.operands[0]]
            nearest[own] = own if len(block.operands) == 1 else outer[own]
            if len(block.operands) == 1:
                loops |= dict.fromkeys(own.tolist(), id(tape.block_of(block.operands[0][0]).site))
    rows = [nearest[guards]]
    while len(rows) < _DEPTH and outer[rows[-1]].any():
        rows.append(outer[rows[-1]])
    return np.array(rows), loops


def _highest(tape: Tape, rank: Indexes, nodes: Ids) -> Indexes:
    """For each node, the highest rank among those that it is made from or chosen by."""
    rank = rank.copy()
    for own, block in tape.within(tape.ancestors(nodes, True)):
        for operand in block.operands:
            np.maximum.at(
                rank, own if block.offsets is None else own.repeat(np.diff(block.offsets)), rank[operand]
            )
    return rank[nodes]
