"""The proposal for the hyperparameters, which learns from its own weighted draws."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from stanlite.evidence.methods.inla.marginal import Marginal, Values, joined
from stanlite.evidence.methods.inla.modes import nearest
from stanlite.evidence.methods.inla.ridges import Ridges
from stanlite.evidence.plan import Plan
from stanlite.numerics.logs import log_mean_exp
from stanlite.numerics.proposals.elliptical import Proposal, proposal_from
from stanlite.numerics.proposals.mixture import Mixture, fit_mixture, guarded
from stanlite.protocols import FloatArray

_FLATTENING = 0.7
_LEAST_SHARE = 0.02  # Of the draws, for each mode.
_KEPT = 20_000
_WIDENING = 1.15  # Of the first proposal's covariance.


class Sample(NamedTuple):
    thetas: FloatArray
    values: Values
    log_weights: FloatArray

    def joined(self, other: "Sample") -> "Sample":
        values = joined([self.values, other.values])
        return Sample(
            np.concatenate([self.thetas, other.thetas]),
            values,
            np.append(self.log_weights, other.log_weights),
        )

    @property
    def weights(self) -> FloatArray:
        return np.asarray(softmax(self.log_weights))


class Fit(NamedTuple):
    """The proposal, which is wider than the posterior, and a normal as wide as the posterior's main mode."""

    mixture: Mixture
    core: Proposal


class Adaptation:
    """A mixture for each mode, fitted to all the weighted draws so far."""

    def __init__(self, marginal: Marginal, plan: Plan) -> None:
        self._hyper_modes = hyper_modes = marginal.hyper_modes
        self._ridges = Ridges(marginal, plan)
        freedom = 8.0 + 2 * len(hyper_modes[0].normal.mean)
        cores = [proposal_from(s.normal.mean, _WIDENING * s.normal.covariance) for s in hyper_modes]
        self._parts = [
            guarded(Mixture((replace(core, freedom=freedom),), np.ones(1)), core.mean, core.covariance, 0.15)
            for core in cores
        ]
        self._shares = softmax(np.array([hyper_mode.log_mass for hyper_mode in hyper_modes]))
        self._thetas, self._weights = np.empty((0, len(cores[0].mean))), np.empty(0)
        self._core = proposal_from(hyper_modes[0].normal.mean, hyper_modes[0].normal.covariance)

    @property
    def fit(self) -> Fit:
        # Control variates on a normal that spans several modes have mass between them, which no draw shows.
        main = self._hyper_modes[0].normal
        core = self._core if len(self._parts) == 1 else proposal_from(main.mean, main.covariance)
        return Fit(self._ridges.added_to(self._fitted), core)

    @property
    def _fitted(self) -> Mixture:
        shares = np.maximum(self._shares, _LEAST_SHARE)
        each = np.concatenate([share * part.shares for share, part in zip(shares, self._parts, strict=True)])
        return Mixture(tuple(c for part in self._parts for c in part.components), each / each.sum())

    def learn(self, sample: Sample) -> bool:
        """Refit the mixture to a weighted sample, and say whether it changed by much."""
        if not np.isfinite(sample.log_weights).any():
            return False
        if self._follow_corrections(sample):
            return True
        dim, plain = sample.thetas.shape[1], sample.weights
        if 1 / (plain @ plain) > 4 * (dim + 1) * (dim + 2):
            self._core = proposal_from(
                plain @ sample.thetas, np.cov(sample.thetas.T, aweights=plain).reshape(dim, dim)
            )
        # A flattened density is fitted, whose tails cover the true one's.
        flattening = (
            np.nan_to_num(sample.values.estimates, neginf=0.0) * _FLATTENING / (_FLATTENING + math.sqrt(dim))
        )
        weights = softmax(sample.log_weights - flattening)
        self._thetas = np.concatenate([self._thetas, sample.thetas])[-_KEPT:]
        # Each round counts by its effective size.
        self._weights = np.append(self._weights, weights / (weights @ weights))[-_KEPT:]
        owners, gain = nearest(self._hyper_modes, self._thetas), 0.0
        if self._weights.sum() > 30:
            self._shares = np.bincount(owners, self._weights, len(self._parts)) / self._weights.sum()
        for number, old in enumerate(self._parts):
            own = (owners == number) & (self._weights > 0)
            thetas, weights = self._thetas[own], self._weights[own] / self._weights[own].sum()
            if not len(thetas) or (size := 1 / (weights @ weights)) < 5 + dim:
                gain += self._shares[number]  # More draws are needed to tell.
                continue
            new = fit_mixture(thetas, weights)
            numbers = (len(new.components) - 1) * (dim + 1) * (dim + 2) / 2
            # Less what a fit gains on its own draws by chance.
            if (better := weights @ (new.log_density(thetas) - old.log_density(thetas)) - numbers / size) > 0:
                self._parts[number], gain = new, gain + self._shares[number] * better
        return self._cover_ridges(sample) or gain > 0.03

    def _cover_ridges(self, sample: Sample) -> bool:
        # A weight must be large with its correction and without, or that may be only the correction's noise.
        found = np.isfinite(sample.log_weights)
        corrections, weights = sample.values.corrections[found], sample.weights[found]
        luck = np.maximum(corrections - weights @ corrections, 0.0)
        log_posteriors = sample.values.estimates[found] - luck - log_mean_exp(sample.log_weights)
        return self._ridges.extend(self._fitted, self._core, sample.thetas[found], log_posteriors)

    def _follow_corrections(self, sample: Sample) -> bool:
        """Shift the mixture along the corrections' slope, which in a large field can move θ far. Says if it did."""
        if len(self._parts) > 1 or len(self._thetas):
            return False
        (part,), dim = self._parts, sample.thetas.shape[1]
        u = part.components[0].whiten(sample.thetas)
        near = np.isfinite(sample.log_weights) & (np.square(u).sum(axis=1) < 6 + 2 * dim)
        if near.sum() < 4 * dim or sample.values.corrections[near].std() < 0.5:
            return False
        # With the normal's own slope put back, what is left is the way to the mode.
        left = sample.values.estimates[near] + _WIDENING / 2 * np.square(u[near]).sum(axis=1)
        design = np.column_stack([np.ones(near.sum()), u[near]])
        coefficients = np.linalg.lstsq(design, left)[0]
        slope, noise = coefficients[1:] / _WIDENING, (left - design @ coefficients).var() * dim / near.sum()
        if slope @ slope < 0.25 + 3 * noise:
            return False
        shift = part.components[0].factor @ slope
        self._core = replace(self._core, mean=self._core.mean + shift)
        self._parts = [Mixture(tuple(replace(c, mean=c.mean + shift) for c in part.components), part.shares)]
        return True
