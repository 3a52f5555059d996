"""The integral over θ by importance sampling: when to refit the proposal, when to stop, and what to distrust."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.adaptation import Adaptation, trend, truncated
from stanlite.inference.nested_laplace.hyperparameters.draws import FEWEST, Sample, Sampler
from stanlite.inference.nested_laplace.hyperparameters.mixtures import Mixture
from stanlite.inference.nested_laplace.hyperparameters.modes import MOST_MODES
from stanlite.inference.nested_laplace.hyperparameters.probes import GRADIENT_COST
from stanlite.inference.nested_laplace.hyperparameters.profiles import profiles
from stanlite.inference.nested_laplace.hyperparameters.regions import Region
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.importance import importance_estimate
from stanlite.numerics.logs import log_mean_exp
from stanlite.numerics.pareto_smoothing import FINITE_VARIANCE
from stanlite.protocols import FloatArray

_FREE_SECONDS = 0.04  # Work that is too little to be worth saving.
_DRAWS_A_TARGET = 5.0  # The least number of draws, times the target.
_FEWEST_PILOTS, _MOST_PILOTS, _LARGEST_PILOT = 3, 8, 8192
_MOST_NUMBERS = 2**24
_AIM = 0.95  # Of the target, so that the number of draws is seldom chosen twice.
_UNEVEN = 6.0  # A weight, over the mean.
_PATIENCE = 64  # Times the least number of draws, after which heavy weights are accepted and reported.
_UNSETTLED = 0.25  # A divergence between successive proposals.
_TUNING_SHARE = 0.4  # Of the time that is left.
_GRACE = 0.4  # Seconds past the deadline that a first sample may take.
_GRADIENTS_AN_AXIS = 6  # For the plainest proposal.
_UNSAMPLED = (
    "the budget is too short for importance sampling, so this is Laplace's approximation, whose error is unknown: "
    "raise `max_seconds`"
)
_UNSEARCHED = "the budget ran out before the search for other modes ended: raise `max_seconds`"
_TOO_MANY = (
    "the hyperparameters have several modes, and some may have been missed: use priors that rule modes out"
)
_FLAT = (
    "the posterior does not die out along a hyperparameter, so it may be improper: give each a proper prior"
)


@dataclass(frozen=True, slots=True)
class Integral:
    """The log integral, and the draws that gave it. The mean of exp(`log_weights`) estimates the integral.

    `problems` make it unreliable. A standard error above the target is not among them. `early` gives the value and
    its error from the first so large a share of the draws.
    """

    value: float
    std_error: float
    problems: tuple[str, ...]
    thetas: FloatArray
    log_weights: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]
    early: Callable[[float], tuple[float, float]]


@np.errstate(all="ignore")
def integrate(
    marginal: Marginal,
    modes: Sequence[Peak],
    random: np.random.Generator,
    *,
    target: float,
    deadline: Deadline,
    workers: Workers,
    report: Callable[[str, float], None] = lambda status, std_error: None,
    least_points: int = 256,
    most_points: int | None = None,
    may_give_up: bool = False,
) -> Integral:
    """Samples θ until the standard error is at most `target`, or the `deadline` or `most_points` is reached.

    It draws at least `least_points`, calls `marginal.tune`, and tells its progress to `report`. Draws that shaped
    the proposal are not in the estimate, but a large weight among them still counts in its error. If it
    `may_give_up`, it stops once the target is clearly out of reach, to leave the time to another method. Where
    even the fewest draws would end long after the deadline, it gives Laplace's value.
    """
    dim, problems = marginal.dim, [_TOO_MANY] * (len(modes) > MOST_MODES)
    for_proposal = GRADIENT_COST * _GRADIENTS_AN_AXIS * dim * len(modes) * marginal.cost
    tuning = (
        Deadline(_GRACE) if deadline.seconds_left() < _GRACE / _TUNING_SHARE else deadline.part(_TUNING_SHARE)
    )
    marginal.tune([mode.normal for mode in modes], random, tuning)
    if for_proposal + FEWEST * marginal.cost > max(deadline.seconds_left(), 0) + _GRACE:
        return _at_modes(marginal, modes, random, deadline, problems)
    most = max(min(most_points or _MOST_NUMBERS, _MOST_NUMBERS // (dim + 16)) // FEWEST, 1) * FEWEST
    least = (
        max(_DRAWS_A_TARGET / target, min(_FREE_SECONDS / marginal.cost, 1024), least_points) if dim else 64
    )
    least = min(2 ** math.ceil(math.log2(min(least, 4096))), most)
    size, pilots, adaptation = least, list[Sample](), None
    if is_pilot := dim > 0:
        adaptation, is_open = _first_proposal(marginal, modes, target, deadline)
        size = min(max(least // 4, adaptation.fewest_draws), most)
        problems += [_FLAT] * is_open + [_UNSEARCHED] * (deadline.seconds_left() <= 0)
    new_sampler = partial(Sampler, marginal, random, deadline, workers)
    sampler = new_sampler(adaptation.mixture if adaptation else None)
    while True:
        sample = sampler.grown_to(size)
        (value, error), importance = sample.estimate(), importance_estimate([sample.log_weights])
        if importance.pareto_k > FINITE_VARIANCE:
            error = max(error, importance.std_error)
        size, is_heavy = len(sample.thetas), bool(importance.problems)
        if adaptation and pilots:
            error = max(error, math.sqrt(_uneven_variance(pilots[-1], adaptation.mixture) / size))
        report(f"{size} values of the hyperparameters: {value:.4f} ± {error:.2g}", error)
        is_done = size >= most or (error <= target and not (is_heavy and size < _PATIENCE * least))
        if (is_done and not is_pilot) or value == -math.inf or sampler.is_late:
            break
        needed = max(size * (error / (_AIM * target)) ** 2, 2 * size * is_heavy)
        has_learnt = not is_pilot or len(pilots) >= _FEWEST_PILOTS
        if may_give_up and has_learnt and (needed - size) * marginal.cost > 2 * deadline.seconds_left():
            break
        # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
        # No fit lessens the noise of the estimates.
        thetas, log_weights, values, corrections = (part[sample.values > -np.inf] for part in sample[:4])
        if learns := dim > 0 and len(pilots) < _MOST_PILOTS and size <= _LARGEST_PILOT:
            noise = math.expm1(min(trend(thetas, truncated(log_weights), corrections)[1], 5.0))
            learns = is_heavy or needed - 1.5 * noise / target**2 > 7 * size
        if adaptation and (is_pilot or learns) and deadline.seconds_left() > 8 * size * marginal.cost:
            is_pilot = learns and adaptation.learn(thetas, log_weights, corrections) > _UNSETTLED
            is_pilot &= np.square(special.softmax(log_weights)).sum() * size > 3
            adaptation.reweigh(thetas, log_weights, values)
            pilots.append(sample)
            sampler = new_sampler(adaptation.mixture)
            size = size if is_pilot else max(least, _rounded(min(needed, 3 * size)))
        else:
            is_pilot, size = False, _rounded(np.clip(needed, 1.1 * size, 3 * size))
        size = min(size, most)
    problems += importance.problems
    if (lost := _lost_share(sample)) > max(error, target) / 2:
        problems.append(
            f"the latent parameters have no usable mode at values of the others that hold about {lost:.1%} of the "
            'posterior: a scale may run to zero or infinity, so use a firmer prior, or method="bridge"'
        )
    else:
        error = max(error, lost)
    thetas, log_weights, _, corrections, failed, _ = sample
    return Integral(value, error, tuple(problems), thetas, log_weights, corrections, failed, sample.estimate)


def _at_modes(
    marginal: Marginal,
    modes: Sequence[Peak],
    random: np.random.Generator,
    deadline: Deadline,
    problems: list[str],
) -> Integral:
    """Laplace's approximation in θ. The field's is corrected at the heaviest mode, if there is time."""
    thetas, shift = np.array([mode.point for mode in modes]), 0.0
    if count := int(np.clip(deadline.seconds_left() / 2 / marginal.cost, 0, FEWEST)):
        found = log_mean_exp(marginal.estimates(np.repeat(thetas[:1], count, 0), random).values)
        shift = found - modes[0].value if math.isfinite(found) else 0.0
    log_weights = np.array([mode.log_mass for mode in modes]) + shift + math.log(len(modes))
    value, corrections, failed = (
        log_mean_exp(log_weights),
        np.full(len(modes), shift),
        np.zeros(len(modes), bool),
    )
    return Integral(
        value,
        math.inf,
        (*problems, _UNSAMPLED),
        thetas,
        log_weights,
        corrections,
        failed,
        lambda _: (value, math.inf),
    )


def _first_proposal(
    marginal: Marginal, modes: Sequence[Peak], target: float, deadline: Deadline
) -> tuple[Adaptation, bool]:
    """The proposal that the profiles give, and whether any of them failed to die out."""
    regions, is_open = [], False
    for mode in modes:
        lightness = modes[0].log_mass - mode.log_mass
        depth = max(6 - math.log(target) - lightness, 5.0)
        found = profiles(marginal, mode, [other for other in modes if other is not mode], depth, deadline)
        is_open |= any(profile.is_open for profile in found)
        allowance = max(0.4 / target**2, _FREE_SECONDS / marginal.cost) * (deadline.seconds_left() > 0)
        regions.append(Region(marginal, mode, found, allowance * math.exp(-lightness / 2)))
    return Adaptation(marginal, regions, np.array([mode.log_mass for mode in modes])), is_open


def _rounded(count: float) -> int:
    """Upwards, to a number with three binary digits, at which the lattice sequence is evenly spread."""
    unit = 2 ** (int(math.log2(max(count, 4 * FEWEST))) - 2)
    return int(math.ceil(count / unit) * unit)


def _uneven_variance(pilot: Sample, mixture: Mixture) -> float:
    """What large weights add to the variance under `mixture`, judged by the draws of another."""
    own = mixture.log_density_and_ratios(pilot.thetas)[0]
    weights = np.exp(pilot.values - log_mean_exp(pilot.log_weights) - own)
    return float(special.softmax(pilot.log_weights) @ np.where(weights > _UNEVEN, weights, 0.0))


def _lost_share(sample: Sample) -> float:
    """What the θ at which the field's integral failed would weigh, if each weighed as its nearest neighbour does."""
    if (failed := sample.failed).all() or not failed.any():
        return float(failed.mean())
    thetas, weights = sample.thetas / sample.thetas.std(axis=0), special.softmax(sample.log_weights)[~failed]
    some, rest = thetas[failed][:100], thetas[~failed][:20_000]
    return float(
        failed.sum() * np.mean([weights[np.square(rest - theta).sum(axis=1).argmin()] for theta in some])
    )
