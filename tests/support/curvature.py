"""A density's second and third derivatives, each against differences of the order below."""

import numpy as np

from stanlite.protocols import POSTERIOR


def _difference(function, points, direction, step):
    near, far = (
        function(points + h * direction) - function(points - h * direction) for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


def relative_errors(density, points):
    """A row for each point: the errors of the two orders along random directions.

    An error is -1 where the gradient jumps or differences at two steps disagree, as at a kink or on a boundary.
    """
    first, second = np.random.default_rng(0).uniform(-1, 1, (2, 1, density.dim))

    def gradients(at):
        _, found, statuses = density.evaluate(at, POSTERIOR, gradient=True)
        return np.where(statuses[:, None] == 0, found, np.nan)

    def products(at):
        return density.derivatives_along(at, [first], POSTERIOR)[:, 0]

    def size(rows):
        return abs(rows).max(axis=1, initial=0)

    errors = []
    with np.errstate(all="ignore"):
        here = gradients(points)
        around = 0.5 * (gradients(points + 1e-6 * first) + gradients(points - 1e-6 * first))
        is_smooth = size(around - here) < 1e-8 * (1 + size(here))
        for below, direction, found in (
            (gradients, first, products(points)),
            (products, second, density.curvature_gradients(points, first, second, POSTERIOR)),
        ):
            coarse, fine = (_difference(below, points, direction, step) for step in (1e-4, 2.3e-5))
            scale = size(fine) + 1e-3 * size(below(points)) + 1e-6
            is_smooth &= size(coarse - fine) < 1e-6 * scale
            errors.append(np.where(is_smooth, size(found - fine) / scale, -1))
    return np.column_stack(errors)
