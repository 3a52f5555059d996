"""Whether `auto` should try `inla`. Deciding imports none of its numerics."""

import numpy as np

from stanlite.evidence.plan import Plan
from stanlite.evidence.structured import Structured
from stanlite.numerics.logs import parameter_of_each
from stanlite.structure.field.choice import in_small_blocks

LARGE = 300  # Latent coordinates, above which no proposal fitted to chains does well.
_FEWEST_IN_FUNNEL, _FEWEST, _FEWEST_CONNECTED = 3, 8, 50


def suits_inla(density: Structured, plan: Plan) -> bool:
    """If most coordinates are in a field, unless the user has set up chains."""
    chains = (plan.iter_warmup, plan.adapt_delta, plan.iter_sampling, plan.max_treedepth)
    if density.dim <= _FEWEST_IN_FUNNEL or chains != (None, None, 1000, 10):
        return False
    choice = density.structure.field()
    latent = int(np.isin(parameter_of_each(density), choice.names).sum())
    thetas, form = density.dim - latent, choice.form
    if (
        form
        and form.hides_scales
        and not form.scaled_effects
        and thetas <= _FEWEST_IN_FUNNEL <= latent <= _FEWEST
    ):
        return True  # Chains follow the funnel of gamma or beta effects only most of the way.
    is_plain = form is not None and thetas > 0 and (not form.sites or in_small_blocks(form))
    return latent >= max(_FEWEST if is_plain else _FEWEST_CONNECTED, min(3 * thetas, max(LARGE, thetas)))
