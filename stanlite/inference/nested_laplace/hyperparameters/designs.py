"""Integration over many hyperparameters: a central composite design, or a sample, as a `Rule`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from operator import xor

import numpy as np
from scipy import ndimage, special

from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.corrections import Adjustment
from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.inference.nested_laplace.hyperparameters.sampling import integrate
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline
from stanlite.protocols import FloatArray
from stanlite.results.marginal import Marginal as Curve

_RADIUS = 1.1  # Times the root of the dimension.
_MISFIT = 0.35  # The most spread, in log density over the design's own, that it can be trusted with.
_SHAPE_POINTS, _CHECK_POINTS, _LARGEST_CHECK = 2048, 512, 4096
_LARGEST_GAP = 0.1  # In the log integral, between a design and the sample that checks it.


def factorial(d: int) -> FloatArray:
    """Corners of a cube, of resolution five: no product of up to four columns is constant."""
    columns: list[int] = []
    taken = {0}
    while len(columns) < d:
        new = next(k for k in range(len(taken) + 1) if k not in taken)
        taken |= {reduce(xor, some, new) for count in range(3) for some in combinations(columns, count)}
        columns.append(new)
    runs = np.arange(2 ** max(columns).bit_length())
    return np.where(np.bitwise_count(runs[:, None] & np.array(columns)) % 2, -1.0, 1.0)


def composite(marginal: Marginal, modes: Sequence[Peak]) -> Rule:
    """A central composite design. It is exact for a normal, even with another scale on each side of each axis."""
    mode, d = modes[0], len(modes[0].point)
    root = mode.normal.factor
    falls = mode.value - marginal.laplace(mode.point + 2 * np.vstack([-root.T, root.T])).reshape(2, d)
    below, above = np.sqrt(2 / np.clip(falls, 0.1, 50))
    shell = _RADIUS * np.vstack([math.sqrt(d) * np.eye(d), -math.sqrt(d) * np.eye(d), factorial(d)])
    z = np.vstack([np.zeros(d), shell])
    scales = np.where(z < 0, below, np.where(z > 0, above, (below + above) / 2))
    points = mode.point + (z * scales) @ root.T
    ratios = marginal.laplace(points) + np.square(z).sum(axis=1) / 2
    shares = np.append(1 - _RADIUS**-2, np.full(len(shell), _RADIUS**-2 / len(shell)))
    log_weights = ratios + np.log(shares * scales.prod(axis=1)) + mode.log_mass - mode.value
    problems = []
    if len(modes) > 1:
        problems.append("the central composite design covers only one mode: pass `refine=True`")
    elif not (np.sqrt(shares @ np.square(ratios - mode.value)) < _MISFIT and np.min(falls) > 0.5):
        problems.append(
            "the hyperparameters' posterior is too far from normal for a central composite design: pass `refine=True`"
        )
    uniforms, left = _sobol(d, 2**13, np.random.default_rng(0)), below / (below + above)
    is_left = uniforms < left
    halves = np.where(is_left, uniforms / left, (1 - uniforms) / (1 - left)) / 2
    cloud = mode.point + (special.ndtri(halves) * np.where(is_left, below, -above)) @ root.T
    marginals = partial(cloud_marginals, cloud, np.zeros(len(cloud)))
    return Rule(
        "ccd", points, log_weights, None, marginals, tuple(problems), tuple(points[ratios == -np.inf])
    )


def _sobol(d: int, count: int, random: np.random.Generator) -> FloatArray:
    from scipy.stats import qmc

    return np.asarray(np.clip(qmc.Sobol(d, seed=random).random(count), 1e-12, 1 - 1e-12))


def checked(
    design: Rule,
    marginal: Marginal,
    modes: Sequence[Peak],
    error: float,
    most: int,
    random: np.random.Generator,
) -> Rule | None:
    """The design's few points, with the integral and error of a small sample. None if the two disagree."""
    sample = sampled(marginal, modes, error, min(most, _LARGEST_CHECK), random, _CHECK_POINTS)
    gap = sample.log_integral - design.log_integral
    if sample.problems or sample.holes or abs(gap) > _LARGEST_GAP or (sample.error or 0.0) > error:
        return None
    return replace(design, name="checked ccd", log_weights=design.log_weights + gap, error=sample.error)


def sampled(
    marginal: Marginal,
    modes: Sequence[Peak],
    error: float,
    most: int,
    random: np.random.Generator,
    least: int = _SHAPE_POINTS,
) -> Rule:
    """An importance sample of between `least` and `most` points, which aims at this standard `error`."""
    found = integrate(
        marginal,
        modes,
        random,
        target=error,
        deadline=Deadline(math.inf),
        workers=Workers(None, 1),
        least_points=least,
        most_points=most,
    )
    shares, problems = special.log_softmax(found.log_weights), list(found.problems)
    if (largest := math.exp(shares.max())) > 0.02:
        problems.append(
            f"one of {len(shares)} sampled points holds {largest:.0%} of the hyperparameters' posterior, "
            "so they may miss mass: raise `max_points`"
        )
    failed = found.thetas[found.failed]
    holes, marginals = failed[modes[0].distances(failed) < 3], partial(cloud_marginals, found.thetas, shares)
    return Rule(
        "sample",
        found.thetas,
        found.value + shares,
        found.std_error,
        marginals,
        tuple(problems),
        tuple(holes),
    )


def cloud_marginals(points: FloatArray, log_weights: FloatArray, adjustment: Adjustment) -> list[Curve]:
    """Kernel estimates, drawn in so that they keep the mean and the variance."""
    weights = special.softmax(log_weights + adjustment(points))
    kept = weights > 1e-6 * weights.max()
    weights, width = weights[kept], min(0.8 * float(weights @ weights) ** 0.2, 0.9)
    marginals = []
    for values in points[kept].T:
        mean = weights @ values
        sd = math.sqrt(weights @ np.square(values - mean)) or 1e-8 * (1 + abs(mean))
        z = (values - mean) / sd * math.sqrt(1 - width**2)
        edges = np.arange(z.min() - 4 * width, z.max() + 4 * width, width / 4)
        density = ndimage.gaussian_filter1d(np.histogram(z, edges, weights=weights)[0], 4.0, mode="constant")
        marginals.append(Curve(mean + sd * (edges[1:] + edges[:-1]) / 2, density))
    return marginals
