"""What the rules have found so far."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from stanlite.structure.graph import FactorGraph
from stanlite.structure.outcomes import Outcomes, all_of
from stanlite.structure.rules.densities import DensityReading, Named
from stanlite.structure.tape.nodes import CONTROL, DATA, Ids, Mask, joined, taken
from stanlite.structure.tape.probes import Variable


class Reason(Enum):
    """Whether a term is likelihood, by which rule, and why in words."""

    STATED_PRIOR = False, 8, "it is given this role"
    STATED_LIKELIHOOD = True, 8, "it is given this role"
    SCORES = True, 1, "it is a density of outcomes"
    CENTRE = True, 1, "its centre is an outcome, as its variate has a prior elsewhere"
    CENSORED = True, 1, "it is the probability of an interval of outcomes"
    LITERAL = True, 1, "it is the density of an outcome that the program writes"
    EVENT = True, 1, "it is a log probability that data select or repeat"
    HAND_WRITTEN = True, 1, "it is part of a hand-written density of outcomes"
    REACHED = True, 1, "outcomes give it its value, or decide whether it is added"
    NORMALISES = True, 2, "it normalises the density of outcomes"
    GROWS = True, 2, "it goes with the density of outcomes"
    UNSEEN = True, 3, "it is the density of unseen outcomes"
    GENERATES = False, 4, "it is the density of parameters"
    CONSTRAINS = False, 4, "it constrains parameters, and no outcome reaches it"
    WALL = False, 6, "it only rules values out, whatever the outcomes"
    NORMALISES_PRIOR = False, 2, "it goes with a density of parameters"
    CONSTANT = False, 2, "it is a constant that the likelihood does not need, so it cancels"
    SWITCHED_OFF = False, 4, "its weight is zero, so it adds nothing"
    NOT_NAMED = False, 8, "its data are not among the observed"

    def __init__(self, is_likelihood: bool, rule: int, words: str) -> None:
        self.is_likelihood, self.rule, self.words = is_likelihood, rule, words


REASONS = tuple(Reason)
_OPEN = -1
_IS_LIKELIHOOD = np.array([*(reason.is_likelihood for reason in REASONS), False])


@dataclass(frozen=True, slots=True)
class Doubt:
    """Terms that could have either role. If they `hold_both`, neither is right for them.

    If they are likelihood, the parameters in `unseen` stand for outcomes.
    """

    terms: Mask
    reason: str
    hold_both: bool
    unseen: Ids


class Reading:
    """`reasons` has a position in `REASONS` for each term that is no longer open.

    `sources` are the nodes that score `outcomes` by a built-in law, and `data` the leaves that hold or select
    outcomes. The variables in `hand_written` are scored in some other way.
    """

    def __init__(self, graph: FactorGraph, named: Named | None) -> None:
        self.graph, self.tape, self.terms, self.named = graph, graph.tape, graph.terms, named
        self.reasons = np.full(len(self.terms), _OPEN)
        self.is_stated = self.terms.stated > 0
        self.densities = DensityReading(graph, named)
        self.doubts: list[Doubt] = []
        self.outcomes, self.sources, self.data = all_of([]), joined([]), joined([])
        self.hand_written: list[Variable] = []
        self.truncations = np.zeros(len(self.terms), bool)

    @property
    def is_open(self) -> Mask:
        return np.asarray(self.reasons == _OPEN)

    @property
    def is_likelihood(self) -> Mask:
        return _IS_LIKELIHOOD[self.reasons]

    @property
    def ungenerated(self) -> Ids:
        """The parameters that no built-in density generates."""
        return np.setdiff1d(self.graph.elements, self.densities.generates)

    def _mask(self, terms: Any) -> Mask:
        chosen = np.zeros(len(self.terms), bool)
        chosen[terms] = True
        return chosen

    def give(self, terms: Any, reason: Reason) -> None:
        """To those that are open. One that is stated to be likelihood waits for a reason that agrees."""
        chosen = self._mask(terms) & self.is_open
        self.reasons[chosen & (reason.is_likelihood | (reason is Reason.STATED_PRIOR) | ~self.is_stated)] = (
            REASONS.index(reason)
        )

    def doubt(self, terms: Any, reason: str, hold_both: bool = False, unseen: Any = ()) -> None:
        """`observed=` settles every doubt that a role can."""
        chosen = self._mask(terms) & ~self.is_stated
        if chosen.any() and (self.named is None or hold_both):
            self.doubts.append(Doubt(chosen, reason, hold_both, joined([unseen])))

    def score(self, outcomes: Outcomes, sources: Ids) -> None:
        self.outcomes, self.sources = all_of([self.outcomes, outcomes]), joined([self.sources, sources])
        self.data = joined([self.data, outcomes.leaf[outcomes.leaf >= 0]])

    def observe(self, nodes: Ids, control: bool = False) -> None:
        """The data that reach these nodes are outcomes."""
        if self.tape.has(nodes, DATA | CONTROL).any():
            leaves = joined([each.ids for each in self.graph.data])
            self.data = joined(
                [self.data, leaves[self.tape.ancestors(nodes, control)[leaves] & self.tape.has(leaves, DATA)]]
            )

    def holding(self, nodes: Ids) -> Mask:
        """The terms that are these densities, or have them inside."""
        if not len(nodes):
            return np.zeros(len(self.terms), bool)
        is_one = self.tape.mask(nodes)[self.terms.node]
        if self.tape.mask(self.terms.node)[nodes].all():
            return is_one
        return is_one | (self.graph.reached_by(nodes) & ~self.graph.is_built_in_density(self.terms.node))

    def variables_with(self, leaves: Ids | Mask) -> list[Variable]:
        mask = leaves if leaves.dtype == bool else self.tape.mask(leaves)
        return [each for each in self.graph.data if taken(mask, each.ids).any()]

    @property
    def candidates(self) -> list[Variable]:
        """The data that may be outcomes."""
        return self.graph.data if self.named is None else self.variables_with(self.named.data)
