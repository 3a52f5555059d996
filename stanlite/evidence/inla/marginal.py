"""Unbiased estimates of the heads' marginal density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.inla.flows import log_corrections
from stanlite.evidence.inla.newton import LOOSE, TIGHT, Conditionals, Newton
from stanlite.evidence.inla.summits import Summit, nearest
from stanlite.evidence.plan import Plan
from stanlite.protocols import FloatArray

_TRIALS = 48
_TASK_WORK = 1e6
_NOISY, _COLLAPSING = 0.05, 2.5  # Variances of a log correction.
_MOST_STAGES, _MOST_REPEATS = 64, 64
_STAGE_WORK = 15  # For each coordinate.
_OUTER_VARIANCE = 0.005  # What a head typically adds, after the evenness of its sequence.


class Values(NamedTuple):
    """Logarithms, a row for each head: the estimate, and its correction to Laplace's approximation."""

    estimates: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]


def joined(parts: Sequence[Values]) -> Values:
    return Values(*map(np.concatenate, zip(*parts, strict=True)))


class Marginal:
    """Each estimate averages `repeats` corrections of so many `stages`, each with about this `variance`."""

    def __init__(self, newton: Newton, summits: Sequence[Summit], plan: Plan) -> None:
        self.newton, self.summits, self._plan = newton, summits, plan
        self.stages, self.repeats, self.variance = 0, 1, 0.0
        self._centre = self._at_centre()
        if not newton.is_normal:
            self._tune()

    @property
    def work(self) -> float:
        """Of one estimate, as `Newton.work`."""
        flows = self.repeats * _STAGE_WORK * self.newton.field.density.dim * max(2 * self.stages - 1, 0)
        return flows + self.newton.work * (
            0 if not len(self.newton.field.hyper) else 1 if self.newton.is_normal else 2
        )

    def at(self, heads: FloatArray) -> Values:
        size = math.ceil(_TASK_WORK / self.work)
        parts = [heads[start : start + size] for start in range(0, len(heads), size)]
        tasks = list(zip(parts, self._plan.random.spawn(len(parts)), strict=True))
        return joined(self._plan.workers.map(self._task, tasks) if len(tasks) > 1 else [self._task(tasks[0])])

    @np.errstate(all="ignore")
    def _task(self, task: tuple[FloatArray, np.random.Generator]) -> Values:
        (heads, random), size = task, self.newton.batch_size(4 * self.repeats)
        return joined(
            [self._batch(heads[start : start + size], random) for start in range(0, len(heads), size)]
        )

    def _batch(self, heads: FloatArray, random: np.random.Generator) -> Values:
        if heads.shape[1]:
            starts, owners = np.empty((len(heads), self.newton.field.size)), nearest(self.summits, heads)
            for number, summit in enumerate(self.summits):
                starts[owners == number] = summit.guess(heads[owners == number])
            given, count = self.newton.conditionals(heads, starts, LOOSE), self.repeats
        else:
            given, count = self._centre, len(heads) * self.repeats
        each = log_corrections(self.newton.field, given, count, self.stages, random).reshape(len(heads), -1)
        corrections = np.logaddexp.reduce(each, axis=1) - math.log(self.repeats)
        return Values(given.log_integrals + corrections, corrections, np.resize(given.failed, len(heads)))

    def _at_centre(self) -> Conditionals:
        return self.newton.conditionals(self.summits[0].normal.mean[None], self.summits[0].mode, TIGHT)

    def _measured(self) -> float:
        """The variance of the log corrections at the centre, from the upper half, since the lower is harmless."""
        size = max(1, 2**18 // self.newton.field.size)
        counts = [min(size, _TRIALS - start) for start in range(0, _TRIALS, size)]
        field, random = self.newton.field, self._plan.random
        values = np.hstack([log_corrections(field, self._centre, n, self.stages, random) for n in counts])
        values = values[np.isfinite(values)]
        if len(values) < _TRIALS // 4:
            return 1e3
        return float(2 * np.square(np.maximum(values - np.median(values), 0)).mean())

    def _tune(self) -> None:
        self.stages = 1
        self.variance = self._measured()
        if self.variance > _NOISY and self.newton.colouring.count < 100:
            self._try_mean_hessian()
        while self.variance > _COLLAPSING and self.stages < _MOST_STAGES and not self._plan.out_of_time():
            self.stages = min(_MOST_STAGES, math.ceil(self.stages * min(2 * self.variance, 8)))
            self.variance = self._measured()
        if len(self.newton.field.hyper):
            one = self.work - 2 * self.newton.work
            best = math.sqrt(math.expm1(min(self.variance, 5)) / _OUTER_VARIANCE * 2 * self.newton.work / one)
            self.repeats = int(np.clip(best, 1, _MOST_REPEATS))

    def _try_mean_hessian(self) -> None:
        """The Hessian's mean over the normal gives the field's spread better than its value at the mode does."""
        newton, centre = self.newton, self._centre

        def hessian(x: FloatArray) -> FloatArray:
            heads = np.repeat(centre.heads, len(x), axis=0)
            return np.asarray(newton.hessians(heads, x, newton.field.at(heads, x)[1]).mean(axis=0))

        offsets = (
            centre.factors.colour(self._plan.random.standard_normal(centre.modes.shape))
            for _ in range(_TRIALS)
        )
        mean = sum(hessian(np.concatenate([centre.modes + d, centre.modes - d])) for d in offsets) / _TRIALS
        newton.adjustment = mean - hessian(centre.modes)
        self._centre = self._at_centre()
        if (variance := self._measured()) < 0.6 * self.variance:
            self.variance = variance
        else:
            newton.adjustment, self._centre = 0.0, centre
