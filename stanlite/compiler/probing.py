"""Looks for points at which a transformed parameter breaks its declared constraint."""

from collections.abc import Sequence

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.errors import EvaluationError
from stanlite.protocols import Status, Weights
from stanlite.syntax.ast import Declare
from stanlite.syntax.walk import walk

_POINTS = 512
_FAILURES_READ = 8


def broken_constraint(density: ProgramDensity, declarations: Sequence[Declare]) -> Declare | None:
    """One of `declarations` whose check rejects some dispersed point. Finding none proves nothing."""
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (_POINTS, density.dim)) * np.linspace(1, 4, _POINTS)[:, None]
    _, _, statuses = density.evaluate(points, Weights(), gradient=False)
    for point in points[statuses == Status.REJECTED][:_FAILURES_READ]:
        try:
            density.raise_failure(point)
        except EvaluationError as error:
            for declaration in declarations:
                if any(
                    error.location == node.span.location
                    for node in (declaration, *walk(declaration.declared))
                ):
                    return declaration
    return None
