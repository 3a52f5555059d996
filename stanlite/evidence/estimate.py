"""A density's evidence, by the estimator asked for."""

import math
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError, UsageError
from stanlite.evidence import ikde
from stanlite.evidence.bridge import bridge, bridge_given_draws
from stanlite.evidence.logs import log_density
from stanlite.evidence.plan import COMMON_OPTIONS, make_plan
from stanlite.evidence.result import Estimate, EvidenceResult, PriorMass
from stanlite.evidence.runners import Runner
from stanlite.inference import options
from stanlite.inference.fit import Fit
from stanlite.inference.native import load_sampler
from stanlite.protocols import Density, FloatArray

METHODS = ("auto", "bridge", "ikde")
_NOT_BUILT = ("importance", "chib", "laplace", "quadrature", "ti", "smc", "inla")
_FEWEST_DRAWS = 200


def estimate_evidence(
    density: Density,
    prior: PriorMass,
    runner: Runner | None = None,
    /,
    *,
    method: str = "auto",
    tolerance: float = 0.003,
    seed: int | None = 1,
    max_seconds: float | None = None,
    draws: Fit | None = None,
    threads: int | None = None,
    **method_options: Any,
) -> EvidenceResult:
    """Estimate the density's integral until the evidence's standard error is `tolerance`, or time is up."""
    tolerance = options.positive_number("tolerance", tolerance)
    prior_error = 0.0 if prior.log_mass is None else prior.std_error
    integral = estimate_integral(
        density,
        runner,
        method=method,
        tolerance=math.sqrt(max(tolerance**2 - prior_error**2, 0.1 * tolerance**2))
        if prior_error
        else tolerance,
        seed=seed,
        max_seconds=max_seconds,
        draws=draws,
        threads=threads,
        **method_options,
    )
    std_error, problems = math.hypot(integral.std_error, prior_error), integral.problems
    if std_error > tolerance and not problems:
        problems = (f"the prior's mass has a standard error of {prior_error:.2g}: raise `tolerance`",)
    log_integral = integral.value - prior.log_measure_correction
    return EvidenceResult(
        log_evidence=None if prior.log_mass is None else log_integral - prior.log_mass,
        std_error=std_error,
        log_integral=log_integral,
        log_prior_mass=prior.log_mass,
        method="bridge" if method == "auto" else method,
        reliable=not problems,
        warnings=problems + (prior.notes if prior.log_mass is None else ()),
        notes=(() if prior.log_mass is None else prior.notes) + integral.notes,
        ordinates=integral.ordinates,
    )


def estimate_integral(
    density: Density,
    runner: Runner | None = None,
    /,
    *,
    method: str = "auto",
    tolerance: float = 0.003,
    seed: int | None = 1,
    max_seconds: float | None = None,
    draws: Fit | None = None,
    threads: int | None = None,
    **method_options: Any,
) -> Estimate:
    """The logarithm of the density's integral."""
    if isinstance(method, str) and method in _NOT_BUILT:
        raise UnsupportedError(f"the method `{method}` is not available", hint='use "bridge" or "ikde"')
    options.one_of("method", method, METHODS)
    own = ikde.OPTIONS if method == "ikde" else ()
    options.refuse_unknown(method_options, (*COMMON_OPTIONS, *own), f"the method `{method}`")
    if draws is not None and method != "ikde" and "iter_sampling" in method_options:
        raise UsageError("`iter_sampling` cannot be used with `draws`, which are not added to")
    common = {name: method_options.pop(name) for name in COMMON_OPTIONS if name in method_options}
    make_plan(tolerance, seed, max_seconds, threads, **common)  # Refuse a bad option before compiling.
    if density.dim == 0:
        return Estimate(_only_value(density), 0.0, notes=("there are no parameters, so the value is exact",))
    given = None if draws is None else _checked_draws(density, draws)
    density.kernel(gradient=True), density.kernel(gradient=False), load_sampler()  # Outside the budget.
    plan = make_plan(tolerance, seed, max_seconds, threads, **common)
    if method == "ikde":
        return ikde.ikde(density, plan, given, runner=runner, **method_options)
    return bridge(density, plan) if given is None else bridge_given_draws(density, plan, *given)


def _only_value(density: Density) -> float:
    value = float(log_density(density, np.empty((1, 0)))[0])
    if value == -math.inf:
        density.raise_failure(np.empty(0))
    return value


def _checked_draws(density: Density, fit: object) -> tuple[FloatArray, int]:
    """A fit's unconstrained draws and divergences, if they are of this density."""
    if not isinstance(fit, Fit):
        raise UnsupportedError(f"`draws` must be a fit from `sample`, not a {type(fit).__name__}")
    draws, statistics = fit.unconstrained_draws, fit.method_variables()
    hint = "sample this program with these data, or leave out `draws`"
    if draws.shape[2] != density.dim:
        problem = f"the draws have {draws.shape[2]} coordinates, but the model has {density.dim}"
        raise UsageError(problem, hint=hint)
    if not statistics["n_leapfrog__"].any():
        raise UsageError("draws made with `fixed_param` are not from the posterior", hint=hint)
    if (count := draws.shape[0] * draws.shape[1]) < _FEWEST_DRAWS or draws.shape[1] < 8:
        raise UsageError(f"{count} draws are too few: at least {_FEWEST_DRAWS} are needed, 8 in each chain")
    values = log_density(density, np.concatenate(draws))
    if np.isinf(values).any():
        raise UsageError("the model's density is zero at some of these posterior draws", hint=hint)
    if np.ptp(values - statistics["lp__"].T.ravel()) > 1e-4 + 1e-9 * np.abs(values).max():
        raise UsageError("the draws are of another program or other data: their `lp__` differs", hint=hint)
    return draws, int(fit.divergences.sum())
