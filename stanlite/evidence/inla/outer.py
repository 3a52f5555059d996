"""Importance sampling of the heads, from an adapted mixture and randomised quasi-Monte Carlo points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from stanlite.evidence.convergence import Convergence, running
from stanlite.evidence.inla.controls import controlled
from stanlite.evidence.inla.marginal import Marginal, Values, joined
from stanlite.evidence.inla.summits import Summit, nearest
from stanlite.evidence.logs import log_mean_exp, rounding_of
from stanlite.evidence.mixtures import Mixture, fit_mixture, guarded
from stanlite.evidence.pareto import FINITE_VARIANCE
from stanlite.evidence.plan import Plan
from stanlite.evidence.proposals import proposal_from
from stanlite.evidence.weights import weigh
from stanlite.protocols import FloatArray

_COPIES = 32  # Independent shifts of the sequence, whose spread gives the standard error.
_BITS = 30
_ROUND_WORK = 2e6  # What a round may cost before its size is cut.
_ADAPTATIONS = 8
_MOST_NUMBERS = 2**23
_FLATTENING = 0.7
_LEAST_SHARE = 0.02  # Of the draws, for each mode.


class Sample(NamedTuple):
    heads: FloatArray
    values: Values
    log_weights: FloatArray

    def joined(self, other: "Sample") -> "Sample":
        values = joined([self.values, other.values])
        return Sample(
            np.concatenate([self.heads, other.heads]), values, np.append(self.log_weights, other.log_weights)
        )

    @property
    def weights(self) -> FloatArray:
        return _normalised(self.log_weights)


@dataclass(frozen=True, slots=True)
class Integral:
    value: float
    std_error: float
    problems: list[str]
    sample: Sample
    mixture: Mixture | None


class _Stream:
    """Draws from a mixture. Each run of `_COPIES` has one point of each shifted sequence."""

    def __init__(self, marginal: Marginal, mixture: Mixture | None, plan: Plan) -> None:
        self._marginal, self._mixture, self._plan = marginal, mixture, plan
        self._dim = len(marginal.newton.field.hyper)
        self._sobol = qmc.Sobol(self._dim + 2, bits=_BITS, seed=plan.random.spawn(1)[0])
        self._shifts = plan.random.integers(2**_BITS, size=(_COPIES, self._dim + 2))
        self._points = self._sobol.random(64)
        self._used = 0

    def draw(self, count: int) -> Sample:
        """Fewer if time runs out."""
        size = _COPIES * max(1, int(4 * _ROUND_WORK / self._marginal.work / _COPIES))
        sample = self._next(min(size, count))
        while len(sample.heads) < count and not self._plan.out_of_time():
            sample = sample.joined(self._next(min(size, count - len(sample.heads))))
        return sample

    def _next(self, count: int) -> Sample:
        start, self._used = self._used, self._used + -(-count // _COPIES)
        while len(self._points) < self._used:
            self._points = np.concatenate([self._points, self._sobol.random(len(self._points))])
        digits = (self._points[start : self._used, None] * 2**_BITS).astype(np.int64) ^ self._shifts
        uniforms = (digits.reshape(-1, self._dim + 2) + 0.5) / 2**_BITS
        heads = np.empty((len(uniforms), self._dim))
        if (mixture := self._mixture) is None:
            values = self._marginal.at(heads)
            return Sample(heads, values, values.estimates)
        owners = np.searchsorted(np.cumsum(mixture.shares)[:-1], uniforms[:, 0])
        for number, component in enumerate(mixture.components):
            own, freedom = uniforms[owners == number], component.freedom
            stretch = np.sqrt((freedom - 2) / special.chdtri(freedom, own[:, -1:]))
            heads[owners == number] = component.unwhiten(special.ndtri(own[:, 1:-1]) * stretch)
        values = self._marginal.at(heads)
        return Sample(heads, values, values.estimates - mixture.log_density(heads))


def integrate(marginal: Marginal, plan: Plan) -> Integral:
    """Until the tolerance is reached and the weights' tail is light, or the budget is spent."""
    dim = len(marginal.newton.field.hyper)
    count = _COPIES * 2 ** int(np.clip(math.log2(_ROUND_WORK / marginal.work / _COPIES), 3, 7))
    fit = _Fit(marginal.summits) if dim else None
    for _ in range(_ADAPTATIONS if fit else 0):
        assert fit is not None
        size = max(count // 2, 8 * dim)
        if plan.out_of_time() or not fit.learn(_Stream(marginal, fit.mixture, plan).draw(size)):
            break
    while True:
        mixture = fit and fit.mixture
        stream = _Stream(marginal, mixture, plan)
        sample = stream.draw(count)
        while True:
            found, count = _judged(sample, mixture, plan), len(sample.heads)
            plan.report(
                f"{count} values of the hyperparameters: {found.value:.4f} ± {found.std_error:.2g}",
                found.std_error,
            )
            is_heavy = bool(weigh([sample.log_weights]).problems)
            is_done = found.std_error <= plan.target and (
                not is_heavy or count * marginal.work > 100 * _ROUND_WORK
            )
            if is_done or plan.out_of_time() or count * (dim + 4) > _MOST_NUMBERS:
                return found
            # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
            is_far = is_heavy or found.std_error > 2.5 * plan.target
            if fit and is_far and plan.seconds_left() > 0.7 * plan.max_seconds and fit.learn(sample):
                count *= 2
                break
            sample = sample.joined(
                stream.draw(count if found.std_error > 1.15 * plan.target or is_heavy else count // 2)
            )


def _judged(sample: Sample, mixture: Mixture | None, plan: Plan) -> Integral:
    value, weighed = log_mean_exp(sample.log_weights), weigh([sample.log_weights])
    if value == -math.inf:
        return Integral(value, math.inf, weighed.problems, sample, mixture)
    value, error = _mean_and_error(sample, mixture)
    if weighed.pareto_k > FINITE_VARIANCE:
        error = max(error, weighed.std_error)
    problems = list(weighed.problems)
    if (lost := _lost_share(sample)) > max(error, plan.target) / 2:
        problems.append(
            f"the latent parameters have no usable mode at values of the others that hold about {lost:.1%} of the "
            'posterior: a scale may run to zero or infinity, so use a firmer prior, or method="bridge"'
        )
    return Integral(value, error, problems, sample, mixture)


def _mean_and_error(sample: Sample, mixture: Mixture | None, share: float = 1.0) -> tuple[float, float]:
    """From that share of the draws."""
    part = slice(int(share * len(sample.heads)) // _COPIES * _COPIES)
    value = log_mean_exp(sample.log_weights[part])
    weights = np.exp(sample.log_weights[part] - value)
    means = weights.reshape(-1, _COPIES).mean(axis=0)
    if mixture is not None:
        rival = controlled(mixture, sample.heads[part], weights).reshape(-1, _COPIES).mean(axis=0)
        means = rival if rival.std() < 0.7 * means.std() and rival.mean() > 0 else means
    error = means.std(ddof=1) / means.mean() / math.sqrt(_COPIES)
    return value + math.log(means.mean()), math.hypot(error, rounding_of(value))


def converging(found: Integral) -> Convergence | None:
    early = partial(_mean_and_error, found.sample, found.mixture)
    with np.errstate(all="ignore"):
        return running("proposals", len(found.sample.heads), 4 * _COPIES, found.value, early)


def _lost_share(sample: Sample) -> float:
    """What the heads at which Newton's method failed would weigh, if each weighed as its nearest neighbour does."""
    failed = sample.values.failed
    if not failed.any():
        return 0.0
    heads = sample.heads / sample.heads.std(axis=0)
    some, rest, weights = heads[failed][:100], heads[~failed][:20_000], sample.weights[~failed]
    return float(
        failed.sum() * np.mean([weights[np.square(rest - head).sum(axis=1).argmin()] for head in some])
    )


class _Fit:
    """A mixture for each mode, fitted to all the weighted draws so far."""

    def __init__(self, summits: Sequence[Summit]) -> None:
        self._summits = summits
        freedom = 8.0 + 2 * len(summits[0].normal.mean)
        cores = [proposal_from(s.normal.mean, 1.15 * s.normal.covariance) for s in summits]
        self._parts = [
            guarded(Mixture((replace(core, freedom=freedom),), np.ones(1)), core.mean, core.covariance, 0.15)
            for core in cores
        ]
        self._shares = _normalised(np.array([summit.log_mass for summit in summits]))
        self._heads, self._weights = np.empty((0, len(cores[0].mean))), np.empty(0)

    @property
    def mixture(self) -> Mixture:
        shares = np.maximum(self._shares, _LEAST_SHARE)
        each = np.concatenate([share * part.shares for share, part in zip(shares, self._parts, strict=True)])
        return Mixture(tuple(c for part in self._parts for c in part.components), each / each.sum())

    def learn(self, sample: Sample) -> bool:
        """Says whether the mixture changed by much."""
        if not np.isfinite(sample.log_weights).any():
            return False
        if self._follow_corrections(sample):
            return True
        # A flattened density is fitted, whose tails cover the true one's.
        dim, laplace = sample.heads.shape[1], sample.values.estimates
        flattening = np.nan_to_num(laplace, neginf=0.0) * _FLATTENING / (_FLATTENING + math.sqrt(dim))
        weights = _normalised(sample.log_weights - flattening)
        self._heads = np.concatenate([self._heads, sample.heads])[-20_000:]
        # Each round counts by its effective size.
        self._weights = np.append(self._weights, weights / (weights @ weights))[-20_000:]
        owners, gain = nearest(self._summits, self._heads), 0.0
        if self._weights.sum() > 30:
            self._shares = np.bincount(owners, self._weights, len(self._parts)) / self._weights.sum()
        for number, old in enumerate(self._parts):
            own = (owners == number) & (self._weights > 0)
            heads, weights = self._heads[own], self._weights[own] / self._weights[own].sum()
            if not len(heads) or (size := 1 / (weights @ weights)) < 5 + dim:
                gain += self._shares[number]  # More draws are needed to tell.
                continue
            new = fit_mixture(heads, weights)
            numbers = (len(new.components) - 1) * (dim + 1) * (dim + 2) / 2
            # Less what a fit gains on its own draws by chance.
            if (better := weights @ (new.log_density(heads) - old.log_density(heads)) - numbers / size) > 0:
                self._parts[number], gain = new, gain + self._shares[number] * better
        return gain > 0.03

    def _follow_corrections(self, sample: Sample) -> bool:
        """In a large field the corrections can move the heads by many standard deviations, which their slope tells."""
        if len(self._parts) > 1 or len(self._heads):
            return False
        (part,), dim = self._parts, sample.heads.shape[1]
        u = part.components[0].whiten(sample.heads)
        near = np.isfinite(sample.log_weights) & (np.square(u).sum(axis=1) < 6 + 2 * dim)
        if near.sum() < 4 * dim or sample.values.corrections[near].std() < 0.5:
            return False
        # With the normal's own slope put back, what is left is the way to the mode.
        left = sample.values.estimates[near] + 1.15 / 2 * np.square(u[near]).sum(axis=1)
        design = np.column_stack([np.ones(near.sum()), u[near]])
        coefficients = np.linalg.lstsq(design, left)[0]
        slope, noise = coefficients[1:] / 1.15, (left - design @ coefficients).var() * dim / near.sum()
        if slope @ slope < 0.25 + 3 * noise:
            return False
        shift = part.components[0].factor @ slope
        self._parts = [Mixture(tuple(replace(c, mean=c.mean + shift) for c in part.components), part.shares)]
        return True


def _normalised(log_weights: FloatArray) -> FloatArray:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())
