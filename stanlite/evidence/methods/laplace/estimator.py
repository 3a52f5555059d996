"""Laplace's approximation, checked or corrected by importance sampling from it."""

import time
from functools import partial
from typing import Any

import numpy as np

from stanlite.errors import InferenceError, UsageError
from stanlite.evidence.methods.laplace.integrands import Integrand, ModelIntegrand
from stanlite.evidence.methods.laplace.reweighting import Reweighted, reweight
from stanlite.evidence.plan import Plan
from stanlite.numerics import options
from stanlite.numerics.normal_approximation import Normal, normal_at_mode, with_exact_curvature
from stanlite.protocols import Density, FloatArray
from stanlite.results.approximations import NormalFit
from stanlite.results.evidence import Estimate

LARGEST_DIM = 5000  # The covariance is dense.


def laplace(density: Density, plan: Plan, **settings: Any) -> Estimate:
    return approximate(ModelIntegrand(density, plan), plan, **settings)


def approximate(
    integrand: Integrand,
    plan: Plan,
    *,
    importance: bool = False,
    resample: bool = True,
    samples: int | None = None,
) -> Estimate:
    """The value is Laplace's, with no error; with `importance` it is that of the importance weights."""
    began, count = time.monotonic(), draws_wanted(resample, samples)
    if options.flag("importance", importance) and not count:
        raise UsageError("`importance` needs `resample`")
    refuse_large(integrand)
    start, draws, problems = integrand.starting_point()
    if (at_mode := normal_at_mode(integrand.objective, start)) is None:
        raise InferenceError(
            "Laplace's method needs a smooth mode, and the density has none: it is unbounded, flat or kinked",
            hint='use method="auto"',
        )
    at_mode = with_exact_curvature(integrand.objective, at_mode)
    sampled = reweight(integrand, at_mode, plan, count, draws, to_target=importance) if count else None
    fit = NormalFit(**common_record(integrand, plan, start, at_mode, sampled, began))
    value = fit.laplace_log_integral
    if sampled is None:
        problems.append("nothing has checked this approximation: leave `resample` on")
        return Estimate(value, None, tuple(problems), details=fit)
    problems += sampled.problems
    gap = sampled.value - value
    notes = (f"importance sampling adds {gap:.4f} ± {sampled.std_error:.2g} to Laplace's approximation",)
    if importance:
        problems += [] if sampled.problems else plan.shortfall(sampled.std_error)
        return Estimate(
            sampled.value,
            sampled.std_error,
            tuple(problems),
            notes,
            details=fit,
            convergence=sampled.convergence,
        )
    if not sampled.problems and not abs(gap) + 2 * sampled.std_error <= 3 * plan.target:
        problems.append(
            f"Laplace's approximation is out by {-gap:.2g} ± {sampled.std_error:.2g}, which may be well above the "
            "tolerance: `importance` corrects it"
        )
    return Estimate(value, None, tuple(problems), notes, details=fit)


def refuse_large(integrand: Integrand) -> None:
    if (dim := len(integrand.names)) > LARGEST_DIM:
        problem = f"a dense covariance of {dim:,} coordinates is too large; the limit is {LARGEST_DIM:,}"
        raise UsageError(problem, hint='use method="auto"')


def draws_wanted(resample: object, samples: object) -> int:
    if options.flag("resample", resample):
        return 1000 if samples is None else options.whole_number("samples", samples, 2, 10**6)
    if samples is not None:
        raise UsageError("`samples` needs `resample`")
    return 0


def common_record(
    integrand: Integrand,
    plan: Plan,
    start: FloatArray,
    normal: Normal,
    sampled: Reweighted | None,
    began: float,
) -> dict[str, Any]:
    """The fields of a `NormalFit`."""
    first, last = integrand.log_density(np.stack([start, normal.mean])).tolist()
    return {
        "names": integrand.names,
        "mean": normal.mean,
        "covariance": normal.covariance,
        "initial_values": start,
        "first_log_density": first,
        "last_log_density": last,
        "seconds": time.monotonic() - began,
        "laplace_log_integral": last + normal.log_normaliser,
        "importance_log_integral": None if sampled is None else sampled.value,
        "importance_std_error": None if sampled is None else sampled.std_error,
        "pareto_k": None if sampled is None else sampled.pareto_k,
        "unconstrained_draws": np.empty((0, len(start))) if sampled is None else sampled.points,
        "_variables_at": partial(integrand.variables, seed=int(plan.random.integers(2**31))),
        "_find_likelihood": integrand.find_likelihood,
    }
