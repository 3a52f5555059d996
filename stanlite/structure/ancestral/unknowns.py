"""What is to be drawn and from which terms; and the refusal, where that cannot be done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.structure.ancestral.batch import Obstacle
from stanlite.structure.graph import FactorGraph, Indexes
from stanlite.structure.leads import Leads
from stanlite.structure.tape.nodes import VARIES, Ids, Mask, joined
from stanlite.syntax.spans import Span, listed

JOINT = "joint"  # In place of the keyword of a structured type that has a density of its own kind.


@dataclass(frozen=True, slots=True)
class Unknowns:
    """The `leaves` to draw from the `terms`, with an entry for each in the arrays that follow them.

    `bounds` cut built-in densities, and `hand_bounds` the others. `keywords` are those of structured types, whose
    elements share the position of the first in `units`. A datum that no term generates keeps its value.
    `variates` has an entry for each of the graph's, and `leads` finds which
    of some leaves each of some nodes is a density of. `extra` are nodes that add to the terms, each with whether it is
    never positive. The `wanted` nodes are computed along the way.
    """

    leaves: Ids
    bounds: tuple[Ids, Ids]
    hand_bounds: tuple[Ids, Ids]
    is_int: Mask
    is_datum: Mask
    keywords: Any
    units: Indexes
    terms: Mask
    variates: Leads
    leads: Callable[[Ids, Ids], Ids]
    extra: Sequence[tuple[Ids, bool]]
    wanted: Ids


def refusal(span: Span, reason: str, hint: str | None = None) -> UnsupportedError:
    code = " ".join(span.source.text[span.start : span.end].split()).removesuffix(";")
    code = code if len(code) <= 80 else f"{code[:79]}…"
    return UnsupportedError(
        f"`{code}` on line {span.location.line} cannot be simulated: {reason}", span.location, hint
    )


def blamed_span(graph: FactorGraph, terms: Mask, leaves: Ids) -> Span:
    """Where the program gives these leaves a density, or else where it declares them."""
    tape, rows = graph.tape, graph.variates
    densities = rows.density[tape.descendants(leaves)[rows.variate]]
    for reached in (graph.reached_by(densities), graph.reached_by(leaves)):
        if (terms & reached).any():
            return graph.span_of(int((terms & reached).argmax()))
    return tape.block_of(leaves[0]).site.span


def refusal_of(
    graph: FactorGraph, terms: Mask, obstacle: Obstacle, hint: str | None = None
) -> UnsupportedError:
    span = graph.span_of(obstacle.term) if obstacle.term >= 0 else blamed_span(graph, terms, obstacle.leaves)
    names = graph.names_of(obstacle.leaves)
    return refusal(span, f"for {listed(names)}, {obstacle.reason}" if names else obstacle.reason, hint)


def require_followed(graph: FactorGraph, terms: Mask, reason: str) -> None:
    """A statement that the tape passed over could hide any dependence."""
    tape = graph.tape
    lost = joined([np.flatnonzero(graph.reaching(terms) & tape.made_by("unknown") & tape.having(VARIES))])
    if lost.size:
        raise refusal(tape.block_of(lost[0]).site.span, reason)
