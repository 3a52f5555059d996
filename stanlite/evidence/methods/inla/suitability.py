"""Whether `auto` should try `inla`. Deciding imports none of its numerics."""

import numpy as np

from stanlite.evidence.structured import Structured
from stanlite.numerics.logs import parameter_of_each
from stanlite.structure.field.choice import in_small_blocks

LARGE = 300  # Latent coordinates, above which no proposal fitted to chains does well.
_FEWEST_IN_FUNNEL, _FEWEST, _FEWEST_CONNECTED = 3, 8, 50


def field_for_inla(density: Structured) -> int:
    """The number of coordinates in a field, if those are most of them, and else 0."""
    if density.dim <= _FEWEST_IN_FUNNEL:
        return 0
    choice = density.structure.field()
    latent = int(np.isin(parameter_of_each(density), choice.names).sum())
    thetas, form = density.dim - latent, choice.form
    if (
        form
        and form.hides_scales
        and not form.scaled_effects
        and thetas <= _FEWEST_IN_FUNNEL <= latent <= _FEWEST
    ):
        return latent  # Chains follow the funnel of gamma or beta effects only most of the way.
    is_plain = form is not None and thetas > 0 and (not form.sites or in_small_blocks(form))
    fewest = max(_FEWEST if is_plain else _FEWEST_CONNECTED, min(3 * thetas, max(LARGE, thetas)))
    return latent if latent >= fewest else 0
