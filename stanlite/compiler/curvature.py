"""Second and third derivatives of a density along directions: by generated code, or by differences of the gradient."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from stanlite.protocols import FloatArray

# From rows of a point and its directions, side by side, to the gradient of the density's derivative along them all.
Along = Callable[[FloatArray], FloatArray]

_WORDS_AT_ONCE = 2**17
# By the number of directions. A solver's own error keeps these from being smaller.
_STEPS = {1: 2e-4, 2: 2e-3}
# A central difference whose error falls as the fourth power of the step.
_STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))


def for_each_direction(along: Along, points: FloatArray, directions: Sequence[FloatArray]) -> FloatArray:
    """From (n, dim) points and (n, k, dim) directions to (n, k, dim) results, a cacheful at a time."""
    count, k, dim = directions[0].shape
    results = np.empty((count * k, dim))
    step = max(_WORDS_AT_ONCE // max(dim, 1), 1)
    for start in range(0, count * k, step):
        point, direction = np.divmod(np.arange(start, min(start + step, count * k)), k)
        rows = np.hstack([points[point], *(each[point, direction] for each in directions)])
        results[start : start + step] = along(rows)
    return results.reshape(count, k, dim)


def by_differences(gradients: Callable[[FloatArray], FloatArray], order: int, rows: FloatArray) -> FloatArray:
    """An `Along` for `order` directions, from the `gradients` at rows of points."""
    points, *directions = np.hsplit(rows, order + 1)
    scales = np.maximum(np.abs(points), 1)
    lengths = [np.abs(each / scales).max(axis=1, keepdims=True, initial=0) for each in directions]
    steps = [_STEPS[order] / np.where(length > 0, length, 1) for length in lengths]
    total = np.zeros(points.shape)
    for nodes in product(_STENCIL, repeat=order):
        moves = (node * step * each for (node, _), step, each in zip(nodes, steps, directions, strict=True))
        total += np.prod([weight for _, weight in nodes]) * gradients(points + sum(moves))
    return np.where(np.all(lengths, axis=0), total / np.prod(steps, axis=0), 0.0)
