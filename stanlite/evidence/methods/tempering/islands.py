"""Independent SMC samplers on a settled schedule, and the estimate that pools them.

Each *island* resamples only among its own particles. Its running product of mean weights is unbiased however
well the moves mix, and is its weight in every pooled mean. The error is the jackknife's, over islands.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.evidence.convergence import running
from stanlite.evidence.methods.tempering.identities import quadrature
from stanlite.evidence.methods.tempering.particles import Path, resampled
from stanlite.evidence.methods.tempering.pilot import Schedule, Stage, moments, quadrature_bias
from stanlite.evidence.plan import Plan
from stanlite.protocols import FloatArray
from stanlite.results.curves import Convergence, TemperingCurve

# A record has the five `moments`, then the means of up to two control variates.
_MEAN, _SQUARE, _WEIGHT, _CONTROLS, RECORD = 0, 1, 2, 5, 7


@dataclass(frozen=True, slots=True)
class Pooled:
    curve: TemperingCurve
    dominance: float  # The greatest share that one island has in the variance.
    first_as_ratio: bool
    fell_back: bool
    records: FloatArray


def run_islands(
    path: Path, stages: Sequence[Stage], count: int, size: int, random: np.random.Generator, plan: Plan
) -> FloatArray:
    """Records by kind, island and rung. There are no islands if time runs out."""
    records = np.zeros((RECORD, count, len(stages)))
    if plan.out_of_time():
        return records[:, :0]
    points = path.draw(random, count * size)
    for rung, stage in enumerate(stages):
        particles = path.at(points, stage.temperature)
        for _ in range(stage.moves):
            if plan.out_of_time():
                return records[:, :0]
            particles, _ = stage.move.apply(path, stage.temperature, particles, random)
        excesses = (particles.loglike - stage.centre).reshape(count, size)
        records[:_CONTROLS, :, rung] = moments(stage.step, excesses)
        for kind, values in enumerate(stage.controls.at(particles) if stage.controls else (), _CONTROLS):
            if values is not None:
                records[kind, :, rung] = values.reshape(count, size).mean(axis=1)
        if stage.step:
            logs = stage.step * (excesses - excesses.max(axis=1, keepdims=True))
            points = particles.points[resampled(np.nan_to_num(np.exp(logs)), random)]
    return records


def pool(records: FloatArray, schedule: Schedule, order: int | None, size: int) -> Pooled:
    temperatures, steps, centres = np.array([(s.temperature, s.step, s.centre) for s in schedule.stages]).T
    count, steps = records.shape[1], steps[:-1]
    logs = np.zeros(records.shape[1:])
    logs[:, 1:] = np.cumsum(np.log(records[_WEIGHT, :, :-1]), axis=1)
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs, axis=0), nan=-np.inf))
    parts = np.where(weights > 0, weights * records, 0.0)
    # The first row pools all islands, and each other leaves one out.
    means = _with_each_left_out(parts) / _with_each_left_out(weights)
    curve, squares, ratios = means[_MEAN], means[_SQUARE], means[_WEIGHT, :, :-1]
    first_as_ratio = fell_back = False
    bias = 0.0
    if order is None:
        controlled = ratios - means[_CONTROLS, :, :-1]
        usable = (controlled > 0).all(axis=0)
        fell_back = not usable.all() and bool(means[_CONTROLS, 0, :-1][~usable].any())
        pieces = np.log(np.where(usable, controlled, ratios))
    else:
        curve, squares = curve - means[_CONTROLS], squares - means[_CONTROLS + 1]
        pieces = quadrature(steps, curve + centres, squares - curve**2)[order - 1] - steps * centres[:-1]
        biases = quadrature_bias(order, steps, means[:, 0, :-1])
        at_start = records[_SQUARE, :, 0]
        first_as_ratio = schedule.heavy_start or not at_start.max() <= at_start.sum() / 4 < np.inf
        if first_as_ratio:
            pieces[:, 0], biases[0] = np.log(ratios[:, 0]), 0.0
        bias = float(biases.sum())
    influences = (pieces[1:] - pieces[1:].mean(axis=0)).sum(axis=1) ** 2
    total = float(np.nan_to_num(influences.sum(), nan=np.inf, posinf=np.inf))
    found = TemperingCurve(
        temperatures,
        curve[0] + centres,
        squares[0] - curve[0] ** 2,
        pieces[0] + steps * centres[:-1],
        (total * (count - 1) / count) ** 0.5,
        bias,
        count * size,
    )
    dominance = float(influences.max()) / total if total > 1e-24 else 0.0
    return Pooled(found, dominance, first_as_ratio, fell_back, records)


def converging(pooled: Pooled, schedule: Schedule, order: int | None) -> Convergence | None:
    """The estimate from the first few islands, and from more."""
    count, particles = pooled.records.shape[1], pooled.curve.particles
    size = particles // count

    def early(share: float) -> tuple[float, float]:
        curve = pool(pooled.records[:, : round(share * count)], schedule, order, size).curve
        return curve.log_ratios.sum(), np.hypot(curve.monte_carlo_error, curve.discretisation_bias)

    return running("particles", particles, 6 * size, pooled.curve.log_ratios.sum(), early)


def _with_each_left_out(parts: FloatArray) -> FloatArray:
    total = parts.sum(axis=-2, keepdims=True)
    return np.concatenate([total, total - parts], axis=-2)
