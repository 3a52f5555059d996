"""The method `inla`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import InferenceError, StanliteError, UnsupportedError, UsageError
from stanlite.evidence.convergence import running
from stanlite.evidence.methods.inla.joint import ProgramJoint, require_agreement, structured_field
from stanlite.evidence.methods.inla.leads import field_branches, hyperparameter_leads, mixes
from stanlite.evidence.methods.inla.suitability import LARGE
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.rough import ROUGH, offer_rough_value
from stanlite.evidence.posterior.survey import searched_volume
from stanlite.evidence.structured import Structured, is_structured
from stanlite.inference.modes.search import Leads
from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.field.corrections import in_small_blocks
from stanlite.inference.nested_laplace.field.marginal import FieldMarginal
from stanlite.inference.nested_laplace.field.protocols import Field
from stanlite.inference.nested_laplace.field.rivals import has_rival, is_concave
from stanlite.inference.nested_laplace.hyperparameters import find_modes, integrate
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import parameter_of_each
from stanlite.numerics.starts import find_any_start
from stanlite.numerics.step_limits import within_usual_steps
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results.evidence import Estimate
from stanlite.structure.field.affine import NoFormError
from stanlite.structure.field.choice import Choice
from stanlite.syntax.spans import listed

_FEWEST_ESTIMATES = 500  # With fewer in the budget, `auto` turns to chains if those fit in it.
_COLLAPSED = 4.0  # A variance of the log corrections.
_LEEWAY = 200  # Times a solver's steps at the start.
_CLIMB_SECONDS, _FEWEST_CLIMBS = 0.005, 4  # For one estimate at each start from the prior.
_FOR_KINKS = 8.0  # How much finer a grid must be to pass for smooth.
_SEARCHED = (
    "the other parameters' modes were searched for by climbs, from scattered starts and along each axis"
)
_RIVALLED = 'the latent parameters have several modes, and this is the integral around one: use method="auto"'


class _UnsuitedError(InferenceError):
    """Chains would do better."""


def inla(density: Density, plan: Plan, *, latent: object = None) -> Estimate:
    if not is_structured(density):
        raise UsageError("the method `inla` needs a Stan program, to see which latent parameters meet")
    choice = density.structure.field(None if latent is None else _given(latent, density))
    if not choice.names:
        raise UnsupportedError(
            "`inla` has nothing to integrate out: it needs a parameter that is a real, vector, matrix or "
            "`sum_to_zero_vector`, or an array of those, and that no declaration reads",
            hint='use method="auto"',
        )
    return _estimate(density, plan, choice, None)


def attempted(density: Structured, plan: Plan, choice: Choice, chain_seconds: float) -> Estimate | None:
    """For `auto`: None if `inla` fails, is slower than chains, or could miss modes that chains would find."""
    try:
        return _estimate(density, plan, choice, chain_seconds)
    except StanliteError:  # The chains will meet any fault of the program's, and report it.
        return None


def _given(latent: object, density: Structured) -> tuple[str, ...]:
    names = [latent] if isinstance(latent, str) else latent
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise UsageError(f"`latent` must be a list of parameters' names, not {latent!r}")
    known = [each.name for each in density.structure.program.parameters]
    if unknown := set(names) - set(known):
        raise UsageError(
            f"`latent` names {listed(unknown)}, which the parameters block does not declare",
            hint=f"it declares {', '.join(known)}",
        )
    if not (sized := set(names).intersection(parameter_of_each(density).tolist())):
        raise UsageError("`latent` has no coordinates, so there is nothing to integrate out")
    return tuple(name for name in known if name in sized)


@np.errstate(all="ignore")
def _estimate(density: Structured, plan: Plan, choice: Choice, chain_seconds: float | None) -> Estimate:
    owners = parameter_of_each(density)
    is_latent, point = (
        np.isin(owners, choice.names),
        find_any_start(density, plan.inits, plan.random, POSTERIOR),
    )
    if plan.inits is None:  # Near zero no link is saturated, which would flatten the Hessian.
        calm = point * np.where(is_latent, 1e-5, 0.1)
        point = calm if np.isfinite(density.terms_and_gradients(calm[None], POSTERIOR)[0][0, 0]) else point
    if (landscape := landscape_of(density)).iterates:
        plan.load_sampler()
        offer_rough_value(density, plan)
        density = within_usual_steps(density, point[None], _LEEWAY)
    if choice.form:  # A sum of exponentials may only normalise, and a mixture may be written without one.
        has_branches = mixes(density, is_latent) or (choice.form.has_branches and bool(landscape.hazards))
        choice = choice._replace(form=replace(choice.form, has_branches=has_branches))
    if not is_latent[landscape.scanned].all():
        plan.load_sampler()  # For draws from the prior.
    leads = hyperparameter_leads(density, point, ~is_latent, plan.random, plan.deadline)
    nested = partial(_nested, choice, owners, point[~is_latent], leads, plan, chain_seconds)
    if choice.form:
        try:
            field = structured_field(density, choice.names)
            assert isinstance(field.joint, ProgramJoint)
            return nested(field, field.joint.variables_at(point))
        except NoFormError as error:
            choice = choice._replace(reason=error.problem)
    from stanlite.evidence.methods.inla.opaque import OpaqueField

    tops = partial(field_branches, density, is_latent, plan.random) if mixes(density, is_latent) else None
    found = nested(OpaqueField(density, choice.names, point, plan.random), point[is_latent], tops)
    note = f"the field's Hessian is of the whole program, since {choice.reason}"
    return replace(found, notes=(note, *found.notes))


def _modes(
    marginal: FieldMarginal,
    funnel: tuple[str, str] | None,
    owners: NDArray[np.str_],
    theta: FloatArray,
    leads: Leads,
    plan: Plan,
) -> tuple[Marginal, list[Peak], FloatArray]:
    """The density to integrate, its modes, and θ at the first. `owners` name each coordinate's parameter."""
    if funnel:
        from stanlite.inference.nested_laplace.hyperparameters.funnels import Unfunnelled

        order = np.argsort(1 * (owners == funnel[1]) - (owners == funnel[0]), kind="stable").tolist()
        outer = Unfunnelled(marginal, order, theta, plan.deadline)
        modes = find_modes(outer, outer.start[None], plan.random, plan.deadline)
        return outer, modes, outer.original(modes[0].point[None])[0]
    modes = find_modes(marginal, theta[None], plan.random, plan.deadline, leads=leads)
    if marginal.is_astray(modes[0].normal):
        modes = find_modes(marginal, np.array([mode.point for mode in modes]), plan.random, plan.deadline)
    return marginal, modes, modes[0].point


def _nested(
    choice: Choice,
    owners: NDArray[np.str_],
    theta: FloatArray,
    leads: Leads,
    plan: Plan,
    chain_seconds: float | None,
    field: Field,
    x: FloatArray,
    tops: Callable[[FloatArray, FloatArray], FloatArray] | None = None,
) -> Estimate:
    """`tops` gives, from θ and the field's mode, where the branches of a mixture over the whole field take over."""
    names, random, gives_up = choice.names, plan.random, chain_seconds is not None
    what = f"{listed(names)} ({len(owners) - len(theta):,} of {len(owners):,} coordinates)"
    if len(theta) > max(LARGE // 3, 2 * len(x)):
        raise UnsupportedError(
            f"`inla` can integrate out only {what}, which leaves too many", hint='use method="auto"'
        )
    plan.report(f"integrating out {what}")
    has_branches = bool(tops or (choice.form and choice.form.has_branches))
    is_plain = not has_branches and is_concave(field, theta, x, random)
    marginal = FieldMarginal(field, x, is_plain, plan.target, require_agreement)
    # Laplace's approximation of a field that is not concave may be jagged, and then chains need the time.
    may_yield = gives_up and not is_plain
    is_slow = (
        chain_seconds is not None and chain_seconds < plan.max_seconds < _FEWEST_ESTIMATES * marginal.cost
    )
    if is_slow or (may_yield and len(x) < _fewest_not_concave(field, has_branches)):
        raise _UnsuitedError("")
    if leads.prior is not None and choice.funnel:  # Its coordinates are not the leads'.
        if gives_up and len(owners) <= LARGE:
            raise _UnsuitedError("")
    elif leads.prior is not None:
        leads = replace(
            leads, climbs=int(np.clip(_CLIMB_SECONDS / marginal.cost, _FEWEST_CLIMBS, len(leads.prior)))
        )
    _refuse_without_mode(marginal, theta, names)
    search = plan.with_share(0.5) if may_yield else plan
    outer, modes, theta = _modes(
        marginal, choice.funnel, owners[~np.isin(owners, names)], theta, leads, search
    )
    if may_yield and search.out_of_time():
        raise _UnsuitedError("")
    plan.offer(
        float(np.logaddexp.reduce([mode.log_mass for mode in modes])), None, "inla", ROUGH.format("modes")
    )
    x = marginal.modes_at(theta[None])[0]
    has_one_mode = marginal.is_concave and is_concave(field, theta, x, random)
    more = None if tops is None else tops(theta, x)
    is_rivalled = more is not None and not len(more)
    is_rivalled |= not has_one_mode and has_rival(field, theta, x, random, plan.deadline, more)
    if gives_up and is_rivalled:
        raise _UnsuitedError("")
    found = integrate(
        outer,
        modes,
        random,
        target=plan.target,
        deadline=plan.deadline,
        workers=plan.workers,
        report=plan.report,
        may_give_up=may_yield,
    )
    if found.value == -math.inf:
        raise InferenceError(
            f"{listed(names)} are too far from normal: they have no usable mode at any value tried "
            "for the other parameters",
            hint='use method="bridge"',
        )
    correction, error, problems = marginal.correction, found.std_error, [_RIVALLED] * is_rivalled
    assert correction is not None
    if correction.variance > _COLLAPSED:
        error = max(error, correction.variance / 2)
        problems.append(
            f"{listed(names)} are too far from normal for importance sampling (the log weights have a variance of "
            f'{correction.variance:.2g}), so the value is probably too low: try method="smc"'
        )
    if found.problems and not marginal.is_concave:
        problems.append(
            f"the density may not be log-concave in {listed(names)}, and then Laplace's approximation can lead far "
            'from the posterior: use method="bridge"'
        )
    problems += [*found.problems, *plan.shortfall(found.std_error)]
    volume = (
        0.0 if has_one_mode and not len(theta) else searched_volume(leads.climbs) if leads.climbs else None
    )
    curve = running("proposals", len(found.thetas), 128, found.value, found.early)
    notes = (f"{what} integrated out {correction.name}", *[_SEARCHED] * bool(len(theta)))
    return Estimate(
        found.value,
        error,
        tuple(problems),
        notes,
        method="inla",
        convergence=lambda: curve,
        searched_volume=volume,
    )


def _fewest_not_concave(field: Field, has_branches: bool) -> int:
    """Chains find a smaller field's modes more surely, unless each variable has a wide grid of its own."""
    if not in_small_blocks(field):
        return LARGE if has_branches else LARGE // 3
    return 0 if field.blocks.max() + 1 == len(field.blocks) else LARGE // 3


def _refuse_without_mode(marginal: FieldMarginal, theta: FloatArray, names: tuple[str, ...]) -> None:
    """A kink leaves Laplace's approximation no mode, but a grid needs none."""
    given, found = marginal.conditionals(theta[None])
    has_value = marginal.laplace(theta[None])[0] > -math.inf or (
        marginal.use_grid(fineness=_FOR_KINKS) and marginal.laplace(theta[None])[0] > -math.inf
    )
    if not (has_value and marginal.field.subspace.is_definite(given.precisions(found.at.weights)[0])):
        raise InferenceError(
            f"given the other parameters, {listed(names)} have no smooth mode: the density is flat, "
            "unbounded or kinked in some direction",
            hint='give every effect a proper prior or a constraint on its sum; or use method="bridge"',
        )
