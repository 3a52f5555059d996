"""Which variables hold the observations, and what else the program's text says of its likelihood."""

from dataclasses import dataclass
from itertools import combinations

from stanlite.rewrite.split import Split
from stanlite.structure.flows import DensityCall, Dependence, Names, listed, place_of
from stanlite.structure.forms import assigned_names, backward_slice
from stanlite.structure.tracing import analyse
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import variable_names


@dataclass(frozen=True, slots=True)
class Outcomes:
    """`names` are data and unseen parameters. A point that holds several takes the name of the first.

    `parameters` has those that each likelihood statement depends on. `derived` are the transformed data that
    are made from observations.
    """

    names: tuple[str, ...]
    unseen: tuple[str, ...]
    derived: tuple[str, ...]
    parameters: dict[Span, Names]
    warnings: tuple[str, ...]


def find_outcomes(program: ast.Program, split: Split) -> Outcomes:
    """`program` is that of `split`, with no `~`."""
    found, observed = analyse(program), frozenset(split.observed)
    parameters: dict[Span, Names] = {}
    calls: list[DensityCall] = []
    for increment in found.increments.values():
        if increment.statement.role is ast.Role.LIKELIHOOD:
            span = increment.statement.span
            for term in (found.terms[key] for key in increment.terms if key in found.terms):
                parameters[span] = parameters.get(span, frozenset()) | term.flow.parameters
                calls += [found.densities[key] for key in term.flow.densities if key in found.densities]
    densities = [call for call in calls if not call.is_cdf]
    scored = observed & frozenset().union(*map(_scored_by, densities))
    beside = frozenset().union(*(call.of.values for call in densities))
    origins = {name: _origins(program, found, name) for name in observed}
    # Terms of another form of an outcome, such as the Jacobian of its logarithm, are not of new observations.
    behind = frozenset().union(*(origins[name] for name in scored))
    rest = {name for name in observed - beside if found.variables[name].bulk and not origins[name] & behind}
    names = [name for group in (scored, rest) for name in split.observed if name in group]
    warnings = [f"the split into prior and likelihood is in doubt at {doubt}" for doubt in split.doubts]
    for call in sorted(densities, key=lambda call: call.span.start):
        given = frozenset().union(*(_origins(program, found, name) for name in call.given.bulk))
        if call.owner is None and (both := scored & call.of.bulk & given):
            warnings.append(
                f"{place_of(call.span)}: the density of {listed(both)} is given values that come from it, as "
                "in a time series, so leaving out one point may not leave out its observation"
            )
            break
    for first, second in combinations(sorted(scored), 2):
        if first in origins[second] or second in origins[first]:
            warnings.append(
                f"`{first}` and `{second}` come from the same data, but each has points of its own"
            )
    seen = frozenset().union(*(origins[name] for name in names))
    made = sorted(frozenset().union(*map(assigned_names, program.transformed_data)) & found.variables.keys())
    derived = tuple(name for name in made if name not in names and _origins(program, found, name) & seen)
    return Outcomes((*names, *split.unseen), split.unseen, derived, parameters, tuple(warnings))


def _scored_by(call: DensityCall) -> Names:
    """In a residual, the data that are shifted, and not the predictors."""
    return (call.of.shifts if call.of.parameters else frozenset()) or call.of.bulk or call.of.values


def _origins(program: ast.Program, found: Dependence, name: str) -> Names:
    """A variable, and the containers from which the transformed data make it."""
    behind = backward_slice(program.transformed_data, lambda stmt: name in assigned_names(stmt))
    names = variable_names(*behind) & found.variables.keys()
    return frozenset([name, *(each for each in names if found.variables[each].bulk)])
