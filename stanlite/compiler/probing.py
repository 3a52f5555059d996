"""Looks for points at which a program's checks fail."""

from collections.abc import Collection

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.errors import EvaluationError
from stanlite.protocols import FloatArray, Status, Weights
from stanlite.syntax.spans import Span

_POINTS = 512
_REACH = 4.0
_BOUNDED_REACH = 8.0  # Much farther, a value rounds onto its bound, which would pass for a failed check.
_DISTANCES = np.append(0.0, _REACH * 1.25 ** np.arange(60))
_FALL = 5.0  # In log density: three standard deviations of a normal.
_ELEMENTS = 4  # Of each parameter, which have rays of their own.
_FAILURES_READ = 16
_FACTORED = ("corr_matrix", "cov_matrix", "cholesky_factor_corr", "cholesky_factor_cov")


def rejecting_place(density: ProgramDensity, spans: Collection[Span]) -> Span | None:
    """One of `spans` whose check rejects some dispersed point. Finding none proves nothing."""
    points, places = _dispersed_points(density), {span.location: span for span in spans}
    _, _, statuses = density.evaluate(points, Weights(), gradient=False)
    rejected = points[statuses == Status.REJECTED]
    for point in _some(rejected) + _some(_rejected_along_prior(density)):
        try:
            density.raise_failure(point)
        except EvaluationError as error:
            if error.location in places:
                return places[error.location]
    return None


def _some(points: FloatArray) -> list[FloatArray]:
    return list(points[:: 1 + len(points) // _FAILURES_READ])


def _rejected_along_prior(density: ProgramDensity) -> FloatArray:
    """A wide prior reaches far beyond the dispersed points, so rays go out from zero until it falls off."""
    declared = {parameter.name: parameter.declared for parameter in density.compiled.program.parameters}
    directions, is_bounded = [], np.zeros(density.dim)
    for leaf in density.layout:
        own, positions = declared[leaf.parameter], leaf.positions.ravel()
        if not own.is_structured:
            is_bounded[positions] = bool(own.lower or own.upper or own.members)
            for chosen in (positions, *positions[: _ELEMENTS * (len(positions) > 1)]):
                ray = np.isin(np.arange(density.dim), chosen).astype(float)
                directions += [ray, -ray]
    rays = np.reshape(directions, (len(directions), density.dim))
    rejected, highest = [rays[:0]], np.full(len(rays), -np.inf)
    for distance in _DISTANCES:
        terms, _, statuses = density.evaluate(distance * rays, Weights(likelihood=0.0), gradient=False)
        if distance > _REACH:
            rejected.append(distance * rays[statuses == Status.REJECTED])
        heights = np.where(statuses == Status.OK, terms[:, 0], -np.inf)
        highest = np.fmax(highest, heights)
        going = (heights > highest - _FALL) & ((distance < _BOUNDED_REACH) | (rays @ is_bounded == 0))
        rays, highest = rays[going], highest[going]
        if not len(rays):
            break
    return np.concatenate(rejected)


def _dispersed_points(density: ProgramDensity) -> FloatArray:
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (_POINTS, density.dim)) * np.linspace(1, _REACH, _POINTS)[:, None]
    declared = {parameter.name: parameter.declared for parameter in density.compiled.program.parameters}
    for leaf in density.layout:
        # A large random triangular factor is singular to rounding, which would pass for a failed check.
        if declared[leaf.parameter].keyword in _FACTORED and leaf.shape[-1] > 3:
            points[:, leaf.positions] *= np.sqrt(3 / leaf.shape[-1])
    return points
