"""Climbs a whole log density from many starts at once. It may have walls, steps, ridges and funnels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.modes.starts import Peak, mixture_of, recombined
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.logs import forgiving_terms
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.optimiser.batched import Iterates, Rows, maximise_each
from stanlite.protocols import Density, FloatArray

LARGEST_DIM = 200
NEGLIGIBLE = 12.0  # A mode whose log mass is this far below the best.
_MOST_PEAKS = 600
_STEPS, _HISTORY = 60, 5
_NEWTON_STEPS, _STENCIL, _TOGETHER = 10, 0.1, 32
_RESOLUTION = 1e-10  # The least width of a mode, over its distance from zero.
_MOST_RECOMBINED, _MOST_SHOULDERS, _UNCOVERED = 100, 30, 3.0  # The last is in log density.
_FRACTIONS = (1.0, 0.3, 0.05)  # Of a Newton step.
_STEEP = 2.0  # A fall in one standard deviation, which shows that a mode is narrower than its curvature says.


class BrokenSymmetry(Exception):
    """A mode was found whose images are not as high as itself."""


class Tether(NamedTuple):
    """A normal factor that keeps climbs out of a funnel's neck. Free coordinates have no precision."""

    centre: FloatArray
    precisions: FloatArray

    def at(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        offsets = np.nan_to_num(points - self.centre).clip(-1e100, 1e100)
        return -np.square(offsets) @ self.precisions / 2, -offsets * self.precisions


class Peaks:
    """A `Climber` that stops after `most_values`. Under a `symmetry` it keeps one copy of each mode.

    `scales` are the standard deviations of some mode, and `widest` those that none is likely to exceed.
    """

    def __init__(
        self,
        density: Density,
        scales: FloatArray,
        widest: FloatArray,
        symmetry: Symmetry,
        most_values: float,
        deadline: Deadline,
        tether: Tether | None = None,
    ) -> None:
        self._density, self._scales, self._symmetry = density, scales, symmetry
        self._widest = np.maximum(widest, 1.0)  # Whatever gave those may have been held in a spike.
        self._left, self._deadline, self._tether = most_values, deadline, tether
        self.peaks: list[Peak] = []
        self._log_masses: list[float] = []
        self._inverses: list[FloatArray] = []

    @property
    def heavy(self) -> list[Peak]:
        best = max(self._log_masses, default=0.0)
        order = np.argsort(-np.array(self._log_masses), kind="stable")
        return [self.peaks[k] for k in order if self._log_masses[k] > best - NEGLIGIBLE]

    @property
    def is_spent(self) -> bool:
        return self._left < 0 or len(self.peaks) > _MOST_PEAKS or self._deadline.seconds_left() < 0

    def values(self, points: FloatArray) -> FloatArray:
        self._left -= len(points) / 2
        values = forgiving_terms(self._density, points)[0][:, 0]
        return values if self._tether is None else values + self._tether.at(points)[0]

    def gradients(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        self._left -= len(points)
        terms, gradients = forgiving_terms(self._density, points, gradient=True)
        pulls = (0.0, 0.0) if self._tether is None else self._tether.at(points)
        return terms[:, 0] + pulls[0], gradients + pulls[1]

    @np.errstate(all="ignore")
    def climb_from(self, points: FloatArray, scales: FloatArray | None = None) -> None:
        own = np.broadcast_to(self._scales if scales is None else scales, points.shape)

        def evaluate(rows: Rows, trials: FloatArray, _: Iterates) -> Iterates:
            return Iterates(trials, *self.gradients(trials), own[rows])

        def is_wanted(step: int, going: Iterates) -> NDArray[np.bool_]:
            wanted = np.full(len(going.points), self._deadline.seconds_left() > 0)
            is_cheap = step % 4 == 0 and (len(self.peaks) <= 8 or step == 0)
            return wanted & ~self._are_known(going.points, going.values) if is_cheap else wanted

        steps = _STEPS + self._density.dim
        ends = maximise_each(
            evaluate, points, self._scales, steps=steps, history=_HISTORY, is_wanted=is_wanted
        )[0]
        waiting, checked, together = np.argsort(-ends.values, kind="stable"), 0, 1
        while not (self.peaks and self._deadline.seconds_left() < 0):
            waiting = waiting[ends.values[waiting] > self._lowest]
            waiting = waiting[~self._are_known(ends.points[waiting], ends.values[waiting], checked)]
            # Past the budget the highest ends still count, or the climbs would have been for nothing.
            if not len(waiting) or (self.is_spent and together > 2):
                return
            rows, waiting, checked = waiting[:together], waiting[together:], len(self.peaks)
            for peak in self._polished(ends.points[rows], ends.values[rows], own[rows]):
                self._add(peak)
            together = min(together + 1 + together // 2, _TOGETHER)

    @property
    def _lowest(self) -> float:
        """The log density below which even the widest mode would be negligible."""
        room = float(np.log(math.sqrt(math.tau) * self._widest).sum())
        return max(self._log_masses, default=-math.inf) - NEGLIGIBLE - room

    def _are_known(self, points: FloatArray, values: FloatArray, first: int = 0) -> NDArray[np.bool_]:
        """Whether each is near a mode, from the `first` on, and no higher than that."""
        points, found = self._symmetry.folded(points), np.zeros(len(points), bool)
        if not (peaks := self.peaks[first:]):
            return found
        centres, heights = np.array([peak.point for peak in peaks]), np.array([peak.value for peak in peaks])
        inverses, step = np.array(self._inverses[first:]), max(2**16 // centres.size, 1)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            radii = np.square((points[rows] - centres[:, None]) @ inverses).sum(axis=2)
            is_near = radii < 2 + self._density.dim / 4
            found[rows] = (is_near & (values[rows] < heights[:, None] + 0.5)).any(axis=0)
        return found

    def _add(self, peak: Peak) -> None:
        if self._are_known(peak.point[None], np.array([peak.value]))[0]:
            return
        try:
            inverse = np.linalg.inv(peak.normal.factor).T.astype(float)
        except np.linalg.LinAlgError:
            return
        # Far down a funnel, rounding makes effects equal their mean exactly, and the density has no bound.
        if not (np.abs(inverse).max(axis=1) * np.abs(peak.point)).max() < 1 / _RESOLUTION:
            return
        if not self._symmetry.holds_at(self._density, peak.point[None]):
            raise BrokenSymmetry
        if self._symmetry:
            peak = peak._replace(normal=Normal(*self._symmetry.folded_with(peak.point, peak.normal.factor)))
            inverse = np.linalg.inv(peak.normal.factor).T.astype(float)
        self.peaks.append(peak)
        self._log_masses.append(peak.log_mass)
        self._inverses.append(inverse)

    def _polished(self, points: FloatArray, values: FloatArray, scales: FloatArray) -> list[Peak]:
        """Newton's method, in coordinates that the last curvature standardised. One that goes on rising is dropped."""
        roots, found = 0.03 * scales[:, :, None] * np.eye(self._density.dim), []
        for attempt in range(_NEWTON_STEPS):
            roots, stretches, steps = self._standardised(points, roots)
            lengths = np.linalg.norm(steps, axis=1)
            moves = np.einsum("nij,nj->ni", roots, steps * np.minimum(1, 30 / (lengths[:, None] + 1e-300)))
            trials = points[:, None] + np.array(_FRACTIONS)[:, None] * moves[:, None]
            heights = self.values(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
            gains = np.maximum(heights.max(axis=1) - values, 0)
            points = np.where(
                gains[:, None] > 0, trials[np.arange(len(points)), heights.argmax(axis=1)], points
            )
            values = values + gains
            shrinkage = self._shrinkage(points, values, roots)
            roots = roots * shrinkage[:, None]
            is_standard = (np.abs(np.log(stretches * shrinkage)) < 1.5).all(axis=1)
            is_late = self._deadline.seconds_left() < 0
            is_done = ((gains < 0.1) & (is_standard | (attempt >= 3))) | (is_late and not self.peaks)
            found += [Peak(Normal(points[k], roots[k]), float(values[k])) for k in np.flatnonzero(is_done)]
            going = ~is_done & ~self._are_known(points, values)
            if is_late or not going.any():
                break
            points, values, roots = points[going], values[going], roots[going]
        return found

    @np.errstate(all="ignore")
    def shoulders(self, peaks: Sequence[Peak], random: np.random.Generator) -> list[Peak]:
        """Combinations of the `peaks` that hold mass but are no mode, as a slab is not if a spike lies on its top."""
        points, scales = recombined(peaks[:_MOST_RECOMBINED], peaks, random)
        points += scales * random.standard_normal(points.shape) * (random.random(points.shape) < 0.5)
        values, total = self.values(points), np.logaddexp.reduce([peak.log_mass for peak in peaks])
        log_masses = values + np.log(math.sqrt(math.tau) * scales).sum(axis=1)
        is_left = values - mixture_of(peaks).log_density(points) > total + _UNCOVERED
        is_left &= log_masses > total - NEGLIGIBLE
        found: list[Peak] = []
        while is_left.any() and len(found) < _MOST_SHOULDERS:
            row = int(np.argmax(np.where(is_left, log_masses, -np.inf)))
            normal = self.shape_at(points[row], scales[row])
            found.append(
                Peak(normal, values[row] + float(np.square(normal.standardise(points[row])).sum()) / 2)
            )
            is_left &= values - mixture_of(found[-1:]).log_density(points) > found[-1].log_mass + _UNCOVERED
            is_left[row] = False
        return found

    @np.errstate(all="ignore")
    def shape_at(self, point: FloatArray, scales: FloatArray) -> Normal:
        """The normal with the slope and curvature at a point, which need be no mode, as far as it holds the point."""
        points, roots = point[None], 0.01 * np.diag(scales)[None]
        values = self.values(points)
        for _ in range(2):
            roots, _, steps = self._standardised(points, roots)
            shrinkage = self._shrinkage(points, values, roots)
            roots, steps = roots * shrinkage[:, None], steps * shrinkage
        reach = min(1.0, math.sqrt(len(point)) / (float(np.linalg.norm(steps)) + 1e-300))
        return Normal(point + reach * roots[0] @ steps[0], roots[0])

    def _standardised(
        self, points: FloatArray, roots: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Roots of the inverse curvature, by how much their axes were stretched, and Newton's steps along those."""
        gradients, curvatures = self._derivatives(points, roots)
        sizes, axes = np.linalg.eigh(curvatures)
        stretches = np.maximum(np.abs(sizes), 1e-4) ** -0.5
        return (
            roots @ axes * stretches[:, None],
            stretches,
            stretches * np.einsum("ni,nij->nj", gradients, axes),
        )

    def _derivatives(self, points: FloatArray, roots: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradient and minus the Hessian, in standard units. Beside a wall the differences are one-sided."""
        count, dim = points.shape
        offsets = _STENCIL * roots.transpose(0, 2, 1)
        around = points[:, None] + np.concatenate([np.zeros((count, 1, dim)), offsets, -offsets], axis=1)
        values, gradients = self.gradients(around.reshape(-1, dim))
        gradients = gradients.reshape(count, -1, dim) @ roots
        is_inside = np.isfinite(values).reshape(count, -1, 1)[:, 1:]
        ahead, behind = np.split((gradients[:, 1:] - gradients[:, :1]) * is_inside, 2, axis=1)
        curvatures = (behind - ahead) / (_STENCIL * np.maximum(sum(np.split(1.0 * is_inside, 2, axis=1)), 1))
        curvatures = np.clip(np.nan_to_num(curvatures), -1e12, 1e12)
        return gradients[:, 0], (curvatures + curvatures.transpose(0, 2, 1)) / 2

    def _shrinkage(self, points: FloatArray, values: FloatArray, roots: FloatArray) -> FloatArray:
        """For each axis, by how much to shorten it so that on one side the density falls only gently."""
        axes = roots.transpose(0, 2, 1)
        shrinkage = np.minimum(3 / np.abs(axes / self._widest).max(axis=2), 1.0)
        pending = np.ones(shrinkage.shape, bool)
        for _ in range(12):
            for sign in (1, -1):
                row, axis = np.nonzero(pending)
                trials = points[row] + sign * shrinkage[row, axis, None] * axes[row, axis]
                pending[row, axis] = ~(self.values(trials) > values[row] - _STEEP)
            if not pending.any():
                break
            shrinkage[pending] /= 2.5
        return np.asarray(shrinkage)
