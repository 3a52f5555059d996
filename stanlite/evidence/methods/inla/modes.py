"""The modes of the hyperparameters' approximate marginal density, by optimising from many starts at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import StanliteError
from stanlite.evidence.methods.inla.newton import Newton
from stanlite.evidence.plan import Plan
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.optimiser.batched import Iterates, Rows, maximise_each
from stanlite.protocols import FloatArray

NEGLIGIBLE = 15.0  # In log density.
_STEPS, _SEARCH_STEPS = 200, 50
_HISTORY = 10
_WIDEST = 10.0  # A standard deviation, where the density shows no curvature.
_RADII = (2.0, 5.0, 2.0, 12.0)
_SEARCH_WORK, _FEWEST_STARTS, _MOST_STARTS = 100_000, 6, 64
_MOST_MODES = 8
_UNSEARCHED = "the budget ran out before the search for other modes ended: raise `max_seconds`"
_TOO_MANY = (
    "the hyperparameters have several modes, and some may have been missed: use priors that rule modes out"
)


@dataclass(frozen=True, slots=True)
class HyperMode:
    """A normal fit to the hyperparameters, the field's mode at its centre, and how that moves in standard units."""

    normal: Normal
    height: float
    mode: FloatArray
    trend: FloatArray

    @property
    def log_mass(self) -> float:
        return self.height + self.normal.log_normaliser

    def squared_radii(self, thetas: FloatArray) -> FloatArray:
        return np.asarray(np.square(self.normal.standardise(thetas)).sum(axis=1))

    def guess(self, thetas: FloatArray) -> FloatArray:
        u = self.normal.standardise(thetas)
        return np.asarray(
            self.mode + (u / np.maximum(1, np.abs(u).max(axis=1, initial=0) / 6)[:, None]) @ self.trend
        )


class Curvature(NamedTuple):
    """Minus the log density's Hessian, its gradient, and a `HyperMode`'s trend."""

    matrix: FloatArray
    slope: FloatArray
    trend: FloatArray


def nearest(hyper_modes: Sequence[HyperMode], thetas: FloatArray) -> NDArray[np.intp]:
    return np.asarray(np.argmin([hyper_mode.squared_radii(thetas) for hyper_mode in hyper_modes], axis=0))


def first_mode(newton: Newton, plan: Plan, theta: FloatArray, x: FloatArray) -> HyperMode:
    (theta,), (height,), (x,), (scales,) = _maxima(newton, plan, theta[None], x[None], ())
    newton.rescale(theta, x)
    return _mode_at(newton, plan, theta, height, x, scales)


def all_modes(newton: Newton, plan: Plan, first: HyperMode) -> tuple[list[HyperMode], list[str]]:
    """The modes that are not negligible, in decreasing order of mass, and any problem with the search for them."""
    hyper_modes, dim = [first], len(first.normal.mean)
    count = int(np.clip(_SEARCH_WORK / newton.work / max(dim, 1), _FEWEST_STARTS, _MOST_STARTS))
    for _ in range(3 if dim else 0):
        known = len(_significant(hyper_modes))
        best = _significant(hyper_modes)[0]
        starts = plan.random.uniform(-1, 1, (count, dim)) * np.resize(_RADII, count)[:, None]
        starts[::3] = best.normal.mean * plan.random.choice([-1, 1], starts[::3].shape)
        starts[0] = -best.normal.mean
        ends = ends_from(
            starts,
            lambda some: _maxima(newton, plan, some, np.zeros((len(some), newton.field.size)), hyper_modes),
        )
        for theta, height, mode, scales in sorted(ends, key=lambda end: -end[1]):
            if (
                height > max(each.height for each in hyper_modes) - NEGLIGIBLE
                and not _is_known(hyper_modes, theta[None])[0]
            ):
                if len(hyper_modes) > _MOST_MODES:
                    return _significant(hyper_modes), [_TOO_MANY]
                hyper_modes.append(_mode_at(newton, plan, theta, height, mode, scales))
        if plan.out_of_time():
            return _significant(hyper_modes), [_UNSEARCHED]
        if len(_significant(hyper_modes)) == known and _significant(hyper_modes)[0] is best:
            return _significant(hyper_modes), []
        count *= 2
    return _significant(hyper_modes), [_TOO_MANY] if dim else []


def ends_from(
    starts: FloatArray, optimise: Callable[[FloatArray], Sequence[FloatArray]]
) -> list[tuple[Any, ...]]:
    """What `optimise` gives for each start. A far point where the program fails ends only its own run."""
    try:
        return list(zip(*optimise(starts), strict=True))
    except StanliteError:
        halves = np.array_split(starts, 2) if len(starts) > 1 else []
        return [end for half in halves for end in ends_from(half, optimise)]


def _significant(hyper_modes: Sequence[HyperMode]) -> list[HyperMode]:
    ranked = sorted(hyper_modes, key=lambda hyper_mode: -hyper_mode.log_mass)
    return [hyper_mode for hyper_mode in ranked if hyper_mode.log_mass >= ranked[0].log_mass - NEGLIGIBLE]


def _is_known(hyper_modes: Sequence[HyperMode], thetas: FloatArray) -> NDArray[np.bool_]:
    known = np.zeros(len(thetas), bool)
    for hyper_mode in hyper_modes:
        known |= hyper_mode.squared_radii(thetas) < 6 + 2 * thetas.shape[1]
    return known


def _maxima(
    newton: Newton, plan: Plan, starts: FloatArray, x: FloatArray, known: Sequence[HyperMode]
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """From each start: θ, its log density, the field's mode, and θ's conditional standard deviations."""
    x, dim = x.copy(), starts.shape[1]
    least = max((hyper_mode.height for hyper_mode in known), default=-math.inf) - NEGLIGIBLE

    def evaluate(rows: Rows, thetas: FloatArray, before: Iterates) -> Iterates:
        values, modes = newton.laplace(thetas, x[rows])
        better = values > before.values
        x[rows[better]] = modes[better]
        slopes, scales = np.zeros_like(thetas), before.scales.copy()
        if dim and (needed := better & ~_is_known(known, thetas)).any():
            slopes[needed], scales[needed] = _slopes(
                newton, thetas[needed], values[needed], modes[needed], scales[needed]
            )
        return Iterates(thetas, values, slopes, scales)

    def is_wanted(step: int, going: Iterates) -> NDArray[np.bool_]:
        # One that matters goes on, or its end would pass for a mode.
        matters = (going.values > least) | (step <= _SEARCH_STEPS + 2 * dim)
        return np.asarray(matters & ~_is_known(known, going.points) & (not plan.out_of_time()))

    ends, _ = maximise_each(
        evaluate, starts, np.ones(dim), steps=_STEPS + 2 * dim, history=_HISTORY, is_wanted=is_wanted
    )
    return ends.points, ends.values, x, ends.scales


def _slopes(
    newton: Newton, thetas: FloatArray, heights: FloatArray, x: FloatArray, scales: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Central differences, and new scales. A slope that would lead out of the support counts as none."""
    count, dim = thetas.shape
    steps = 0.03 * scales
    moved = thetas[:, None, None] + np.array([1, -1])[:, None, None] * np.eye(dim) * steps[:, None, None]
    sides = (
        [newton.laplace(own.reshape(2 * dim, dim), start)[0] for own, start in zip(moved, x, strict=True)]
        if (newton.batch_size() < 4 * dim)
        else newton.laplace(moved.reshape(2 * dim * count, dim), np.repeat(x, 2 * dim, axis=0))[0]
    )
    ahead, behind = np.moveaxis(np.reshape(sides, (count, 2, dim)) - heights[:, None, None], 1, 0)
    inside, bends = np.isfinite(ahead + behind), np.abs(ahead + behind) / steps**2
    slopes = np.where(inside, (ahead - behind) / 2, np.maximum(ahead, 0) - np.maximum(behind, 0)) / steps
    return slopes, np.where(inside, np.minimum(bends**-0.5, np.maximum(_WIDEST, np.abs(thetas))), scales)


def _mode_at(
    newton: Newton, plan: Plan, theta: FloatArray, height: float, x: FloatArray, scales: FloatArray
) -> HyperMode:
    """The curvature is measured over a good part of a standard deviation, since the fit is for a proposal."""
    dim = len(theta)
    hyper_mode = HyperMode(Normal(theta, np.diag(scales)), height, x, np.zeros((dim, len(x))))
    for step in (0.3, 1.0, 1.0) if dim else ():
        if (found := curvature_at(newton, plan, hyper_mode, step)) is None:
            break
        values, vectors = np.linalg.eigh(found.matrix)
        normal = hyper_mode.normal.moved(
            np.zeros(dim), 1 / np.clip(np.abs(values), 0.01 if step < 1 else 0.2, 1e4), vectors
        )
        trend = np.linalg.solve(hyper_mode.normal.factor, normal.factor).T @ found.trend
        hyper_mode = HyperMode(normal, height, x, trend)
        if np.abs(np.log(np.abs(values))).max() < math.log(5):
            break
    return hyper_mode


def curvature_at(newton: Newton, plan: Plan, at: HyperMode, step: float) -> Curvature | None:
    """The curvature by differences, in the standard units of `at`, which need not be a mode. None if time runs out."""
    dim = len(at.normal.mean)
    axes, (first, second) = np.eye(dim), np.triu_indices(dim, 1)
    thetas = at.normal.at(step * np.concatenate([axes, -axes]))
    values, modes = newton.laplace(thetas, at.guess(thetas))
    usable = np.isfinite(values[:dim]) & np.isfinite(values[dim:])
    at = replace(at, trend=np.where(usable[:, None], modes[:dim] - modes[dim:], 0.0) / (2 * step))
    own = (2 * at.height - values[:dim] - values[dim:]) / step**2
    matrix = np.diag(np.where(usable, own, 1.0))
    for start in range(0, len(first), size := max(newton.batch_size(), dim)):
        if plan.out_of_time():
            return None
        i, j = first[start : start + size], second[start : start + size]
        thetas = at.normal.at(step * np.concatenate([axes[i] + axes[j], -axes[i] - axes[j]]))
        sums = newton.laplace(thetas, at.guess(thetas))[0].reshape(2, -1).sum(axis=0)
        mixed = ((2 * at.height - sums) / step**2 - own[i] - own[j]) / 2
        matrix[i, j] = matrix[j, i] = np.where(np.isfinite(mixed), mixed, 0.0)
    return Curvature(matrix, np.where(usable, values[:dim] - values[dim:], 0.0) / (2 * step), at.trend)
