"""Whether a part's prior on θ is proper, and what it integrates to."""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize

from stanlite.errors import EvaluationError, InferenceError
from stanlite.inference.nested_laplace.hyperparameters import designs, grid
from stanlite.inference.nested_laplace.hyperparameters.modes import find_modes
from stanlite.latent.parts import Part
from stanlite.latent.pointwise import Pointwise
from stanlite.numerics.deadlines import Deadline
from stanlite.protocols import FloatArray

_Line = Callable[[float], float]
_FARTHEST = 1e13
_EXP_LIMIT = 700.0  # Near here exp(θ) leaves the floats, so a proper prior may fail.
_ROUNDING = 1e-4
_COST = 2e-4  # Seconds for one value.


class Mass(NamedTuple):
    """`log_mass` is None if the prior is improper."""

    mode: FloatArray
    log_mass: float | None
    error: float = 0.0


def prior_mass(part: Part) -> Mass:
    mode = part.initial.copy()

    def value(theta: FloatArray) -> float:
        try:
            return part.log_prior(theta)
        except EvaluationError:
            return math.nan

    def line(j: int) -> _Line:
        return lambda x: value(np.concatenate([mode[:j], [x], mode[j + 1 :]]))

    for j in range(len(mode)):
        if (found := _mode_of(line(j), mode[j])) is None:
            return Mass(part.initial, None)
        mode[j] = found
    if part.is_normalised or not len(mode):
        return Mass(mode, 0.0)
    top = value(mode)
    widths = np.array([sum(_side(line(j), x, top, sign) for sign in (-1, 1)) for j, x in enumerate(mode)])
    if not np.isfinite(widths).all():
        return Mass(mode, None)
    steps = np.geomspace(0.2, 5, 40)[:, None] * np.random.default_rng(0).standard_normal((40, len(mode)))
    for probe in mode + widths * steps if len(mode) > 1 else ():
        together, apart = value(probe) - top, sum(line(j)(x) - top for j, x in enumerate(probe))
        if max(together, apart) > -100 and not math.isclose(together, apart, abs_tol=1e-6):
            return _jointly(part, mode)
    log_mass = top + float(np.log(widths).sum())
    return Mass(mode, 0.0 if abs(log_mass) < _ROUNDING else log_mass)


def _jointly(part: Part, mode: FloatArray) -> Mass:
    """The mass of a prior that is not a product of one for each hyperparameter."""
    try:
        prior, random = Pointwise(part.log_prior, len(mode), _COST), np.random.default_rng(0)
        modes = find_modes(prior, mode[None], random, Deadline(math.inf))
        if len(mode) < grid.MOST_DIMENSIONS:
            rule = grid.on_grid(prior, modes, 1e-3, 50_000, refine=False)
        else:
            rule = designs.sampled(prior, modes, 3e-3, 50_000, random)
        for hole in rule.holes:
            part.log_prior(hole)  # It raises, unless the prior ends there.
    except (InferenceError, EvaluationError):
        return Mass(mode, None)
    error = rule.error or 0.0
    if rule.problems and error > 0.05:
        return Mass(mode, None)
    is_one = abs(rule.log_integral) < 3 * error + _ROUNDING
    return Mass(modes[0].point, 0.0) if is_one else Mass(modes[0].point, rule.log_integral, error)


def _mode_of(line: _Line, start: float) -> float | None:
    """The mode of a log density of one variable, or None if it never falls."""
    ends, best, top = [], start, line(start)
    for sign in (-1, 1):
        centre, step = best, 0.25
        while not (found := line(centre + sign * step)) < top:
            if math.isnan(found) and abs(centre + sign * step) < _EXP_LIMIT / 20:
                break
            if step > _FARTHEST or math.isnan(found):
                return None
            if found > top:
                best, top = centre + sign * step, found
            step *= 2
        ends.append(centre + sign * step)

    def cost(x: float) -> float:
        return top - found if (found := line(x)) > top - 1e100 else 1e100

    polished = optimize.minimize_scalar(cost, bounds=ends, method="bounded", options={"xatol": 1e-4})
    return float(polished.x) if polished.fun < 0 else best


def _side(line: _Line, mode: float, top: float, sign: int) -> float:
    """The integral of exp(line - top) on one side of its mode."""

    def fall(distance: float) -> float:
        return line(mode + sign * distance) - top

    def density(distance: float) -> float:
        return 0.0 if math.isnan(found := fall(distance)) else math.exp(min(found, 700))

    edges, total, step = [0.0], 0.0, 1.0
    while step > 1e-9 and not fall(step) > -4:
        step /= 4
    while True:
        found = fall(step)
        if math.isnan(found) and abs(mode + sign * step) > _EXP_LIMIT / 20:
            # It cannot be followed further, so it is taken to go on as it was.
            last = _EXP_LIMIT - sign * mode
            last = last if 0 < last < step and not math.isnan(fall(last)) else edges[-1]
            slope = (fall(0.9 * last) - fall(last)) / (0.1 * last) if last else 0.0
            if not slope > 1e-7:
                return math.inf
            edges, total = [*(edge for edge in edges if edge < last), last], density(last) / slope
            break
        edges.append(step)
        if not found + math.log(step / edges[1]) > -25:
            break
        if (step := 4 * step) > _FARTHEST:
            return math.inf
    with warnings.catch_warnings(action="ignore", category=integrate.IntegrationWarning):
        for low, high in pairwise([*edges, 4 * edges[-1]] if not total else edges):
            total += integrate.quad(density, low, high, epsabs=1e-7 * edges[1], epsrel=1e-7)[0]
    return total
