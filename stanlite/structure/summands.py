"""The roles of the terms in each sum that a program writes, for a rewrite that takes those sums apart."""

import numpy as np

from stanlite.structure.graph import FactorGraph
from stanlite.structure.locking import read_once
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.tape.nodes import joined
from stanlite.syntax import ast
from stanlite.syntax.spans import Span

Calls = tuple[Span, ...]
_PRIOR, _LIKELIHOOD, _IN_DOUBT, _IS_SUMMAND = 1, 2, 4, 8


def _roles(bits: int) -> set[ast.Role]:
    return {
        role for role, bit in ((ast.Role.PRIOR, _PRIOR), (ast.Role.LIKELIHOOD, _LIKELIHOOD)) if bits & bit
    }


class Summands:
    def __init__(self, structure: ModelStructure) -> None:
        self._graph, roles = structure.graph, structure.roles
        self._bits = np.where(roles.is_likelihood, _LIKELIHOOD, _PRIOR)
        for doubt in roles.doubts if structure.question else ():
            self._bits[doubt.terms] |= _IN_DOUBT
        of_increments = np.zeros(len(self._graph.trace.increments), int)
        np.bitwise_or.at(of_increments, self._graph.terms.increment, self._bits)
        self._statements: dict[tuple[int, Calls | None], int] = {}
        for each, bits in zip(self._graph.trace.increments, of_increments.tolist(), strict=True):
            for key in ((each.group, each.site.calls), (each.group, None)):
                self._statements[key] = self._statements.get(key, 0) | bits

    def of_group(self, group: int, calls: Calls | None = None) -> set[ast.Role]:
        """Of a `~` or `target +=`, as reached through these calls or through any."""
        return _roles(self._statements.get((group, calls), 0))

    def is_in_doubt(self, group: int, calls: Calls) -> bool:
        return bool(self._statements.get((group, calls), 0) & _IN_DOUBT)

    @read_once
    def _expressions(self) -> dict[tuple[int, Calls], int]:
        """A second run gives the same nodes, and notes which expression made each."""
        graph, terms = self._graph, self._graph.terms
        bits = np.zeros(graph.tape.size, int)
        bits[
            joined([*(each.nodes for each in graph.trace.increments), *(link[1] for link in terms.links)])
        ] = _IS_SUMMAND
        np.bitwise_or.at(bits, terms.node, self._bits)
        for sums, summands in reversed(terms.links):
            np.bitwise_or.at(bits, sums, bits[summands])
        found: dict[tuple[int, Calls], int] = {}
        for expr, path, nodes in FactorGraph(graph.program, graph.constants, keep_results=True).trace.results:
            key = id(expr), tuple(call.span for call in path.calls)
            found[key] = found.get(key, 0) | int(np.bitwise_or.reduce(bits[nodes], initial=0))
        return found

    def of_expression(self, expr: ast.Expr, calls: Calls) -> set[ast.Role] | None:
        """None if it is no summand of the target. One that these data never run counts as prior."""
        bits = self._expressions.get((id(expr), calls), _IS_SUMMAND | _PRIOR)
        return _roles(bits) if bits & _IS_SUMMAND else None
