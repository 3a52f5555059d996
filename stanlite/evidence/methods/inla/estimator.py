"""The method `inla`."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanlite.errors import InferenceError, StanliteError, UsageError
from stanlite.evidence.methods.inla.checks import bridged_on_hyperparameters, other_latent_modes
from stanlite.evidence.methods.inla.marginal import Marginal, tuned_marginal
from stanlite.evidence.methods.inla.modes import all_modes, first_mode
from stanlite.evidence.methods.inla.outer import Integral, converging, integrate
from stanlite.evidence.methods.inla.structure import Structure, find_structure
from stanlite.evidence.plan import Plan
from stanlite.evidence.structured import Structured, is_structured
from stanlite.numerics.batched_cholesky import factor_each
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate
from stanlite.syntax.spans import listed

_EXACT = 1e-6  # A mean correction below this is rounding.
_HESSIANS_PER_THETA = 700  # About what the default tolerance takes.
_FEW_HYPERPARAMETERS = 6  # With more, the search for modes and the weights' variance both grow.
_COLLAPSED = 4.0  # A variance of the log corrections.
_SINGULAR = 1e-13  # What elimination leaves of a diagonal entry, as a share of it.


@dataclass(frozen=True, slots=True)
class Nested:
    """An estimate, with what made it."""

    estimate: Estimate
    marginal: Marginal
    integral: Integral


@np.errstate(all="ignore")
def inla(density: Density, plan: Plan, *, latent: object = None) -> Estimate:
    if not is_structured(density):
        raise UsageError("the method `inla` needs a Stan program, to see which latent parameters meet")
    return _nested(find_structure(density, plan, latent), plan).estimate


@np.errstate(all="ignore")
def attempted(density: Structured, plan: Plan) -> tuple[Estimate, Estimate | None] | None:
    """For `auto`: the estimate, and a second one if that is worth having. None if `inla` fails or is too slow."""
    try:
        structure = find_structure(density, plan, None)
        if _seconds_needed(structure) > plan.seconds_left():
            return None
        found = _nested(structure, plan, gives_up=True)
        if found.estimate.reliable and found.integral.fit is not None:
            return found.estimate, bridged_on_hyperparameters(found.marginal, found.integral, plan)
        return found.estimate, None
    except StanliteError:  # The chains will meet any fault of the program's, and report it.
        return None


def _seconds_needed(structure: Structure) -> float:
    newton, dim = structure.newton, len(structure.theta)
    count = min(8, newton.batch_size())
    thetas, x = np.tile(structure.theta, (count, 1)), np.tile(structure.x, (count, 1))
    slopes, began = newton.field.at(thetas, x)[1], time.thread_time()
    factor_each(newton.pattern, newton.hessians(thetas, x, slopes))
    hessians: float = (1 if newton.is_normal else 2) * (_HESSIANS_PER_THETA * (dim + 1) if dim else 10)
    hessians *= max(1, (dim / _FEW_HYPERPARAMETERS) ** 2)
    return hessians * (time.thread_time() - began) / count


def _nested(structure: Structure, plan: Plan, gives_up: bool = False) -> Nested:
    newton, names = structure.newton, listed(structure.names)
    plan.report(
        f"integrating out {names}: {newton.field.size} coordinates, {newton.gradients} gradients a Hessian"
    )
    _refuse_without_mode(structure)
    hyper_modes, problems = all_modes(newton, plan, first_mode(newton, plan, structure.theta, structure.x))
    is_concave = structure.is_concave or newton.is_normal
    if not is_concave:
        problems += other_latent_modes(newton, hyper_modes[0], plan)
    marginal = tuned_marginal(newton, hyper_modes, plan)
    if gives_up and problems and not plan.out_of_time():
        raise InferenceError(problems[0])
    found = integrate(marginal, plan, gives_up and not is_concave)
    if found.value == -math.inf:
        raise InferenceError(
            f"{names} are too far from normal: they have no usable mode at any value tried for the other parameters",
            hint='use method="bridge"',
        )
    error, sample = found.std_error, found.sample
    weights, corrections = sample.weights[sample.weights > 0], sample.values.corrections[sample.weights > 0]
    if marginal.variance > _COLLAPSED:
        error = max(error, marginal.variance / 2)
        problems.append(
            f"{names} are too far from normal for importance sampling (the log weights have a variance of "
            f'{marginal.variance:.2g}), so the value is probably too low: try method="smc"'
        )
    if found.problems and not is_concave:
        problems.append(
            f"the likelihood may not be log-concave in {names}, and then Laplace's approximation can lead far from "
            'the posterior: use method="bridge"'
        )
    how = (
        "exactly"
        if weights @ np.abs(corrections) < _EXACT
        else "by Laplace's approximation, corrected by importance sampling"
    )
    notes = [
        f"{names} ({newton.field.size:,} of {newton.field.density.dim:,} coordinates) integrated out {how}"
    ]
    problems += found.problems + plan.shortfall(found.std_error)
    history = partial(converging, found)
    estimate = Estimate(found.value, error, tuple(problems), tuple(notes), method="inla", convergence=history)
    return Nested(estimate, marginal, found)


def _refuse_without_mode(structure: Structure) -> None:
    newton = structure.newton
    found = newton.conditionals(structure.theta[None], structure.x, 1e-7)
    if found.failed[0] or (newton.is_normal and np.min(found.factors.roots * newton.scales) ** 2 < _SINGULAR):
        raise InferenceError(
            f"given the other parameters, {listed(structure.names)} have no smooth mode: the density is flat, "
            "unbounded or kinked in some direction",
            hint='give every effect a proper prior or a constraint on its sum; or use method="bridge"',
        )
