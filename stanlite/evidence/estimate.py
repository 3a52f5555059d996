"""A density's evidence, by the estimator asked for."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from stanlite.errors import UsageError
from stanlite.evidence.cutoff import INTERRUPTED, cut_off
from stanlite.evidence.methods import Method, method_named
from stanlite.evidence.methods.ikde.runners import Runner
from stanlite.evidence.normalisation import evidence_from
from stanlite.evidence.plan import COMMON_OPTIONS, DEFAULT_SECONDS, Plan, make_plan
from stanlite.evidence.posterior.given_draws import checked_draws
from stanlite.evidence.prior_estimate import completed
from stanlite.evidence.replicates import MOST_REPLICATES, pooled, replicate_seeds
from stanlite.inference.workers import Workers
from stanlite.numerics import options
from stanlite.numerics.logs import log_density
from stanlite.numerics.starts import Init, inits_by_chain
from stanlite.progress import current, shown_as
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate, EvidenceResult, PriorMass

_PRIOR_SHARE = 0.3  # Of the variance and of the time, where the prior's mass is estimated too.
_SHARED_WITH_PRIOR = ("threads", "show_progress", "replicates")
_OTHER_STREAM = 0x5851F42D4C957F2D  # So that the two estimates' errors are independent.


def estimate_evidence(
    density: Density,
    prior: PriorMass,
    runner: Runner | None = None,
    spent: float = 0.0,
    /,
    *,
    method: str = "auto",
    tolerance: float = 0.003,
    executor: object = None,
    **settings: Any,
) -> EvidenceResult:
    """Estimate the density's integral until the evidence's standard error is `tolerance`, or time is up.

    So many seconds of the budget are `spent` already.
    """
    tolerance, threads = options.positive_number("tolerance", tolerance), settings.get("threads")
    threads = None if threads is None else options.whole_number("threads", threads, 1)
    are_whole_runs = options.whole_number("replicates", settings.get("replicates", 1), 1, MOST_REPLICATES) > 1
    # Replicates have their threads inside them, and here they take turns.
    limit = threads if not are_whole_runs else 1 if executor is None else None
    with Workers(executor, limit) as workers:
        return _estimate_evidence(density, prior, runner, workers, spent, method, tolerance, settings)


def _estimate_evidence(
    density: Density,
    prior: PriorMass,
    runner: Runner | None,
    workers: Workers,
    spent: float,
    method: str,
    tolerance: float,
    settings: dict[str, Any],
) -> EvidenceResult:
    integrate = partial(estimate_integral, density, runner, workers, method=method, **settings)
    pending = [each for each in (prior, *prior.readings.values()) if each.remainder is not None]
    if not pending:
        return evidence_from(integrate(spent, tolerance=tolerance), prior, method, tolerance)
    # The prior's mass is mostly quick, so it goes first and leaves the integral what it did not use.
    began, seconds = time.monotonic(), settings.get("max_seconds")
    seconds = DEFAULT_SECONDS if seconds is None else options.positive_number("max_seconds", seconds)
    own: dict[str, Any] = {name: settings[name] for name in _SHARED_WITH_PRIOR if name in settings}
    own |= {
        "tolerance": math.sqrt(_PRIOR_SHARE) * tolerance,
        "max_seconds": _PRIOR_SHARE * seconds / len(pending),
        "seed": options.seed_or_random(settings.get("seed", 1)) ^ _OTHER_STREAM,
    }

    def integrate_prior(rest: Density, start: Init) -> Estimate:
        found = estimate_integral(rest, None, workers, inits=start, **own)
        if INTERRUPTED in found.problems:  # There is no estimate of the evidence yet.
            raise KeyboardInterrupt
        # Whether its error is too large is for the sum of the two to say.
        return (
            replace(found, problems=()) if found.is_sound and (found.std_error or 0.0) < tolerance else found
        )

    (inits,) = inits_by_chain(settings.get("inits"), 1)
    readings = {role: completed(each, integrate_prior, inits) for role, each in prior.readings.items()}
    prior = replace(completed(prior, integrate_prior, inits), readings=readings)
    used = min(settings.get("replicates", 1) * (prior.std_error / tolerance) ** 2, 1 - _PRIOR_SHARE)
    integral = integrate(spent + time.monotonic() - began, tolerance=tolerance * math.sqrt(1 - used))
    return evidence_from(integral, prior, method, tolerance)


@shown_as("evidence")
def estimate_integral(
    density: Density,
    runner: Runner | None = None,
    workers: Workers | None = None,
    spent: float = 0.0,
    /,
    *,
    method: str = "auto",
    tolerance: float = 0.003,
    seed: int | None = 1,
    replicates: int = 1,
    max_seconds: float | None = None,
    draws: object = None,
    threads: int | None = None,
    **own: Any,
) -> Estimate:
    """The logarithm of the density's integral. `runner` samples ikde's restricted models."""
    chosen = method_named(method)
    options.refuse_unknown(own, chosen.options, f"the method `{method}`")
    if draws is not None and not chosen.takes_draws:
        raise UsageError(f"the method `{method}` cannot use `draws`", hint='use "auto", or leave them out')
    if draws is not None and method != "ikde" and "iter_sampling" in own:
        raise UsageError("`iter_sampling` cannot be used with `draws`, which are not added to")
    if draws is not None and "inits" in own:
        raise UsageError("`inits` cannot be used with `draws`, which show where the posterior is")
    if replicates > 1:
        _check_replicates(method, chosen.is_random or own.get("importance") is True, draws)
    if workers is not None and workers.has_executor:
        _check_executor(method, chosen, runner, replicates)
    common = {name: own.pop(name) for name in COMMON_OPTIONS if name in own}
    make_plan(tolerance, seed, max_seconds, threads, **common)  # Refuse a bad option before compiling.
    if density.dim == 0:
        return Estimate(_only_value(density), 0.0, notes=("there are no parameters, so the value is exact",))
    checked = None if draws is None else checked_draws(density, draws)
    if checked is not None:
        own["given"] = checked.given
    if runner is not None:
        own["runner"] = runner
    density.kernel(gradient=True), density.kernel(gradient=False)  # Outside the budget.
    plan_for: Callable[..., Plan] = partial(
        make_plan, tolerance, max_seconds=max_seconds, threads=threads, **common
    )
    if replicates > 1:
        seeds, finished, shown = (
            replicate_seeds(options.seed_or_random(seed), replicates),
            count(1),
            current(),
        )
        return pooled(
            (workers or Workers(limit=1)).map(
                partial(_replicate, method, density, plan_for, own),
                seeds,
                lambda *_: shown.say(f"{next(finished)} of {replicates} replicates done"),
            )
        )
    found = _run(chosen, density, plan_for(seed, workers=workers, spent=spent), own, True)
    return found if checked is None else checked.added_to(found)


def _replicate(
    method: str, density: Density, plan_for: Callable[[int], Plan], own: dict[str, Any], seed: int
) -> Estimate:
    density.kernel(gradient=True), density.kernel(gradient=False)
    return replace(_run(method_named(method), density, plan_for(seed), own, False), convergence=None)


def _run(
    method: Method, density: Density, plan: Plan, own: dict[str, Any], may_be_interrupted: bool
) -> Estimate:
    if method.needs_sampler:
        plan.load_sampler()
    return cut_off(partial(method.run, density, plan, **own), plan, may_be_interrupted)


def _check_replicates(method: str, is_random: bool, draws: object) -> None:
    if not is_random:
        raise UsageError(
            f"the method `{method}` cannot use `replicates`: its error is not chance, so repeats would share it"
        )
    if draws is not None:
        raise UsageError("`replicates` cannot be used with `draws`, whose error every repeat would share")


def _check_executor(name: str, method: Method, runner: Runner | None, replicates: int) -> None:
    if runner is not None:
        raise UsageError("the engine `cmdstan` cannot use `executor`: its build is on this machine")
    if not method.divides and replicates == 1:
        unless = ", unless there are `replicates`" if method.is_random else ""
        raise UsageError(
            f"the method `{name}` runs in one process, so it cannot use `executor`{unless}",
            hint='leave it out, or use "auto"; `compare` can still run each model on it',
        )


def _only_value(density: Density) -> float:
    value = float(log_density(density, np.empty((1, 0)))[0])
    if value == -math.inf:
        density.raise_failure(np.empty(0))
    return value
