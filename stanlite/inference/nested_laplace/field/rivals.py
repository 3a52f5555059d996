"""Whether the field may have other modes than the one that Newton's method finds, and a search for them."""

import math

import numpy as np

from stanlite.errors import EvaluationError
from stanlite.inference.nested_laplace.field.corrections import in_small_blocks
from stanlite.inference.nested_laplace.field.newton import Search, by_block, conditionals, log_integrals
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Field
from stanlite.inference.nested_laplace.field.quadrature import least_reach, resolves
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.numerics.deadlines import Deadline
from stanlite.protocols import FloatArray

# Of the starts, in standard deviations. A field with no sites may hold a solver, which is slow far out.
_SPREADS, _NEAR_SPREADS = (2.0, 5.0, 15.0, 50.0, 300.0, 1e4), (2.0, 5.0, 15.0)
_SEARCH_SECONDS, _FEWEST_STARTS, _MOST_STARTS, _MOST_LEVELS = 0.004, 12, 200, 12
_NEGLIGIBLE = 8.0  # A mode whose log mass is this far below another's.
_LOST = 1e-3  # The mass, summed over the blocks, that their grids may miss.


@np.errstate(all="ignore")
def is_concave(field: Field, theta: FloatArray, x: FloatArray, random: np.random.Generator) -> bool:
    """Whether each site is, at many distances from x."""
    if field.is_normal or not isinstance(field, StructuredField):
        return field.is_normal
    spreads = np.repeat([0.01, 0.1, 0.3, 1.0, 3.0, 8.0, 25.0], 2 if field.width > 10**5 else 6)
    given = field.given(theta[None]).take(np.zeros(len(spreads), int))
    for (sites, arguments), own in zip(
        given.sites, given.expansion(np.tile(x, (len(spreads), 1))).details, strict=True
    ):
        eta = own.eta + spreads[:, None, None] * random.standard_normal(own.eta.shape)
        eta[0] = 0.0
        there, weights = sites.derivatives(arguments, eta)
        if not sites.are_concave(weights):
            return False
        # A narrow peak bends the wrong way only on its flanks, but it stands above tangents from far and near.
        for eta, values in ((own.eta, own.values), (there.eta[:1], there.values[:1])):
            rises = (there.slopes * (eta - there.eta)).sum(axis=1)
            if (values - there.values - rises > 1e-6 * (1 + np.abs(there.values) + np.abs(rises))).any():
                return False
    return True


@np.errstate(all="ignore")
def has_rival(
    field: Field,
    theta: FloatArray,
    x: FloatArray,
    random: np.random.Generator,
    deadline: Deadline,
    more: FloatArray | None = None,
) -> bool:
    """Whether Newton's method, from near, far and `more` starts, finds a mode that matters and no grid takes in."""
    given, search = field.given(theta[None]), Search(1e-6)
    centre = conditionals(given, x[None], search)
    count = int(np.clip(_SEARCH_SECONDS / field.cost, _FEWEST_STARTS, _MOST_STARTS))
    mode, sds = centre.at.x[0], np.sqrt(centre.factors.covariances()[0][0])
    spreads = np.resize(_SPREADS if isinstance(field, StructuredField) else _NEAR_SPREADS, count)
    starts = np.vstack([-mode, 0 * mode, mode + centre.factors.draws(random, count)[0] * spreads[:, None]])
    if isinstance(given, StructuredGiven) and not len(field.subspace.probes):
        # A spike is mostly at a prior's centre, which is a hyperparameter.
        levels = given.factors[0, 1 : 1 + _MOST_LEVELS, None] + 0 * mode
        starts = np.vstack([starts, mode[::-1], levels, random.uniform(-3, 3, (4, len(mode)))])
    starts = starts if more is None else np.vstack([starts, more])
    height, lost = log_integrals(given, centre)[0], np.zeros(centre.at.heights.shape[1])
    pending = np.array_split(starts, min(math.ceil(len(starts) * field.cost / _SEARCH_SECONDS), len(starts)))
    while pending and deadline.seconds_left() > 0:
        many = given.take(np.zeros(len(starts := pending.pop()), int))
        try:
            ends = conditionals(many, starts, search)
            distances = np.abs(ends.at.x - mode) / np.where(sds > 0, sds, np.inf)
            if in_small_blocks(field):
                lost = np.maximum(lost, _missed_shares(field, centre, ends, distances))
                if lost.sum() > _LOST:
                    return True
                continue
            moved = (distances > 0.5).sum(axis=1)
            # Variables may change mode one by one, at a small part of the whole loss.
            floor = height - _NEGLIGIBLE * (moved if len(mode) > 20 else 1)
            if (ends.is_found & ends.is_exact & (moved > 0) & (log_integrals(many, ends) > floor)).any():
                return True
        except EvaluationError:  # A far point where the program fails ends only its own run.
            pending += np.array_split(starts, 2) if len(starts) > 1 else []
    return False


def _missed_shares(
    field: Field, centre: Conditionals, ends: Conditionals, distances: FloatArray
) -> FloatArray:
    """For each block, the greatest mass of a mode that its grid would miss, over that of the mode at its centre."""
    widths = centre.factors.anchored.roots / ends.factors.anchored.roots
    reach = least_reach(int(np.bincount(field.blocks).max()), is_concave=False)
    is_missed = by_block(field, ~resolves(distances, widths, reach)) > 0
    is_settled = np.abs(by_block(field, ends.step * ends.at.gradient)) < 1e-3
    log_shares = ends.at.heights - centre.at.heights + by_block(field, np.log(widths))
    return np.asarray(np.where(is_missed & is_settled, np.exp(log_shares), 0.0).max(axis=0))
