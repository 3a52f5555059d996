"""The role of each density and CDF, and with it which data are observed and which parameters unseen."""

from collections.abc import Iterable, Sequence

from stanlite.errors import UsageError
from stanlite.library.table import univariate_distributions
from stanlite.structure.flows import DensityCall, Dependence, Doubt, Key, Names, Verdict, listed
from stanlite.structure.forms import bounds_of, copied_name, is_zero
from stanlite.syntax.ast import Declare, IntLiteral, Program, RealLiteral, Role
from stanlite.syntax.walk import variable_names

PRIOR, LIKELIHOOD = Role.PRIOR, Role.LIKELIHOOD
# The place of the argument that can trade places with the variate.
_CENTRES = {
    **dict.fromkeys(("normal", "cauchy", "logistic", "double_exponential", "von_mises"), 0),
    **dict.fromkeys(("multi_normal", "multi_normal_cholesky", "multi_normal_prec"), 0),
    **dict.fromkeys(("student_t", "multi_student_t", "multi_student_t_cholesky"), 1),
}


class DensityRoles:
    """A CDF that belongs with no density, and is not of data, gets no verdict: it is plain arithmetic."""

    def __init__(self, program: Program, found: Dependence, observed: Sequence[str] | None) -> None:
        self.found = found
        top_level = (*program.data, *program.transformed_data, *program.parameters)
        self.declarations = {node.name: node for node in top_level if isinstance(node, Declare)}
        self.data = frozenset(node.name for node in program.data)
        self.parameters = frozenset(node.name for node in program.parameters)
        self.containers = frozenset(name for name in self.declarations if name in found.variables[name].bulk)
        self.sizes = self.size_names(self.declarations) - self.containers
        self.explicit = observed is not None
        named = self.checked(observed)
        self.observed, self.unseen = set(named - self.parameters), set(named & self.parameters)

        self.stated: dict[Key, Role] = {}
        self.terms: dict[Key, None] = {}  # An ordered set.
        self.calls: dict[Key, DensityCall] = {}
        self.collect()
        self.verdicts: dict[Key, Verdict] = {}
        self.doubts: list[Doubt] = []
        densities = {key: call for key, call in self.calls.items() if not call.is_cdf}
        # The parameters that are, by themselves, the variate of a density.
        self.with_density = frozenset().union(
            *(call.of.placed for key, call in densities.items() if self.is_on_parameters(key, call))
        )
        self.judge_densities(densities)
        self.find_unseen(densities)
        for key, call in self.calls.items():
            if call.is_cdf:
                self.judge_cdf(key, call, densities)

    def checked(self, observed: Sequence[str] | None) -> Names:
        if isinstance(observed, str):
            observed = [observed]
        if not isinstance(observed, Iterable | None):
            raise UsageError(f"`observed` must be a list of names, not {observed!r}")
        names = list(observed or ())
        for name in names:
            if not isinstance(name, str) or name not in self.declarations:
                hint = f"the data are {listed(self.data)}" if self.data else "this program has no data"
                raise UsageError(f"`observed` names `{name}`, which is not data or a parameter", hint=hint)
        return frozenset(names)

    def collect(self) -> None:
        """Keep the terms and densities that reach the target."""
        found, reached = self.found, set()
        for increment in found.increments.values():
            keys = [key for key in increment.terms if key in found.terms]
            for key in sorted(keys, key=lambda key: found.terms[key].span.start):
                term = found.terms[key]
                self.terms[key] = None
                calls = {*term.flow.densities, *filter(None, [term.owner])}
                calls.update(filter(None, [found.densities[call].owner for call in calls]))
                reached |= calls
                if increment.statement.role is not None:
                    self.stated.update(dict.fromkeys({key, *calls}, increment.statement.role))
        self.calls = {key: call for key, call in found.densities.items() if key in reached}

    def size_names(self, variables: Iterable[str]) -> Names:
        shapes = [self.declarations[name].declared.shape for name in variables if name in self.declarations]
        names = frozenset(variable_names(*(size for shape in shapes for size in shape)))
        return names.union(*(self.found.variables[name].values for name in names))

    def bounding_data(self, parameter: str) -> Names:
        names = variable_names(*bounds_of(self.declarations[parameter].declared))
        flows = [self.found.variables[name] for name in names if name in self.found.variables]
        return frozenset().union(*(flow.values | flow.steering for flow in flows)) & self.data - self.sizes

    def roles_in(self, statement: Key) -> set[Role]:
        return {v.role for key, v in self.verdicts.items() if self.calls[key].statement == statement}

    def data_in(self, call: DensityCall) -> Names:
        """The data that would be observed if `call` were a likelihood."""
        values = call.of.values
        if self.explicit:
            return (
                self.observed_centre(call)
                or (values | (frozenset() if values or call.of.parameters else call.of.steering))
                & self.observed
            )
        if call.of.parameters:
            return values & self.data - self.sizes
        counted = call.of.steering & self.containers & self.data
        return (
            values & self.data - self.sizes or (counted if values else values) or values & self.data or values
        )

    def observed_centre(self, call: DensityCall) -> Names:
        """The `y` of `x ~ normal(y, s)`, if it is observed and has no density of its own."""
        if call.is_cdf or call.family not in _CENTRES or call.user_defined:
            return frozenset()
        centre = copied_name(call.args[_CENTRES[call.family]])
        scored = (name for other in self.calls.values() for name in other.of.values)
        return frozenset(self.observed & {centre}).difference(scored)

    def is_on_parameters(self, key: Key, call: DensityCall) -> bool:
        if self.stated.get(key) is LIKELIHOOD or call.of.placed & self.unseen:
            return False
        return bool(call.of.parameters) and not call.of.computed and not self.data_in(call)

    def say(self, key: Key, role: Role, reason: str, sure: bool = True) -> None:
        call = self.calls[key]
        if key in self.stated:
            role, sure = self.stated[key], True
        self.verdicts[key] = Verdict(call.span, role, reason, sure)
        if role is LIKELIHOOD and not self.explicit and (not call.is_cdf or not call.of.parameters):
            self.observed |= self.data_in(call)

    def judge_densities(self, densities: dict[Key, DensityCall]) -> None:
        blended = {}
        for key, call in densities.items():
            data = self.data_in(call)
            if call.owner is not None:
                continue
            if named := call.of.placed & self.unseen:
                self.say(key, LIKELIHOOD, f"{listed(named)} stands for unseen observations")
            elif data and (self.explicit or not call.of.parameters or call.of.placed):
                self.say(key, LIKELIHOOD, f"it is a density of the observed {listed(data)}")
            elif data:
                blended[key] = call
            elif call.of.parameters:
                self.say(key, PRIOR, f"it is a density of {listed(call.of.parameters)}")
            elif call.of.values:
                self.say(key, PRIOR, f"{listed(call.of.values)} is not named as observed")
            else:
                self.say(key, LIKELIHOOD, "it is the density of a literal outcome")
        alone = all(verdict.role is PRIOR for verdict in self.verdicts.values())
        for key, call in blended.items():
            self.judge_blend(key, call, [other for other in blended.values() if other is not call], alone)
        for key, call in densities.items():
            if call.owner is not None:
                self.judge_inner(key, call, self.verdicts[call.owner])

    def judge_blend(self, key: Key, call: DensityCall, others: list[DensityCall], alone: bool) -> None:
        """A variate computed from data and parameters: a residual, or a standardised parameter."""
        data, bulk = self.data_in(call), call.of.bulk & self.data
        has_priors = call.of.parameters <= self.with_density
        rivals = [other for other in others if not bulk or other.of.bulk & self.data]
        if (alone and not rivals) or (has_priors and call.of.shifts & bulk):
            self.say(key, LIKELIHOOD, f"it is a density of a function of the observed {listed(data)}")
        elif (
            not bulk
            and not has_priors
            and not self.has_observed_twin(call)
            and (not alone or any(o.of.bulk & self.data for o in others))
        ):
            self.say(key, PRIOR, f"it is a density of a function of {listed(call.of.parameters)}")
        else:
            reason = (
                f"its variate mixes parameters with {listed(data)}, which may be observations or settings"
            )
            self.say(key, LIKELIHOOD if bulk else PRIOR, reason, sure=False)

    def has_observed_twin(self, call: DensityCall) -> bool:
        """Whether an observation has the same distribution, as it would if `call` were of censored ones."""
        others = (self.calls[key] for key, verdict in self.verdicts.items() if verdict.role is LIKELIHOOD)
        given = call.given.parameters
        return any(o.family == call.family and given and o.given.parameters == given for o in others)

    def judge_inner(self, key: Key, call: DensityCall, owner: Verdict) -> None:
        """A density inside a user's density goes with it, unless it is plainly of the other kind."""
        data = self.data_in(call)
        if owner.role is LIKELIHOOD and self.is_on_parameters(key, call):
            elsewhere = any(
                other.owner != call.owner
                and other.of.placed & call.of.placed
                and self.is_on_parameters(k, other)
                for k, other in self.calls.items()
            )
            reason = f"it is a density of {listed(call.of.placed)} inside that of an observation"
            self.say(key, PRIOR, reason, sure=not elsewhere)
        elif owner.role is PRIOR and data and not call.of.parameters:
            sure = self.explicit or bool(call.of.bulk)
            self.say(key, LIKELIHOOD, f"it is a density of {listed(data)} inside that of a parameter", sure)
        else:
            self.verdicts[key] = Verdict(call.span, owner.role, owner.reason, owner.sure)

    def find_unseen(self, densities: dict[Key, DensityCall]) -> None:
        likelihoods = [call for key, call in densities.items() if self.verdicts[key].role is LIKELIHOOD]
        for call in likelihoods:
            if call.owner is None and not (self.explicit and self.observed_centre(call)):
                self.find_missing(call)
        read = frozenset().union(*(call.of.parameters | call.given.parameters for call in likelihoods))
        for name in sorted(self.with_density - self.unseen):
            own = {key: call for key, call in densities.items() if name in call.of.parameters}
            if self.is_cut(name) and not own.keys() & self.stated.keys():
                self.find_censored(name, own, likelihoods, name in read)

    def find_missing(self, call: DensityCall) -> None:
        self.unseen |= call.of.placed - self.with_density
        if both := call.of.placed & self.with_density:
            reason = f"{listed(both)} fills gaps in an observed variate, but has a density of its own too"
            self.doubts.append(Doubt(call.span, reason))
        shapes = [self.declarations[name].declared.shape for name in call.of.shifts]
        for name in sorted(call.of.parameters - self.with_density - self.unseen):
            declared = self.declarations[name].declared if name in self.parameters else None
            if declared and declared.shape in shapes and any(bounds_of(declared)) and not self.explicit:
                reason = f"`{name}` may be a rounding error of the observations, or have a flat prior"
                self.doubts.append(Doubt(call.span, reason))

    def is_cut(self, name: str) -> bool:
        """Whether the bounds of `name` cut off part of a density that depends on other parameters."""
        declared = self.declarations[name].declared
        for call in self.calls.values():
            if name in call.of.placed and not call.is_cdf and call.given.parameters - {name}:
                family = univariate_distributions().get(call.family)
                lowest, highest = (None, None) if family is None else family.support
                cuts_below = declared.lower is not None and not (lowest == "0" and is_zero(declared.lower))
                is_one = declared.upper in (IntLiteral(1), RealLiteral(1.0))
                if cuts_below or (declared.upper is not None and not (highest == "1" and is_one)):
                    return True
        return False

    def find_censored(
        self, name: str, own: dict[Key, DensityCall], likelihoods: list[DensityCall], is_read: bool
    ) -> None:
        """A bounded parameter with the observations' distribution is a censored observation."""
        limits = self.bounding_data(name)
        twins = [
            (call, seen)
            for call in own.values()
            for seen in likelihoods
            if seen.family == call.family and name not in seen.given.parameters
        ]
        same = any(call.given.parameters == seen.given.parameters for call, seen in twins)
        similar = any(call.given.parameters & seen.given.parameters for call, seen in twins)
        feeds_others = is_read or any(
            name in call.given.parameters and name not in call.of.parameters for call in self.calls.values()
        )
        if self.explicit:
            certain = bool(limits & self.observed) and not is_read
        else:
            certain = bool(limits & self.containers) and not likelihoods and not feeds_others
        if certain or (limits and same):
            self.unseen.add(name)
            for key in own:
                self.say(key, LIKELIHOOD, f"`{name}` stands for observations censored at {listed(limits)}")
            if not self.explicit and not likelihoods:
                self.observed |= limits
        elif not self.explicit and (same or (limits and similar) or (likelihoods and not feeds_others)):
            for key in own:
                self.say(key, PRIOR, f"the bounded `{name}` may stand for censored observations", sure=False)

    def judge_cdf(self, key: Key, call: DensityCall, densities: dict[Key, DensityCall]) -> None:
        if call.owner is not None:
            owner = self.verdicts[call.owner]
            self.verdicts[key] = Verdict(call.span, owner.role, owner.reason, owner.sure)
            return
        kin = {k: other for k, other in densities.items() if other.family == call.family}
        matches = [k for k, other in kin.items() if other.args == call.args]
        if not matches and call.given.parameters:
            matches = [k for k, other in kin.items() if other.given.parameters == call.given.parameters]
        matches = [k for k in matches if kin[k].statement == call.statement] or matches
        roles = {self.verdicts[k].role for k in matches}
        bounded = {name for k in matches if self.verdicts[k].role is PRIOR for name in kin[k].of.placed}
        at_bound = any(call.variate in bounds_of(self.declarations[name].declared) for name in bounded)
        if call.of.parameters and not at_bound:  # It normalises nothing, though a prior has its arguments.
            roles.discard(PRIOR)
        data = self.data_in(call)
        decided = self.observed & call.control.steering
        if roles == {PRIOR} and not decided and (at_bound or not data or not call.given.parameters):
            self.say(key, PRIOR, "it normalises a truncated prior")
        elif PRIOR in roles and not decided and not (LIKELIHOOD in roles and data and not at_bound):
            reason = "this CDF may normalise a truncated prior, or belong to the observations"
            self.say(key, LIKELIHOOD, reason, sure=self.explicit and bool(data))
        elif self.explicit and call.of.values & self.containers and not data and not decided:
            self.say(key, PRIOR, f"{listed(call.of.values)} is not named as observed")
        elif LIKELIHOOD in roles:
            self.say(key, LIKELIHOOD, "it is a CDF of the observations' distribution")
        elif data and call.given.parameters and not call.of.parameters:
            self.say(key, LIKELIHOOD, f"it is a CDF of the observed {listed(data)}")
