"""The proposal for θ, which learns from its own weighted draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.mixtures import Mixture
from stanlite.inference.nested_laplace.hyperparameters.probes import gradients_at
from stanlite.inference.nested_laplace.hyperparameters.regions import Region
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.protocols import FloatArray

_LEAST_MODES = 0.1  # Of the draws, shared equally among the modes.
_LARGE_WEIGHT = 4.0  # Times the mean.
_STEADY = 32  # An effective number of draws.


class Adaptation:
    """`mixture` is the proposal, made of all the regions' components. It can learn from `fewest_draws` or more."""

    def __init__(self, marginal: Marginal, regions: Sequence[Region], log_masses: FloatArray) -> None:
        self._marginal, self._regions = marginal, regions
        self.fewest_draws = max(128, 16 * len(regions), 64 + 6 * min(marginal.dim, 24) + marginal.dim)
        self._least = _LEAST_MODES / len(regions)
        self._masses = np.maximum(special.softmax(log_masses), self._least)
        shares = np.concatenate([m * each.shares for m, each in zip(self._masses, regions, strict=True)])
        self._use(shares)

    def _use(self, shares: FloatArray | None = None) -> None:
        groups = [region.components for region in self._regions]
        self._owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        shares = np.ones(len(self._owners)) if shares is None else shares
        self.mixture = Mixture([each for group in groups for each in group], shares / shares.sum())

    def learn(self, thetas: FloatArray, log_weights: FloatArray, corrections: FloatArray) -> float:
        """Refits the components, which `reweigh` must follow. Gives the change of the heaviest mode's normal."""
        weights = truncated(log_weights)
        parts = self.mixture.log_density_and_ratios(thetas)[1] * self.mixture.shares[:, None]
        # A weight must be large without the luck of its estimate.
        luck = np.maximum(corrections - weights @ corrections, 0.0)
        sure = log_weights - luck - special.logsumexp(log_weights) + math.log(len(thetas))
        heaviest = np.argsort(-sure)[:3]
        heaviest = heaviest[sure[heaviest] > math.log(_LARGE_WEIGHT)]
        count = max(self.fewest_draws, min(int(0.005 / self._marginal.cost), 512))
        heights, gradients = gradients_at(self._marginal, thetas[:count])
        changes = []
        for number, region in enumerate(self._regions):
            share = parts[self._owners == number].sum(axis=0)
            own = weights * share + 1e-300
            self._masses[number] = max(own.sum(), self._masses[number] / 2, self._least)
            own /= own.sum()
            some = own[:count] * np.isfinite(heights) + 1e-300
            if some.sum() ** 2 > 8 * (some @ some) > 0:
                slope, _ = trend(thetas, own, corrections)
                changes.append(region.match_moments(thetas[:count], some / some.sum(), gradients + slope))
            region.extend(thetas, own, thetas[heaviest[share[heaviest] > 0.5]])
        self._use()
        return changes[0] if changes else 0.0

    def reweigh(self, thetas: FloatArray, log_weights: FloatArray, values: FloatArray) -> None:
        """Gives the components the shares, above each one's least, with which the weights would vary least."""
        masses = self._masses / self._masses.sum()
        least = np.array([each.least for each in self.mixture.components]) * masses[self._owners] + 1e-6
        least *= min(1.0, 0.4 / least.sum())
        own, parts = self.mixture.log_density_and_ratios(thetas)
        moments = truncated(log_weights + values - own)
        shares = self.mixture.shares
        for _ in range(20):
            shares = shares * np.sqrt(parts @ (moments / np.square(shares @ parts)))
            shares = np.maximum(shares / shares.sum(), least)
        # A mode that the draws happened to miss has lost no mass.
        floors = np.maximum(0.7 * masses, self._least)
        self._use(shares * np.maximum(floors / np.bincount(self._owners, shares), 1)[self._owners])


def truncated(log_weights: FloatArray) -> FloatArray:
    """Normalised weights, with the largest cut down until a fit to them is steady."""
    for cap in np.sort(log_weights)[::-1][np.unique(np.geomspace(1, len(log_weights), 20).astype(int)) - 1]:
        weights = special.softmax(np.minimum(log_weights, cap))
        if 1 / (weights @ weights) > _STEADY:
            break
    return np.asarray(weights + 1e-300)


def trend(thetas: FloatArray, weights: FloatArray, corrections: FloatArray) -> tuple[FloatArray, float]:
    """The slope of the corrections to Laplace's approximation, which can move θ far, and their variance about it."""
    gaps, rises = thetas - weights @ thetas, corrections - weights @ corrections
    covariance, size, dim = (gaps.T * weights) @ gaps, 1 / float(weights @ weights), thetas.shape[1]
    ridge = np.diag(covariance.diagonal() * (1e-9 if size > 2 * dim else 0.1) + 1e-300)
    slope = np.linalg.solve(covariance + ridge, (weights * rises) @ gaps)
    variance = float(weights @ np.square(rises - gaps @ slope))
    noise = variance * dim / max(size - dim, 1.0)
    return np.asarray(slope * max(0.0, 1 - noise / (slope @ covariance @ slope + 1e-300))), variance
