"""The prior's mass: the integral of the prior terms alone over the declared support."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from stanlite.compiler.constants import Evaluate
from stanlite.errors import StanliteError
from stanlite.rewrite.cautions import hidden_likelihoods, missing_likelihood
from stanlite.rewrite.split import Split
from stanlite.structure.closed_masses import radial_log_mass
from stanlite.structure.flows import Doubt, listed, place_of
from stanlite.structure.forms import (
    UserFunctions,
    backward_slice,
    bounds_of,
    filtered,
    has_effects,
)
from stanlite.structure.prior_integral import Integral, MassStatus, integrate
from stanlite.structure.prior_support import Assumption
from stanlite.structure.prior_terms import is_prior, read_prior
from stanlite.structure.symbolic_values import UnreadableError
from stanlite.structure.tracing import analyse
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import variable_names, walk

__all__ = ["MassStatus", "PriorMass", "prior_mass"]

# Gives one of these places at which some point is rejected, if it finds any.
Probe = Callable[[Collection[Span]], Span | None]


@dataclass(frozen=True, slots=True)
class PriorMass:
    """`log_mass` is None unless the status is `EXACT`. `notes` has the corrections, or why there is no mass.

    An integral over the unconstrained coordinates exceeds that over the declared support by
    `log_measure_correction`, whatever the status. `warnings` say that the mass may not be the one meant.
    """

    status: MassStatus
    log_mass: float | None
    notes: tuple[str, ...]
    improper: tuple[str, ...] = ()  # The parameters that make it so.
    log_measure_correction: float = 0.0
    warnings: tuple[str, ...] = ()


def prior_mass(split: Split, evaluate: Evaluate, probe: Probe | None = None) -> PriorMass:
    radial = sum(
        count * radial_log_mass(size)
        for parameter in split.as_written.parameters
        for count, size in _unit_vectors(parameter.declared, evaluate)
        if size
    )
    result = _integral(split, evaluate)
    if result.status is MassStatus.EXACT:
        result = _with_assumptions_tried(result, split.as_written, probe)
    if result.status is MassStatus.NO_CLOSED_FORM and (
        doubts := tuple(hidden_likelihoods(split, result.doubled))
    ):
        result = _in_doubt(doubts)
    if result.status not in (MassStatus.EXACT, MassStatus.NO_CLOSED_FORM):
        return PriorMass(result.status, None, result.notes, result.improper, radial)
    notes = result.notes
    if split.unseen:
        notes += (f"{listed(split.unseen)} stands for unseen observations, and is no part of the prior",)
    notes += tuple(dict.fromkeys(_transformed_observations(split)))
    warnings = (*_data_dependent_bounds(split, result), *missing_likelihood(split, result.log_mass is None))
    return PriorMass(result.status, result.log_mass, notes, (), radial, warnings)


def _in_doubt(doubts: Iterable[Doubt]) -> Integral:
    *notes, last = dict.fromkeys(
        f"the split into prior and likelihood is in doubt at {doubt}" for doubt in doubts
    )
    advice = (
        "To settle it, name the observations in `observed`, write each hand-written density as a function "
        "ending in `_lpdf`, or use `define`"
    )
    return Integral(MassStatus.IN_DOUBT, None, (*notes, f"{last}. {advice}"))


def _integral(split: Split, evaluate: Evaluate) -> Integral:
    if split.doubts:
        return _in_doubt(split.doubts)
    try:
        return integrate(read_prior(split.as_written, evaluate), split.unseen)
    except UnreadableError as error:
        reason = f"{place_of(error.span)}: {error.reason}"
    except StanliteError as error:
        return Integral(MassStatus.IN_DOUBT, None, (f"the prior cannot be evaluated: {error.problem}",))
    body = (*split.as_written.transformed_parameters, *split.as_written.model)
    kept = backward_slice(body, lambda statement: is_prior(statement) and has_effects(statement))
    reached = variable_names(*kept).union(split.unseen)
    flat = tuple(
        p.name
        for p in split.as_written.parameters
        if p.name not in reached and _is_unbounded(p.declared, evaluate)
    )
    if flat:
        note = f"the prior is improper: it has infinite mass in {listed(flat)}"
        return Integral(MassStatus.IMPROPER, None, (note,), improper=flat)
    rejects = backward_slice(body, lambda s: isinstance(s, ast.Message) and s.keyword == "reject")
    if seen := observed_in(split, variable_names(*rejects)):
        note = f"a `reject` that depends on the observed {listed(seen)} may be prior or likelihood"
        return Integral(MassStatus.IN_DOUBT, None, (note,))
    return Integral(MassStatus.NO_CLOSED_FORM, None, (f"the prior's mass has no closed form: {reason}",))


def _with_assumptions_tried(result: Integral, program: ast.Program, probe: Probe | None) -> Integral:
    """A constraint or a `reject` is usually only a check, but it can cut the prior's support."""
    assumptions = [*_constraints(program, result.unproven), *result.assumptions, *_rejects(program)]
    checks = {span: check for check, spans in assumptions for span in spans if span.end}
    if checks and probe is not None and (broken := probe(checks.keys())) is not None:
        note = f"the prior's mass has no closed form: {checks[broken]} cuts its support"
        return Integral(MassStatus.NO_CLOSED_FORM, None, (note,))
    notes = (f"{check} is taken to hold wherever the prior has mass" for check, _ in assumptions)
    return replace(result, notes=(*result.notes, *dict.fromkeys(notes)))


def _constraints(program: ast.Program, unproven: frozenset[str]) -> Iterator[Assumption]:
    derived = [s for s in program.transformed_parameters if isinstance(s, ast.Declare)]
    structured = {s.name for s in derived if s.declared.is_structured or _has_constrained_member(s.declared)}
    for declaration in (*program.parameters, *derived):
        if declaration.name in unproven | structured:
            spans = frozenset(node.span for node in (declaration, *walk(declaration.declared)))
            yield Assumption(f"the constraint on `{declaration.name}`", spans)


def _rejects(program: ast.Program) -> Iterator[Assumption]:
    """Those in functions that run outside the likelihood's statements. A density's own go with it."""
    outside = filtered(program.model, lambda s: is_prior(s) or not isinstance(s, ast.Tilde | ast.TargetAdd))
    roots = (*program.parameters, *program.transformed_parameters, *outside)
    for function, reject in UserFunctions(program.functions).rejects_under(*roots):
        yield Assumption(f"the check in `{function.name}`", frozenset([reject.span]))


def _transformed_observations(split: Split) -> Iterator[str]:
    for call in analyse(split.as_written).densities.values():
        is_continuous = not (call.is_cdf or call.variate.type.is_int)
        is_of_data = call.owner is None and not call.of.parameters and call.of.values & set(split.observed)
        if is_continuous and is_of_data and call.of.computed:
            yield (
                f"{place_of(call.span)} has the density of transformed data: a Bayes factor against a model of "
                "the data on another scale needs the Jacobian in the program"
            )


def _has_constrained_member(declared: ast.SizedType) -> bool:
    return any(m.is_structured or any(bounds_of(m)) or _has_constrained_member(m) for m in declared.members)


def observed_in(split: Split, names: set[str]) -> set[str]:
    flows = analyse(split.as_written).variables
    return {seen for name in names & flows.keys() for seen in flows[name].values if seen in split.observed}


def _data_dependent_bounds(split: Split, result: Integral) -> Iterator[str]:
    for parameter in split.as_written.parameters:
        names = variable_names(*bounds_of(parameter.declared))
        counts = parameter.name in result.corrected or result.status is MassStatus.NO_CLOSED_FORM
        if counts and names and parameter.name not in split.unseen and (seen := observed_in(split, names)):
            yield (
                f"the bounds of `{parameter.name}` depend on the observed {listed(seen)}, and so does its "
                "prior's mass; if they only mark where the likelihood is zero, that correction is wrong"
            )


def _unit_vectors(declared: ast.SizedType, evaluate: Evaluate) -> Iterator[tuple[int, int]]:
    """How many unit vectors of each size a value of this type holds."""
    if any(isinstance(node, ast.SizedType) and node.keyword == "unit_vector" for node in walk(declared)):
        count = math.prod(int(evaluate(size)) for size in declared.array_sizes)
        if not declared.members:
            yield count, int(evaluate(declared.sizes[0]))
        for member in declared.members:
            yield from ((count * inner, size) for inner, size in _unit_vectors(member, evaluate))


def _is_unbounded(declared: ast.SizedType, evaluate: Evaluate) -> bool:
    if declared.is_structured and declared.keyword not in ("ordered", "positive_ordered", "cov_matrix"):
        return False
    if declared.members or (declared.lower is not None and declared.upper is not None):
        return False
    return all(evaluate(size) > 0 for size in declared.shape)
