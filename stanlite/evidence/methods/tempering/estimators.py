"""Adaptive SMC and thermodynamic integration on a model's density."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stanlite.evidence.methods.mixture import LARGEST_DIM, FoldedDensity, by_mixture
from stanlite.evidence.methods.tempering.islands import RECORD, Pooled, converging, pool, run_islands
from stanlite.evidence.methods.tempering.particles import Path
from stanlite.evidence.methods.tempering.pilot import Schedule, Stage, run_pilot
from stanlite.evidence.methods.tempering.prior_path import PriorPath
from stanlite.evidence.methods.tempering.redrawn_path import RedrawnPath
from stanlite.evidence.methods.tempering.reference_path import reference_path
from stanlite.evidence.methods.tempering.settings import Settings, read_settings
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.search import ModeSearch, follow_up
from stanlite.evidence.posterior.survey import survey
from stanlite.numerics.options import whole_number
from stanlite.protocols import Density, FloatArray
from stanlite.results.evidence import Estimate

_FIRST_ISLANDS = 48
_FEWEST_ISLANDS = 8
_MOST_RECORDS = 1_000_000  # Islands times rungs.
_BATCH = 2**15  # Coordinates that move at once.
_MARGIN = 1.2
_ROUGH = 0.05  # The tolerance to which a mixture is fitted.
_DOMINANT = 0.5  # One island's share of the variance, above which the variance is not known.
_MOST_DOUBLINGS = 3
_STUCK = 0.75  # The log likelihood's correlation across all of a rung's moves.


def smc(density: Density, plan: Plan, **options: Any) -> Estimate:
    return _estimate(density, plan, read_settings(density.dim, None, **options))


def ti(density: Density, plan: Plan, *, order: object = 2, **options: Any) -> Estimate:
    return _estimate(density, plan, read_settings(density.dim, whole_number("order", order, 1, 2), **options))


def smc_after(search: ModeSearch, plan: Plan) -> Estimate:
    """With the usual settings, on the modes of an earlier search."""
    return _on_modes(search, plan, read_settings(search.survey.density.dim, None))


def _estimate(density: Density, plan: Plan, settings: Settings) -> Estimate:
    found = survey(density, plan)
    if not settings.from_prior and found.suits_mixture:
        return _on_modes(ModeSearch(found.modes, found), plan, settings)
    return _on_modes(follow_up(found, plan), plan, settings)


def _on_modes(search: ModeSearch, plan: Plan, settings: Settings) -> Estimate:
    found, density = search.survey, search.survey.density
    is_mixture = not settings.from_prior and density.dim <= LARGEST_DIM
    is_mixture &= found.suits_mixture or not search.has_one_mode
    with np.errstate(all="ignore"):
        mode, notes = search.modes[0], list[str]()
        path: Path
        if is_mixture:
            fit = by_mixture(found, replace(plan, tolerance=max(plan.target, _ROUGH)), may_yield=True)
            path = RedrawnPath(fit.proposal, FoldedDensity(density, found.symmetry))
            notes += [found.symmetry.note] if found.symmetry else []
        elif settings.prior is None:
            path = reference_path(density, mode, plan.random)
        else:
            path = PriorPath(density, settings.prior, plan, mode)
        if isinstance(path, RedrawnPath) and settings.chooser is not None:
            settings = replace(settings, chooser=None)
            kind = "is a mixture" if is_mixture else "follows a funnel"
            notes.append(f"the reference {kind} and has no gradient, so no control variates are used")
        schedule, pooled = _refined(path, settings, plan)
        problems = path.problems()
        if pooled is None:
            problems.append("the budget ran out before there was a standard error: raise `max_seconds`")
            return found.told_in(
                Estimate(schedule.value, None, tuple(problems), is_evidence=settings.from_prior)
            )
        problems += [] if is_mixture else _mode_problems(search, schedule.last_points, settings, plan)
    curve = pooled.curve
    std_error = math.hypot(curve.monte_carlo_error, curve.discretisation_bias)
    if (worst := max(schedule.stages, key=lambda stage: stage.correlation)).correlation > _STUCK:
        problems.append(
            f"the particles mix poorly at temperature {worst.temperature:.2g}: "
            'reparameterise (a non-centred form often helps), or use "auto"'
        )
    if pooled.dominance > _DOMINANT:
        problems.append(
            'a few particles with heavy weights decide the standard error: raise `rho`, or use "auto"'
        )
    if settings.temperatures is not None and abs(curve.discretisation_bias) > plan.target / 2 < std_error / 2:
        problems.append(
            f"the ladder's bias is {curve.discretisation_bias:.2g}: give more `temperatures`, or none"
        )
    else:
        problems += plan.shortfall(std_error)
    value = float(curve.log_ratios.sum())
    notes += _notes(schedule, pooled, settings)
    estimate = Estimate(
        value,
        std_error,
        tuple(problems),
        tuple(notes),
        details=curve,
        bias=curve.discretisation_bias,
        is_evidence=settings.from_prior,
        convergence=partial(converging, pooled, schedule, settings.order),
    )
    return found.told_in(estimate)


def _refined(path: Path, settings: Settings, plan: Plan) -> tuple[Schedule, Pooled | None]:
    """Start again on a finer ladder for as long as the discretisation bias is what stands in the way."""
    allowance, best = plan.target / 20, None
    while True:
        schedule = run_pilot(path, settings, allowance, plan)
        pooled = _spend(path, schedule, settings, plan)
        if pooled is None:
            return best or (schedule, None)
        best, excess = (schedule, pooled), abs(pooled.curve.discretisation_bias) / plan.target
        if (
            settings.order is None
            or settings.temperatures is not None
            or not excess > 0.5
            or plan.out_of_time()
        ):
            return best
        allowance /= min(4 * excess, 100) ** (1 + 0.5 / settings.order)


def _spend(path: Path, schedule: Schedule, settings: Settings, plan: Plan) -> Pooled | None:
    """Add islands in rounds. None if there was no time for enough to give an error."""
    stages, dim = schedule.stages, schedule.last_points.shape[1]
    # Large enough that the islands' weights are even, and that their records fit in memory.
    needed = 4 * schedule.variance * len(stages) / plan.target / plan.target / _MOST_RECORDS
    size = 2 * int(np.clip(max(32 * schedule.variance, min(needed, 128)), 32, 512) / 2)
    at_once = max(1, min(_BATCH // dim, 4096) // size)

    work = partial(_islands, path, stages, size, plan)
    records, wanted, doublings = np.empty((RECORD, 0, len(stages))), _FIRST_ISLANDS, 0
    most = _MOST_RECORDS // len(stages)
    while True:
        counts = [min(at_once, wanted - start) for start in range(records.shape[1], wanted, at_once)]
        batches = plan.workers.map(work, zip(counts, plan.random.spawn(len(counts)), strict=True))
        records = np.concatenate([records, *batches], axis=1)
        if records.shape[1] < _FEWEST_ISLANDS:
            return None
        pooled = pool(records, schedule, settings.order, size)
        error, bias = pooled.curve.monte_carlo_error, abs(pooled.curve.discretisation_bias)
        plan.report(
            f"{pooled.curve.particles} particles: {pooled.curve.log_ratios.sum():.4f} ± {error:.2g}", error
        )
        is_coarse = not bias <= (0.5 if settings.temperatures is None else 0.9) * plan.target
        if is_coarse or plan.out_of_time() or wanted == most:
            return pooled
        growth = error / plan.target * error / plan.target / (1 - (bias / plan.target) ** 2)
        if growth <= 1:
            if pooled.dominance <= _DOMINANT or doublings == _MOST_DOUBLINGS:
                return pooled
            growth, doublings = 2.0, doublings + 1
        wanted = min(math.ceil(wanted * min(max(_MARGIN * growth, 1.3), 8.0)), most)


def _islands(
    path: Path, stages: Sequence[Stage], size: int, plan: Plan, task: tuple[int, np.random.Generator]
) -> FloatArray:
    with np.errstate(all="ignore"):
        return run_islands(path, stages, task[0], size, task[1], plan)


def _mode_problems(search: ModeSearch, points: FloatArray, settings: Settings, plan: Plan) -> list[str]:
    """Compares where the pilot's particles ended with what the search for modes found."""
    modes, points = search.modes, search.survey.symmetry.folded(points)
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    shares = masses / masses.sum()
    if not settings.from_prior:
        if shares[1:].sum() < plan.target / 10 and not search.survey.symmetry:
            return []
        return [
            'the posterior has several modes, and the reference covers one: use "auto", or `path="prior"`'
        ]
    nearest = np.argmax([mode.log_mass + mode.proposal.log_density(points) for mode in modes], axis=0)
    for number, (mode, share) in enumerate(zip(modes, shares, strict=True)):
        within = mode.proposal.squared_radii(points) <= mode.proposal.squared_radii(mode.points).max()
        if share > plan.target / 2 and np.mean(within & (nearest == number)) < share / 2:
            return [f'the particles miss a mode with about {share:.2g} of the posterior: use "auto"']
    return []


def _notes(schedule: Schedule, pooled: Pooled, settings: Settings) -> list[str]:
    notes = []
    if pooled.first_as_ratio and settings.from_prior:
        notes.append(
            "the log likelihood is heavy-tailed under the prior, and may have no mean, so the step to "
            f"temperature {schedule.stages[1].temperature:.2g} is taken as a ratio"
        )
    if count := sum(stage.has_jumps for stage in schedule.stages):
        notes.append(
            f"the density is discontinuous at {count} temperatures, so no control variates are used there"
        )
    if pooled.fell_back:
        notes.append("a controlled ratio was not positive, so the plain one is used")
    return notes
