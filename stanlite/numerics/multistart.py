"""Optimises from very many starts at once, to find modes whose basins are too small for a few chains to hit."""

import contextlib
import time
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import StanliteError
from stanlite.numerics.logs import parameter_of_each
from stanlite.numerics.optimiser.batched import Iterates, Rows, maximise_each
from stanlite.protocols import POSTERIOR, Density, FloatArray

_NUMBERS = 8000  # In the starts of each kind.
_MOST_STARTS = 1000
_ROWS = 64  # Between looks at the clock.
_RADII = (2.0, 5.0, 15.0, 50.0)
_STEPS, _HISTORY = 40, 2
_MOST_MODES = 8
_TRIED_RADII, _TRIED_POINTS = (2.0, 5.0, 15.0, 50.0, 150.0), 24
_SLOWER, _SLACK = 20.0, 0.05  # Times the cost at a draw, and seconds.


class _OutOfTime(Exception):
    pass


def affordable_radius(density: Density, draws: FloatArray) -> float:
    """How far out starts may lie. Far from the posterior, a solver can take a million times its usual steps."""
    began = time.thread_time()
    density.terms_and_gradients(draws[:_TRIED_POINTS], POSTERIOR)
    allowed = _SLOWER * (time.thread_time() - began) + _SLACK
    directions = np.random.default_rng(0).uniform(-1, 1, (_TRIED_POINTS, 1, density.dim))
    for nearer, radius in pairwise(_TRIED_RADII):
        deadline = time.thread_time() + allowed
        for direction in directions:
            with contextlib.suppress(StanliteError):
                density.terms_and_gradients(radius * direction, POSTERIOR)
            if time.thread_time() > deadline:
                return nearer
    return _TRIED_RADII[-1]


def other_modes(
    density: Density,
    draws: FloatArray,
    draw_prior: Callable[[int], FloatArray],
    is_known: Callable[[FloatArray], NDArray[np.bool_]],
    floor: float,
    radius: float,
    seconds: float,
    random: np.random.Generator,
) -> list[FloatArray] | None:
    """The highest few unknown modes whose log density is above `floor`, or None if `seconds` run out.

    `draws` are of one known mode. `draw_prior` gives a number of points from the prior, or none if it cannot.
    """
    deadline = time.monotonic() + seconds
    scales = draws.std(axis=0)
    starts = np.vstack(list(_starts(density, draws, draw_prior, radius, random)))
    try:
        with np.errstate(all="ignore"):
            points, values = _maxima(
                density, starts[np.isfinite(starts).all(axis=1)], scales, is_known, deadline
            )
    except _OutOfTime:
        return None
    modes: list[FloatArray] = []
    for point in points[np.argsort(-values)[: np.count_nonzero(values > floor)]]:
        if len(modes) < _MOST_MODES and all(np.abs((point - mode) / scales).max() > 3 for mode in modes):
            modes.append(point)
    return modes


def _starts(
    density: Density,
    draws: FloatArray,
    draw_prior: Callable[[int], FloatArray],
    radius: float,
    random: np.random.Generator,
) -> Iterator[FloatArray]:
    """Boxes, the prior, and the known mode with signs changed or labels switched."""
    dim, centre = density.dim, draws.mean(axis=0)
    count = min(_MOST_STARTS, _NUMBERS // dim)
    yield random.uniform(-1, 1, (count, dim)) * np.resize(np.minimum(_RADII, radius), count)[:, None]
    yield draw_prior(count)
    owners = parameter_of_each(density)
    blocks = [np.flatnonzero(owners == name) for name in dict.fromkeys(owners.tolist())]
    images = np.tile(centre, (count // 4 + 1, 1))
    for image in images[1:]:
        order, flips = random.random(dim), random.integers(3)
        for block in blocks:
            if flips == 0:  # Blocks of one size are permuted alike, as a mixture's components are.
                image[block] = centre[block[np.argsort(order[: len(block)])]]
            else:
                image[block] *= random.choice([-1.0, 1.0], len(block) if flips == 1 else 1)
    images[0] *= -1
    yield np.unique(images, axis=0)


def _evaluated(density: Density, points: FloatArray, deadline: float) -> list[tuple[FloatArray, FloatArray]]:
    """Log densities and gradients, in pieces. A far point where the program fails ends only its own run."""
    if time.monotonic() > deadline:
        raise _OutOfTime
    try:
        terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    except StanliteError:
        if len(points) == 1:
            return [(np.full(1, -np.inf), np.zeros_like(points))]
        return [piece for point in points for piece in _evaluated(density, point[None], deadline)]
    return [(terms[:, 0], gradients)]


def _maxima(
    density: Density,
    starts: FloatArray,
    scales: FloatArray,
    is_known: Callable[[FloatArray], NDArray[np.bool_]],
    deadline: float,
) -> tuple[FloatArray, FloatArray]:
    """The points at which the optimiser settles away from the known modes, and their log densities."""

    def evaluate(_: Rows, points: FloatArray, before: Iterates) -> Iterates:
        parts = []
        for start in range(0, max(1, len(points)), _ROWS):
            parts += _evaluated(density, np.nan_to_num(points[start : start + _ROWS]), deadline)
        values, gradients = map(np.concatenate, zip(*parts, strict=True))
        usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return Iterates(points, np.where(usable, values, -np.inf), gradients, before.scales)

    ends, recent_gains = maximise_each(
        evaluate, starts, scales, steps=_STEPS, history=_HISTORY, is_wanted=lambda _, at: ~is_known(at.points)
    )
    # A run down a funnel gains without end, or stalls on a steep slope.
    settled = (recent_gains < 0.1) & (np.abs(ends.gradients * scales).max(axis=1, initial=0) < 10)
    settled &= ~is_known(ends.points)
    return ends.points[settled], ends.values[settled]
