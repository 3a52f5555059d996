"""Decide which terms of `target` are prior and which likelihood; docs/prior-and-likelihood.md has the rules.

Densities are judged first, since they show which data are observed. CDFs and density-free terms follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stanlite.semantics.density_roles import DensityRoles
from stanlite.semantics.flows import Dependence, Doubt, Flow, Key, Term, Verdict, listed
from stanlite.syntax.ast import Program, Role
from stanlite.syntax.walk import variable_names

PRIOR, LIKELIHOOD = Role.PRIOR, Role.LIKELIHOOD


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

    def density_free(self, term: Term) -> tuple[Role, str, bool]:
        flow, known = term.flow, self.known
        steering = flow.steering | term.control.steering
        owner = None if term.owner is None else known.verdicts[term.owner]
        beside = known.roles_in(term.statement)
        if owner is not None and (owner.role is LIKELIHOOD or not self.observed & (flow.bulk | steering)):
            return owner.role, f"part of a density, where {owner.reason}", owner.sure
        prior_jacobian = any(
            flow.parameters and flow.parameters <= of.parameters for of in self.computed[PRIOR]
        )
        if seen := self.observed & flow.values:
            if not self.observed & flow.bulk and (prior_jacobian or beside == {PRIOR}):
                return PRIOR, f"it goes with a prior, but depends on the observed {listed(seen)}", False
            return LIKELIHOOD, f"it depends on the observed {listed(seen)}", True
        if seen := self.observed & steering:
            return LIKELIHOOD, f"the observed {listed(seen)} decides what it adds", True

        counted = bool(
            self.counts & (flow.values | steering) or self.observed & (flow.sizes | term.control.sizes)
        )
        has_priors = flow.parameters <= known.with_density
        if beside == {LIKELIHOOD} and (counted or term.loop is not None or not flow.parameters):
            return LIKELIHOOD, "it is added with the density of an observation", True
        if beside == {PRIOR}:
            return PRIOR, "it is added with a prior density", True
        if flow.parameters and any(flow.parameters <= of.parameters for of in self.computed[LIKELIHOOD]):
            if counted or (has_priors and not prior_jacobian):
                return LIKELIHOOD, "it is the Jacobian of a transformed observation", True
            return PRIOR, "it may be a prior, or the Jacobian of a transformed observation", False
        if counted and (self.by_hand or (self.computed[LIKELIHOOD] and not flow.parameters)):
            reason = "it is counted once for each observation"
            return (
                LIKELIHOOD,
                reason,
                not known.size_names(known.parameters) & self.counts or not flow.parameters,
            )
        if prior_jacobian and not self.by_hand:
            return PRIOR, "it is the Jacobian of a prior on transformed parameters", True
        return self.unexplained(term, beside, counted, has_priors)

    def unexplained(
        self, term: Term, beside: set[Role], counted: bool, has_priors: bool
    ) -> tuple[Role, str, bool]:
        """A term that no observation reaches is prior, unless it looks like a piece of a likelihood."""
        flow, known = term.flow, self.known
        steering = (flow.steering | term.control.steering) & known.containers
        data = ((flow.values - known.sizes) | steering) & known.data
        if data and not known.explicit and (flow.parameters or data & known.containers):
            role = PRIOR if self.observed else LIKELIHOOD
            return (
                role,
                f"it has no density, and {listed(data)} may be observations or settings of a prior",
                False,
            )
        if beside or self.by_hand:
            return PRIOR, "it may belong to the prior, or to the likelihood that is written beside it", False
        if counted and not (known.explicit and known.size_names(known.parameters) & self.counts):
            return PRIOR, "it grows with the number of observations, as a part of the likelihood would", False
        if not flow.parameters:
            if self.computed[LIKELIHOOD] and not known.explicit:
                return PRIOR, "this constant may be the Jacobian of a transformed observation", False
            return PRIOR, "it is a constant", True
        if has_priors and not known.explicit:
            names = listed(flow.parameters)
            return (
                PRIOR,
                f"there is a prior for {names} already, so this may be part of the likelihood",
                False,
            )
        return PRIOR, "no observation reaches it", True

    def doubts_of_jacobians(self) -> list[Doubt]:
        """`jacobian +=` counts in the prior's mass, which is wrong if it transforms an observation."""

        def transforms(role: Role, flow: Flow) -> bool:
            return any(flow.parameters and flow.parameters <= of.parameters for of in self.computed[role])

        reason = "this may be the Jacobian of a transformed observation, which needs `target +=`"
        return [
            Doubt(span, reason)
            for span, flow in self.known.found.jacobians.items()
            if self.observed & flow.bulk or (transforms(LIKELIHOOD, flow) and not transforms(PRIOR, flow))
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
