"""Unbiased estimates of the hyperparameters' marginal density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.methods.inla.annealing import Annealing
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.lines import Lines, connecting
from stanlite.evidence.methods.inla.modes import HyperMode, first_mode, nearest
from stanlite.evidence.methods.inla.newton import LOOSE, TIGHT, Conditionals, Newton
from stanlite.evidence.methods.inla.sparsity import Colouring
from stanlite.evidence.plan import Plan
from stanlite.protocols import FloatArray

_TRIALS = 48
_TASK_WORK = 1e6
_NOISY, _COLLAPSING = 0.05, 2.5  # Variances of a log correction.
_MOST_STAGES, _MOST_REPEATS = 64, 64
_MOST_COLOURS = 100  # With more, a mean Hessian costs more than it saves.
_HOPELESS = 1e3
_MOST_CONNECTING, _VARIANCE_PER_THETA = 60, 0.015
_LINES = (Lines(0.75, 6.0), Lines(0.55, 7.0), Lines(0.35, 8.0), Lines(0.2, 8.0))
_OUTER_VARIANCE = 0.003  # What each hyperparameter typically adds, after control variates.


class Values(NamedTuple):
    """Logarithms, a row for each θ: the estimate, and its correction to Laplace's approximation."""

    estimates: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]


def joined(parts: Sequence[Values]) -> Values:
    return Values(*map(np.concatenate, zip(*parts, strict=True)))


class Marginal:
    """Each estimate averages `repeats` of the `correction`, whose logarithm has about this `variance`."""

    def __init__(self, newton: Newton, hyper_modes: Sequence[HyperMode], plan: Plan) -> None:
        self.newton, self.hyper_modes, self._plan = newton, hyper_modes, plan
        self.correction: Annealing | Lines = Annealing(0)
        self.repeats, self.variance = 1, 0.0
        self._centre = self._at_centre()

    @property
    def work(self) -> float:
        """The cost of one estimate, in the units of `Newton.work`."""
        field = self.newton.field
        hessians = 0 if not len(field.hyper) else 1 if self.newton.is_normal else 2
        return hessians * self.newton.work + self.repeats * (1 + self.correction.work) * field.density.dim

    def at(self, thetas: FloatArray) -> Values:
        size = math.ceil(_TASK_WORK / self.work)
        parts = [thetas[start : start + size] for start in range(0, len(thetas), size)]
        tasks = list(zip(parts, self._plan.random.spawn(len(parts)), strict=True))
        return joined(self._plan.workers.map(self._task, tasks) if len(tasks) > 1 else [self._task(tasks[0])])

    @np.errstate(all="ignore")
    def _task(self, task: tuple[FloatArray, np.random.Generator]) -> Values:
        (thetas, random), size = task, self.newton.batch_size(self.correction.vectors * self.repeats)
        return joined(
            [self._batch(thetas[start : start + size], random) for start in range(0, len(thetas), size)]
        )

    def _batch(self, thetas: FloatArray, random: np.random.Generator) -> Values:
        if thetas.shape[1]:
            starts, owners = (
                np.empty((len(thetas), self.newton.field.size)),
                nearest(self.hyper_modes, thetas),
            )
            for number, hyper_mode in enumerate(self.hyper_modes):
                starts[owners == number] = hyper_mode.guess(thetas[owners == number])
            given, count = self.newton.conditionals(thetas, starts, LOOSE), self.repeats
        else:
            given, count = self._centre, len(thetas) * self.repeats
        each = self.correction(self.newton.field, given, count, random).reshape(len(thetas), -1)
        corrections = np.logaddexp.reduce(each, axis=1) - math.log(self.repeats)
        estimates = np.where(np.isfinite(given.heights), given.log_integrals + corrections, -np.inf)
        is_lost = ~(estimates < np.inf)
        return Values(np.where(is_lost, -np.inf, estimates), corrections, given.failed | is_lost)

    def _at_centre(self) -> Conditionals:
        return self.newton.conditionals(
            self.hyper_modes[0].normal.mean[None], self.hyper_modes[0].mode, TIGHT
        )

    def use(self, correction: Annealing | Lines) -> None:
        """The variance is measured at the centre, on the upper half of the values, since the lower is harmless."""
        field, size = self.newton.field, max(1, 2**18 // self.newton.field.size)
        counts = [min(size, _TRIALS - start) for start in range(0, _TRIALS, size)]
        values = np.hstack([correction(field, self._centre, n, self._plan.random) for n in counts])
        values = values[np.isfinite(values)]
        self.correction, self.variance = correction, _HOPELESS
        if len(values) >= _TRIALS // 4:
            self.variance = float(2 * np.square(np.maximum(values - np.median(values), 0)).mean())

    def try_mean_hessian(self) -> None:
        """The Hessian's mean over the normal gives the field's spread better than its value at the mode does."""
        newton, centre, variance = self.newton, self._centre, self.variance

        def hessian(x: FloatArray) -> FloatArray:
            thetas = np.repeat(centre.thetas, len(x), axis=0)
            return np.asarray(newton.hessians(thetas, x, newton.field.at(thetas, x)[1]).mean(axis=0))

        normals = (self._plan.random.standard_normal(centre.modes.shape) for _ in range(_TRIALS))
        pairs = (centre.modes + np.array([[1], [-1]]) * centre.factors.colour(z) for z in normals)
        newton.adjustment = sum(map(hessian, pairs)) / _TRIALS - hessian(centre.modes)
        self._centre = self._at_centre()
        self.use(self.correction)
        if not self.variance < 0.6 * variance:
            newton.adjustment, self._centre, self.variance = 0.0, centre, variance


def tuned_marginal(newton: Newton, hyper_modes: Sequence[HyperMode], plan: Plan) -> Marginal:
    """The marginal density of θ, with the cheapest correction that keeps the weights even."""
    marginal = Marginal(newton, hyper_modes, plan)
    if newton.is_normal:
        return marginal
    marginal.use(Annealing(stages := 1))
    if marginal.variance > _NOISY and newton.colouring.count < _MOST_COLOURS:
        marginal.try_mean_hessian()
    marginal = _separated(marginal, plan) or marginal
    while marginal.variance > _COLLAPSING and stages < _MOST_STAGES and not plan.out_of_time():
        stages = min(_MOST_STAGES, math.ceil(stages * min(2 * marginal.variance, 8)))
        marginal.use(Annealing(stages))
    newton = marginal.newton
    if len(newton.field.hyper):
        ratio = 2 * newton.work / (marginal.correction.work * newton.field.density.dim)
        best = math.sqrt(
            ratio * math.expm1(min(marginal.variance, 2)) / _OUTER_VARIANCE / len(newton.field.hyper)
        )
        marginal.repeats = int(np.clip(best, 1, _MOST_REPEATS)) if stages == 1 else 1
    return marginal


def _separated(marginal: Marginal, plan: Plan) -> Marginal | None:
    """The marginal with the few coordinates that connect the field moved into θ, if grids then do better."""
    newton, (hyper_mode, *others) = marginal.newton, marginal.hyper_modes
    most = min(_MOST_CONNECTING, int((marginal.variance - _NOISY) // _VARIANCE_PER_THETA))
    if others or newton.field.bases or (moved := connecting(newton.colouring, most)) is None:
        return None
    old, is_latent = newton.field, newton.field.is_latent.copy()
    is_latent[old.latent[moved]] = False
    field, point = Field(old.density, is_latent), np.empty(old.density.dim)
    point[old.hyper], point[old.latent] = hyper_mode.normal.mean, hyper_mode.mode
    every = np.arange(field.size)
    diagonal = Newton(field, Colouring(every, every, 0 * every))
    diagonal.scales = np.delete(newton.scales, moved)
    rival = Marginal(diagonal, [first_mode(diagonal, plan, point[field.hyper], point[field.latent])], plan)
    for lines in _LINES:
        rival.use(lines)
        if rival.variance < _NOISY / 2:
            break
    return rival if rival.variance < min(marginal.variance / 3, _COLLAPSING) else None
