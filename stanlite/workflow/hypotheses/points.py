"""Solves a hypothesis's equalities, each for one element, which is then *tied* to a formula of the others."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from stanlite.errors import UsageError
from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.formulas import (
    Element,
    Formula,
    Formulas,
    NoFormulaError,
    evaluated,
    places_in,
    replaced,
)
from stanlite.structure.roles import Roles
from stanlite.structure.tape.nodes import VARIES, Ids
from stanlite.workflow.hypotheses.relations import Relation

_MOST_LINKED = 500  # Equalities that each need the solutions of those before.
_EITHER = "it holds if either of two factors is zero, and those are two hypotheses"


class Ties:
    """`values` has each tied element's formula, of elements that are not tied. `causes` has the relation behind each.

    `collapsed` are the rows of the graph's variates whose scale the ties make zero, so that they stand at their centre.
    """

    def __init__(self, formulas: Formulas, roles: Roles) -> None:
        self._formulas, self._graph, self._roles = formulas, formulas.graph, roles
        self.values: dict[int, Formula] = {}
        self.causes: dict[int, Relation] = {}
        self.collapsed: list[int] = []
        self._readers: dict[int, set[int]] = {}  # The tied elements whose formulas have each free one.
        self._linked = 0

    def at(self, points: FloatArray) -> FloatArray:
        """`points`, with the tied elements at their values."""
        found = points.copy()
        for place, formula in self.values.items():
            found[place] = evaluated(formula, points)
        return found

    def equate(self, relation: Relation, lefts: Ids, rights: Ids) -> list[int | None]:
        """Each node of `lefts` with that of `rights`. The result has the element that each tied, if it tied one."""
        graph, formulas = self._graph, self._formulas
        try:
            pairs = [
                (formulas.of(left), formulas.of(right)) for left, right in zip(lefts, rights, strict=True)
            ]
        except NoFormulaError:
            hint = "make it a parameter, or state the hypothesis on the parameters"
            raise relation.refusal(
                "it comes from a computation that cannot be solved for a parameter", hint
            ) from None
        scored = graph.terms.value[self._roles.is_likelihood]
        is_seen = graph.tape.ancestors_until(scored, np.unique(graph.tape.origin[lefts]))[graph.elements]
        uses = Counter(place for pair in pairs for side in pair for place in places_in(side))
        return [self._solve(relation, *pair, is_seen, uses) for pair in pairs]

    def _solve(
        self, relation: Relation, left: Formula, right: Formula, is_seen: Sequence[bool], uses: Counter[int]
    ) -> int | None:
        """For the left side's own element: one that stays inside its bounds, and that acts only through that side."""
        formulas = self._formulas
        left, right = (formulas.settled(replaced(side, self.values)) for side in (left, right))
        if np.allclose(evaluated(left, formulas.near), evaluated(right, formulas.near), 1e-12, 0):
            return None
        if isinstance(left, float) and isinstance(right, float):
            raise relation.refusal(f"it cannot hold, as it says that {left:g} is {right:g}")
        own, found = places_in(left), []
        for place in sorted(
            places_in(left) + places_in(right),
            key=lambda place: (place not in own, is_seen[place], uses[place]),
        ):
            root = formulas.root(left, right, place)
            if root is not None and formulas.balances(left, right, place, root):
                if formulas.has_other_factor(left, right, place, root):
                    raise relation.refusal(_EITHER, "test each factor by itself")
                found.append((place, root))
                if left == Element(place) or self._is_inside(place, root):
                    found = found[-1:]
                    break
        if not found:
            hint = "state it on the parameters, and test each of several solutions by itself"
            raise relation.refusal("it cannot be solved for one value of any one parameter", hint)
        if len({place for place, _ in found}) > 1 and isinstance(found[0][1], float) and is_seen[found[0][0]]:
            raise relation.refusal(_EITHER, "test each factor by itself")
        self._tie(*found[0], relation)
        return found[0][0]

    def _is_inside(self, place: int, root: Formula) -> bool:
        formulas = self._formulas
        low, high = self._graph.at(np.array([formulas.lower[place], formulas.upper[place]]))
        return bool(((low < (values := evaluated(root, formulas.near))) & (values < high)).all())

    def _tie(self, place: int, root: Formula, cause: Relation) -> None:
        changed = self._readers.pop(place, set())
        self._linked += bool(changed)
        if self._linked > _MOST_LINKED:
            raise cause.refusal(f"it chains more than {_MOST_LINKED} equalities", "set them all equal to one")
        self.values[place], self.causes[place] = root, cause
        for other in changed:
            self.values[other] = self._formulas.settled(replaced(self.values[other], {place: root}))
        for free in places_in(root):
            self._readers.setdefault(free, set()).update({place, *changed})

    def complete(self) -> None:
        """Tie what follows: the rest of a structured value, and each effect whose scale has become zero."""
        while self.values:
            self._complete_units()
            if not (rows := list(self._without_scale())):
                return
            for row, centre in rows:
                self._collapse(row, centre)

    def _complete_units(self) -> None:
        graph = self._graph
        for parameter in (each for each in graph.parameters if each.rank and each.ids.size):
            for unit in np.searchsorted(graph.elements, parameter.units).tolist():
                if not (tied := [place for place in unit if place in self.values]):
                    continue
                known = [self._formulas.settled(self.values.get(place, Element(place))) for place in unit]
                values = np.array([each if isinstance(each, float) else math.nan for each in known])
                if np.isnan(values := _completed(parameter.keyword, values)).any():
                    raise self.causes[tied[0]].refusal(
                        f"the elements of `{parameter.name}`, a {parameter.keyword}, depend on each other, so the "
                        "others have no prior of their own",
                        "give a number for each, or write the restricted model and use `compare`",
                    )
                for place, value in zip(unit, values.tolist(), strict=True):
                    self._tie(place, value, self.causes[tied[0]])

    def _without_scale(self) -> Iterator[tuple[int, int]]:
        """Rows of symmetric priors whose scale is zero, with the node of the centre."""
        graph, rows, tape = self._graph, self._graph.variates, self._graph.tape
        generates, points = self._roles.densities.generates, self.at(self._formulas.near)
        moved = tape.descendants(graph.elements[list(self.values)])
        is_open = (generates >= 0) & (rows.term >= 0) & (rows.centre >= 0) & moved[rows.density]
        is_open &= ~np.isin(generates, graph.elements[list(self.values)])
        open_ = np.flatnonzero(is_open)
        for block, where in list(tape.by_block(rows.density[open_])):
            if block.family is None or block.family.scale is None or block.family.scale[1] < 0:
                continue
            own = open_[where]
            nodes = graph.argument(block, block.family.scale[0])[rows.density[own] - block.start]
            if not isinstance(block.family, Distribution):  # An element's own row of the matrix.
                size = math.isqrt(nodes.shape[1])
                within = own - np.searchsorted(rows.density, rows.density[own])
                nodes = nodes.reshape(-1, size, size)[np.arange(len(own)), within]
            distinct, at = np.unique(nodes, return_inverse=True)
            is_zero = (graph.anywhere(distinct, points) == 0).all(1)[at].reshape(nodes.shape).all(1)
            yield from zip(own[is_zero].tolist(), rows.centre[own[is_zero]].tolist(), strict=True)

    def _collapse(self, row: int, centre: int) -> None:
        graph, formulas, cause = self._graph, self._formulas, next(iter(self.causes.values()))
        place = int(np.searchsorted(graph.elements, self._roles.densities.generates[row]))
        try:
            sides = [
                replaced(formulas.of(node), self.values) for node in (graph.variates.variate[row], centre)
            ]
            root = formulas.root(sides[0], sides[1], place)
        except NoFormulaError:
            root = None
        if root is None or not formulas.balances(sides[0], sides[1], place, root):
            raise without_scale(cause, graph.names_of(graph.elements[[place]])[0])
        self._tie(place, root, cause)
        self.collapsed.append(row)

    def require_support(self) -> list[tuple[Relation, Formula, Formula]]:
        """Refuse a number beyond its bounds. The result has what must exceed what, for the other ties to be within."""
        formulas, tape, found = self._formulas, self._graph.tape, []
        for place, value in self.values.items():
            for end, is_lower in ((formulas.lower[place], True), (formulas.upper[place], False)):
                if not tape.has(end, VARIES) and np.isinf(tape.value[end]):
                    continue
                name = self._graph.names_of(self._graph.elements[[place]])[0]
                try:
                    bound = replaced(formulas.of(end), self.values)
                except NoFormulaError:
                    raise self.causes[place].refusal(f"a bound of `{name}` has no plain formula") from None
                larger, smaller = (value, bound) if is_lower else (bound, value)
                gaps = evaluated(larger, formulas.probes) - evaluated(smaller, formulas.probes)
                if isinstance(larger, float) and isinstance(smaller, float) and not larger >= smaller:
                    side = "below its lower" if is_lower else "above its upper"
                    raise self.causes[place].refusal(
                        f"it puts `{name}` at {value:g}, {side} bound of {bound:g}"
                    )
                if (places_in(larger) or places_in(smaller)) and not (gaps == 0).all():
                    found.append((self.causes[place], larger, smaller))
        return found


def without_scale(cause: Relation, name: str) -> UsageError:
    hint = f"write `{name}` as its centre plus its scale times a standard normal parameter"
    return cause.refusal(
        f"it leaves the prior of `{name}` with no spread, in a form that cannot be followed", hint
    )


def _completed(keyword: str, values: FloatArray) -> FloatArray:
    """One value of a structured type, with those of its unknown elements that follow from the rest."""
    unknown, size = np.isnan(values), math.isqrt(len(values))
    if keyword in ("corr_matrix", "cov_matrix"):
        return np.where(unknown, values.reshape(size, size).T.ravel(), values)
    if keyword == "cholesky_factor_corr":
        rows = values.reshape(size, size)
        with np.errstate(invalid="ignore"):
            diagonal = np.diag(np.sqrt(1 - np.square(np.tril(rows, -1)).sum(1)))
        return np.where(unknown & np.eye(size, dtype=bool).ravel(), diagonal.ravel(), values)
    total = (
        0.0
        if keyword == "sum_to_zero_vector"
        else 1.0
        if keyword.endswith(("simplex", "stochastic_matrix"))
        else None
    )
    return (
        np.where(unknown, total - np.nansum(values), values)
        if total is not None and unknown.sum() == 1
        else values
    )
