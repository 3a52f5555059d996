"""Importance sampling of the hyperparameters, from an adapted mixture and randomised quasi-Monte Carlo points."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from stanlite.evidence.convergence import running
from stanlite.evidence.methods.inla.adaptation import Adaptation, Fit, Sample
from stanlite.evidence.methods.inla.controls import controlled
from stanlite.evidence.methods.inla.marginal import Marginal
from stanlite.evidence.plan import Plan
from stanlite.numerics.importance import ImportanceEstimate, importance_estimate, replicated_error
from stanlite.numerics.logs import log_mean_exp, rounding_of
from stanlite.numerics.pareto_smoothing import FINITE_VARIANCE
from stanlite.results.curves import Convergence

_COPIES = 32  # Independent shifts of the sequence, whose spread gives the standard error.
_BITS = 30
_KOROBOV = 17797  # Generates a lattice sequence, which spares the slow import of SciPy's Sobol points.
_ROUND_WORK = 2e6  # What a round may cost before its size is cut.
_ADAPTATIONS = 8
_WILD_ERROR, _LEFT_TO_OTHERS = 0.1, 0.88
_KEPT_FOR_DRAWS = 0.6  # The share of the time that adapting does not start to use.
_MOST_NUMBERS = 2**23
_CLEAR_GAIN = 0.6  # Control variates must gain more than chance would, or choosing them biases the error.
# Each half of the copies fits the other's control variates, which ties their errors: at worst, by the root of 2.
_SHARED_FIT = 1.25


@dataclass(frozen=True, slots=True)
class Integral:
    value: float
    std_error: float
    problems: list[str]
    sample: Sample
    fit: Fit | None


class _LatticeSampler:
    """Draws from a mixture. Each run of `_COPIES` has one point of each shifted sequence."""

    def __init__(self, marginal: Marginal, fit: Fit | None, plan: Plan) -> None:
        self._marginal, self._mixture, self._plan = marginal, fit and fit.mixture, plan
        self._dim = len(marginal.newton.field.hyper)
        self._generator = np.array([pow(_KOROBOV, power, 2**_BITS) for power in range(self._dim + 2)])
        self._shifts = plan.random.integers(2**_BITS, size=(_COPIES, self._dim + 2))
        self._used = 0

    def draw(self, count: int) -> Sample:
        """`count` weighted values of θ, or fewer if time runs out."""
        size = _COPIES * max(1, int(4 * _ROUND_WORK / self._marginal.work / _COPIES))
        sample = self._next(min(size, count))
        while len(sample.thetas) < count and not self._plan.out_of_time():
            sample = sample.joined(self._next(min(size, count - len(sample.thetas))))
        return sample

    def _next(self, count: int) -> Sample:
        start, self._used = self._used, self._used + -(-count // _COPIES)
        bits = np.arange(_BITS)
        reversed_numbers = (np.arange(start, self._used)[:, None] >> bits & 1) @ 2 ** bits[::-1]
        digits = (reversed_numbers[:, None, None] * self._generator + self._shifts) % 2**_BITS
        # Folding makes the integrand periodic, as a lattice needs.
        uniforms = np.abs(2 * (digits.reshape(-1, self._dim + 2) + 0.5) / 2**_BITS - 1)
        thetas = np.empty((len(uniforms), self._dim))
        if (mixture := self._mixture) is None:
            values = self._marginal.at(thetas)
            return Sample(thetas, values, values.estimates)
        owners = np.searchsorted(np.cumsum(mixture.shares)[:-1], uniforms[:, 0])
        for number, component in enumerate(mixture.components):
            own, freedom = uniforms[owners == number], component.freedom
            stretch = np.sqrt((freedom - 2) / special.chdtri(freedom, own[:, -1:]))
            thetas[owners == number] = component.unwhiten(special.ndtri(own[:, 1:-1]) * stretch)
        values = self._marginal.at(thetas)
        return Sample(thetas, values, values.estimates - mixture.log_density(thetas))


def integrate(marginal: Marginal, plan: Plan, gives_up: bool) -> Integral:
    """Sample θ until the tolerance is reached and the weights' tail is light, or the budget is spent.

    If it `gives_up`, it leaves most of the budget to another method when the weights stay wild.
    """
    dim = len(marginal.newton.field.hyper)
    count = _COPIES * 2 ** int(np.clip(math.log2(_ROUND_WORK / marginal.work / _COPIES), 3, 7))
    adaptation = Adaptation(marginal, plan) if dim else None
    for _ in range(_ADAPTATIONS):
        if adaptation is None or plan.seconds_left() < _KEPT_FOR_DRAWS * plan.max_seconds:
            break
        if not adaptation.learn(
            _LatticeSampler(marginal, adaptation.fit, plan).draw(max(count // 2, 8 * dim))
        ):
            break
    while True:
        fit = None if adaptation is None else adaptation.fit
        sampler = _LatticeSampler(marginal, fit, plan)
        sample = sampler.draw(count)
        while True:
            importance = importance_estimate([sample.log_weights])
            found, count = _integral_of(sample, importance, fit, plan), len(sample.thetas)
            plan.report(
                f"{count} values of the hyperparameters: {found.value:.4f} ± {found.std_error:.2g}",
                found.std_error,
            )
            is_heavy = bool(importance.problems)
            is_done = found.std_error <= plan.target and (
                not is_heavy or count * marginal.work > 100 * _ROUND_WORK
            )
            is_spent = plan.out_of_time() or count * (dim + 4) > _MOST_NUMBERS
            is_wild = is_heavy and found.std_error > _WILD_ERROR
            is_spent |= gives_up and is_wild and plan.seconds_left() < _LEFT_TO_OTHERS * plan.max_seconds
            if is_done or is_spent or found.value == -math.inf:
                return found
            # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
            is_far = is_heavy or found.std_error > 2.5 * plan.target
            if (
                adaptation
                and is_far
                and plan.seconds_left() > _KEPT_FOR_DRAWS * plan.max_seconds
                and adaptation.learn(sample)
            ):
                count *= 2
                break
            sample = sample.joined(
                sampler.draw(count if found.std_error > 1.15 * plan.target or is_heavy else count // 2)
            )


def _integral_of(sample: Sample, importance: ImportanceEstimate, fit: Fit | None, plan: Plan) -> Integral:
    value = log_mean_exp(sample.log_weights)
    if value == -math.inf:
        return Integral(value, math.inf, importance.problems, sample, fit)
    value, error = _mean_and_error(sample, fit)
    if importance.pareto_k > FINITE_VARIANCE:
        error = max(error, importance.std_error)
    problems = list(importance.problems)
    if (lost := _lost_share(sample)) > max(error, plan.target) / 2:
        problems.append(
            f"the latent parameters have no usable mode at values of the others that hold about {lost:.1%} of the "
            'posterior: a scale may run to zero or infinity, so use a firmer prior, or method="bridge"'
        )
    return Integral(value, error, problems, sample, fit)


def _mean_and_error(sample: Sample, fit: Fit | None, share: float = 1.0) -> tuple[float, float]:
    """The log integral and its standard error, from the first `share` of the draws."""
    part = slice(int(share * len(sample.thetas)) // _COPIES * _COPIES)
    value = log_mean_exp(sample.log_weights[part])
    weights = np.exp(sample.log_weights[part] - value)
    copies, inflation = weights.reshape(-1, _COPIES).T, 1.0
    if not sample.thetas.shape[1]:  # The draws are then independent, and may all be equal.
        return value, importance_estimate([sample.log_weights[part]]).std_error
    if fit is not None:
        rival = controlled(*fit, sample.thetas[part], weights).reshape(-1, _COPIES).T
        if rival.mean(axis=1).std() < _CLEAR_GAIN * copies.mean(axis=1).std() and rival.mean() > 0:
            copies, inflation = rival, _SHARED_FIT
    return value + math.log(copies.mean()), math.hypot(
        replicated_error(copies, inflation), rounding_of(value)
    )


def converging(found: Integral) -> Convergence | None:
    early = partial(_mean_and_error, found.sample, None)
    with np.errstate(all="ignore"):
        return running("proposals", len(found.sample.thetas), 4 * _COPIES, found.value, early)


def _lost_share(sample: Sample) -> float:
    """What the θ at which Newton's method failed would weigh, if each weighed as its nearest neighbour does."""
    failed = sample.values.failed
    if not failed.any():
        return 0.0
    thetas = sample.thetas / sample.thetas.std(axis=0)
    some, rest, weights = thetas[failed][:100], thetas[~failed][:20_000], sample.weights[~failed]
    return float(
        failed.sum() * np.mean([weights[np.square(rest - theta).sum(axis=1).argmin()] for theta in some])
    )
