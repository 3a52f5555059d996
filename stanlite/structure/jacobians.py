"""Finds densities of transformed values that have no Jacobian."""

from stanlite.structure.flows import listed, place_of
from stanlite.structure.tracing import analyse
from stanlite.syntax.ast import Program, Role


def missing_jacobians(program: Program, observed: tuple[str, ...]) -> tuple[str, ...]:
    """A warning for each, in a program whose terms have their roles.

    Any hand-written term in the same parameters is taken for the Jacobian, right or wrong.
    """
    found = analyse(program)
    roles = {
        key: increment.statement.role for increment in found.increments.values() for key in increment.terms
    }
    by_hand = [term.flow for key, term in found.terms.items() if key in roles and not term.flow.densities]
    adjusted = frozenset().union(*(flow.parameters for flow in (*by_hand, *found.jacobians.values())))
    reached = {
        key: roles[own] for own, term in found.terms.items() if own in roles for key in term.flow.densities
    }
    warnings = []
    for key, call in found.densities.items():
        variate = call.of
        if key not in reached or call.is_cdf or call.owner is not None or adjusted & variate.parameters:
            continue
        seen = variate.values.intersection(observed)
        if reached[key] is Role.PRIOR and (names := variate.bent & variate.parameters):
            warnings.append(
                f"{place_of(call.span)}: this density of a non-linear function of {listed(names)} has no "
                "Jacobian, so the prior is not the one that it names: add the Jacobian, or declare that "
                "function's value as the parameter"
            )
        elif reached[key] is Role.LIKELIHOOD and seen and seen <= variate.bent:
            warnings.append(
                f"{place_of(call.span)}: this density of a function of {listed(seen)} and "
                f"{listed(variate.parameters)} has no Jacobian, so it may not be a density of the "
                "observations: add the Jacobian with `target +=`"
            )
    return tuple(dict.fromkeys(warnings))
