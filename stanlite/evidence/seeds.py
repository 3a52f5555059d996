"""What makes one model's run its own: its seed."""

import numpy as np

from stanlite.errors import StanliteError
from stanlite.numerics import options
from stanlite.numerics.digests import digest, rounded
from stanlite.numerics.logs import log_density
from stanlite.protocols import Density, FloatArray

_PROBES = 8
_MOST_STEPS = 200_000  # At one probe, which may lie where a solver is very slow.


def own_seed(density: Density, seed: int | None) -> int:
    """A seed that depends on the density's shape too.

    Two models run with one seed then have independent errors, as the error of a Bayes factor assumes.
    """
    try:
        if hasattr(density, "within_steps"):
            density = density.within_steps(_MOST_STEPS)
        values = log_density(density, np.random.default_rng(0).uniform(-1, 1, (_PROBES, density.dim)))
    except StanliteError:  # The run itself will meet this fault, if it matters.
        values = np.empty(0)
    return salted(seed, np.diff(values[np.isfinite(values)]))


def salted(seed: object, salt: FloatArray) -> int:
    """The salt is rounded first, so that it is the same on any machine."""
    return (options.seed_or_random(seed) ^ int(digest(rounded(salt, 16)), 16)) % 2**64
