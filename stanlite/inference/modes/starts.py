"""Where other modes may lie, given one."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stanlite.numerics.landscape import Branches, Indexes
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.optimiser.batched import Iterates, Rows, maximise_each
from stanlite.numerics.proposals.adaptive import StudentMixture
from stanlite.protocols import FloatArray

Values = Callable[
    [FloatArray], FloatArray
]  # The log density at each row, and -inf wherever it cannot be had.
Gradients = Callable[[FloatArray], tuple[FloatArray, FloatArray]]  # With the values.

_RADII = (2.0, 5.0, 2.0, 12.0)  # Of random starts.
_LINE, _SHORT_LINE = (3.0, 5.0, 8.0, 13.0, 25.0, 50.0), (6.0, 20.0)  # In standard deviations.
_FEWEST_SCANNED, _MOST_SCANNED = 40, 4000
_FEWEST_CRESTS, _LOW_CREST = 12, 15.0  # More are kept while they are no farther than this below the highest.
_ASCENTS, _FAR_STEPS = 12, 12
_NUMBERS, _MOST_SURPRISES = 2**15, 100
_BRANCH_STEPS, _STOPS = 40, (6, 14)
_DIFFERENT, _SPIKE = 4.0, 20.0  # Ratios of standard deviations.


class Peak(NamedTuple):
    """The log density at a mode, and the normal that has its curvature."""

    normal: Normal
    value: float

    @property
    def point(self) -> FloatArray:
        return self.normal.mean

    @property
    def sds(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.normal.factor, axis=1))

    @property
    def log_mass(self) -> float:
        return self.value + self.normal.log_normaliser

    def distances(self, points: FloatArray) -> FloatArray:
        """From the mode to each row, in standard deviations."""
        return np.asarray(np.linalg.norm(self.normal.standardise(points), axis=-1))


def mixture_of(peaks: Sequence[Peak]) -> StudentMixture:
    means, roots = (np.array(part) for part in zip(*(peak.normal for peak in peaks), strict=True))
    return StudentMixture.of_modes(means, roots, np.array([peak.log_mass for peak in peaks]))


def scattered(centre: FloatArray, count: int, random: np.random.Generator) -> FloatArray:
    """Random starts, of which a third are the `centre` with some signs changed."""
    starts = random.uniform(-1, 1, (count, len(centre))) * np.resize(_RADII, count)[:, None]
    starts[::3] = centre * random.choice([-1, 1], starts[::3].shape)
    starts[0] = -centre
    return np.asarray(starts)


def rises(values: Values, peak: Peak, most_values: float) -> Iterator[FloatArray]:
    """On each side of each axis, the highest place at which the density rises again. One try is the mirror image."""
    dim = len(peak.point)
    steps = _LINE if 2 * dim * len(_LINE) < most_values else _SHORT_LINE
    lines = []
    for at, sd, axis in zip(peak.point, peak.sds, np.eye(dim), strict=True):
        for sign in (-1, 1):
            mirror = [2 * abs(at)] * bool(-sign * at > sd)
            lines.append(peak.point + sign * np.outer(np.sort([*(sd * np.array(steps)), *mirror]), axis))
    heights = np.split(values(np.vstack(lines)), np.cumsum([len(line) for line in lines[:-1]]))
    for line, along in zip(lines, heights, strict=True):
        if (rising := np.flatnonzero(np.diff(along, prepend=peak.value - 1) > 1e-3)).size:
            yield line[rising[along[rising].argmax()]]


def scans(
    values: Values,
    centre: FloatArray,
    coordinates: Indexes,
    prior: FloatArray,
    most_values: float,
    random: np.random.Generator,
) -> Iterator[FloatArray]:
    """The highest crests as each of the `coordinates` alone crosses the range of the `prior` draws."""
    chosen = random.permutation(coordinates)[: max(int(most_values / _FEWEST_SCANNED), 1)]
    for i in chosen:
        count = int(np.clip(most_values / len(chosen), _FEWEST_SCANNED, _MOST_SCANNED))
        line = _line(centre, i, prior, count, random)
        along = np.pad(values(line), 1, constant_values=-np.inf)
        crests = np.flatnonzero((along[1:-1] > along[:-2]) & (along[1:-1] >= along[2:]))
        crests = crests[np.argsort(-along[crests + 1])]
        wanted = max(_FEWEST_CRESTS, np.count_nonzero(along[crests + 1] > along.max() - _LOW_CREST))
        yield from line[crests[: min(wanted, count // 10)]]


def scanned_ascents(
    values: Values, coordinates: Indexes, prior: FloatArray, most_values: float, random: np.random.Generator
) -> Iterator[FloatArray]:
    """Draws from the `prior` after two sweeps that each take one coordinate after another to its highest crest.

    Where several coordinates are rough at once, as two frequencies are, no scan from a known mode leads to another.
    """
    count = int(np.clip(most_values / _ASCENTS / 2 / len(coordinates), _FEWEST_SCANNED, _MOST_SCANNED // 8))
    for point in prior[: min(int(most_values / count / 2 / len(coordinates)), 4 * _ASCENTS)]:
        for i in np.tile(random.permutation(coordinates), 2):
            line = np.vstack([point, _line(point, i, prior, count, random)])
            point = line[values(line).argmax()]
        yield point


def _line(
    centre: FloatArray, i: int, prior: FloatArray, count: int, random: np.random.Generator
) -> FloatArray:
    """Closest where the `prior` draws are, and going well beyond them."""
    knots = np.quantile(prior[:, i], [0, 0, 0.02, 0.06, *np.linspace(0.15, 0.85, 7), 0.94, 0.98, 1, 1])
    knots[[0, -1]] += 0.7 * (knots[[0, -1]] - np.median(knots))
    line = np.tile(centre, (count, 1))
    line[:, i] = np.interp((np.arange(count) + random.random()) / count, np.linspace(0, 1, len(knots)), knots)
    return line


def approached(gradients: Gradients, starts: FloatArray, widths: FloatArray) -> FloatArray:
    """The `starts` after a few steps at the scale of the prior. At a mode's own, a far slope would pass for flat."""

    def evaluate(_: Rows, points: FloatArray, before: Iterates) -> Iterates:
        return Iterates(points, *gradients(points), before.scales)

    def is_wanted(_: int, going: Iterates) -> np.ndarray:
        return np.ones(len(going.points), bool)

    return maximise_each(evaluate, starts, widths / 4, steps=_FAR_STEPS, history=3, is_wanted=is_wanted)[
        0
    ].points


def surprises(
    values: Values, peaks: Sequence[Peak], prior: FloatArray, count: int, random: np.random.Generator
) -> FloatArray:
    """Of `count` points across the `prior`, those whose densities most exceed what the `peaks` predict.

    A value costs far less than a climb, so this finds much smaller basins, if the known modes are nearly normal.
    """
    dim, ordered = prior.shape[1], np.sort(prior, axis=0)
    inverses = [np.linalg.inv(peak.normal.factor).T for peak in peaks]
    kept, excesses = np.empty((0, dim)), np.empty(0)
    for _ in range(-(-count * dim // _NUMBERS)):
        ranks = random.random((_NUMBERS // dim, dim)) * (len(prior) - 1)
        low, high = (ordered[ranks.astype(np.intp) + k, np.arange(dim)] for k in (0, 1))
        points = low + (high - low) * (ranks % 1)
        whitened = ((points - peak.point) @ inverse for peak, inverse in zip(peaks, inverses, strict=True))
        predicted = [
            peak.value - np.einsum("ij,ij->i", z, z) / 2 for peak, z in zip(peaks, whitened, strict=True)
        ]
        expected = np.max(predicted, axis=0)
        # Far from every mode, a small error in a curvature is a large one in the prediction.
        excess = (values(points) - expected) / (10 + peaks[0].value - np.minimum(expected, peaks[0].value))
        kept, excesses = np.vstack([kept, points]), np.append(excesses, excess)
        best = np.argpartition(-excesses, _MOST_SURPRISES)[:_MOST_SURPRISES]
        kept, excesses = kept[best], excesses[best]
    return np.asarray(kept[excesses > 0])


def branch_tops(branches: Branches, centre: FloatArray, scales: FloatArray) -> FloatArray:
    """Places on the way from `centre` up each branch. Coordinates that a branch does not read stay as they are."""
    dim, passed = len(centre), []
    nudges = np.vstack([np.zeros(dim), np.diag(1e-6 * scales)])

    def evaluate(rows: Rows, points: FloatArray, before: Iterates) -> Iterates:
        near = np.nan_to_num(points[:, None] + nudges).reshape(-1, dim)
        values = branches.values(near, np.repeat(rows, dim + 1)).reshape(len(rows), dim + 1)
        slopes = (values[:, 1:] - values[:, :1]) / (1e-6 * scales)
        is_usable = np.isfinite(slopes).all(axis=1)
        return Iterates(points, np.where(is_usable, values[:, 0], -np.inf), slopes, before.scales)

    def is_wanted(step: int, going: Iterates) -> np.ndarray:
        if step in _STOPS:  # A branch may rise without end, as when it shrinks onto one observation.
            passed.append(going.points)
        return np.ones(len(going.points), bool)

    starts = np.tile(centre, (branches.count, 1))
    ends = maximise_each(evaluate, starts, scales, steps=_BRANCH_STEPS, history=6, is_wanted=is_wanted)[0]
    return np.unique(np.vstack([*passed, ends.points]), axis=0)


def recombined(
    peaks: Sequence[Peak], donors: Sequence[Peak], random: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Each of the `peaks` with some coordinates from another, and guesses at the standard deviations there.

    Parts of a model that each have two modes, as the coefficients of a spike-and-slab prior do, have all combinations.
    """
    points, sds = np.array([each.point for each in donors]), np.array([each.sds for each in donors])
    dim, starts, scales = points.shape[1], [], []
    for peak in peaks:
        others = random.integers(len(donors), size=dim + 4)
        whose = np.concatenate([sds.argmin(axis=0), sds.argmax(axis=0), others])
        unlike = np.abs(np.log(sds[others[-4:]] / peak.sds)) > np.log(_DIFFERENT)
        unlike[:2] = random.random((2, dim)) < 0.5
        taken = np.vstack([*[np.eye(dim, dtype=bool)] * 3, unlike])
        is_far = np.abs(points[whose] - peak.point) > 3 * np.minimum(sds[whose], peak.sds)
        kept = (taken & is_far).any(axis=1)
        starts.append(np.where(taken, points[whose], peak.point)[kept])
        scales.append(np.where(taken, sds[whose], peak.sds)[kept])
        # No donor may yet be out of a spike.
        is_spike = (_SPIKE * peak.sds < peak.sds.max()) & (sds.max(axis=0) < _DIFFERENT * peak.sds)
        narrow = np.eye(dim, dtype=bool)[is_spike]
        wider = peak.sds * (peak.sds.max() / peak.sds) ** random.uniform(0.6, 1.0, narrow.shape)
        starts.append(peak.point + narrow * wider * random.choice([-1, 1], narrow.shape))
        scales.append(np.where(narrow, wider, peak.sds))
    return np.vstack(starts), np.vstack(scales)
