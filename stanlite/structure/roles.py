"""Decide which terms of `target` are prior and which likelihood; docs/prior-and-likelihood.md has the rules.

Densities are judged first, since they show which data are observed. CDFs and density-free terms follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stanlite.structure.density_roles import DensityRoles
from stanlite.structure.flows import Dependence, Doubt, Flow, Key, Names, Term, Verdict, listed
from stanlite.structure.intrinsic_priors import smoothed_variable
from stanlite.syntax.ast import Program, Role, TargetAdd
from stanlite.syntax.walk import variable_names

PRIOR, LIKELIHOOD = Role.PRIOR, Role.LIKELIHOOD
_Ruling = tuple[Role, str, bool]  # With its reason, and whether it is sure.


@dataclass(frozen=True, slots=True)
class Roles:
    verdicts: dict[Key, Verdict]  # For each term that reaches the target.
    observed: tuple[str, ...]
    unseen: tuple[str, ...]
    doubts: tuple[Doubt, ...]


def assign_roles(program: Program, found: Dependence, observed: Sequence[str] | None) -> Roles:
    densities = DensityRoles(program, found, observed)
    judge = _TermRoles(densities)
    verdicts = {key: judge.verdict(key, found.terms[key]) for key in densities.terms}
    doubts = [Doubt(verdict.span, verdict.reason) for verdict in verdicts.values() if not verdict.sure]
    if any(increment.statement.role is None for increment in found.increments.values()):
        doubts += [Doubt(span, reason) for span, reason in found.obscure.items()]
        doubts += densities.doubts + judge.doubts_of_jacobians()
        if not doubts and observed is None and all(v.role is PRIOR for v in verdicts.values()):
            doubts += judge.doubts_without_likelihood()
    in_order = [declaration.name for declaration in densities.declarations.values()]
    return Roles(
        verdicts,
        tuple(name for name in in_order if name in densities.observed),
        tuple(name for name in in_order if name in densities.unseen),
        tuple(dict.fromkeys(doubts)),
    )


class _TermRoles:
    def __init__(self, densities: DensityRoles) -> None:
        self.known = densities
        self.terms = [densities.found.terms[key] for key in densities.terms]
        self.observed = frozenset(densities.observed)
        # The sizes of the observations, which count the summands of a likelihood's normaliser or Jacobian.
        self.counts = densities.size_names(self.observed) - self.observed
        self.counts_parameters = bool(self.counts & densities.size_names(densities.parameters))
        self.by_hand = any(
            not term.flow.densities
            and term.owner is None
            and self.observed & term.flow.values
            and term.flow.parameters
            for term in self.terms
        )
        self.computed = {
            role: [
                call.of
                for key, call in densities.calls.items()
                if call.of.computed and not call.is_cdf and densities.verdicts[key].role is role
            ]
            for role in Role
        }

    def verdict(self, key: Key, term: Term) -> Verdict:
        if key in self.known.stated:
            return Verdict(term.span, self.known.stated[key], "given with the program")
        inside = [self.known.verdicts[k] for k in sorted(term.flow.densities) if k in self.known.verdicts]
        if not inside:
            return Verdict(term.span, *self.density_free(term))
        if len({verdict.role for verdict in inside}) > 1:
            reason = "it combines prior and likelihood densities in a way that is not a sum"
            return Verdict(term.span, LIKELIHOOD, reason, sure=False)
        first = min(inside, key=lambda verdict: (verdict.sure, verdict.span.start))
        if first.role is PRIOR and key not in self.known.calls and (seen := self.observed & term.flow.bulk):
            reason = f"it combines prior densities with the observed {listed(seen)}"
            return Verdict(term.span, PRIOR, reason, sure=False)
        return Verdict(term.span, first.role, first.reason, first.sure)

    def transforms(self, role: Role, flow: Flow) -> bool:
        """Whether `flow` could be the Jacobian of a computed variate that has `role`."""
        return any(flow.parameters and flow.parameters <= of.parameters for of in self.computed[role])

    def density_free(self, term: Term) -> _Ruling:
        flow, known = term.flow, self.known
        steering = flow.steering | term.control.steering
        owner = None if term.owner is None else known.verdicts[term.owner]
        beside = known.roles_in(term.statement)
        if owner is not None and (owner.role is LIKELIHOOD or not self.observed & (flow.bulk | steering)):
            return owner.role, f"part of a density, where {owner.reason}", owner.sure
        prior_jacobian = self.transforms(PRIOR, flow)
        if seen := self.observed & flow.values:
            if not self.observed & flow.bulk and (prior_jacobian or beside == {PRIOR}):
                return PRIOR, f"it goes with a prior, but depends on the observed {listed(seen)}", False
            return LIKELIHOOD, f"it depends on the observed {listed(seen)}", True
        if seen := self.observed & steering:
            return LIKELIHOOD, f"the observed {listed(seen)} decides what it adds", True

        measured = self.observed & (flow.sizes | term.control.sizes)
        counted = bool(measured or self.counts & (flow.values | steering))
        if beside == {LIKELIHOOD} and (counted or term.loop is not None):
            return LIKELIHOOD, "it is added with the density of an observation", True
        if self.transforms(LIKELIHOOD, flow) and beside != {PRIOR}:
            if counted or (flow.parameters <= known.with_density and not prior_jacobian):
                return LIKELIHOOD, "it is the Jacobian of a transformed observation", True
            return PRIOR, "it may be a prior, or the Jacobian of a transformed observation", False
        if name := self.smoothed(term):
            return PRIOR, f"it ties elements of `{name}` to their neighbours", True
        if strangers := self.unaccounted_data(term, with_prior=prior_jacobian or beside == {PRIOR}):
            reason = f"it has no density, and {listed(strangers)} may be observations or settings of a prior"
            return PRIOR if self.observed else LIKELIHOOD, reason, False
        if beside == {PRIOR}:
            return PRIOR, "it is added with a prior density", True
        if counted and (self.by_hand or (self.computed[LIKELIHOOD] and not flow.parameters)):
            sure = not self.counts_parameters or not flow.parameters
            return LIKELIHOOD, "it is counted once for each observation", sure
        if prior_jacobian and not self.by_hand:
            return PRIOR, "it is the Jacobian of a prior on transformed parameters", True
        if beside or self.by_hand:
            return PRIOR, "it may belong to the prior, or to the likelihood that is written beside it", False
        return self.unexplained(flow, counted)

    def smoothed(self, term: Term) -> str | None:
        """The parameter of which the term is an intrinsic prior. Its indexes are a graph, and no observations."""
        increment = self.known.found.increments.get(term.statement)
        if increment is None or not isinstance(increment.statement, TargetAdd):
            return None
        if not self.observed or self.by_hand or term.flow.values & self.known.containers:
            return None
        name = smoothed_variable(increment.statement.value)
        return name if name in self.known.parameters else None

    def unaccounted_data(self, term: Term, with_prior: bool) -> Names:
        """Data in a density-free term that may be the observations of a hand-written likelihood."""
        flow, known = term.flow, self.known
        steering = (flow.steering | term.control.steering) & known.containers
        data = ((flow.values - known.sizes) | steering) & known.data
        if known.explicit or not (flow.parameters or (data & known.containers and not with_prior)):
            return frozenset()
        for key, call in known.calls.items():
            if with_prior and not call.is_cdf and known.verdicts[key].role is PRIOR:
                settings = call.of.join(call.given).join(call.control)
                data -= settings.values | settings.steering
        return data

    def unexplained(self, flow: Flow, counted: bool) -> _Ruling:
        """A term that no observation reaches is prior, unless it looks like a piece of a likelihood."""
        explicit = self.known.explicit
        if counted and not (explicit and self.counts_parameters):
            return PRIOR, "it grows with the number of observations, as a part of the likelihood would", False
        if not flow.parameters:
            if self.computed[LIKELIHOOD] and not explicit:
                return PRIOR, "this constant may be the Jacobian of a transformed observation", False
            return PRIOR, "it is a constant", True
        if flow.parameters <= self.known.with_density and not explicit:
            reason = f"{listed(flow.parameters)} has a prior already, so this may be part of the likelihood"
            return PRIOR, reason, False
        return PRIOR, "no observation reaches it", True

    def doubts_of_jacobians(self) -> list[Doubt]:
        """`jacobian +=` counts in the prior's mass, which is wrong if it transforms an observation."""
        reason = "this may be the Jacobian of a transformed observation, which needs `target +=`"
        return [
            Doubt(span, reason)
            for span, flow in self.known.found.jacobians.items()
            if self.observed & flow.bulk
            or (self.transforms(LIKELIHOOD, flow) and not self.transforms(PRIOR, flow))
        ]

    def doubts_without_likelihood(self) -> list[Doubt]:
        """Observations can hide in indexes, in bounds and in hand-written densities."""
        known = self.known
        for key, term in zip(known.terms, self.terms, strict=True):
            call = known.calls.get(key)
            hidden = (term.flow.steering | term.control.steering) & known.containers
            if call is None or call.user_defined:
                hidden |= term.flow.values - known.sizes
            if hidden & known.data:
                names = listed(hidden & known.data)
                return [Doubt(term.span, f"no term is a likelihood, but {names} may be observations")]
        for name in sorted(known.parameters):
            declaration = known.declarations[name]
            if names := listed(known.bounding_data(name) & known.containers):
                return [Doubt(declaration.span, f"no term is a likelihood, but {names} may be observations")]
            if variable_names(*declaration.declared.shape) - known.data and known.is_cut(name):
                return [Doubt(declaration.span, f"no term is a likelihood, but `{name}` may be latent data")]
        return []
