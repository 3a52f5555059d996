"""Gives each piece of the likelihood to its observation; docs/predictive-fit.md has the rules.

Pieces whose labels share an observed value form a *group*. A piece with no label is *loose*, and goes with
the groups of the nearest loop around it that has any.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from stanlite.pointwise import rows
from stanlite.pointwise.pieces import Ints, Pieces, inseparable
from stanlite.pointwise.tape import PieceSite
from stanlite.structure.flows import Names, place_of
from stanlite.syntax.spans import Span


class Grouping:
    """`shares` has triples of a piece, a group and the fraction that it gets.

    A group's `variable` numbers its source or, past those, one of `extra_names`. Its `element` is its first in
    that source, in row-major order, or -1 if it has none. It is now part of the group `parent`.
    """

    def __init__(
        self,
        pieces: Pieces,
        sites: Sequence[PieceSite],
        positions: Sequence[Ints],
        parameters: Mapping[Span, Names],
    ) -> None:
        """`positions` take each source's elements from storage order to row-major order."""
        self.pieces, self.sites, self._parameters = pieces, sites, parameters
        self._sources = max(len(positions), 1)
        self.extra_names: list[str] = []
        self.notes: dict[str, None] = {}
        self.warnings: dict[str, None] = {}
        self.merges: list[tuple[int, Span]] = []
        is_tail = np.array([bool(s.scores) and all(x.is_cdf for x in s.scores) for s in sites], bool)
        self._is_tail = is_tail[pieces.sites]
        self._is_normaliser = self._is_tail & pieces.is_subtracted
        labels = self._labels()
        self._firm = np.flatnonzero(labels)
        self._firm_rows = pieces.rows[self._firm]
        self.ties = ties = pieces.ties(labels[self._firm])
        self.sources, stored = ties.elements % self._sources, ties.elements // self._sources
        elements = np.zeros_like(stored)
        for source, position in enumerate(positions):
            elements[self.sources == source] = position[stored[self.sources == source]]
        order = np.lexsort((elements, self.sources, ties.members))
        leaders = order[np.unique(ties.members[order], return_index=True)[1]]
        self.variable: list[int] = self.sources[leaders].tolist()
        self.element: list[int] = elements[leaders].tolist()
        self.parent = list(range(ties.count))
        self.shares: list[tuple[int, int, float]] = []
        self._place(np.flatnonzero(labels == 0).tolist())
        self.shares += zip(self._firm.tolist(), ties.sets.tolist(), [1.0] * len(self._firm), strict=True)

    def root(self, group: int) -> int:
        while self.parent[group] != group:
            self.parent[group] = group = self.parent[self.parent[group]]
        return group

    def _labels(self) -> Ints:
        """A piece takes its branch's label where its pass has no other piece of that variable."""
        pieces = self.pieces
        labels = np.where(self._is_normaliser, 0, pieces.labels)
        steered = np.flatnonzero((labels == 0) & (pieces.controls != 0) & ~self._is_normaliser)
        firm = np.flatnonzero(labels) if len(steered) else steered
        firm_rows, sources = pieces.rows[firm], [self._source_of(label) for label in labels[firm].tolist()]
        for piece in steered.tolist():
            if (
                self._source_of(pieces.controls[piece])
                not in sources[self._within(pieces.passes[piece], firm_rows)]
            ):
                labels[piece] = pieces.controls[piece]
        return labels

    def _source_of(self, label: int) -> int:
        return self.pieces.first_element(label) % self._sources

    def _within(self, scope: int, among: Ints) -> slice:
        if not scope:
            return slice(None)
        return slice(*among.searchsorted((scope, self.pieces.table[scope, rows.SECOND])))

    def _place(self, loose: list[int]) -> None:
        """From the innermost passes outwards. A run is the pieces of one site in one scope."""
        pieces, table = self.pieces, self.pieces.table
        siblings = self._variables_of_loops() if loose else {}
        runs: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for piece in loose:
            if pieces.counts[piece]:
                runs[pieces.passes[piece]][pieces.sites[piece]].append(piece)
        for scope in [*np.flatnonzero(table[:, rows.KIND] == rows.PASS)[::-1].tolist(), 0] if runs else ():
            if not (own := runs.pop(scope, None)):
                continue
            inside = self._within(scope, self._firm_rows)
            if len(self._firm[inside]):
                for run in own.values():
                    self._place_among(sorted(run), inside, scope)
            elif not scope or table[scope, rows.COUNT] in siblings:
                self._stand_alone(list(own.values()), siblings.get(table[scope, rows.COUNT]))
            elif any(self._observes(run[0]) for run in own.values()) and len(own) > 1:
                self._stand_alone(list(own.values()), None, together=True)
            else:
                for site, run in own.items():
                    runs[table[scope, rows.FIRST]][site] += run

    def _variables_of_loops(self) -> dict[int, int]:
        """For each loop with labelled pieces, the variable of one of them."""
        table, found = self.pieces.table, {}
        passes = np.flatnonzero(table[:, rows.KIND] == rows.PASS)
        starts, ends = (self._firm_rows.searchsorted(edge) for edge in (passes, table[passes, rows.SECOND]))
        loops, first = np.unique(table[passes[starts < ends], rows.COUNT], return_index=True)
        for loop, start in zip(loops.tolist(), starts[starts < ends][first], strict=True):
            found[loop] = self.variable[self.ties.sets[start]]
        return found

    def _site(self, piece: int) -> PieceSite:
        return self.sites[int(self.pieces.sites[piece])]

    def _observes(self, piece: int) -> bool:
        """Whether a loose piece is the probability of data all the same, as that of a censored value is."""
        scores = self._site(piece).scores
        return any(score.variate == "data" for score in scores) and not self.pieces.is_subtracted[piece]

    def _new_group(self, variable: int) -> int:
        self.variable.append(variable)
        self.element.append(-1)
        self.parent.append(len(self.parent))
        return self.parent[-1]

    def _named_after(self, piece: int) -> int:
        site = self._site(piece)
        names = (score.name for score in site.scores if score.name and score.variate == "data")
        if (name := next(names, f"line_{site.span.location.line}")) not in self.extra_names:
            self.extra_names.append(name)
        return self._sources + self.extra_names.index(name)

    def _stand_alone(self, runs: list[list[int]], variable: int | None, together: bool = False) -> None:
        """The pieces of a scope with no groups."""
        if variable is not None or together:
            named = max((run[0] for run in runs), key=self._observes)
            group = self._new_group(self._named_after(named) if variable is None else variable)
            self.shares += [(piece, group, 1.0) for run in runs for piece in run]
            return
        for run in runs:
            if not self._site(run[0]).scores or self.pieces.is_subtracted[run[0]]:
                raise self._unplaced(run[0])
            self._one_each(sorted(run))

    def _one_each(self, run: list[int]) -> None:
        variable = self._named_after(run[0])
        for piece in run:
            count = int(self.pieces.counts[piece])
            self.shares += [(piece, self._new_group(variable), 1 / count) for _ in range(count)]

    def _place_among(self, run: list[int], inside: slice, scope: int) -> None:
        pieces, first, site = self.pieces, run[0], self._site(run[0])
        candidates = list(self._candidates(first, inside))
        wanted = len(run) if len(run) > 1 else int(pieces.counts[first])
        fitting = [groups for groups in candidates if len(groups) == wanted]
        is_censored = self._is_tail[first] and not self._is_normaliser[first]
        is_beside = scope and pieces.passes[first] == scope and not site.is_counted
        if (self._observes(first) or (is_censored and not fitting)) and not (is_censored and is_beside):
            return self._one_each(run)
        if is_censored and not is_beside:
            raise inseparable(
                site.span, "this CDF may be of further, censored observations, or of the others"
            )
        if len(candidates[0]) == 1:
            self.shares += [(piece, candidates[0][0], 1.0) for piece in run]
        elif fitting and (groups := self._unambiguous(first, fitting, inside)):
            if len(run) == 1:
                if site.has_summary and site.varies and not site.is_one_density:
                    raise inseparable(site.span, "this has only a summary of the observations")
                self.shares += [(first, group, 1 / wanted) for group in groups]
            else:
                self.shares += [(piece, group, 1.0) for piece, group in zip(run, groups, strict=True)]
        elif scope:
            leader, *others = sorted(
                candidates[0], key=lambda group: (self.variable[group], self.element[group])
            )
            for group in others:
                self.parent[self.root(group)] = self.root(leader)
            self.merges.append((leader, site.span))
            self.shares += [(piece, leader, 1.0) for piece in run]
        else:
            raise self._unplaced(first)
        return None

    def _candidates(self, piece: int, inside: slice) -> Iterator[list[int]]:
        """Lists of groups in the order of execution, the likeliest owners of a loose piece first."""
        groups = [self.root(group) for group in self.ties.sets[inside].tolist()]
        if len(groups) == 1:
            yield groups
            return
        span, control = self._site(piece).span, self.pieces.controls[piece]
        spans = [self.sites[site].span for site in self.pieces.sites[self._firm[inside]].tolist()]
        beside = [group for group, own in zip(groups, spans, strict=True) if own == span]
        if not beside and control:
            beside = [group for group in groups if self.variable[group] == self._source_of(control)]
        groups = list(dict.fromkeys(beside or groups))
        yield groups
        variables = sorted({self.variable[group] for group in groups})
        for variable in variables if len(variables) > 1 else ():
            yield [group for group in groups if self.variable[group] == variable]

    def _unambiguous(self, piece: int, fitting: list[list[int]], inside: slice) -> list[int] | None:
        """Of variables that are equally long, the one whose density has the piece's parameters."""
        span = self._site(piece).span
        sites = self.pieces.sites[self._firm[inside]]

        def spans_of(groups: list[int]) -> set[Span]:
            own = np.isin([self.root(group) for group in self.ties.sets[inside].tolist()], groups)
            return {self.sites[site].span for site in np.unique(sites[own])}

        if len(fitting) > 1 and (own := self._parameters.get(span)):
            fitting = [
                groups
                for groups in fitting
                if any(own <= self._parameters.get(other, frozenset()) for other in spans_of(groups))
            ]
        if len(fitting) != 1:
            return None
        (groups,) = fitting
        if span in spans_of(groups):
            return groups
        if self._site(piece).is_counted:
            self.notes[f"the term on {place_of(span)} is shared equally among as many observations"] = None
            return groups
        places = [(self.variable[group], self.element[group]) for group in groups]
        if places != sorted(places):
            return None
        order = f"the terms on {place_of(span)} are taken to be in the order of the observations"
        if self._site(piece).varies:
            self.warnings[f"{order}; to be sure, add each in one statement or loop with its density"] = None
        else:  # The order of constants changes no total.
            self.notes[order] = None
        return groups

    def _unplaced(self, piece: int) -> Exception:
        return inseparable(self._site(piece).span, "nothing shows which observations this term belongs to")
