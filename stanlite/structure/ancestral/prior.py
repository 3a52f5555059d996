"""Draws from the normalised joint prior, which is the one whose mass `evidence` divides by.

Plain ancestral draws follow it only if their weight is constant. Walls, and the masses that bounds leave to a density,
are at most 1, so rejection mends those. Whatever else reshapes the prior is left to the sampler, with its ancestors.
"""

import copy

import numpy as np

from stanlite.errors import InferenceError, UnsupportedError
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral.batch import Batch, Obstacle
from stanlite.structure.ancestral.hand_written import DISTANT_MODES
from stanlite.structure.ancestral.plan import Plan, plan_for
from stanlite.structure.ancestral.unknowns import JOINT, Unknowns, refusal_of, require_followed
from stanlite.structure.generators import Generators, generators_of
from stanlite.structure.leads import Leads, data_leads, last_leads
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.prior_mass import Remainder
from stanlite.structure.support import support_of
from stanlite.structure.tape.nodes import VARIES, ZERO, Ids, Mask, joined
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.spans import listed

_PILOT_DRAWS, _LEAST_ACCEPTED, _MOST_ROUNDS = 1000, 0.005, 5000
_ROUNDING = 1e-9


class PriorSampler:
    """If there is a `remainder`, its elements must come from elsewhere, and the others are drawn given them."""

    def __init__(self, structure: ModelStructure) -> None:
        structure.require_no_doubt("nothing can be simulated")
        self.graph = graph = structure.graph
        roles, elements = structure.roles, graph.elements
        self._terms = (
            ~roles.is_likelihood & (graph.terms.count != 0) & graph.tape.has(graph.terms.value, VARIES)
        )
        require_followed(graph, self._terms, "what it does with the parameters cannot be followed")
        if improper := structure.mass.improper:
            leaves = elements[joined([each.places for each in improper])]
            own = (each for each in graph.parameters if np.isin(each.ids, leaves).any())
            ends = graph.tape.ancestors(joined([end for each in own for end in (each.lower, each.upper)]))
            hint = "give it a proper prior or finite bounds; `fit.predict` needs neither"
            if read := graph.names_of(roles.data[ends[roles.data]]):
                hint = (
                    f"a bound made from the outcomes {listed(read)} belongs to the likelihood, and does not bound the "
                    "prior: give it a proper prior, or pass the bound as data. `fit.predict` needs neither"
                )
            raise UnsupportedError(
                f"the prior of {listed(graph.names_of(leaves))} is improper, so it cannot be simulated",
                graph.tape.block_of(leaves[0]).site.span.location,
                hint,
            )
        self._support = support_of(graph, roles, roles.is_likelihood)
        self._generates, self._is_seen = roles.densities.generates, ~np.isin(elements, roles.unseen)
        self._read_types(generators_of(graph, ~roles.is_likelihood, self._support))
        reaching = graph.tape.ancestors(
            joined(
                [
                    graph.terms.value[self._terms],
                    *(ends[self._is_seen] for ends in self._bounds),
                    self._support.walls,
                ]
            )
        )
        self.outcomes_read = graph.names_of(roles.data[reaching[roles.data]])
        self._by_hand = np.zeros(len(elements), bool)
        self._level: tuple[float, float] | None = None
        self.remainder: Remainder | None = None
        self.plan = self._planned()
        if reaching[roles.unseen].any():
            raise refusal_of(
                graph, self._terms, Obstacle("a prior reads these unseen outcomes", roles.unseen)
            )

    def _read_types(self, found: Generators) -> None:
        graph, tape, count = self.graph, self.graph.tape, len(self.graph.elements)
        lower, self._keywords = self._support.lower.copy(), np.full(count, "", "U32")
        self._units, self._is_lost = np.arange(count), np.zeros(count, bool)
        self._ties, self._orders, self._masses = np.arange(count), [joined([])], [joined([])]
        for each in (each for each in graph.parameters if each.rank and each.ids.size):
            places = np.searchsorted(graph.elements, each.units)
            has_mass: Mask = found.has_mass[places].all(1)
            has_term: Mask = (found.term[places] >= 0).any(1)
            self._ties[places] = places[:, :1]
            if each.keyword == "positive_ordered":
                lower[places] = ZERO
            if each.keyword.endswith("ordered"):  # Unless they have one law, they are drawn until in order.
                units = each.units[~has_mass]
                self._orders.append(
                    graph.build.apply("wall", graph.build.apply("logical_gt", units[:, :-1], units[:, 1:]))
                )
            else:
                self._is_lost[places[~has_mass]] = True
            is_joint = has_term & (not each.keyword.endswith(("ordered", "zero_vector")))
            self._keywords[places[has_mass]] = np.where(is_joint[has_mass], JOINT, each.keyword)[:, None]
            self._units[places[has_mass]] = places[has_mass, :1]
            if each.keyword == "sum_to_zero_vector":
                self._masses.append(found.mass[places[has_mass, 0]])
        self._bounds = lower, self._support.upper
        variates, rows = graph.variates.variate, graph.variates
        leaf = np.where(tape.is_op(variates, "parameter"), tape.origin[variates], self._generates)
        nearest = data_leads(tape, graph.parameters, rows.variate)
        is_shift = nearest.is_shift[variates] & (nearest.leaf[variates] == leaf)
        self._variates = Leads(leaf, np.zeros(len(leaf), np.int32), variates, is_shift)

    def _leads(self, leaves: Ids, nodes: Ids) -> Ids:
        """A hand-written density is taken to be of the last element of the largest variable that it reads."""
        graph = self.graph
        by_size = joined([each.ids for each in sorted(graph.parameters, key=lambda each: each.ids.size)])
        return last_leads(graph.tape, by_size[np.isin(by_size, leaves)], nodes)[nodes]

    def _plan(self, is_drawn: Mask) -> Plan:
        graph, leaves = self.graph, self.graph.elements[is_drawn]
        reached, bounds = (
            graph.tape.descendants(leaves),
            (self._bounds[0][is_drawn], self._bounds[1][is_drawn]),
        )
        walls, masses = joined([self._support.walls, *self._orders]), joined(self._masses)
        none = np.zeros(len(leaves), bool)
        unknowns = Unknowns(
            leaves,
            bounds,
            bounds,
            none,
            none,
            self._keywords[is_drawn],
            (np.cumsum(is_drawn) - 1)[self._units[is_drawn]],
            self._terms & reached[graph.terms.value],
            self._variates,
            self._leads,
            [(walls[reached[walls]], True), (masses, False)],
            leaves,
        )
        return plan_for(graph, unknowns, self._by_hand[is_drawn])

    def _planned(self) -> Plan:
        graph, elements = self.graph, self.graph.elements
        is_sampled = self._is_lost & self._is_seen
        while True:
            is_sampled = np.isin(self._ties, self._ties[is_sampled])
            try:
                self.plan = plan = self._plan(self._is_seen & ~is_sampled)
                if not is_sampled.any() and self._is_exact():
                    return plan
            except Obstacle as obstacle:
                if obstacle.reason is DISTANT_MODES:  # The sampler would miss them too.
                    raise refusal_of(graph, self._terms, obstacle) from None
                is_blamed = np.isin(elements, obstacle.leaves)
                is_new = is_blamed & ~self._by_hand & (self._keywords == "")
                self._by_hand |= is_new
                is_sampled |= is_blamed & (not is_new.any())
                continue
            # The sampler takes all that shapes the weight, and all that shapes what it takes.
            is_own = self._terms & ~graph.reached_by(elements[~is_sampled])
            own = graph.variates.density[np.isin(self._variates.leaf, elements[is_sampled])]
            needed = joined(
                [
                    plan.residual[self._may_vary()],
                    plan.numerical,
                    own[graph.reaching(self._terms)[own]],
                    *(ends[is_sampled] for ends in self._bounds),
                ]
            )
            is_needed = plan.tape.ancestors(needed)[elements] & self._is_seen
            if (is_needed & ~is_sampled).any():
                is_sampled |= plan.tape.ancestors_with(needed, plan.parents)[elements] & self._is_seen
                continue
            self._note_remainder(is_sampled, is_own)
            return plan

    def _may_vary(self) -> Mask:
        """Which residual nodes are not the same at all the probes. A wall may hold at them all, and still matter."""
        plan, graph = self.plan, self.graph
        if not plan.residual.size:
            return np.zeros(0, bool)
        values = Replay(plan.tape, graph.elements, plan.residual)(graph.probes[:, :64])
        with np.errstate(invalid="ignore"):
            is_constant = np.fmax.reduce(values, 1) - np.fmin.reduce(values, 1) < _ROUNDING
        is_step = plan.tape.descendants(plan.tape.made_by("wall", "times_or_zero", "select"))[plan.residual]
        return ~is_constant | is_step

    def _note_remainder(self, is_sampled: Mask, is_own: Mask) -> None:
        graph, plan, places = self.graph, self.plan, np.flatnonzero(is_sampled)
        walls, varies = self._support.walls, self._may_vary()
        walls = walls[~graph.tape.descendants(graph.elements[~is_sampled])[walls]]
        nodes = joined([graph.terms.value[is_own], walls, plan.residual[varies]])
        weights = np.concatenate([graph.terms.weight[is_own], np.ones(len(walls)), plan.weights[varies]])
        self.remainder = Remainder(
            places, self._support.lower[places], self._support.upper[places], nodes, weights
        )
        self.remainder_graph = copy.copy(graph)
        self.remainder_graph.tape = plan.tape

    def _is_exact(self) -> bool:
        """Whether the weight is constant but for what rejection can mend, and that keeps enough of the draws."""
        plan = self.plan
        self._is_capped, self._level = plan.capped & self._may_vary(), None
        if not plan.needs_trial:
            return True
        count = min(_PILOT_DRAWS if self._is_capped.any() else 100, 4 * plan.columns)
        batch = plan.run(np.empty((0, count)), np.random.default_rng(0))
        # A mass may be cancelled by a term that the program subtracts.
        is_wall = self._is_capped & plan.tape.is_op(plan.residual, "wall", "times_or_zero")
        for is_capped in (is_wall, self._is_capped):
            self._is_capped = is_capped
            chances, logs, slack = self._weights(batch)
            is_usable = (chances > 0) & ~np.isnan(logs)
            if is_usable.sum() >= 4 and chances.mean() >= _LEAST_ACCEPTED:
                low, high = (logs - slack)[is_usable].max(), (logs + slack)[is_usable].min()
                if low <= high:
                    self._level = low, high
                    return True
        return False

    @np.errstate(all="ignore")
    def _weights(self, batch: Batch) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each draw's chance of being kept; and the rest of its log weight, with how closely that is known."""
        values = self.plan.weights[:, None] * batch.whole(self.plan.residual)
        chances, rest = np.nan_to_num(np.exp(values[self._is_capped].sum(0))), values[~self._is_capped]
        return chances, rest.sum(0) + batch.log_mass, batch.slack(rest)

    def draw(self, sampled: FloatArray, random: np.random.Generator) -> FloatArray:
        """A row for each of the graph's elements, given one for each of the remainder's. Unseen outcomes are NaN."""
        plan, elements, count = self.plan, self.graph.elements, sampled.shape[1]
        found = np.full((len(elements), count), np.nan)
        try:
            if self.remainder is None:
                found[self._is_seen] = self._accepted(count, random)
            else:
                found[self.remainder.places] = sampled
                batch = plan.run(found[np.searchsorted(elements, plan.given)], random)
                found[np.searchsorted(elements, plan.leaves)] = batch.whole(plan.leaves)
        except Obstacle as obstacle:
            raise refusal_of(self.graph, self._terms, obstacle) from None
        return found

    def _accepted(self, count: int, random: np.random.Generator) -> FloatArray:
        plan, parts, kept = self.plan, [], 0
        for turn in range(_MOST_ROUNDS):
            batch = plan.run(np.empty((0, plan.columns if turn else count)), random)
            chances, logs, slack = self._weights(batch)
            is_kept = random.random(batch.columns) < chances
            if (
                self._level
                and ((logs + slack < self._level[0] - 1e-3) | (logs - slack > self._level[1] + 1e-3))[
                    is_kept
                ].any()
            ):
                terms = plan.blamed[~self._is_capped & (plan.blamed >= 0)]
                leaves = plan.numerical if plan.numerical.size else plan.leaves
                raise Obstacle(
                    "it reshapes the prior only far out", leaves, int(terms[0]) if terms.size else -1
                )
            parts.append(batch.whole(plan.leaves)[:, is_kept])
            if (kept := kept + int(is_kept.sum())) >= count:
                return np.hstack(parts)[:, :count]
        raise InferenceError("too few draws from the prior's densities lie within its walls and bounds")
