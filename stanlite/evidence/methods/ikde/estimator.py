"""Iterated kernel density estimation (McKenzie's R package ikde, after Chib 1995).

At any point, log integral = log density - log posterior density, and the posterior density is a product
of one-dimensional ordinates: each coordinate's density with those before it fixed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from stanlite.errors import InferenceError, UsageError
from stanlite.evidence import convergence
from stanlite.evidence.methods.ikde.line_integral import log_line_integral
from stanlite.evidence.methods.ikde.ordinates import (
    SMOOTHERS,
    LogDensity,
    ReweightedKernel,
    mean_of_terms,
    tune_kernel,
)
from stanlite.evidence.methods.ikde.runners import FEWEST_DRAWS, NativeRunner, Run, Runner
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior import health
from stanlite.evidence.posterior.given_draws import Given
from stanlite.evidence.posterior.modes import Mode
from stanlite.evidence.posterior.search import search_modes
from stanlite.numerics import options
from stanlite.numerics.logs import log_density
from stanlite.protocols import Density, FloatArray
from stanlite.results.diagnostics import ess_bulk, r_hat
from stanlite.results.evidence import Estimate, Ordinate

ESTIMATORS = ("reweighted", *SMOOTHERS)

_TUNING_DRAWS = 500
_FEWEST_DRAWS = 100
_LEAST_ESS = 100
_LONGEST_RUN = 4_000_000  # Numbers, to bound memory.
_MOST_DRAWS = 50_000_000
_MARGIN = 1.2  # Overshooting the plan makes it rare that chance decides when to stop.
_RUN_R_HAT_LIMIT = 1.05  # Looser than for the full run, since there are many runs and each is one chain.


@dataclass(slots=True)
class _Restriction:
    """The runs with the first `index` coordinates fixed, and what they say of the next."""

    density: Density
    point: FloatArray
    index: int
    estimator: str
    random: np.random.Generator
    kernel: ReweightedKernel | None = None
    trace: FloatArray = field(default_factory=lambda: np.empty(0))
    log_terms: FloatArray = field(default_factory=lambda: np.empty(0))
    divergent: int = 0
    transitions: int = 0
    is_mixed: bool = False
    result: LogDensity = field(default_factory=lambda: LogDensity(-math.inf, math.inf))

    def extend(self, runner: Runner, plan: Plan, count: int) -> None:
        """Add a run. The first also tunes the kernel, on draws that are then set aside."""
        dim, value, first = self.density.dim, float(self.point[self.index]), not len(self.trace)
        if plan.out_of_time() and not first:
            return
        tuning = max(_TUNING_DRAWS, 2 * (dim - self.index)) if first and self.estimator == "reweighted" else 0
        if plan.out_of_time():
            count, tuning = _FEWEST_DRAWS, min(tuning, _FEWEST_DRAWS)
        run = _run(runner, plan, np.arange(dim) >= self.index, self.point, tuning + count, self.random)
        self.divergent, self.transitions = self.divergent + run.divergent, self.transitions + len(run.points)
        if len(run.points) < tuning + count:
            tuning = min(tuning, len(run.points) // 2)
        points = np.hstack([np.tile(self.point[: self.index], (len(run.points), 1)), run.points])
        if tuning:
            self.kernel = tune_kernel(self.density, points[:tuning], self.index, value, self.random)
            self.estimator = self.estimator if self.kernel else "local_quadratic"
        self.trace = np.concatenate([self.trace, points[tuning:, self.index]])
        # The first restriction fixes nothing, so it speaks for the whole posterior.
        self.is_mixed = all(map(_has_mixed, [self.trace, *(run.points.T[1:] if self.index == 0 else ())]))
        if self.kernel:
            self.log_terms = np.concatenate([self.log_terms, self.kernel.log_terms(points[tuning:])])
            self.result = mean_of_terms(self.log_terms)
        else:
            self.result = SMOOTHERS[self.estimator](self.trace, value)

    def report(self, plan: Plan) -> None:
        name, error = self.density.coordinate_names[self.index], math.sqrt(self.result.variance)
        plan.report(f"{name}, {len(self.trace)} draws: log ordinate {self.result.value:.4f} ± {error:.2g}")

    def ordinate(self, keep_trace: bool) -> Ordinate:
        return Ordinate(
            self.density.coordinate_names[self.index],
            float(self.point[self.index]),
            self.result.value,
            math.sqrt(self.result.variance),
            self.estimator,
            len(self.trace),
            self.trace if keep_trace else None,
        )


def ikde(
    density: Density,
    plan: Plan,
    *,
    given: Given | None = None,
    point: Mapping[str, Any] | FloatArray | None = None,
    estimator: str = "reweighted",
    keep_traces: bool = True,
    runner: Runner | None = None,
) -> Estimate:
    """The log integral. `given` draws stand in for the full run.

    `point` holds constrained values, where any parameter left out takes its posterior mean, or it is a
    whole unconstrained point.
    """
    options.one_of("estimator", estimator, ESTIMATORS)
    keep_traces = options.flag("keep_traces", keep_traces)
    if point is not None:
        as_point(density, point, np.zeros(density.dim))  # Refuse a bad point before any sampling.
    full_run = _full_run(density, plan, runner) if given is None and runner is not None else given
    search = search_modes(density, plan, None if full_run is None else full_run[0])
    mode = search.modes[0]
    star = _central_point(density, mode)
    star = star if point is None else as_point(density, point, star)
    at_star = float(log_density(density, star[None])[0])
    if at_star == -math.inf:
        density.raise_failure(star)

    restrictions = [
        _Restriction(density, star, index, estimator, random)
        for index, random in enumerate(plan.random.spawn(density.dim - 1))
    ]
    last = _last_ordinate(density, mode, star, at_star)
    runner = runner or NativeRunner(density, plan, mode)
    std_error = _spend(restrictions, runner, plan, _first_length(plan, mode), last.std_error)
    ordinates = (*(restriction.ordinate(keep_traces) for restriction in restrictions), last)
    for ordinate in ordinates:
        if ordinate.log_density == -math.inf:
            raise InferenceError(
                f"no draws of {ordinate.name} come near the point, so its density there cannot be estimated",
                hint='leave out `point`, or use method="bridge"',
            )

    problems, notes = health.judge_divergences(
        sum(r.divergent for r in restrictions) + (full_run[1] if full_run else 0),
        sum(r.transitions for r in restrictions) + (len(mode.points) if full_run else 0),
    )
    if unmixed := [density.coordinate_names[r.index] for r in restrictions if not r.is_mixed]:
        problems.append(f"the run for {unmixed[0]} has not mixed: raise `max_seconds`")
    if not search.has_one_mode:
        problems.append('the posterior has several modes, which ikde cannot weigh: use method="bridge"')
    problems += [*search.survey.problems, *plan.shortfall(std_error)]
    value = at_star - sum(ordinate.log_density for ordinate in ordinates)
    early = partial(_early, restrictions, at_star - last.log_density, last.std_error)
    sizes = [len(r.trace) for r in restrictions]
    least = _FEWEST_DRAWS * sum(sizes) // min(sizes, default=1)  # For the shortest run.
    record = partial(convergence.running, "draws", sum(sizes), least, value, early) if restrictions else None
    bias = math.hypot(sum(r.result.bias for r in restrictions), last.std_error)
    return Estimate(value, std_error, tuple(problems), tuple(notes), ordinates, convergence=record, bias=bias)


def _early(restrictions: list[_Restriction], rest: float, error: float, share: float) -> tuple[float, float]:
    found = [
        mean_of_terms(convergence.first(r.log_terms, share))
        if r.kernel
        else SMOOTHERS[r.estimator](convergence.first(r.trace, share), float(r.point[r.index]))
        for r in restrictions
    ]
    return rest - sum(part.value for part in found), math.sqrt(_squared_error(found) + error**2)


def _squared_error(ordinates: list[LogDensity]) -> float:
    """The runs are independent, so variances add; biases share a sign, so they add before squaring."""
    return sum(part.variance for part in ordinates) + sum(part.bias for part in ordinates) ** 2


def as_point(density: Density, point: object, fallback: FloatArray | None = None) -> FloatArray:
    """Constrained values by name, or unconstrained coordinates, as unconstrained coordinates."""
    if isinstance(point, Mapping):
        point = density.unconstrain(point, fallback)
        if not np.isfinite(point).all():
            raise UsageError("`point` lies on a bound", hint="choose values inside the parameters' bounds")
    try:
        coordinates = np.array(point, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.array(np.nan)
    if coordinates.shape != (density.dim,) or not np.isfinite(coordinates).all():
        raise UsageError(f"`point` must map parameters to values, or be {density.dim} finite coordinates")
    return coordinates


def _has_mixed(series: FloatArray) -> bool:
    thinned = series[None, :: max(1, len(series) // 4000)]
    return r_hat(thinned) <= _RUN_R_HAT_LIMIT and ess_bulk(thinned) >= _LEAST_ESS


def _run(
    runner: Runner, plan: Plan, free: np.ndarray, point: FloatArray, draws: int, random: np.random.Generator
) -> Run:
    run = runner(free, point, draws, int(random.integers(2**31)))
    if plan.out_of_time() and FEWEST_DRAWS <= len(run.points) < draws:
        draws = len(run.points)
    if run.points.shape != (draws, free.sum()) or not np.isfinite(run.points).all():
        raise InferenceError(
            f"a restricted run should give {draws} finite draws of {free.sum()} coordinates, and did not"
        )
    return run


def _full_run(density: Density, plan: Plan, runner: Runner) -> Given:
    free, origin = np.ones(density.dim, bool), np.zeros(density.dim)
    run = partial(_run, runner, plan, free, origin, plan.iter_sampling)
    runs = plan.workers.map(run, plan.random.spawn(health.PIECES))
    return Given(np.stack([run.points for run in runs]), sum(run.divergent for run in runs))


def _central_point(density: Density, mode: Mode) -> FloatArray:
    """The posterior mean or, if that lies between modes, the nearest draw of high density."""
    mean: FloatArray = mode.points.mean(axis=0)
    if log_density(density, mean[None])[0] >= mode.typical_density:
        return mean
    values = log_density(density, mode.points)
    high = mode.points[values >= np.median(values)]
    return np.array(high[np.argmin(mode.proposal.squared_radii(high))])


def _last_ordinate(density: Density, mode: Mode, star: FloatArray, at_star: float) -> Ordinate:
    conditional_scale = float(mode.proposal.factor.flat[-1])
    integral, error = log_line_integral(density, star, density.dim - 1, conditional_scale)
    return Ordinate(density.coordinate_names[-1], float(star[-1]), at_star - integral, error, "quadrature", 0)


def _first_length(plan: Plan, mode: Mode) -> int:
    """A short run can look mixed because it is stuck, so go by the full run's slowest coordinate."""
    pieces = health.in_pieces(mode.points)
    slowest = np.fmin.reduce([ess_bulk(pieces[..., i]) for i in range(pieces.shape[2])], initial=np.inf)
    return max(plan.iter_sampling, min(int(_LEAST_ESS * len(mode.points) / slowest), 50 * plan.iter_sampling))


def _extended(runner: Runner, plan: Plan, task: tuple[_Restriction, int]) -> _Restriction:
    restriction, count = task
    restriction.extend(runner, plan, count)
    return restriction


def _spend(
    restrictions: list[_Restriction], runner: Runner, plan: Plan, first_length: int, quadrature_error: float
) -> float:
    """Run in rounds, with most draws for the noisiest ordinates, and give the standard error reached."""
    counts = [first_length] * len(restrictions)
    while True:
        tasks = [task for task in zip(restrictions, counts, strict=True) if task[1]]
        for extended in plan.workers.map(
            partial(_extended, runner, plan), tasks, lambda _, r: r.report(plan)
        ):
            restrictions[extended.index] = extended
        sizes = np.array([len(r.trace) for r in restrictions])
        variances = np.array([r.result.variance for r in restrictions])
        squared_error = _squared_error([r.result for r in restrictions])
        std_error = math.sqrt(squared_error + quadrature_error**2)
        plan.report(f"{sizes.sum()} draws: standard error {std_error:.2g}", std_error)
        unmixed = np.array([not r.is_mixed for r in restrictions], bool)
        hopeless = quadrature_error > 0.9 * plan.target or (sizes[np.isinf(variances)] > 20_000).any()
        spent = plan.out_of_time() or sizes.sum() > _MOST_DRAWS
        if hopeless or spent or (std_error <= plan.target and not unmixed.any()):
            return std_error
        if np.isfinite(squared_error):
            deviations = np.sqrt(variances * sizes)  # Neyman's allocation.
            allowed = (plan.target**2 - quadrature_error**2) * variances.sum() / squared_error
            wanted = np.maximum(_MARGIN * deviations * deviations.sum() / allowed, 3 * sizes * unmixed)
        else:
            wanted = 4 * sizes * np.isinf(variances)
        longest = max(2000, _LONGEST_RUN // (len(restrictions) + 1))
        extra = np.clip(wanted - sizes, 0, np.minimum(5 * sizes, longest))
        counts = [max(math.ceil(count), _TUNING_DRAWS) if count else 0 for count in extra]
