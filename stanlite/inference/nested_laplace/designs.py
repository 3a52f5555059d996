"""Integration over many hyperparameters: a central composite design, and importance sampling to refine it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from operator import xor

import numpy as np
from scipy import ndimage, special

from stanlite.inference.nested_laplace.corrections import Adjustment
from stanlite.inference.nested_laplace.modes import LogDensity, Mode
from stanlite.inference.nested_laplace.rules import Rule
from stanlite.inference.nested_laplace.undefined import Undefined
from stanlite.numerics.importance import replicated_error
from stanlite.protocols import FloatArray
from stanlite.results.marginal import Marginal

_RADIUS = 1.1  # Times the root of the dimension.
_MISFIT = 0.35  # The most spread, in log density over the design's own, that it can be trusted with.
_DEGREES, _STRETCH = 5.0, 4.0
_BATCH, _LEAST_BATCHES, _ADAPTATIONS = 256, 8, 3
_SMALL_BATCH, _LARGEST_CHECK = 64, 4096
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


def composite(log_density: LogDensity, modes: Sequence[Mode]) -> Rule:
    """A central composite design. It is exact for a normal, even with another scale on each side of each axis."""
    mode, d = modes[0], len(modes[0].theta)
    falls = [[mode.value - log_density(mode.theta + side * axis) for axis in mode.root.T] for side in (-2, 2)]
    below, above = np.sqrt(2 / np.clip(falls, 0.1, 50))
    shell = _RADIUS * np.vstack([math.sqrt(d) * np.eye(d), -math.sqrt(d) * np.eye(d), factorial(d)])
    z = np.vstack([np.zeros(d), shell])
    scales = np.where(z < 0, below, np.where(z > 0, above, (below + above) / 2))
    points = mode.theta + (z * scales) @ mode.root.T
    ratios = np.array([log_density(point) for point in points]) + np.square(z).sum(axis=1) / 2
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
    cloud = mode.theta + (special.ndtri(halves) * np.where(is_left, below, -above)) @ mode.root.T
    marginals = partial(cloud_marginals, cloud, np.zeros(len(cloud)))
    return Rule("ccd", points, log_weights, None, marginals, tuple(problems))


def _sobol(d: int, count: int, random: np.random.Generator) -> FloatArray:
    from scipy.stats import qmc

    return np.asarray(np.clip(qmc.Sobol(d, seed=random).random(count), 1e-12, 1 - 1e-12))


def _widened(root: FloatArray) -> list[FloatArray]:
    covariance = root @ root.T
    stretches = _STRETCH**2 * covariance.diagonal() * np.eye(len(root))
    return [root, 2 * root, *(np.linalg.cholesky(covariance + np.diag(each)) for each in stretches)]


class _Proposal:
    """A mixture of Student t's. Each mode has a narrow one, a wide one, and one drawn out along each hyperparameter.

    The last reach the long, low ridge on which a variance fades away.
    """

    def __init__(self, modes: Sequence[Mode], log_masses: FloatArray) -> None:
        self.modes = modes
        shares, d = np.maximum(special.softmax(log_masses), 0.05), len(modes[0].theta)
        self._parts = [mode._replace(root=root) for mode in modes for root in _widened(mode.root)]
        self._shares = np.outer(shares / shares.sum(), [0.75, 0.1, *[0.15 / d] * d]).ravel()

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        uniforms = _sobol(len(self.modes[0].theta) + 2, count, random)
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], uniforms[:, 0])
        z = special.ndtri(uniforms[:, 2:]) * np.sqrt(_DEGREES / special.chdtri(_DEGREES, uniforms[:, 1:2]))
        return np.array(
            [self._parts[k].theta + self._parts[k].root @ each for k, each in zip(chosen, z, strict=True)]
        )

    def log_parts(self, points: FloatArray) -> FloatArray:
        d = points.shape[1]
        constant = math.lgamma((_DEGREES + d) / 2) - math.lgamma(_DEGREES / 2)
        constant -= d * (math.log(_DEGREES / 2) + math.log(math.tau)) / 2
        logs = []
        for share, part in zip(self._shares, self._parts, strict=True):
            squares = np.square(np.linalg.solve(part.root, (points - part.theta).T)).sum(axis=0)
            kernel = -(_DEGREES + d) / 2 * np.log1p(squares / _DEGREES)
            logs.append(math.log(share) + constant - np.linalg.slogdet(part.root)[1] + kernel)
        return np.asarray(special.logsumexp(np.reshape(logs, (len(self.modes), -1, len(points))), axis=1))

    def adapted(self, points: FloatArray, ratios: FloatArray) -> "_Proposal":
        """Each part moves to the moments of its weighted draws, as far as their number warrants."""
        modes, masses = [], []
        for mode, share in zip(self.modes, special.softmax(self.log_parts(points), axis=0), strict=True):
            weights = special.softmax(ratios) * share + 1e-300
            masses.append(math.log(weights.sum()))
            weights /= weights.sum()
            trust = 1 / (1 + 3 * points.shape[1] * float(weights @ weights))
            mean = mode.theta + trust * (weights @ points - mode.theta)
            spread = 0.8 * trust * ((points - mean).T * weights) @ (points - mean)
            modes.append(
                Mode(mean, mode.value, np.linalg.cholesky(spread + (1 - trust) * mode.root @ mode.root.T))
            )
        return _Proposal(modes, np.array(masses))


def checked(
    design: Rule,
    log_density: LogDensity,
    modes: Sequence[Mode],
    error: float,
    most: int,
    random: np.random.Generator,
) -> Rule | None:
    """The design's few points, with the integral and error of a small sample. None if the two disagree."""
    sample = sampled(log_density, modes, error, min(most, _LARGEST_CHECK), random, is_near_normal=True)
    gap = sample.log_integral - design.log_integral
    if sample.problems or abs(gap) > _LARGEST_GAP or (sample.error or 0.0) > error:
        return None
    return replace(design, name="checked ccd", log_weights=design.log_weights + gap, error=sample.error)


def sampled(
    log_density: LogDensity,
    modes: Sequence[Mode],
    error: float,
    most: int,
    random: np.random.Generator,
    *,
    is_near_normal: bool = False,
) -> Rule:
    """Scrambled Sobol batches, whose spread gives the error."""

    def value(theta: FloatArray) -> float:
        try:
            return log_density(theta)
        except Undefined:
            if modes[0].distance(theta) < 3:
                raise
            return -math.inf

    def batch(count: int) -> tuple[FloatArray, FloatArray]:
        points = proposal.draw(random, count)
        return points, np.array([value(point) for point in points]) - special.logsumexp(
            proposal.log_parts(points), 0
        )

    proposal = _Proposal(modes, np.array([mode.log_mass for mode in modes]))
    size = int(np.clip(2 ** math.floor(math.log2(most / (_LEAST_BATCHES + 2 * _ADAPTATIONS))), 2, _BATCH))
    size = min(size, _SMALL_BATCH) if is_near_normal else size
    for _ in range(0 if is_near_normal else _ADAPTATIONS):
        proposal = proposal.adapted(*batch(2 * size))
    batches: list[tuple[FloatArray, FloatArray]] = []
    found = math.inf
    while len(batches) < _LEAST_BATCHES or (
        found > error and size * (len(batches) + 2 * _ADAPTATIONS) < most
    ):
        batches.append(batch(size))
        if len(batches) >= _LEAST_BATCHES:
            weights = special.softmax([ratios for _, ratios in batches])
            found = replicated_error(weights)
    points, ratios = (np.concatenate(each) for each in zip(*batches, strict=True))
    problems = []
    if weights.max() > 0.02:
        problems.append(
            f"one of {len(points)} sampled points holds {weights.max():.0%} of the hyperparameters' posterior, "
            "so they may miss mass: raise `max_points`"
        )
    log_weights = ratios - math.log(len(ratios))
    return Rule(
        "sample", points, log_weights, found, partial(cloud_marginals, points, log_weights), tuple(problems)
    )


def cloud_marginals(points: FloatArray, log_weights: FloatArray, adjustment: Adjustment) -> list[Marginal]:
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
        marginals.append(Marginal(mean + sd * (edges[1:] + edges[:-1]) / 2, density))
    return marginals
