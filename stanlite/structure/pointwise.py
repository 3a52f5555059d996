"""A program's likelihood as points, for the fits that are drawn from it."""

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.errors import UnsupportedError
from stanlite.protocols import FloatArray, Pointwise, Weights
from stanlite.structure.graph import Indexes
from stanlite.structure.leads import last_leads
from stanlite.structure.locking import read_once
from stanlite.structure.loose_terms import HINT, Placement, inseparable
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.tape.compiled import parts_of
from stanlite.structure.tape.nodes import DENSITY, joined
from stanlite.structure.tape.replay import Replay
from stanlite.structure.ties import Ties
from stanlite.syntax.spans import listed, place_of

if TYPE_CHECKING:
    from stanlite.model_density import ModelDensity

_TOLERANCE = 1e-6  # Solvers allow no less.


class ProgramLikelihood:
    """The points are found when they are first asked for."""

    def __init__(self, structure: ModelStructure, density: "ModelDensity") -> None:
        self._structure, self._density = structure, density

    @read_once
    def _ties(self) -> Ties:
        return Ties(self._structure.graph, self._structure.roles)

    @read_once
    def _points(self) -> "_Points":
        graph, question = self._structure.graph, self._structure.question
        for _, block in graph.tape.within(
            graph.reaching(self._ties.counts) & np.isnan(graph.tape.value[: graph.tape.size])
        ):
            if block.op == "unknown":
                problem = "the likelihood cannot be followed through this statement"
                raise UnsupportedError(problem, block.site.span.location, HINT)
        try:
            points = _Points(self._ties, Placement(self._ties, self._structure.roles))
        except UnsupportedError as error:
            hint = f"{question.way_out}; or {HINT}" if question else HINT
            raise UnsupportedError(error.problem, error.location, hint) from None
        points.warnings[:0] = [f"the split into prior and likelihood is in doubt at {question}"] * bool(
            question
        )
        return points

    @read_once
    def observed(self) -> dict[str, Any]:
        try:
            ties = self._ties
        except UnsupportedError:
            return {}
        numbers = np.unique(ties.holder[ties.scored]) if ties.scored.size else range(len(ties.holders))
        names, constants = (ties.holders[k].name.partition(".")[0] for k in numbers), self._density.constants
        return {name: constants[name] for name in names if name in constants}

    def pointwise(self, points: FloatArray) -> Pointwise:
        found, density = self._points, self._density.split
        terms = density.terms_and_gradients(points, Weights())[0]  # The sampler's kernel is already compiled.
        for point in points[terms[:, 0] == -np.inf][:1]:
            density.raise_failure(point)
        drawn = self._density.variables(points, derived=False)
        parts = [part for stmt in self._structure.program.parameters for part in parts_of(drawn[stmt.name])]
        columns = [np.reshape(part, (len(points), prod(np.shape(part)[1:]))) for part in parts]
        table = (found.weights @ found.replay(np.hstack([np.empty((len(points), 0)), *columns]).T)).T
        gaps = np.abs(table.sum(axis=1) - terms[:, 2])
        for row in np.flatnonzero(~(gaps <= _TOLERANCE * (1 + np.abs(terms[:, 2]))))[:1]:
            raise UnsupportedError(
                f"the likelihood could not be taken apart: its points add up to {table[row].sum():.10g}, but it "
                f"is {terms[row, 2]:.10g}",
                hint=HINT,
            )
        values = {
            name: table[:, at].reshape(len(points), *shape) for name, (at, shape) in found.variables.items()
        }
        return Pointwise(values, found.refusals, tuple(found.warnings), tuple(found.notes))


class _Points:
    """`weights` take the terms that `replay` gives to the points. `variables` has each one's points and shape."""

    def __init__(self, ties: Ties, placed: Placement) -> None:
        self._ties, self._placed, graph = ties, placed, ties.graph
        firm = np.flatnonzero(placed.point >= 0)
        shares, self._merges = np.reshape(placed.shares, (-1, 3)), np.array(placed.merges, int).reshape(-1, 3)
        links = sparse.coo_array((np.ones(len(self._merges)), self._merges.T[:2]), (len(placed.series),) * 2)
        count, self._root = connected_components(links, directed=False)
        self._term = term = joined([firm, shares[:, 0]])
        self._point = point = self._root[joined([placed.point[firm], shares[:, 1]])]
        series, turn = np.full(count, len(placed.names)), np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(series, self._root, placed.series)
        passes = placed.passes[:, term].astype(np.int64)
        np.minimum.at(turn, point, passes[0] * len(graph.terms) + term)
        self.variables: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.refusals: dict[str, UnsupportedError] = {}
        self.warnings, self.notes = list(placed.warnings), list(placed.notes)
        used, place, start = np.unique(point), np.zeros(count, int), 0
        for number in np.unique(series[used]):
            own = used[series[used] == number]
            own = self._arrange(number, own[np.argsort(turn[own])], start)
            place[own], start = start + np.arange(len(own)), start + len(own)
        with_density = {placed.names[k] for k in np.unique(series[point[self._has_density(term)]])}
        for name in [each for each in self.variables if each not in with_density][: len(self.variables) > 1]:
            self.warnings.append(
                f"the terms of `{name}` have no density, and are points apart from those of "
                f"{listed(self.variables.keys() - {name})}, which is wrong if they are of the same cases"
            )
        weights = graph.terms.weight[term] * np.append(np.ones(len(firm)), shares[:, 2])
        nodes, column = np.unique(graph.terms.value[term], return_inverse=True)
        self.weights = sparse.csr_array((weights, (place[point], column)), (start, len(nodes)))
        self.replay = Replay(graph.tape, graph.elements, nodes)

    def _has_density(self, term: Any) -> Any:
        terms = self._ties.graph.terms
        return self._ties.graph.tape.has(terms.node[term], DENSITY) | (terms.owner[term] >= 0)

    def _arrange(self, number: int, own: Indexes, start: int) -> Indexes:
        """The points of one variable, in the order of its data if each has some."""
        ties, name = self._ties, self._placed.names[number]
        held = np.flatnonzero(ties.holder == number)
        at, first = self._root[ties.of_node[held]], np.full(len(self._root), np.inf)
        np.minimum.at(first, at, ties.element[held])
        own = own[np.argsort(first[own])] if np.isfinite(first[own]).all() else own
        if held.size and ties.is_unseen(ties.holders[number]):
            self.warnings.append(f"`{name}` stands for unseen observations, whose terms are left out")
            return own
        sizes, shape = (
            np.bincount(at, minlength=len(first))[own],
            ties.holders[number].ids.shape if held.size else (),
        )
        self.variables[name] = slice(start, start + len(own)), _shape(shape, first[own], sizes)
        if sizes.max() > 1:
            self._report_ties(name, own[sizes.argmax()], sizes)
        beside = ties.holder[ties.scored[np.isin(self._root[ties.of_node[ties.scored]], own)]]
        if others := {ties.holders[k].name for k in np.unique(beside)} - {name}:
            self.notes.append(
                f"the points of `{name}` hold the values of {listed(others)} that are tied to them"
            )
        if name not in self.refusals:
            self._report_conditionals(name, ties.holder[ties.scored] == number, own)
        return own

    def _report_ties(self, name: str, point: int, sizes: Indexes) -> None:
        graph, terms = self._ties.graph, self._term[self._point == point]
        merging = self._merges[self._root[self._merges[:, 0]] == point, 2]
        is_density = graph.is_built_in_density(graph.terms.node[terms])
        span = graph.statement_of(
            joined([merging, terms[~is_density & (self._ties.of_term[terms] >= 0)], terms])[0]
        )
        if len(sizes) == 1:
            self.refusals[name] = inseparable(span, f"this ties together all {sizes[0]} values of `{name}`")
            return
        owners = graph.terms.owner[terms]
        is_stated = (is_density.all() and len(terms) == 1) or owners.min() == owners.max() >= 0
        (self.notes if is_stated else self.warnings).append(
            f"`{name}` has {len(sizes)} points for {sizes.sum()} values, since {place_of(span)} ties up to "
            f"{sizes.max()} together"
        )

    def _report_conditionals(self, name: str, rows: Any, own: Indexes) -> None:
        ties, graph = self._ties, self._ties.graph
        terms = self._term[np.isin(self._point, own) & (ties.of_term[self._term] >= 0)]
        forms, nodes = joined([ties.scored[rows], ties.carriers[rows]]), graph.terms.node[terms]
        point = np.full(graph.tape.size + 1, -1)
        point[forms] = np.tile(self._root[ties.of_node[ties.scored[rows]]], 2)
        forms = forms[np.argsort(point[forms])]
        first, last = (point[last_leads(graph.tape, each, nodes)[nodes]] for each in (forms[::-1], forms))
        for term in terms[first != last][:1]:
            self.warnings.append(
                f"{place_of(graph.statement_of(term))}: the density of `{name}` is given values that come from it, "
                "as in a time series, so leaving out one point may not leave out its observation"
            )


def _shape(shape: tuple[int, ...], elements: FloatArray, sizes: Indexes) -> tuple[int, ...]:
    """The variable's own, or its leading axes, where the points are its elements or its rows."""
    for axes in range(1, len(shape) + 1):
        step = prod(shape[axes:])
        if (sizes == step).all() and np.array_equal(elements, np.arange(0, prod(shape), step)):
            return shape[:axes]
    return (len(elements),)
