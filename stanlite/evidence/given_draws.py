"""Posterior draws that the user has already."""

from typing import NamedTuple

import numpy as np

from stanlite.errors import UnsupportedError, UsageError
from stanlite.evidence.logs import log_density
from stanlite.inference.fit import Fit
from stanlite.protocols import Density, FloatArray

_FEWEST_DRAWS = 200


class Given(NamedTuple):
    """Unconstrained (chains, draws, dim), and how many transitions diverged."""

    points: FloatArray
    divergent: int


def checked_draws(density: Density, fit: object) -> Given:
    """A fit's unconstrained draws and divergences, if they are of this density."""
    if not isinstance(fit, Fit):
        raise UnsupportedError(f"`draws` must be a fit from `sample`, not a {type(fit).__name__}")
    draws, statistics = fit.unconstrained_draws, fit.method_variables()
    hint = "sample this program with these data, or leave out `draws`"
    if draws.shape[2] != density.dim:
        problem = f"the draws have {draws.shape[2]} coordinates, but the model has {density.dim}"
        raise UsageError(problem, hint=hint)
    if not statistics["n_leapfrog__"].any():
        raise UsageError("draws made with `fixed_param` are not from the posterior", hint=hint)
    if (count := draws.shape[0] * draws.shape[1]) < _FEWEST_DRAWS or draws.shape[1] < 8:
        raise UsageError(f"{count} draws are too few: at least {_FEWEST_DRAWS} are needed, 8 in each chain")
    values = log_density(density, np.concatenate(draws))
    if np.isinf(values).any():
        raise UsageError("the model's density is zero at some of these posterior draws", hint=hint)
    if np.ptp(values - statistics["lp__"].T.ravel()) > 1e-4 + 1e-9 * np.abs(values).max():
        raise UsageError("the draws are of another program or other data: their `lp__` differs", hint=hint)
    return Given(draws, int(fit.divergences.sum()))
