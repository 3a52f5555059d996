"""Draws the outcomes given the parameters.

The program is run onto a tape again with the outcomes free, so that every branch and index follows the values drawn.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError, UsageError
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.batch import Batch, Obstacle
from stanlite.structure.ancestral.hand_written import Counts, Patterns, Reals
from stanlite.structure.ancestral.holding import Held, Holder
from stanlite.structure.ancestral.joint_variates import FAMILIES, GIVEN_TOTAL
from stanlite.structure.ancestral.plan import CIRCLE, Plan, plan_for
from stanlite.structure.ancestral.summaries import require_same_positions
from stanlite.structure.ancestral.unknowns import Unknowns, blamed_span, refusal, refusal_of, require_followed
from stanlite.structure.graph import FactorGraph
from stanlite.structure.leads import SUMMARISED, Leads, data_leads
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.outcome_integrals import _place
from stanlite.structure.tape.nodes import DENSITY, INFINITY, MINUS_INFINITY, VARIES, ZERO, Ids, Mask, joined
from stanlite.structure.tape.probes import Variable, probe_points
from stanlite.structure.tape.program import Free
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.spans import Span, listed

_MOST_BLOCKS, _QUICK_BLOCKS = 400_000, 10_000
_PILOT = np.tile([0.05, 0.2, 0.4, 0.7, 1.0, 1.5], 3)  # Scales of the parameters at which a plan is tried.
_FEWEST_WEIGHED = 4
_UNNORMALISED = (
    "the likelihood's total over the outcomes changes with the parameters or the other outcomes, so it is no "
    "distribution of them as it stands"
)
_SIZE_HINT = "if the size is meant to stay as it was fitted, pass it as data"
_TRUNCATION_HINT = (
    "if this is a truncation, nothing keeps the outcome within it: write it with `T[,]`, or declare its bounds on the "
    "data, as in `vector<lower=lb>[N] y`"
)
_HINT = (
    "censored, weighted or summarised outcomes, and those that give a size, leave the way that the data arose "
    "unsaid; write a truncation with `T[,]`, or declare its bounds on the data"
)


@dataclass(frozen=True, slots=True)
class Weights:
    """The log likelihood of draws over their density, which is known to within `slack`."""

    logs: FloatArray
    slack: FloatArray

    def __add__(self, other: "Weights") -> "Weights":
        return Weights(np.append(self.logs, other.logs), np.append(self.slack, other.slack))

    @property
    def usable(self) -> Mask:
        return ~np.isnan(self.logs + self.slack)

    @property
    def are_constant(self) -> bool:
        logs, slack = self.logs[self.usable], self.slack[self.usable]
        return bool(
            np.isfinite(logs).all()
            and (logs - slack).max(initial=-np.inf) <= (logs + slack).min(initial=np.inf)
        )


class OutcomeSampler:
    """For the program and roles of `structure`, with these `constants` as its data and transformed data.

    `stand_ins` names the outcomes whose values are only there to fill their place. With `if_quick`, whatever
    `is_slow` is refused untried. The summaries that are `held` keep their fitted values, and the outcomes that are
    `given` are not drawn.
    """

    def __init__(
        self,
        structure: ModelStructure,
        constants: Mapping[str, Any],
        stand_ins: Collection[str] = (),
        if_quick: bool = False,
        held: Held | None = None,
        given: Collection[str] = (),
    ) -> None:
        structure.require_no_doubt("nothing can be simulated")
        known, self._stand_ins, self._if_quick = structure.graph, stand_ins, if_quick
        self.names = tuple(
            name for name in known.names_of(structure.roles.data, known.data) if name not in given
        )
        program, free = structure.program, Free(self.names, _QUICK_BLOCKS if if_quick else _MOST_BLOCKS)
        try:
            traced = Holder(program, constants, free, held).trace(()) if held and held.summaries else None
            self.graph = graph = FactorGraph(program, constants, free, traced=traced)
        except UnsupportedError as error:
            problem = (
                f"{listed(self.names)} cannot be simulated, as this would change in size or length with them"
            )
            raise UnsupportedError(problem, error.location, _SIZE_HINT) from None
        if held and held.positions:
            require_same_positions(graph.tape, held)
        self.observed = [each for each in graph.data if each.name.partition(".")[0] in self.names]
        self.data = joined([each.ids for each in self.observed])
        unseen = [
            new.ids[np.isin(old.ids, structure.roles.unseen)] if new.ids.shape == old.ids.shape else new.ids
            for new, old in zip(graph.parameters, known.parameters, strict=True)
            if np.isin(old.ids, structure.roles.unseen).any()
        ]
        self.unseen = joined(unseen)
        self._terms = self._likelihood(structure)
        if given:
            own = joined([each.ids for each in graph.data if each.name.partition(".")[0] in given])
            self._terms &= graph.reached_by(joined([self.data, self.unseen])) | ~graph.reached_by(own, True)
        reason = "what it does depends on the outcomes, or the parameters, in a way that cannot be followed"
        require_followed(graph, self._terms, reason)
        lost = graph.tape.descendants(graph.tape.made_by("unknown") & graph.tape.having(VARIES))
        self.transformed = [each for each in graph.trace.transformed if not lost[each.ids].any()]
        self._with_stretch, self._pilot = False, Weights(np.empty(0), np.empty(0))
        self.plan = self._planned(self._unknowns())
        self._require_all_drawn(structure)

    @property
    def is_slow(self) -> bool:
        """Whether some density has to be summed or inverted numerically."""
        return any(isinstance(step, Counts | Patterns | Reals) for step in self.plan.steps)

    def _likelihood(self, structure: ModelStructure) -> Mask:
        """A term that the first tape lacks is in a branch that other outcomes take."""
        known, graph, is_likelihood = structure.graph, self.graph, structure.roles.is_likelihood
        places = [
            {_place(known, site[0]) for site in known.terms.by_site(chosen & (known.terms.count != 0))}
            for chosen in (~is_likelihood, is_likelihood)
        ]
        reached, found = graph.reached_by(joined([self.data, self.unseen])), np.zeros(len(graph.terms), bool)
        is_new = graph.terms.count != 0
        for site in graph.terms.by_site(is_new):
            is_prior, is_scored = (_place(graph, site[0]) in each for each in places)
            found[site] = is_scored if is_prior != is_scored else reached[site] | (not is_prior)
        return found

    def _unknowns(self) -> Unknowns:
        graph, tape, rows, terms = self.graph, self.graph.tape, self.graph.variates, self.graph.terms
        view = tape.copy()  # On it, as on the first tape, only parameters vary.
        moved = tape.descendants(np.setdiff1d(graph.elements, self.unseen))
        view.flags[: view.size] = view.flags[: view.size] & (255 - VARIES) | moved * np.uint8(VARIES)
        variables = [
            *self.observed,
            *(each for each in graph.parameters if np.isin(each.ids, self.unseen).any()),
        ]

        def among(leaves: Ids) -> list[Variable]:
            mask = tape.mask(leaves)
            return [
                each if mask[each.ids].all() else replace(each, ids=each.ids[mask[each.ids]])
                for each in variables
            ]

        def leads(leaves: Ids, nodes: Ids) -> Ids:
            return data_leads(view, among(leaves), nodes).leaf[nodes] if nodes.size else nodes

        everything = joined([each.ids for each in variables])
        is_taken = np.isin(everything, joined([np.setdiff1d(self.data, self._missing()), self.unseen]))
        found = data_leads(view, among(everything[is_taken]), rows.variate)
        variates = Leads(
            *(each[rows.variate] for each in (found.leaf, found.distance, found.carrier, found.is_shift))
        )
        times = np.where(np.isnan(terms.count), terms.weight, terms.count)
        is_weighted = (
            self._terms & graph.reached_by(rows.density[variates.leaf >= 0]) & (times != 1) & (times > 0)
        )
        if is_weighted.any():
            span = graph.span_of(int(is_weighted.argmax()))
            raise refusal(
                span, f"it has a weight of {times[is_weighted][0]:g}, and so is no distribution of outcomes"
            )
        plain = variates.leaf[(variates.leaf >= 0) & (rows.term >= 0) & self._terms[rows.term]]
        if (repeated := joined([np.flatnonzero(np.bincount(plain) > 1)])).size:
            raise self._refusal(Obstacle("a value has more than one density", repeated))
        leaves, sizes = everything[is_taken], [each.ids.size for each in variables]
        bounds = tuple(
            joined([getattr(each, end) for each in variables])[is_taken] for end in ("lower", "upper")
        )
        return Unknowns(
            leaves,
            (bounds[0], bounds[1]),
            (bounds[0], bounds[1]),
            np.repeat([each.keyword == "int" for each in variables], sizes).astype(bool)[is_taken],
            np.isin(leaves, self.data),
            np.full(len(leaves), ""),
            np.arange(len(leaves)),
            self._terms,
            variates,
            leads,
            (),
            joined([self.data, graph.elements, *(each.ids for each in self.transformed)]),
        )

    def _missing(self) -> Ids:
        """The outcomes whose own values switch off every term that they reach, as a code for a missing one does."""
        graph, tape, terms = self.graph, self.graph.tape, self.graph.terms
        is_switched = self._terms & tape.descendants(self.data)[terms.factor]
        if not is_switched.any():
            return self.data[:0]
        points = self._points(_PILOT[:6])
        given = np.vstack([points, np.repeat(tape.value[self.data, None], points.shape[1], 1)])
        is_live = self._terms.copy()
        is_live[is_switched] = Replay(tape, joined([graph.elements, self.data]), terms.factor[is_switched])(
            given
        ).any(1)
        is_real = ~np.isin(
            self.data, joined([each.ids for each in self.observed if each.name in self._stand_ins])
        )
        return joined([self.data[is_real & ~graph.reaching(is_live)[self.data]]])

    def _points(self, scales: FloatArray) -> FloatArray:
        tape = self.graph.tape.copy()
        ends = joined([end for each in self.graph.parameters for end in (each.lower, each.upper)])
        is_moved = tape.descendants(self.data) & tape.ancestors(ends) & ~tape.descendants(self.graph.elements)
        if (nodes := joined([np.flatnonzero(is_moved)])).size:  # Bounds from the outcomes, as these stand.
            tape.value[nodes] = Replay(tape, self.data, nodes)(tape.value[self.data, None])[:, 0]
        return probe_points(tape, self.graph.parameters, scales)

    def _readings(self, unknowns: Unknowns) -> Iterator[tuple[Unknowns, bool]]:
        """A declaration's bounds need not be part of the density. With each reading, whether all is by hand."""
        tape, is_datum, (lower, upper) = self.graph.tape, unknowns.is_datum, unknowns.bounds
        none = (
            np.where(is_datum, MINUS_INFINITY, lower).astype(np.int32),
            np.where(is_datum, INFINITY, upper).astype(np.int32),
        )
        is_open = is_datum & (tape.value[lower] == -np.inf)
        positive = np.where(is_open, ZERO, lower).astype(np.int32), upper
        yield replace(unknowns, bounds=none), False
        if (none[0] != lower).any() or (none[1] != upper).any():
            yield unknowns, False
            yield replace(unknowns, bounds=none, hand_bounds=none), False
        if (is_open & ~unknowns.is_int).any() and not (tape.value[unknowns.leaves[is_open]] < 0).any():
            yield replace(unknowns, bounds=none, hand_bounds=positive), False
            yield replace(unknowns, bounds=positive, hand_bounds=positive), False
        yield unknowns, True

    def _planned(self, unknowns: Unknowns) -> Plan:
        obstacles: list[Obstacle] = []
        for reading, is_by_hand in self._readings(unknowns):
            by_hand = np.full(len(unknowns.leaves), is_by_hand)
            while True:
                try:
                    self.plan = plan_for(self.graph, reading, by_hand)
                    self._try()
                except Obstacle as obstacle:
                    if by_hand.any() and obstacles and obstacles[-1].reason is CIRCLE:
                        obstacles.pop()  # A value that chooses its own density only seemed to be one.
                    obstacles.append(obstacle)
                    is_new = np.isin(unknowns.leaves, obstacle.leaves) & ~by_hand
                    if obstacle.reason is _UNNORMALISED or not is_new.any():
                        break
                    by_hand |= is_new
                else:
                    return self.plan
        raise self._refusal(next((each for each in obstacles if each.reason is _UNNORMALISED), obstacles[0]))

    def _refusal(self, obstacle: Obstacle) -> UnsupportedError:
        graph = self.graph
        for site in graph.terms.by_site(self._terms & graph.reached_by(obstacle.leaves)):
            block = graph.tape.block_of(graph.terms.node[site[0]])
            is_opaque = block.op == "call" and not (block.family and block.family.name in FAMILIES)
            if is_opaque or (block.family and block.family.is_defective):
                return refusal(graph.span_of(site[0]), "there is no way to draw from this density")
        is_cut = (self._terms & graph.tape.is_op(graph.terms.node, "window") & (graph.terms.weight < 0)).any()
        hint = _TRUNCATION_HINT if is_cut else _HINT if obstacle.reason is _UNNORMALISED else None
        if obstacle.reason is CIRCLE:
            hint = "if a summary of the outcomes is meant to stay as it is in the data, pass it as data of its own"
        return refusal_of(graph, self._terms, obstacle, hint)

    def _try(self) -> None:
        plan = self.plan
        if self._if_quick and self.is_slow:
            raise UnsupportedError("it would take long")
        if not plan.needs_trial:
            return
        batch = self._run(self._points(_PILOT), np.random.default_rng(0), is_trial=True)
        for self._with_stretch in (False, True):
            self._pilot = self._weights(batch)
            if self._pilot.are_constant:
                return
        raise self._unnormalised(batch)

    def _unnormalised(self, batch: Batch | None) -> Obstacle:
        plan = self.plan
        terms = plan.blamed[plan.blamed >= 0]
        if batch is not None:
            with np.errstate(all="ignore"):
                values = batch.whole(plan.residual[plan.blamed >= 0])
                terms = terms[~(np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1) < 1e-9)]
        terms = terms[
            np.argsort(~self.graph.tape.is_op(self.graph.terms.node[terms], "window"), kind="stable")
        ]
        is_own = plan.numerical.size or not terms.size
        return Obstacle(
            _UNNORMALISED,
            plan.numerical if plan.numerical.size else plan.leaves,
            -1 if is_own else int(terms[0]),
        )

    def _run(self, elements: FloatArray, random: np.random.Generator, is_trial: bool = False) -> Batch:
        plan, graph = self.plan, self.graph
        given = np.repeat(graph.tape.value[plan.given, None], elements.shape[1], 1)
        is_element = np.isin(plan.given, graph.elements)
        given[is_element] = elements[np.searchsorted(graph.elements, plan.given[is_element])]
        return plan.run(given, random, is_trial)

    @np.errstate(all="ignore")
    def _weights(self, batch: Batch) -> Weights:
        values = self.plan.weights[:, None] * batch.whole(self.plan.residual)
        logs = values.sum(0) + batch.log_mass + (batch.log_stretch if self._with_stretch else 0.0)
        has_failed = ~np.isfinite(batch.whole(self.plan.leaves)).all(0)
        return Weights(np.where(has_failed, np.nan, logs), batch.slack(values))

    def _require_all_drawn(self, structure: ModelStructure) -> None:
        graph, tape = self.graph, self.graph.tape
        kept = np.setdiff1d(self.data, self.plan.leaves)
        rows = graph.variates
        has_total = np.array(
            [bool(block.family and block.family.name in GIVEN_TOTAL) for block in tape.blocks]
        )
        given = joined([kept, tape.origin[rows.variate[has_total[rows.block]]]])
        for each in self.observed:
            if each.name.partition(".")[0] in self._stand_ins and np.isin(each.ids, given).any():
                raise UsageError(
                    f"the new data must have `{each.name}`, since the program takes some of its values as given",
                    hint="such as a series' start or a multinomial's total; those that are predicted can be anything",
                )
        is_same = graph.constants is structure.graph.constants  # Data then have the same nodes on both tapes.
        scored = structure.roles.outcomes.leaf if is_same else kept[:0]
        direct = tape.origin[graph.variates.variate[graph.reaching(self._terms)[graph.variates.density]]]
        if (lost := np.setdiff1d(kept[np.isin(kept, joined([scored, direct]))], self._missing())).size:
            raise self._refusal(Obstacle("its values cannot be drawn one after another", lost))
        # Given all the other values that it summarises, the last would have a density.
        plain = graph.terms.node[self._terms & ~tape.has(graph.terms.node, DENSITY)]
        scored = joined([rows.variate[graph.reaching(self._terms)[rows.density]], plain])
        if kept.size and scored.size:
            leads = data_leads(tape, self.observed, scored)
            summaries = scored[(leads.leaf[scored] >= 0) & (leads.distance[scored] >= SUMMARISED)]
            if (lost := np.setdiff1d(kept[tape.ancestors(summaries)[kept]], self._missing())).size:
                raise self._refusal(Obstacle("only a summary has a density", lost))
        self.kept = kept

    def draw(self, elements: FloatArray, random: np.random.Generator) -> tuple[FloatArray, Weights]:
        """From a row for each of the graph's elements, one for each of `data`, the elements and the `transformed`."""
        try:
            batch = self._run(elements, random)
        except Obstacle as obstacle:
            raise self._refusal(obstacle) from None
        wanted = joined([self.data, self.graph.elements, *(each.ids for each in self.transformed)])
        return batch.whole(wanted), self._weights(batch)

    def require_exact(self, weights: list[Weights]) -> None:
        """The draws follow the likelihood only if the weights of all the batches are one constant."""
        total = sum(weights, self._pilot)
        is_plain = not self.plan.residual.size and not self.plan.numerical.size
        if not is_plain and (not total.are_constant or 0 < total.usable.sum() < _FEWEST_WEIGHED):
            raise self._refusal(self._unnormalised(None))

    def parents_of(self, names: Collection[str]) -> tuple[str, ...]:
        """The other outcomes that these are drawn from, directly or not."""
        own = joined([each.ids for each in self.observed if each.name.partition(".")[0] in names])
        found = self.graph.names_of(self.plan.tape.ancestors_with(own, self.plan.parents), self.observed)
        return tuple(name for name in found if name not in names)

    @property
    def jointly_drawn(self) -> tuple[str, ...]:
        """The outcomes of which one multivariate density has several rows, as a Gaussian process does."""
        graph, tape, rows = self.graph, self.graph.tape, self.graph.variates
        of_blocks = [
            b.op == "call" and b.family and b.family.name not in GIVEN_TOTAL and b.detail.shapes[0]
            for b in tape.blocks
        ]
        is_joint = (
            np.array(list(map(bool, of_blocks)))[rows.block] & graph.reaching(self._terms)[rows.density]
        )
        found = []
        for each in (each for each in self.observed if each.ids.ndim):
            count = len(np.unique(rows.density[is_joint & tape.descendants(each.ids.ravel())[rows.variate]]))
            if count and (each.ids.ndim == 1 or count < len(each.ids)):
                found.append(each.name)
        return tuple(found)

    def derived(self, names: Collection[str], rows: FloatArray) -> dict[str, FloatArray]:
        """These transformed data, from a row for each of `data`. The draws are on the first axis."""
        return {
            each.name: Replay(self.graph.tape, self.data, each.ids.ravel())(rows).T.reshape(
                -1, *each.ids.shape
            )
            for each in self.graph.trace.derived
            if each.name in names and each.ids.size
        }

    def span_of(self, leaves: Ids) -> Span:
        """Where the first of these outcomes has its density."""
        return blamed_span(self.graph, self._terms, leaves[:1])
