"""Looks for points at which a program's checks fail."""

from collections.abc import Collection

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.errors import EvaluationError
from stanlite.protocols import FloatArray, Status, Weights
from stanlite.syntax.spans import Span

_POINTS = 512
_FAILURES_READ = 16
_FACTORED = ("corr_matrix", "cov_matrix", "cholesky_factor_corr", "cholesky_factor_cov")


def rejecting_place(density: ProgramDensity, spans: Collection[Span]) -> Span | None:
    """One of `spans` whose check rejects some dispersed point. Finding none proves nothing."""
    points, places = _dispersed_points(density), {span.location: span for span in spans}
    _, _, statuses = density.evaluate(points, Weights(), gradient=False)
    rejected = points[statuses == Status.REJECTED]
    for point in rejected[:: 1 + len(rejected) // _FAILURES_READ]:
        try:
            density.raise_failure(point)
        except EvaluationError as error:
            if error.location in places:
                return places[error.location]
    return None


def _dispersed_points(density: ProgramDensity) -> FloatArray:
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (_POINTS, density.dim)) * np.linspace(1, 4, _POINTS)[:, None]
    declared = {parameter.name: parameter.declared for parameter in density.compiled.program.parameters}
    for leaf in density.layout:
        # A large random triangular factor is singular to rounding, which would pass for a failed check.
        if declared[leaf.parameter].keyword in _FACTORED and leaf.shape[-1] > 3:
            points[:, leaf.positions] *= np.sqrt(3 / leaf.shape[-1])
    return points
