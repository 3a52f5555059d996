"""A first, adaptive run, which settles the ladder, the moves and the control variates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.methods.tempering.identities import has_heavy_tail, quadrature
from stanlite.evidence.methods.tempering.ladders import MOST_RUNGS, next_temperature
from stanlite.evidence.methods.tempering.particles import Move, Particles, Path, resampled
from stanlite.evidence.methods.tempering.settings import Settings
from stanlite.evidence.methods.tempering.stage_controls import StageControls, fit_controls, has_jumps
from stanlite.evidence.plan import Plan
from stanlite.numerics.logs import log_mean_exp
from stanlite.protocols import FloatArray

_PARTICLES = 512
_PARTICLES_TO_FIT = 2048  # Where they also give a metric or control variates.
_ACCEPTANCE = 0.8
_LONGEST_STEP = 1.1
_MIXED = 0.35  # The log likelihood's correlation with its value before the moves.
_MOST_MOVES = 10
_LONGEST_RATIO = 1 / 16  # Of an integral's first step, which may have to be taken as a ratio.


@dataclass(frozen=True, slots=True)
class Stage:
    """A rung: how particles move on arriving, and the `step` to the next. `centre` is a typical log likelihood."""

    temperature: float
    move: Move
    moves: int = 0
    correlation: float = 0.0
    step: float = 0.0
    centre: float = 0.0
    controls: StageControls | None = None
    has_jumps: bool = False


@dataclass(frozen=True, slots=True)
class Schedule:
    """`value` is the pilot's own estimate, and `variance` that of one particle's if every move mixed fully."""

    stages: Sequence[Stage]
    value: float
    variance: float
    heavy_start: bool
    last_points: FloatArray


def run_pilot(path: Path, settings: Settings, allowance: float, plan: Plan) -> Schedule:
    """`allowance` is the discretisation bias of one step. Once time is up, the rest of the way is one step."""
    random = plan.random
    particles = path.at(
        path.draw(random, _PARTICLES_TO_FIT if settings.from_prior or settings.chooser else _PARTICLES), 0.0
    )
    if not (particles.loglike > -np.inf).any():
        raise InferenceError(
            "the likelihood is zero at every particle that starts the path", hint="use another `path`"
        )
    heavy_start = has_heavy_tail(particles.loglike)
    stage, stages = Stage(0.0, Move(np.empty(0), _LONGEST_STEP)), list[Stage]()
    value = variance = 0.0
    while stage.temperature < 1:
        if len(stages) == MOST_RUNGS:
            raise InferenceError(
                f"the ladder needs over {MOST_RUNGS} rungs", hint="raise `tolerance` or lower `rho`"
            )
        allowed = math.inf if heavy_start and not stages else allowance
        following = (
            1.0 if plan.out_of_time() else _following(stage.temperature, particles.loglike, settings, allowed)
        )
        stages.append(
            _measured(path, replace(stage, step=following - stage.temperature), particles, settings, plan)
        )
        logs = stages[-1].step * particles.loglike
        weights = np.exp(logs - logs.max())
        value, variance = value + log_mean_exp(logs), variance + weights.var() / weights.mean() ** 2
        particles = path.at(particles.points[resampled(weights[None], random)], following)
        stage, particles = _tuned(path, following, particles, stage.move.step, plan)
    # The ratios need no particles at the last rung.
    stages.append(replace(stage, moves=0) if settings.order is None else stage)
    stages[-1] = _measured(path, stages[-1], particles, settings, plan)
    plan.report(f"the ladder has {len(stages)} rungs")
    return Schedule(stages, value, variance, heavy_start, path.unconstrained(particles.points))


def integrands(order: int | None, step: float, excesses: FloatArray) -> list[FloatArray]:
    """What an estimator averages at a rung, from the log likelihood less its centre."""
    return [np.exp(step * excesses)] if order is None else [excesses, excesses**2]


def moments(step: float, excesses: FloatArray) -> FloatArray:
    """Means along the last axis of e, e², w, we and we², where w = exp(step e). They make a new first axis."""
    weights = np.exp(step * excesses) if step else np.ones_like(excesses)
    kept = np.where(weights > 0, excesses, 0.0)
    return np.array(
        [each.mean(axis=-1) for each in (excesses, excesses**2, weights, weights * kept, weights * kept**2)]
    )


def quadrature_bias(order: int, steps: FloatArray, means: FloatArray) -> FloatArray:
    """For each step, from its `moments`.

    Reweighting one rung's draws gives a curve up to the next whose exact integral is the log of their mean
    weight. The rule's error on that curve is its error on the true one, and has little noise.
    """
    first, second = np.stack([means[:2], means[3:5] / means[2]], axis=-1)
    return np.asarray(
        quadrature(steps[..., None], first, second - first**2)[order - 1][..., 0] - np.log(means[2])
    )


def _following(current: float, loglike: FloatArray, settings: Settings, allowance: float) -> float:
    if settings.temperatures is not None:
        return float(settings.temperatures[settings.temperatures > current][0])
    following = next_temperature(current, loglike, np.ones(len(loglike)), settings.rho)
    if settings.order is None:
        return following
    step = min(following - current, 0.5 if current else _LONGEST_RATIO)
    while allowance < math.inf and step > 1e-3 * (following - current):
        means = moments(step, loglike - loglike.max())
        if abs(quadrature_bias(settings.order, np.array(step), means)) <= allowance:
            break
        step *= 0.7
    return 1.0 if step == 1 - current else current + step


def _measured(path: Path, stage: Stage, particles: Particles, settings: Settings, plan: Plan) -> Stage:
    """The stage with its centre and its control variates, both measured on `particles`."""
    # No weight can overflow about a high quantile, since the step keeps most particles.
    stage = replace(stage, centre=float(np.quantile(particles.loglike[particles.loglike > -np.inf], 0.9)))
    if settings.chooser is None or plan.out_of_time() or (settings.order is None and not stage.step):
        return stage
    if has_jumps(path, stage.temperature, particles, plan.random):
        return replace(stage, has_jumps=True)
    values = integrands(settings.order, stage.step, particles.loglike - stage.centre)
    return replace(stage, controls=fit_controls(settings.chooser, particles, values))


def _tuned(
    path: Path, temperature: float, particles: Particles, step: float, plan: Plan
) -> tuple[Stage, Particles]:
    """Move until the log likelihood has forgotten its start, and adapt the step on the way."""
    before, moves, correlation = particles.loglike, 0, 1.0
    try:
        move = path.move(particles, step)
    except InferenceError:  # One particle took all the weight.
        return Stage(temperature, Move(np.zeros(particles.points.shape[1]), step), 0, correlation), particles
    while correlation > _MIXED and moves < _MOST_MOVES and not plan.out_of_time():
        particles, acceptance = move.apply(path, temperature, particles, plan.random)
        move = replace(move, step=min(move.step * math.exp(2 * (acceptance - _ACCEPTANCE)), _LONGEST_STEP))
        moves, correlation = moves + 1, _correlation(before, particles.loglike)
    return Stage(temperature, move, moves, correlation), particles


def _correlation(before: FloatArray, after: FloatArray) -> float:
    """The correlation across a move, with the tails clipped so that a few particles do not decide it."""
    low, high = np.quantile(after, [0.02, 0.98])
    if not high - low > 1e-10 * abs(high):
        return 0.0
    return float(np.nan_to_num(np.corrcoef(before.clip(low, high), after.clip(low, high)).item(1), nan=1.0))
