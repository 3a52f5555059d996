"""The graph as people read it: a factor for each place in the program, with its role and its variables."""

from dataclasses import dataclass, replace

import numpy as np

from stanlite.structure.graph import FactorGraph
from stanlite.structure.roles import Roles
from stanlite.structure.rules.reading import REASONS, Reason
from stanlite.structure.tape.nodes import DATA, Ids, joined, taken
from stanlite.syntax.spans import Span


@dataclass(frozen=True, slots=True)
class Factor:
    """`of` are the variables that it is the density of, and `given` the other parameters and data that it reads.

    `calls` lead from the statement to `span`, where that is in a function.
    """

    span: Span
    calls: tuple[Span, ...]
    reason: Reason
    is_sure: bool
    of: tuple[str, ...]
    given: tuple[str, ...]

    @property
    def role(self) -> str:
        return "likelihood" if self.reason.is_likelihood else "prior"

    @property
    def code(self) -> str:
        return " ".join(self.span.source.text[self.span.start : self.span.end].split())


def factors_of(graph: FactorGraph, roles: Roles) -> tuple[Factor, ...]:
    """In the order of the program's statements."""
    terms, read, tape = graph.terms, roles.densities, graph.tape
    in_doubt = np.any([np.zeros(len(terms), bool), *(doubt.terms for doubt in roles.doubts)], 0)
    names = list(dict.fromkeys(each.name.partition(".")[0] for each in (*graph.parameters, *graph.data)))
    reach = _variables_reaching(graph, names)
    subject = np.full(tape.size, -1, np.int32)
    subject[read.rows.density] = read.generates
    subject[roles.outcomes.source] = np.where(
        roles.outcomes.leaf >= 0, roles.outcomes.leaf, subject[roles.outcomes.source]
    )
    observed, found = graph.names_of(roles.data), dict[tuple[object, ...], Factor]()
    ungenerated = graph.names_of(np.setdiff1d(graph.elements, read.generates))

    def named(nodes: Ids) -> list[str]:
        bits = np.unpackbits(
            np.array([np.bitwise_or.reduce(taken(row, nodes), initial=0) for row in reach], np.uint8)
        )
        return [name for name, bit in zip(names, bits, strict=False) if bit]

    keys = (terms.site * len(REASONS) + roles.reasons) * 2 + in_doubt
    order = np.argsort(keys, kind="stable")
    for own in sorted(
        np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(terms) else (),
        key=lambda own: own[0],
    ):
        span, reason = graph.span_of(own[0]), REASONS[roles.reasons[own[0]]]
        site = tape.block_of(terms.node[own[0]]).site
        calls = (
            site.calls if span is site.span else graph.trace.increments[terms.increment[own[0]]].site.calls
        )
        reads, chosen_by = (named(nodes[own]) for nodes in (terms.value, terms.control))
        leaves = subject[terms.node[own]]
        of = _owners(graph, leaves[leaves >= 0])
        if reason is Reason.UNSEEN:
            at = np.searchsorted(graph.elements, leaves[leaves >= 0])
            reads += named(joined([bounds[at] for bounds in read.bounds]))
        if not of and (reason.is_likelihood or reason is Reason.GENERATES):
            of = [
                name
                for name in (*reads, *chosen_by)
                if name in (observed if reason.is_likelihood else ungenerated)
            ]
        known = found.get(key := (span, calls, reason.is_likelihood, in_doubt[own[0]]))
        of = list(dict.fromkeys((*(known.of if known else ()), *of)))
        given = tuple(
            name for name in dict.fromkeys((*(known.given if known else ()), *reads)) if name not in of
        )
        factor = known or Factor(span, calls, reason, not in_doubt[own[0]], (), ())
        found[key] = replace(
            factor, of=tuple(of), given=given, reason=min(factor.reason, reason, key=REASONS.index)
        )
    return tuple(found.values())


def _owners(graph: FactorGraph, leaves: np.ndarray) -> list[str]:
    variables = [each for each in (*graph.data, *graph.parameters) if each.ids.size]
    at = np.searchsorted([each.ids.flat[0] for each in variables], leaves, "right") - 1
    return [variables[k].name.partition(".")[0] for k in np.flatnonzero(np.bincount(at))]


def _variables_reaching(graph: FactorGraph, names: list[str]) -> np.ndarray:
    """A column of bits for each node. Sizes are left out."""
    tape, numbers = graph.tape, {name: k for k, name in enumerate(names)}
    bits = np.zeros((len(names) // 8 + 1, tape.size), np.uint8)
    for each in (*graph.parameters, *(datum for datum in graph.data if tape.has(datum.ids, DATA).any())):
        number = numbers[each.name.partition(".")[0]]
        bits[number // 8] |= tape.descendants(each.ids, True).view(np.uint8) * np.uint8(128 >> number % 8)
    return bits
