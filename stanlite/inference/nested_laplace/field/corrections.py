"""Chooses and tunes the unbiased correction of Laplace's approximation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanlite.inference.nested_laplace.field.newton import Search, conditionals, log_integrals
from stanlite.inference.nested_laplace.field.particles import Particles
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Expansion, Field, Given
from stanlite.inference.nested_laplace.field.quadrature import Quadrature, least_reach
from stanlite.inference.nested_laplace.field.remainders import lane_cost
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.linear_forms import LARGEST_BLOCK
from stanlite.protocols import FloatArray

_LOOSE = Search(0.1, 30)  # Any stand-in gives an unbiased estimate, so it need only be near the mode.
_STEPS = (1.5, 1.25, 1.0, 0.8, 0.6, 0.45, 0.33, 0.24)
_TRIALS, _TRIAL_LANES, _TRIAL_STAGES = 16, 16, 16
_FEWEST_LANES, _MOST_LANES = 8, 1024
_STAGE_VARIANCE, _MOST_VARIANCE = 0.1, 0.3
_WORTH_TILTING = 0.1  # The variance of one particle's log weight.
_MOST_NUMBERS = 2**22
_HEAVY = 0.05  # The variance for each variable above which heavier tails may pay.
_NOISY_GRID = 0.05
_LEAST_DRAWS = 256


@dataclass(frozen=True, slots=True)
class Tilt:
    """What to add to each site's slopes and weights at the mode, so that they are the means over the stand-in.

    That is the closest normal in the variational sense. It leaves each site a remainder that hardly depends on
    its neighbours, so a particle's weight need not look ahead.
    """

    slopes: Sequence[FloatArray]
    weights: Sequence[FloatArray]

    def shape(self, given: Given, at: Expansion) -> Sequence[FloatArray]:
        return [own + more for own, more in zip(at.weights, self.weights, strict=True)]

    def applied(self, given: StructuredGiven, found: Conditionals) -> Conditionals:
        derivatives, gradient = found.at.details, found.at.gradient.copy()
        tilted, is_tilted = [], found.is_exact[:, None, None]
        for (sites, arguments), own, more in zip(given.sites, derivatives, self.slopes, strict=True):
            sites.add_gradient(arguments, more * is_tilted, gradient)
            tilted.append(own._replace(slopes=own.slopes + more * is_tilted))
        at = found.at._replace(gradient=gradient, details=tilted)
        return found._replace(at=at, step=found.factors.solve(gradient))


@dataclass(frozen=True, slots=True)
class Correction:
    """`rule` gives the log of the integral over its stand-in's, with about this `variance`, in `cost` seconds."""

    name: str
    rule: Callable[[Any, Conditionals, Any], FloatArray]
    lanes: int
    cost: float
    search: Search = _LOOSE
    tilt: Tilt | None = None
    variance: float = 0.0

    def standins(self, given: Given, starts: FloatArray) -> Conditionals:
        found = conditionals(given, starts, self.search)
        return self.tilt.applied(given, found) if self.tilt and isinstance(given, StructuredGiven) else found


def _nothing(given: Given, found: Conditionals, random: np.random.Generator) -> FloatArray:
    return np.zeros(len(found.step))


# Stands where there was no time to try a correction. Its estimates would be biased, so none can be afforded.
UNCORRECTED = Correction("by Laplace's approximation alone", _nothing, 1, math.inf)


class _OutOfTimeError(Exception):
    """The next trial would not end by the deadline."""


def _convex(given: Given, at: Expansion) -> Sequence[FloatArray]:
    return given.convexified(at, 0)


def in_small_blocks(field: Field) -> bool:
    if not isinstance(field, StructuredField) or field.is_normal or len(field.subspace.probes):
        return False
    return bool(np.diff(field.block_starts).max() <= LARGEST_BLOCK)


def near_enough(is_concave: bool) -> Search:
    """For quadrature. Where a site is not concave, the true curvature at a mode may be next to nothing."""
    return _LOOSE._replace(shape=None if is_concave else _convex)


def tuned(
    field: Field,
    thetas: FloatArray,
    x: FloatArray,
    is_concave: bool,
    target: float,
    random: np.random.Generator,
    deadline: Deadline | None = None,
) -> Correction:
    """The correction that gives the least variance for its cost, at these typical θ with their modes `x`.

    The first θ is the centre. At the `deadline` it is the best of those tried, or else `UNCORRECTED`.
    """
    if field.is_normal:
        return Correction("exactly", _nothing, 1, 0.0)
    trial = _Trial(field, thetas, x, target, random, deadline or Deadline(math.inf))
    try:
        return trial.best(is_concave)
    except _OutOfTimeError:
        return min(trial.tried, key=lambda each: each.variance, default=UNCORRECTED)


class _Trial:
    def __init__(
        self,
        field: Field,
        thetas: FloatArray,
        x: FloatArray,
        target: float,
        random: np.random.Generator,
        deadline: Deadline,
    ) -> None:
        self._deadline, self.tried = deadline, list[Correction]()
        self._field, self._given, self._x, self._random = field, field.given(thetas), x, random
        # About what the choice of θ adds to the variance of a weight.
        self._outer = min(0.002 * (1 + field.dim) ** 2, 1.0)
        # So many are drawn in any case, so less noise than they can bear is wasted.
        self._free = min(0.4 * _LEAST_DRAWS * target**2, _MOST_VARIANCE)

    def best(self, is_concave: bool) -> Correction:
        if not isinstance(field := self._field, StructuredField):
            return self.with_best_lanes(lambda lanes, _: _by_importance(field, lanes))
        grid = self.best_grid(field, is_concave) if in_small_blocks(field) else None
        if grid and (grid.variance < _NOISY_GRID or not is_concave):  # Particles would stay near one mode.
            return grid
        found = self.best_particles(field)
        return grid if grid and grid.variance < found.variance else found

    def _require_time(self, count: int, cost: float) -> None:
        """For `count` estimates, with a correction of this cost."""
        if count * (self._field.cost + cost) > self._deadline.seconds_left():
            raise _OutOfTimeError

    def _loss(self, correction: Correction) -> float:
        return (2 * self._field.cost + correction.cost) * (
            self._outer + math.expm1(min(correction.variance, 10))
        )

    def measured(self, correction: Correction, count: int = _TRIALS) -> Correction:
        """With its variance, from repeats at each θ."""
        values = np.empty((len(self._x), max(count // len(self._x), 2)))
        size = max(_MOST_NUMBERS // (self._field.subspace.size * correction.lanes + self._field.width), 1)
        for start in range(0, values.size, size):
            self._require_time(values.size - start, correction.cost)
            rows = np.arange(start, min(start + size, values.size)) // values.shape[1]
            given = self._given.take(rows)
            found = correction.standins(given, self._x[rows])
            values.flat[start : start + size] = correction.rule(given, found, self._random)
        variances = np.nan_to_num(values.var(axis=1, ddof=1), nan=1e3)
        variance = float(np.minimum(variances, 4 * np.median(variances)).mean())
        self.tried.append(replace(correction, variance=variance))
        return self.tried[-1]

    def best_grid(self, field: StructuredField, is_concave: bool) -> Correction:
        reach = least_reach(int(np.diff(field.block_starts).max()), is_concave)
        best, rule, search = None, Quadrature(field, _STEPS[0], reach), near_enough(is_concave)
        assert isinstance(self._given, StructuredGiven)
        found = conditionals(self._given, self._x, search)
        for step in _STEPS:
            self._require_time(_TRIALS, (rule := replace(rule, step=step)).cost)
            rule = rule.widened_for(self._given, found)
            grid = Correction("by quadrature", rule, rule.lanes, rule.cost, search)
            if best and (grid.lanes > _MOST_LANES or self._loss(grid) > self._loss(best)):
                break
            grid = self.measured(grid)
            best = grid if best is None or self._loss(grid) < self._loss(best) or best.variance > 1 else best
        assert best is not None
        return best

    def best_particles(self, field: StructuredField) -> Correction:
        def particles(
            lanes: int, variance: float, tilt: Tilt | None = None, heavy: bool = False
        ) -> Correction:
            rule = Particles(field, lanes, math.ceil(min(variance / _STAGE_VARIANCE, 256)), heavy)
            search = _LOOSE._replace(shape=tilt.shape if tilt else None)
            return Correction("by sequential Monte Carlo", rule, lanes, rule.cost, search, tilt)

        plain, tilt = self.measured(particles(_TRIAL_LANES, _TRIAL_STAGES * _STAGE_VARIANCE)), None
        if plain.variance * _TRIAL_LANES > _WORTH_TILTING:
            tilt = self._tilt(field)
            tilted = self.measured(particles(_TRIAL_LANES, _TRIAL_STAGES * _STAGE_VARIANCE, tilt))
            tilt = tilt if tilted.variance < 1.5 * plain.variance else None
        found = self.with_best_lanes(lambda lanes, variance: particles(lanes, variance, tilt))
        if found.variance * found.lanes > _HEAVY * field.subspace.size and not len(field.subspace.probes):
            other = self.with_best_lanes(lambda lanes, variance: particles(lanes, variance, tilt, True))
            return min(found, other, key=self._loss)
        return found

    def with_best_lanes(self, make: Callable[[int, float], Correction]) -> Correction:
        """`make` takes the number of lanes, and the variance that one alone would have."""
        found = self.measured(make(2 * _TRIAL_LANES, _TRIAL_STAGES * _STAGE_VARIANCE))
        most = min(_MOST_LANES, max(4 * _MOST_NUMBERS // self._field.subspace.size, _FEWEST_LANES))
        for _ in range(2):
            variance = max(found.variance * found.lanes, 1e-9)
            best = math.sqrt(variance * 2 * self._field.cost * found.lanes / (self._outer * found.cost))
            best = min(best, variance / max(self._free, 1e-9))
            lanes = 8 * math.ceil(np.clip(max(best, variance / _MOST_VARIANCE), _FEWEST_LANES, most) / 8)
            found = self.measured(make(lanes, variance))
            if found.variance < 1.5 * _MOST_VARIANCE:
                break
        return found

    def _tilt(self, field: StructuredField) -> Tilt:
        """From mirrored draws at the centre, a few times over."""
        centre = self._given.take([0])
        assert isinstance(centre, StructuredGiven)
        found = mode = conditionals(centre, self._x[:1])
        pairs = int(np.clip(0.02 / (field.cost + lane_cost(field)), 32, 512))
        size = int(np.clip(_MOST_NUMBERS // 16 // field.width, 1, pairs))
        many, tilt = centre.take([0] * 2 * size), Tilt([0 * each.slopes for each in mode.at.details], [])
        tilt = replace(tilt, weights=[0 * each for each in mode.at.weights])
        for _ in range(3):
            self._require_time(pairs, 0.0)
            means = [np.zeros(each.shape) for each in (*tilt.slopes, *tilt.weights)]
            for _ in range(rounds := -(-pairs // size)):
                noise = found.factors.draws(self._random, size)[0]
                at = many.expansion(found.means + np.vstack([noise, -noise]))
                for mean, drawn in zip(
                    means, (*(each.slopes for each in at.details), *at.weights), strict=True
                ):
                    mean += drawn.mean(axis=0) / rounds
            slopes, weights = [], []
            for kind, (sites, arguments) in enumerate(centre.sites):
                slope, weight = means[kind], means[len(field.sites) + kind]
                slope = slope + sites.weighted(weight, sites.moved(arguments, found.step))
                is_usable = np.isfinite(slope.sum(axis=1) + weight.sum(axis=1))
                slopes.append(np.where(is_usable, slope - mode.at.details[kind].slopes, 0.0))
                weights.append(np.where(is_usable, weight - mode.at.weights[kind], 0.0))
            trial = Tilt(slopes, weights)
            found = trial.applied(centre, conditionals(centre, mode.at.x, Search(math.inf, 0, trial.shape)))
            if not found.is_exact[0]:
                break
            tilt = trial
        return tilt


def _by_importance(field: Field, lanes: int) -> Correction:
    """For a field with no sites to take in turn: one weight for the whole, from mirrored draws."""

    def rule(given: Given, found: Conditionals, random: np.random.Generator) -> FloatArray:
        count, size = found.step.shape
        normals = random.standard_normal((count, lanes // 2, size))
        normals = np.concatenate([normals, -normals], axis=1)
        x = (found.means[:, None] + found.factors.anchored.colour(normals)).reshape(-1, size)
        heights = given.take(np.repeat(np.arange(count), lanes)).log_joint(Expansion(x, x[:, :0], x, ()))
        logs = heights.reshape(count, lanes) + np.square(normals).sum(axis=2) / 2
        peaks = log_integrals(given, found) + (found.factors.log_determinants - size * math.log(math.tau)) / 2
        return np.asarray(np.logaddexp.reduce(logs, axis=1) - math.log(lanes) - peaks)

    return Correction("by importance sampling", rule, lanes, lanes * field.cost / 8)
