"""All that is known of one model's structure. Nothing is worked out until it is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.observations import ImproperFactor, Observations
from stanlite.structure.factors import Factor, factors_of
from stanlite.structure.graph import FactorGraph
from stanlite.structure.locking import READING, read_once
from stanlite.structure.prior_mass import Mass, prior_mass
from stanlite.structure.record import improper_factors, observations_of
from stanlite.structure.roles import Roles, assign_roles
from stanlite.structure.rules.densities import Named
from stanlite.structure.rules.reading import Doubt
from stanlite.structure.tape.nodes import DATA, joined
from stanlite.syntax import ast
from stanlite.syntax.spans import Span, place_of

if TYPE_CHECKING:
    from stanlite.structure.field.choice import Choice

_SAME_MASS = 1e-6
_FIELD_SECONDS_A_NODE = 1.5e-6


@dataclass(frozen=True, slots=True)
class OpenQuestion:
    """The doubts that matter, and the prior's mass if all their terms are prior, and if all are likelihood."""

    places: tuple[tuple[Span, str], ...]
    readings: dict[str, Mass]
    observed: dict[
        str, tuple[str, ...]
    ]  # What `observed=` would be for a reading, where that can tell them apart.

    def __str__(self) -> str:
        return "; ".join(f"{place_of(span)}: {reason}" for span, reason in self.places)

    @property
    def way_out(self) -> str:
        named = "".join(
            f", or pass `observed={list(names)}` for {role}" for role, names in self.observed.items()
        )
        return f"write `// @prior` or `// @likelihood` after the statement{named}".replace("'", '"')


class ModelStructure:
    """`program` is typed and has its groups, `constants` are its data and transformed data, and `observed` is the
    user's list of outcomes. The graph's trace has the values of the expressions that are `asked`."""

    def __init__(
        self,
        program: ast.Program,
        constants: Mapping[str, Any],
        observed: Sequence[str] | None,
        asked: Sequence[ast.Expr] = (),
    ) -> None:
        self.program, self._constants, self._observed, self._asked = program, constants, observed, asked
        self._fields: dict[tuple[str, ...] | None, Choice] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelStructure, (self.program, self._constants, self._observed, self._asked)

    @read_once
    def graph(self) -> FactorGraph:
        return FactorGraph(self.program, self._constants, asked=self._asked)

    def field(self, names: tuple[str, ...] | None = None) -> "Choice":
        """The latent field that the graph suggests, or that of these parameters."""
        from stanlite.structure.field.choice import choose_field, given_field
        from stanlite.structure.field.expressions import Expressions

        with READING:
            if names not in self._fields:
                expressions = Expressions(self.graph)
                found = choose_field(expressions) if names is None else given_field(expressions, names)
                self._fields[names] = self._fields[found.names] = found
            return self._fields[names]

    @property
    def field_seconds(self) -> float:
        """About how long the first call of `field` takes: counted, not timed, so the same in every run."""
        return _FIELD_SECONDS_A_NODE * self.graph.tape.size

    @read_once
    def roles(self) -> Roles:
        return assign_roles(self.graph, None if self._observed is None else self._named(self._observed))

    def _named(self, names: Sequence[str]) -> Named:
        """A transformed datum stands for the data that it is made from."""
        graph, trace = self.graph, self.graph.trace
        data, derived, parameters = (
            joined([each.ids for each in variables if each.name.partition(".")[0] in names])
            for variables in (trace.data, trace.derived, trace.parameters)
        )
        leaves = joined([each.ids for each in trace.data])
        by_control = not graph.tape.has(derived, DATA).any()
        sources = leaves[graph.tape.ancestors(derived, by_control)[leaves] & graph.tape.has(leaves, DATA)]
        return Named(joined([data, sources]), parameters)

    @read_once
    def observed(self) -> tuple[str, ...]:
        """The names of the outcomes. Those that the program makes up itself are named by their variable."""
        graph, outcomes = self.graph, self.roles.outcomes
        made_up = outcomes.variate[(outcomes.leaf < 0) & (outcomes.variate >= 0)]
        derived = [each for each in graph.trace.derived if not graph.tape.has(each.ids, DATA).any()]
        is_variate = np.isin(graph.tape.origin[: graph.tape.size], graph.tape.origin[made_up])
        return (*graph.names_of(self.roles.data), *graph.names_of(is_variate, derived))

    @property
    def unseen(self) -> tuple[str, ...]:
        return self.graph.names_of(self.roles.unseen)

    @read_once
    def factors(self) -> tuple[Factor, ...]:
        return factors_of(self.graph, self.roles)

    @read_once
    def mass(self) -> Mass:
        """Under the likelier reading of any doubt."""
        return prior_mass(self.graph, self.roles, self.roles.is_likelihood)

    @read_once
    def question(self) -> OpenQuestion | None:
        """Rule 7: a doubt matters only if its readings give different numbers."""
        graph, roles = self.graph, self.roles
        if not roles.doubts:
            return None
        open_ = np.any([doubt.terms for doubt in roles.doubts], 0)
        places = {
            (graph.statement_of(site[0]), d.reason): None
            for d in roles.doubts
            for site in graph.terms.by_site(d.terms)
        }
        if any(doubt.hold_both for doubt in roles.doubts):
            return OpenQuestion(tuple(places), {}, {})
        masks = {"prior": roles.is_likelihood & ~open_, "likelihood": roles.is_likelihood | open_}
        censored = replace(roles, unseen=joined([roles.unseen, *(doubt.unseen for doubt in roles.doubts)]))
        first, second = masses = list(map(partial(prior_mass, graph), (roles, censored), masks.values()))
        is_closed = not any(each.remainder or each.improper for each in masses)
        if is_closed and abs(first.known - second.known) < _SAME_MASS:
            return None
        return OpenQuestion(
            tuple(places), dict(zip(masks, masses, strict=True)), self._lists_that_settle(roles.doubts)
        )

    def _lists_that_settle(self, doubts: Sequence[Doubt]) -> dict[str, tuple[str, ...]]:
        """Each is tried."""
        graph, roles = self.graph, self.roles
        open_ = np.any([doubt.terms for doubt in doubts], 0)
        sure = graph.reaching(roles.is_likelihood & ~open_, True)
        known = graph.names_of(roles.data[sure[roles.data]])
        reaching = graph.reaching(open_, True)
        others = [
            each
            for each in graph.data
            if (reaching[each.ids] & graph.tape.has(each.ids, DATA)).any() and each.name not in known
        ]
        others.sort(key=lambda each: not np.isin(each.ids, roles.data).any())
        found: dict[str, tuple[str, ...]] = {}
        split_with = cache(lambda names: assign_roles(graph, self._named(names)).is_likelihood)
        for role, names in [
            ("prior", known),
            ("likelihood", (*known, *graph.names_of(joined([doubt.unseen for doubt in doubts])))),
            *(("likelihood", (*known, each.name.partition(".")[0])) for each in others[:3]),
        ]:
            wanted = roles.is_likelihood | open_ if role == "likelihood" else roles.is_likelihood & ~open_
            if role not in found and (split_with(names) == wanted).all():
                found[role] = names
        return found

    @read_once
    def observations(self) -> Observations:
        return observations_of(self.graph, self.roles)

    @read_once
    def improper(self) -> tuple[ImproperFactor, ...]:
        return improper_factors(self.graph, self.roles, self.mass.improper) if self.mass.improper else ()

    def require_no_doubt(self, work: str) -> None:
        if self.question:
            problem = f"{work}, as the split into prior and likelihood is in doubt at {self.question}"
            raise UsageError(problem, hint=self.question.way_out)
