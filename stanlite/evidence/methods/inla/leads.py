"""What a program says of where other modes of its hyperparameters, or of its field, may lie."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.modes.posterior import MOST_BRANCHINGS, branch_starts
from stanlite.inference.modes.search import Leads
from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested.priors import GRADIENTS_A_DRAW, prior_draws
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.landscape import landscape_of
from stanlite.protocols import Density, FloatArray

_WORK_OF_LEADS, _MOST_TOPS = 1e8, 24  # Nominal nanoseconds, and starts.


def hyperparameter_leads(
    density: Density,
    point: FloatArray,
    is_kept: NDArray[np.bool_],
    random: np.random.Generator,
    deadline: Deadline,
) -> Leads:
    """For a search over the coordinates that are kept, with the rest integrated out. `point` is any valid one."""
    landscape = landscape_of(density)
    scanned = np.flatnonzero(np.isin(np.flatnonzero(is_kept), landscape.scanned))
    if not len(scanned):
        return Leads()
    count = int(np.clip(_WORK_OF_LEADS / GRADIENTS_A_DRAW / landscape.work, 8, 400))
    prior = prior_draws(density, np.array([point, point]), count, random, deadline.part(0.1)).points
    branchings = iter(range(MOST_BRANCHINGS))

    def more(peak: Peak) -> Iterable[FloatArray]:
        if next(branchings, None) is None:
            return ()
        centre, scales = point.copy(), np.full(density.dim, 0.1)
        centre[is_kept], scales[is_kept] = peak.point, peak.sds
        tops = branch_starts(density, centre, scales, _WORK_OF_LEADS, random)[:, is_kept]
        return random.permutation(np.unique(tops, axis=0))[:_MOST_TOPS]

    return Leads(scanned, prior[:, is_kept], more)


def mixes(density: Density, is_latent: NDArray[np.bool_]) -> bool:
    """Whether the field may reach the branches of a mixture."""
    landscape = landscape_of(density)
    return landscape.branches is not None and bool(is_latent[landscape.scanned].any())


def field_branches(
    density: Density,
    is_latent: NDArray[np.bool_],
    random: np.random.Generator,
    theta: FloatArray,
    x: FloatArray,
) -> FloatArray:
    """Values of the field at which branches take over. There are none if they cannot be afforded."""
    centre = np.empty(density.dim)
    centre[~is_latent], centre[is_latent] = theta, x
    tops = branch_starts(density, centre, np.where(is_latent, 0.1, 1e-6), 10 * _WORK_OF_LEADS, random)
    return np.asarray(random.permutation(tops[:, is_latent])[:_MOST_TOPS])
