"""Signs that a program's evidence, though right as it is written, is not the one that its author wants."""

from collections.abc import Collection, Iterator

from stanlite.library.table import univariate_distributions
from stanlite.rewrite.split import Split
from stanlite.structure.flows import DensityCall, Doubt, listed, place_of
from stanlite.structure.forms import copied_name
from stanlite.structure.jacobians import missing_jacobians
from stanlite.structure.prior_support import DOMAINS
from stanlite.structure.tracing import analyse
from stanlite.syntax import ast
from stanlite.syntax.walk import variable_names, walk
from stanlite.typecheck.refusals import reached_nodes


def cautions(split: Split) -> tuple[str, ...]:
    """Warnings, which leave the evidence as it is."""
    return *missing_jacobians(split.as_written, split.observed), *_unbounded_arguments(split.as_written)


def approximations(split: Split) -> tuple[str, ...]:
    """Notes on the terms that stand in for an integral."""
    program = split.as_written
    places = {
        place_of(node.span): None
        for node in reached_nodes(program, *program.transformed_parameters, *program.model)
        if isinstance(node, ast.Call) and node.name.startswith("laplace_marginal") and not node.user_defined
    }
    note = (
        f"{', '.join(places)}: the likelihood is itself a Laplace approximation; the standard error leaves out "
        "its error, which is zero only for Gaussian observations"
    )
    return (note,) if places else ()


def missing_likelihood(split: Split, is_estimated: bool) -> Iterator[str]:
    """A warning, unless the program is plainly meant as a prior. `is_estimated` is about that prior's mass."""
    if not _has_likelihood(split) and (is_estimated or _data_in_use(split.as_written)):
        yield "no term is a likelihood, so the evidence is 1 whatever the prior: see `explain`"


def hidden_likelihoods(split: Split, doubled: Collection[str] | None) -> Iterator[Doubt]:
    """Terms of a prior with no closed form, whose estimated mass would cancel what may be a likelihood.

    `doubled` are the parameters with two densities for one element, or None if that is not known.
    """
    if split.stated:
        return
    program = split.as_written
    data = set(split.observed) if split.explicit else _data_in_use(program)
    if data and split.verdicts and not _has_likelihood(split):
        yield Doubt(
            split.verdicts[-1].span, f"no term is a likelihood, but {listed(data)} may be observations"
        )
        return
    priors = [
        call
        for call, role in _densities(program)
        if role is ast.Role.PRIOR and not (call.is_cdf or call.of.computed)
    ]
    for call in priors:
        twice = call.of.placed & {name for other in priors if other is not call for name in other.of.placed}
        twice = twice if doubled is None else twice.intersection(doubled)
        if twice and (names := call.given.values & data):
            reason = (
                f"{listed(twice)} has two densities, so this one may be the likelihood of {listed(names)}"
            )
            yield Doubt(call.span, reason)


def _data_in_use(program: ast.Program) -> set[str]:
    """Those that the density's statements read, sizes aside."""
    declared = [node for node in (*program.data, *program.transformed_data) if isinstance(node, ast.Declare)]
    sizes = variable_names(
        *(size for each in (*declared, *program.parameters) for size in each.declared.shape)
    )
    read = variable_names(*program.transformed_parameters, *program.model)
    return {each.name for each in declared if each.name in read} - sizes


def _has_likelihood(split: Split) -> bool:
    return any(verdict.role is ast.Role.LIKELIHOOD for verdict in split.verdicts)


def _densities(program: ast.Program) -> list[tuple[DensityCall, ast.Role | None]]:
    """Those that reach the target."""
    found = analyse(program)
    roles = {
        key: increment.statement.role
        for increment in found.increments.values()
        for term in increment.terms & found.terms.keys()
        for key in found.terms[term].flow.densities
    }
    return [(call, roles[key]) for key, call in found.densities.items() if key in roles]


def _unbounded_arguments(program: ast.Program) -> Iterator[str]:
    """Where the likelihood needs a parameter to be positive, and neither its type nor its prior says so."""
    families = univariate_distributions()
    unbounded = {
        parameter.name
        for parameter in program.parameters
        if parameter.declared.lower is None and not parameter.declared.is_structured
    }
    unbounded -= {
        copied_name(node.variate)
        for node in walk(*program.model)
        if isinstance(node, ast.Tilde) and node.lower
    }
    needs = {}
    for call, role in _densities(program):
        if (family := families.get(call.family)) is None or call.user_defined:
            continue
        if family.support[0] is not None:
            unbounded -= call.of.placed
        for arg, value in zip(family.params, call.args, strict=False):
            if arg.condition is not None and arg.condition.formula in DOMAINS:
                needs[copied_name(value), role] = call
    for (name, role), call in needs.items():
        # The prior's mass allows for a prior's own need.
        if name in unbounded and role is ast.Role.LIKELIHOOD and (name, ast.Role.PRIOR) not in needs:
            yield (
                f"{place_of(call.span)}: `{call.family}` rejects a negative `{name}`, but the prior's mass there "
                f"counts against the evidence: declare the bounds of `{name}`"
            )
