"""A distribution of θ that is a mixture of warped normal and Student t components."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.bends import Bend
from stanlite.inference.nested_laplace.hyperparameters.warps import Warp
from stanlite.numerics.proposals.elliptical import Proposal
from stanlite.protocols import FloatArray


class Component(NamedTuple):
    """`shape` is a distribution of the warp's scores. Its share of the draws never falls below `least`."""

    warp: Warp
    shape: Proposal
    least: float = 0.0
    bend: Bend | None = None

    def log_density(self, scores: FloatArray) -> FloatArray:
        if self.bend is None:
            return self.shape.log_density(scores)
        normals, log_jacobians = self.bend.straightened(self.shape.whiten(scores))
        own = -(np.square(normals).sum(axis=1) + normals.shape[1] * math.log(math.tau)) / 2
        return np.asarray(own - log_jacobians - self.shape.log_volume)


class Mixture(NamedTuple):
    components: Sequence[Component]
    shares: FloatArray

    def log_density_and_ratios(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mixture's log density, and a row for each component with its density over the mixture's."""
        scores = {warp: warp.scores(thetas) for warp in {each.warp for each in self.components}}
        parts = np.array([c.log_density(scores[c.warp][0]) - scores[c.warp][1] for c in self.components])
        top = parts.max(axis=0)
        totals = self.shares @ (parts := np.exp(parts - top))
        return top + np.log(totals), parts / totals

    def at(self, uniforms: FloatArray) -> FloatArray:
        """Draws from rows of uniforms: one for the component, one for its radius, and one for each coordinate."""
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, 0])
        thetas = special.ndtri(uniforms[:, 2:])
        for number, (warp, shape, _, bend) in enumerate(self.components):
            z = thetas[own := owners == number]
            if shape.freedom < math.inf:
                z *= np.sqrt((shape.freedom - 2) / special.chdtri(shape.freedom, uniforms[own, 1:2]))
            thetas[own] = warp.thetas(shape.unwhiten(bend.bent(z) if bend else z))
        return np.asarray(thetas)
