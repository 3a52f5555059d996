"""Whether `auto` should try `inla`. Deciding imports none of its numerics."""

from collections.abc import Iterator

import numpy as np

from stanlite.evidence.structured import Structured
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import parameter_of_each
from stanlite.structure.field.choice import Choice, in_small_blocks

LARGE = 300  # Latent coordinates, above which no proposal fitted to chains does well.
_FEWEST_IN_FUNNEL, _FEWEST, _FEWEST_CONNECTED = 3, 8, 50
_MOST_THETAS = 60
_BRIEF = 1.0  # Seconds.


def fields_for_inla(density: Structured, max_seconds: float) -> Iterator[tuple[Choice, int]]:
    """Fields worth trying, with their sizes: the graph's choice, and then the part of it that is exactly normal."""
    largest = max(len(block.positions.ravel()) for block in landscape_of(density).blocks)
    reading = density.structure.field_seconds
    # Where reading takes long, the declarations must leave room for a large field.
    if density.dim <= _FEWEST_IN_FUNNEL or reading > (
        max_seconds / 3 if largest >= _FEWEST_CONNECTED else _BRIEF
    ):
        return
    owners, choice = parameter_of_each(density), density.structure.field()
    if _is_most(choice, latent := int(np.isin(owners, choice.names).sum()), density.dim - latent):
        yield choice, latent
    if len(choice.names) > 1 and choice.form and choice.form.sites and landscape_of(density).has_funnel:
        for name in choice.names:  # As the coefficients of a horseshoe are, given their scales.
            size = int((owners == name).sum())
            fits = size >= _FEWEST and density.dim - size <= min(_MOST_THETAS, 2 * size)
            if fits and (form := (part := density.structure.field((name,))).form) and not form.sites:
                yield part, size
                return


def _is_most(choice: Choice, latent: int, thetas: int) -> bool:
    form = choice.form
    if (
        form
        and form.hides_scales
        and not form.scaled_effects
        and thetas <= _FEWEST_IN_FUNNEL <= latent <= _FEWEST
    ):
        return True  # Chains follow the funnel of gamma or beta effects only most of the way.
    is_plain = form is not None and thetas > 0 and (not form.sites or in_small_blocks(form))
    return latent >= max(_FEWEST if is_plain else _FEWEST_CONNECTED, min(3 * thetas, max(LARGE, thetas)))
