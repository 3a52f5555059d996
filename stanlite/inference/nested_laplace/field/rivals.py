"""Whether the field may have other modes than the one that Newton's method finds, and a search for them."""

import numpy as np

from stanlite.errors import EvaluationError
from stanlite.inference.nested_laplace.field.corrections import in_small_blocks
from stanlite.inference.nested_laplace.field.newton import Search, by_block, conditionals, log_integrals
from stanlite.inference.nested_laplace.field.protocols import Field
from stanlite.inference.nested_laplace.field.structured import StructuredField
from stanlite.protocols import FloatArray

_SPREADS = (2.0, 5.0, 15.0, 50.0, 300.0)  # Of the starts, in standard deviations.
_SEARCH_SECONDS, _FEWEST_STARTS, _MOST_STARTS = 0.004, 10, 200
_NEGLIGIBLE = 8.0  # A mode whose log mass is this far below another's.
_ON_THE_GRID = 6.0  # Standard deviations, within which a block's quadrature takes in another mode.


@np.errstate(all="ignore")
def is_concave(field: Field, theta: FloatArray, x: FloatArray, random: np.random.Generator) -> bool:
    """Whether each site is, at many distances from x."""
    if field.is_normal or not isinstance(field, StructuredField):
        return field.is_normal
    spreads = np.repeat([0.1, 0.3, 1.0, 1.0, 3.0, 3.0, 8.0, 25.0], 2 if field.width > 10**5 else 6)
    given = field.given(theta[None]).take(np.zeros(len(spreads), int))
    for (sites, arguments), own in zip(
        given.sites, given.expansion(np.tile(x, (len(spreads), 1))).details, strict=True
    ):
        eta = own.eta + spreads[:, None, None] * random.standard_normal(own.eta.shape)
        if not sites.are_concave(sites.derivatives(arguments, eta)[1]):
            return False
    return True


@np.errstate(all="ignore")
def has_rival(field: Field, theta: FloatArray, x: FloatArray, random: np.random.Generator) -> bool:
    """Whether Newton's method, from starts near and far and with signs changed, finds a mode that matters."""
    given, search = field.given(theta[None]), Search(1e-6, 60)
    centre = conditionals(given, x[None], search)
    count = int(np.clip(_SEARCH_SECONDS / field.cost, _FEWEST_STARTS, _MOST_STARTS))
    mode, sds = centre.at.x[0], np.sqrt(centre.factors.covariances()[0][0])
    starts = mode + centre.factors.draws(random, count)[0] * np.resize(_SPREADS, count)[:, None]
    starts[0], starts[1] = -mode, mode[::-1] if not len(field.subspace.probes) else starts[1]
    height, pending = log_integrals(given, centre)[0], [starts]
    while pending:
        many = given.take(np.zeros(len(starts := pending.pop()), int))
        try:
            ends = conditionals(many, starts, search)
            distances = np.abs(ends.at.x - mode) / np.where(sds > 0, sds, np.inf)
            if in_small_blocks(field):
                # Each block is judged by itself: by its height, since a mode far out is seldom much wider.
                is_far = by_block(field, distances > _ON_THE_GRID) > 0
                matters = is_far & (ends.at.heights > centre.at.heights - _NEGLIGIBLE)
                if (matters & (np.abs(by_block(field, ends.step * ends.at.gradient)) < 1e-3)).any():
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
