"""The modes of a log density of θ, from its values alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stanlite.errors import InferenceError
from stanlite.inference.nested_laplace.undefined import Undefined, at
from stanlite.numerics.optimiser.objective import Objective
from stanlite.numerics.optimiser.single import WITH_DIFFERENCES, ascend
from stanlite.protocols import FloatArray

LogDensity = Callable[[FloatArray], float]

_STENCIL = 0.1  # In standard deviations: wide, so that rounding does not matter.
_SCAN = (2.0, 3.5, 5.0, 7.0, 10.0, 14.0, 20.0, 30.0, 50.0)
_MOST_SEARCHES, _SETTLING_STEPS = 6, 3
_ROUGH = replace(WITH_DIFFERENCES, iterations=100, gradient_tolerance=1e-2)
ILL_CONDITIONED = "a precision matrix is nearly singular: give a long, smooth component fewer elements"
NEGLIGIBLE = 10.0  # A mode whose log mass is this far below the best.


class Mode(NamedTuple):
    """Near it, θ = `theta` + `root` z for a standard normal z."""

    theta: FloatArray
    value: float
    root: FloatArray

    @property
    def log_mass(self) -> float:
        return self.value + len(self.theta) * math.log(math.tau) / 2 + float(np.linalg.slogdet(self.root)[1])

    def distance(self, theta: FloatArray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, theta - self.theta)))


def or_nothing(log_density: LogDensity, theta: FloatArray) -> float:
    try:
        return log_density(theta)
    except Undefined:
        return -math.inf


def find_modes(log_density: LogDensity, starts: Sequence[FloatArray], prior_mode: FloatArray) -> list[Mode]:
    """The modes whose Laplace mass is not negligible, in decreasing order of mass.

    A variance that the data can do without leaves a second mode at that of its prior, so each hyperparameter
    is tried there, alone and in exchange for one that is there now. Each is also scanned for a place where the
    density rises again.
    """
    modes: list[Mode] = []
    failures: list[tuple[float, FloatArray, Exception]] = []

    def look_from(start: FloatArray) -> None:
        theta, value = _rough_maximum(log_density, start, modes)
        floor = max((mode.value for mode in modes), default=-math.inf) - 3 * NEGLIGIBLE
        if value > floor and all(mode.distance(theta) > 1 for mode in modes):
            try:
                found = _polish(log_density, theta)
            except (Undefined, InferenceError) as error:
                failures.append((value, theta, error))
                return
            if all(mode.distance(found.theta) > 1 for mode in modes):
                modes.append(found)
                modes.sort(key=lambda mode: -mode.log_mass)

    def heavy() -> list[Mode]:
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]

    for start in starts:
        look_from(start)
    searched: list[int] = []
    while len(searched) < _MOST_SEARCHES and (
        fresh := [mode for mode in heavy() if id(mode) not in searched]
    ):
        searched.append(id(fresh[0]))
        for start in _other_starts(log_density, fresh[0], starts[0], prior_mode):
            look_from(start)
    for value, theta, error in sorted(failures, key=lambda failure: -failure[0]):
        if not any(mode.value > value - 1 for mode in modes):
            raise error
        if all(
            mode.distance(theta) > 3 for mode in modes
        ):  # Its shape is unknown, but its mass still counts.
            modes.append(Mode(theta, value, modes[0].root))
    return heavy()


def _other_starts(
    log_density: LogDensity, mode: Mode, first: FloatArray, prior_mode: FloatArray
) -> Iterator[FloatArray]:
    sds, axes = np.linalg.norm(mode.root, axis=1), np.eye(len(first))
    is_informed = np.abs(prior_mode - mode.theta) > 3 * sds
    idle = np.flatnonzero(~is_informed & (np.abs(first - mode.theta) > 3 * sds))
    for k in idle:
        yield mode.theta + (first - mode.theta) * axes[k]
    for j, (sd, axis) in enumerate(zip(sds, axes, strict=True)):
        if is_informed[j]:
            yield (without := mode.theta + (prior_mode - mode.theta) * axis)
            yield from (without + (first - mode.theta) * axes[k] for k in idle)
        for sign in (-1, 1):
            steps = [sd * step for step in _SCAN]
            if -sign * 2 * mode.theta[j] > steps[0]:  # Its mirror image.
                steps = sorted([*steps, 2 * abs(mode.theta[j])])
            points = [mode.theta + sign * step * axis for step in steps]
            values = np.array([or_nothing(log_density, point) for point in points])
            if (rises := np.flatnonzero(values[1:] > values[:-1] + 1e-3) + 1).size:
                yield points[rises[values[rises].argmax()]]


def _rough_maximum(
    log_density: LogDensity, start: FloatArray, known: Sequence[Mode]
) -> tuple[FloatArray, float]:
    """The point and value that L-BFGS reaches, going no further than the edge of a known mode."""

    def values(thetas: FloatArray) -> FloatArray:
        return np.array([or_nothing(log_density, t) if np.isfinite(t).all() else -math.inf for t in thetas])

    def is_known(theta: FloatArray) -> bool:
        return any(mode.distance(theta) < 1 for mode in known)

    found = ascend(Objective(values), start, _ROUGH, np.ones_like(start), is_known)
    return found.point, found.value


def _derivatives(log_density: LogDensity, mode: Mode) -> tuple[FloatArray, FloatArray]:
    """The gradient and Hessian at `mode`, in its standard units z, by central differences."""
    steps = _STENCIL * mode.root.T

    def both(step: FloatArray) -> tuple[float, float]:
        return log_density(mode.theta + step) - mode.value, log_density(mode.theta - step) - mode.value

    up, down = np.array([both(step) for step in steps]).T
    hessian = np.diag(up + down)
    for i, j in combinations(range(len(steps)), 2):
        hessian[i, j] = hessian[j, i] = (sum(both(steps[i] + steps[j])) - hessian[i, i] - hessian[j, j]) / 2
    return (up - down) / (2 * _STENCIL), hessian / _STENCIL**2


def _polish(log_density: LogDensity, theta: FloatArray) -> Mode:
    """Newton's method, in coordinates that the last curvature standardised."""
    mode = Mode(theta, log_density(theta), 0.1 * np.eye(len(theta)))
    for attempt in range(50):
        gradient, hessian = _derivatives(log_density, mode)
        if not np.isfinite(hessian).all():
            raise InferenceError(
                f"the posterior of the hyperparameters peaks at the edge of their prior,{at(mode.theta)}",
                hint="θ must be unconstrained: transform a bounded quantity, and add the Jacobian",
            )
        curvatures, axes = np.linalg.eigh(-hessian)
        scales = np.maximum(np.abs(curvatures), 0.01) ** -0.5
        root, step = mode.root @ axes * scales, scales * (gradient @ axes)
        length, is_standard = float(np.linalg.norm(step)), bool((np.abs(curvatures - 1) < 0.5).all())
        if is_saddle := curvatures[0] < 0 and length < 0.1:
            step[0] = length = 1.0
        # On a flat top the curvature grows with the stencil, so whole changes of scale would swing for ever.
        is_damped = attempt > 5 and not is_standard
        mode, moved = mode._replace(root=root / np.sqrt(scales) if is_damped else root), False
        for halvings in range(8):
            trial = mode.theta + root @ step * min(1, 5 / max(length, 1e-300)) / 2**halvings
            if moved := (value := or_nothing(log_density, trial)) > mode.value:
                mode = Mode(trial, value, root)
            if moved or length < 0.02:
                break
        if is_standard and (length < 0.02 or (not moved and length < 0.5)):
            return _settled(log_density, mode._replace(root=_principal(root)))
        if is_saddle and moved:
            mode = Mode(*_rough_maximum(log_density, mode.theta, ()), 0.1 * np.eye(len(theta)))
    nearby = [or_nothing(log_density, mode.theta + 1e-7 * k) for k in range(12)]
    if 1e-4 < (noise := float(np.diff(nearby, 2).std()) / 2.5) < math.inf:
        raise InferenceError(
            f"rounding moves the log posterior by about {noise:.1g}{at(mode.theta)}, which hides its peak",
            hint=ILL_CONDITIONED,
        )
    raise InferenceError(
        f"the posterior of the hyperparameters has no clear peak: the search ended{at(mode.theta)}",
        hint="the data may not determine one of them, whose prior must then be proper",
    )


def _settled(log_density: LogDensity, mode: Mode) -> Mode:
    """Whole steps forget where the search began, so that two forms of one model get the same grid."""
    for _ in range(_SETTLING_STEPS):
        gradient, hessian = _derivatives(log_density, mode)
        if not np.abs(hessian + np.eye(len(hessian))).sum(axis=1).max() < 0.6 or gradient @ gradient > 0.01:
            break
        root = mode.root @ np.linalg.cholesky(np.linalg.inv(-hessian))
        theta = mode.theta + mode.root @ np.linalg.solve(-hessian, gradient)
        mode = Mode(theta, log_density(theta), _principal(root))
    return mode


def _principal(root: FloatArray) -> FloatArray:
    """The root closest to the axes of θ, which does not depend on the path that found it."""
    sds = np.linalg.norm(root, axis=1)
    left, singular, _ = np.linalg.svd(root / sds[:, None])
    return np.asarray(sds[:, None] * (left * singular) @ left.T)
