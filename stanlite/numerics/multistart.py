"""Climbs from very many starts at once, to find modes whose basins are too small for a few chains to hit."""

import contextlib
import time
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import StanliteError
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.logs import parameter_of_each
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights

_NUMBERS = 8000  # In the starts of each kind.
_MOST_STARTS = 1000
_ROWS = 64  # Between looks at the clock.
_RADII = (2.0, 5.0, 15.0, 50.0)
_STEPS, _SETTLING = 40, 10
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
    is_known: Callable[[FloatArray], NDArray[np.bool_]],
    floor: float,
    radius: float,
    seconds: float,
    random: np.random.Generator,
) -> list[FloatArray] | None:
    """The highest few that are above `floor`, or None if `seconds` run out. `draws` are of one known mode."""
    deadline = time.monotonic() + seconds
    scales = draws.std(axis=0)
    starts = np.vstack(list(_starts(density, draws, radius, random)))
    try:
        with np.errstate(all="ignore"):
            points, heights = _climbed(
                density, starts[np.isfinite(starts).all(axis=1)], scales, is_known, deadline
            )
    except _OutOfTime:
        return None
    modes: list[FloatArray] = []
    for point in points[np.argsort(-heights)[: np.count_nonzero(heights > floor)]]:
        if len(modes) < _MOST_MODES and all(np.abs((point - mode) / scales).max() > 3 for mode in modes):
            modes.append(point)
    return modes


def _starts(
    density: Density, draws: FloatArray, radius: float, random: np.random.Generator
) -> Iterator[FloatArray]:
    """Boxes, the prior, and the known mode with signs changed or labels switched."""
    dim, centre = density.dim, draws.mean(axis=0)
    count = min(_MOST_STARTS, _NUMBERS // dim)
    yield random.uniform(-1, 1, (count, dim)) * np.resize(np.minimum(_RADII, radius), count)[:, None]
    with contextlib.suppress(StanliteError):  # The prior may be flat.
        chain = Chain(density, draws[-1], random, weights=Weights(likelihood=0.0), max_treedepth=3)
        chain.warm_up(100)
        yield chain.draw(count).points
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
    """Log densities and gradients, in pieces. A far point where the program fails ends only its own climb."""
    if time.monotonic() > deadline:
        raise _OutOfTime
    try:
        terms, gradients = density.terms_and_gradients(points, POSTERIOR)
    except StanliteError:
        if len(points) == 1:
            return [(np.full(1, -np.inf), np.zeros_like(points))]
        return [piece for point in points for piece in _evaluated(density, point[None], deadline)]
    return [(terms[:, 0], gradients)]


def _climbed(
    density: Density,
    points: FloatArray,
    scales: FloatArray,
    is_known: Callable[[FloatArray], NDArray[np.bool_]],
    deadline: float,
) -> tuple[FloatArray, FloatArray]:
    """Those that settle away from the known modes, with their log densities. Steps are Barzilai and Borwein's."""

    def at(points: FloatArray) -> tuple[FloatArray, FloatArray]:
        parts = []
        for start in range(0, max(1, len(points)), _ROWS):
            parts += _evaluated(density, np.nan_to_num(points[start : start + _ROWS]), deadline)
        heights, gradients = map(np.concatenate, zip(*parts, strict=True))
        usable = np.isfinite(heights) & np.isfinite(gradients).all(axis=1)
        return np.where(usable, heights, -np.inf), gradients * scales

    heights, slopes = at(points)
    rates, earlier = 0.1 / (1 + np.linalg.norm(slopes, axis=1)), heights
    for step in range(_STEPS):
        going = np.isfinite(heights) & ~is_known(points)
        points, heights, slopes, rates, earlier = (
            each[going] for each in (points, heights, slopes, rates, earlier)
        )
        if not len(points):
            break
        if step == _STEPS - _SETTLING:
            earlier = heights
        trial = points + rates[:, None] * slopes * scales
        new_heights, new_slopes = at(trial)
        better, bends = new_heights > heights, ((slopes - new_slopes) * slopes).sum(axis=1)
        growth = np.where(bends > 0, np.minimum((slopes**2).sum(axis=1) / bends, 100.0), 4.0)
        rates = rates * np.where(better, growth, 0.2)
        heights = np.where(better, new_heights, heights)
        points, slopes = (
            np.where(better[:, None], trial, points),
            np.where(better[:, None], new_slopes, slopes),
        )
    # A climb down a funnel gains without end, or stalls on a steep slope.
    settled = (heights - earlier < 0.1) & ~is_known(points) & (np.abs(slopes).max(axis=1, initial=0) < 10)
    return points[settled], heights[settled]
