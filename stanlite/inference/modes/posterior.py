"""The search for the modes of a whole posterior, with all that its program says of where to look."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from stanlite.inference.modes import starts
from stanlite.inference.modes.peaks import BrokenSymmetry, Peaks, Tether
from stanlite.inference.modes.search import Leads, search, start_from_prior, widths_of
from stanlite.inference.modes.starts import Peak
from stanlite.inference.modes.symmetry import Symmetry
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import forgiving_terms
from stanlite.protocols import Density, FloatArray

_GRADIENTS_A_CLIMB, _FEWEST_CLIMBS, _MOST_CLIMBS = 50, 2, 1000
_PERSISTENCE = 4  # Times the work, while new modes keep coming.
_PERSISTENT_DIM = 60  # In more, no estimator could weigh so many.
_TETHER = 0.3  # Of a known standard deviation.
_BRANCH_STEPS, _FEW_PEAKS = 30, 20
MOST_BRANCHINGS = 2  # From so many modes.


class FoundPeaks(NamedTuple):
    """The modes that matter, heaviest first, with one copy of each under the `symmetry`.

    `unexplored` is as `search` gives it, and `climbs` counts the prior's draws that were starts.
    """

    peaks: list[Peak]
    symmetry: Symmetry
    unexplored: float
    climbs: int


def find_peaks(
    density: Density,
    known: FloatArray,
    prior: FloatArray,
    seeds: FloatArray,
    symmetry: Symmetry,
    work: float,
    random: np.random.Generator,
    deadline: Deadline,
    is_tethered: bool = False,
) -> FoundPeaks:
    """From draws of a `known` mode and of the `prior`, and from any `seeds`, in about `work` nominal nanoseconds.

    The `symmetry` is given up if a mode breaks it. If it `is_tethered`, the scales of funnels stay about as known.
    """
    landscape, dim = landscape_of(density), density.dim
    values = work / (landscape.work + 300 + 60 * dim)  # The optimiser's own share is large.
    climbs = int(np.clip(0.2 * values / _GRADIENTS_A_CLIMB, _FEWEST_CLIMBS, _MOST_CLIMBS))
    scales = known.std(axis=0)
    widest = np.maximum(widths_of(prior), scales)
    branchings = iter(range(MOST_BRANCHINGS))

    def more(peak: Peak) -> Iterable[FloatArray]:
        if next(branchings, None) is None:
            return ()
        return branch_starts(density, peak.point, np.maximum(peak.sds, scales), work / 8, random)

    leads = Leads(landscape.scanned, prior, more, climbs, landscape.blocks)
    precisions = np.zeros(dim)
    precisions[landscape.funnel_scales] = (_TETHER * scales[landscape.funnel_scales]) ** -2
    tether = Tether(np.median(known, axis=0), precisions) if is_tethered else None
    climber = Peaks(
        density,
        scales,
        widest,
        symmetry,
        values * (_PERSISTENCE if landscape.hazards and dim <= _PERSISTENT_DIM else 1),
        deadline,
        tether,
    )
    try:
        climber.climb_from(np.vstack([known[:: -(-len(known) // min(climbs, 8))], seeds[: climbs // 3]]))
        start_from_prior(climber, leads, values / 8, random)
        if not climber.peaks:  # As in a funnel.
            climber.climb_from(
                np.vstack([known[:1], branch_starts(density, known[-1], scales, work / 8, random)])
            )
        if landscape.is_opaque and 0 < len(climber.peaks) <= _FEW_PEAKS and deadline.seconds_left() > 0:
            count = int(work / (landscape.work / 2 + dim * (20 + len(climber.peaks) * (2 + dim / 8))))
            heights = partial(_heights, density, deadline)
            climber.climb_from(
                np.vstack([known[:1], starts.surprises(heights, climber.peaks, prior, count, random)])
            )
        unexplored = search(climber, leads, values / 40, random, deadline)
    except BrokenSymmetry:
        return find_peaks(density, known, prior, seeds, Symmetry(), work, random, deadline, is_tethered)
    return FoundPeaks(climber.heavy, symmetry, unexplored, min(climbs, len(prior)))


def _heights(density: Density, deadline: Deadline, points: FloatArray) -> FloatArray:
    return (
        forgiving_terms(density, points)[0][:, 0]
        if deadline.seconds_left() > 0
        else np.full(len(points), -np.inf)
    )


def branch_starts(
    density: Density, centre: FloatArray, scales: FloatArray, work: float, random: np.random.Generator
) -> FloatArray:
    """Points at which the branches of the program's mixtures take over, if even one can be afforded."""
    landscape, allowed = landscape_of(density), work / _BRANCH_STEPS
    if landscape.branches is None or allowed < 10 * density.dim**2:
        return np.empty((0, density.dim))
    return starts.branch_tops(landscape.branches(density.dim + 1, allowed, random), centre, scales)
