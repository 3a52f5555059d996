"""Each hyperparameter's profile: the greatest density over the others, from a mode out into both tails.

A scale whose posterior reaches zero has a long, low tail on the log scale, along which the others shift. Neither the
curvature at the mode nor a few hundred draws show it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.probes import ascend, is_mirage
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.optimiser.batched import Iterates
from stanlite.protocols import FloatArray

_STAGES, _CORRECTIONS, _RETREATS = 30, 8, 3
_SMALL_GAIN = (
    0.01  # In log density, for each hyperparameter. Below it, Newton's step to the crest is taken on trust.
)


class Profile(NamedTuple):
    """Rows of θ in increasing order of one coordinate, and their signed likelihood roots ±√(2 × fall from the mode).

    It `is_open` if a tail had not died out where the walk gave up.
    """

    thetas: FloatArray
    roots: FloatArray
    is_open: bool


def profiles(
    marginal: Marginal, mode: Peak, others: Sequence[Peak], depth: float, deadline: Deadline
) -> list[Profile]:
    """Each goes on until the mass beyond is about exp(-`depth`) of the mode's, or until it climbs one of `others`."""
    dim, normal = marginal.dim, mode.normal
    axes = normal.factor / np.linalg.norm(normal.factor, axis=1, keepdims=True)
    held = np.vstack([-axes, axes])  # A walker for each side of each coordinate, in standard units.
    stride = 1.4 if dim * marginal.cost < 2e-3 else 2.2  # What a step should add to the root.
    points, headings, falls = np.zeros_like(held), held.copy(), np.zeros(2 * dim)
    steps, retreats, going = np.full(2 * dim, stride), np.zeros(2 * dim), np.arange(2 * dim)
    paths: list[list[tuple[FloatArray, float]]] = [[] for _ in held]

    def is_off_crest(now: Iterates) -> NDArray[np.bool_]:
        return np.asarray(np.square(now.gradients).sum(axis=1) / 2 > _SMALL_GAIN * max(dim, 10))

    def is_wanted(_: int, now: Iterates) -> NDArray[np.bool_]:
        return is_off_crest(now) & (deadline.seconds_left() > 0)

    for stage in range(_STAGES):
        if not len(going) or (stage and deadline.seconds_left() <= 0):
            going = going[:0]
            break
        starts = points[going] + steps[going, None] * headings[going]
        ends = ascend(marginal, normal, starts, _CORRECTIONS, is_wanted, held[going])
        moves = ends.gradients * ~is_off_crest(ends)[:, None]
        reached, fallen = ends.points + moves, mode.value - ends.values - np.square(moves).sum(axis=1) / 2
        fallen[is_mirage(marginal, normal.at(ends.points), falls[going] - fallen)] = np.inf
        root, before = np.sqrt(2 * np.maximum(fallen, 0)), np.sqrt(2 * np.maximum(falls[going], 0))
        is_over = np.zeros(len(going), bool)
        for other in others:
            is_over |= other.distances(normal.at(reached)) < np.linalg.norm(reached, axis=1)
        is_over &= fallen < falls[going]
        # A wall, or a step that lost the crest, is approached again more slowly.
        is_steep = root > before + 2.5 * stride
        retreats[going] += is_steep
        is_taken = ~is_over & (~is_steep | ((retreats[going] > _RETREATS) & np.isfinite(root)))
        slopes = np.maximum((fallen - falls[going]) / steps[going], 1e-9)
        is_over |= (retreats[going] > _RETREATS) | (is_taken & (fallen + np.log(slopes) > depth))
        taken = going[is_taken]
        headings[taken] = (reached[is_taken] - points[taken]) / steps[taken, None]
        points[taken], falls[taken] = reached[is_taken], fallen[is_taken]
        for walker, theta, each in zip(taken, normal.at(points[taken]), root[is_taken], strict=True):
            paths[walker].append((theta, each))
        steps[going] *= np.clip(stride / np.maximum(root - before, 1e-9), 0.3, 2.0)
        going = going[~is_over]

    def joined(j: int) -> Profile:
        below, above = (
            paths[walker] or [(normal.at(0.1 * held[walker]), math.sqrt(2 * depth))]
            for walker in (j, dim + j)
        )
        thetas, roots = zip(*[(t, -r) for t, r in below[::-1]], (normal.mean, 0.0), *above, strict=True)
        return Profile(np.array(thetas), np.array(roots), bool(np.isin([j, dim + j], going).any()))

    return [joined(j) for j in range(dim)]
