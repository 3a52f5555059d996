"""The integral over θ by importance sampling, on randomised quasi-Monte Carlo points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.modes import MOST_MODES, Mode
from stanlite.inference.nested_laplace.hyperparameters.profiles import profiles
from stanlite.inference.nested_laplace.hyperparameters.proposal import Adaptation, Mixture, Region
from stanlite.inference.nested_laplace.protocols import Estimates, Marginal
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.importance import importance_estimate, replicated_error
from stanlite.numerics.logs import log_mean_exp, rounding_of
from stanlite.numerics.pareto_smoothing import FINITE_VARIANCE
from stanlite.protocols import FloatArray

_COPIES = 16  # Independent shifts of the sequence, whose spread gives the standard error.
_BITS, _KOROBOV = 30, 17797  # A lattice sequence spares the slow import of SciPy's Sobol points.
_LATTICE_DIMENSIONS = 10  # Further coordinates are random, in antithetic pairs.
_TASK_SECONDS, _BATCH_SECONDS, _FREE_SECONDS = 0.05, 1.0, 0.04
_DRAWS_A_TARGET = 5.0  # The least number of draws, times the target.
_MOST_ADAPTATIONS, _MOST_LEARNT = 8, 8192
_MOST_NUMBERS = 2**23
_AIM = 0.9  # Of the target, so that the number of draws is seldom chosen twice.
_UNEVEN = 6.0  # A weight, over the mean.
_UNSEARCHED = "the budget ran out before the search for other modes ended: raise `max_seconds`"
_TOO_MANY = (
    "the hyperparameters have several modes, and some may have been missed: use priors that rule modes out"
)
_FLAT = (
    "the posterior does not die out along a hyperparameter, so it may be improper: give each a proper prior"
)


@dataclass(frozen=True, slots=True)
class Integral:
    """The log integral, and the draws that gave it. The mean of exp(`log_weights`) is the integral.

    `problems` make it unreliable. A standard error above the target is not among them.
    """

    value: float
    std_error: float
    problems: tuple[str, ...]
    thetas: FloatArray
    log_weights: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]

    def early(self, share: float) -> tuple[float, float]:
        """The value and its standard error from the first `share` of the draws, or from 32 if that is more."""
        count = max(int(share * len(self.thetas)) // (2 * _COPIES), 1) * 2 * _COPIES
        return _mean_and_error(self.log_weights[:count], self.thetas.shape[1])


class _Sample(NamedTuple):
    thetas: FloatArray
    log_weights: FloatArray
    values: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]


@np.errstate(all="ignore")
def integrate(
    marginal: Marginal,
    modes: Sequence[Mode],
    random: np.random.Generator,
    *,
    target: float,
    deadline: Deadline,
    workers: Workers,
    report: Callable[[str, float], None] = lambda status, std_error: None,
    most_points: int | None = None,
) -> Integral:
    """Samples θ until the standard error is at most `target`, or the `deadline` or `most_points` is reached.

    It calls `marginal.tune`, and tells its progress to `report`. Draws that shaped the proposal are not in the
    estimate, but a large weight among them still counts in its error.
    """
    dim, problems = marginal.dim, [_TOO_MANY] * (len(modes) > MOST_MODES)
    if dim and deadline.seconds_left() <= 0:
        problems.append(_UNSEARCHED)
    marginal.tune([mode.normal for mode in modes], random)
    most = (
        max(min(most_points or _MOST_NUMBERS, _MOST_NUMBERS // (dim + 4)) // (2 * _COPIES), 1) * 2 * _COPIES
    )
    count = max(_DRAWS_A_TARGET / target, min(_FREE_SECONDS / marginal.cost, 4096), 250) if dim else 64
    count = min(2 ** math.ceil(math.log2(min(count, 4096))), most)
    new_sampler = partial(_Sampler, marginal, random, deadline, workers)
    pilots: list[_Sample] = []
    adaptation = None
    if dim:
        adaptation, is_open = _first_proposal(marginal, modes, target, deadline)
        problems += [_FLAT] * is_open
    sampler = new_sampler(adaptation.mixture if adaptation else None)
    sample = sampler.grown_to(min(max(count // 4, 128, 64 + 9 * min(dim, 30) + dim), most) if dim else count)
    is_pilot = adaptation is not None
    while True:
        size = len(sample.thetas)
        value, error = _mean_and_error(sample.log_weights, dim)
        importance = importance_estimate([sample.log_weights])
        if importance.pareto_k > FINITE_VARIANCE:
            error = max(error, importance.std_error)
        if adaptation and pilots:
            error = max(error, math.sqrt(_uneven_variance(pilots[-1], adaptation.mixture) / size))
        report(f"{size} values of the hyperparameters: {value:.4f} ± {error:.2g}", error)
        needed = size * (error / (_AIM * target)) ** 2
        if importance.problems and size < 16 * count:
            needed = max(needed, 2 * size)
        elif error <= target and not is_pilot:
            break
        if value == -math.inf or deadline.seconds_left() <= 0 or (size >= most and not is_pilot):
            break
        # A better fit is worth the draws that it uses up, while they are a small part of all that are needed.
        is_far = needed > 6 * size or bool(importance.problems)
        has_time = deadline.seconds_left() > 8 * size * marginal.cost
        may_learn = len(pilots) < _MOST_ADAPTATIONS and size <= _MOST_LEARNT and has_time
        if adaptation and has_time and (is_pilot or (is_far and may_learn)):
            change = 0.0
            if is_far and may_learn:
                usable = sample.log_weights > -np.inf
                change = adaptation.learn(*(part[usable] for part in sample[:4]))
            pilots.append(sample)
            sampler, is_pilot = new_sampler(adaptation.mixture), change > 0.25
            sample = sampler.grown_to(
                size if is_pilot else min(max(count, _rounded(4 * size)), most, max(count, _rounded(needed)))
            )
        else:
            is_pilot = False
            sample = sampler.grown_to(min(_rounded(np.clip(needed, 1.2 * size, 4 * size)), most))
    problems += importance.problems
    if (lost := _lost_share(sample)) > max(error, target) / 2:
        problems.append(
            f"the latent parameters have no usable mode at values of the others that hold about {lost:.1%} of the "
            'posterior: a scale may run to zero or infinity, so use a firmer prior, or method="bridge"'
        )
    return Integral(
        value, error, tuple(problems), sample.thetas, sample.log_weights, sample.corrections, sample.failed
    )


def _first_proposal(
    marginal: Marginal, modes: Sequence[Mode], target: float, deadline: Deadline
) -> tuple[Adaptation, bool]:
    """The proposal that the profiles give, and whether any of them failed to die out."""
    regions, is_open = [], False
    for mode in modes:
        lightness = modes[0].log_mass - mode.log_mass
        depth = max(6 - math.log(target) - lightness, 5.0)
        found = profiles(marginal, mode, [other for other in modes if other is not mode], depth, deadline)
        is_open |= any(profile.is_open for profile in found)
        allowance = max(0.2 / target**2, _FREE_SECONDS / marginal.cost) * (deadline.seconds_left() > 0)
        regions.append(Region(marginal, mode, found, allowance * math.exp(-lightness / 2)))
    return Adaptation(marginal, regions, np.array([mode.log_mass for mode in modes])), is_open


def _rounded(count: float) -> int:
    """Upwards, to a number with three binary digits, at which the lattice sequence is evenly spread."""
    unit = 2 ** (int(math.log2(max(count, 8 * _COPIES))) - 2)
    return int(math.ceil(count / unit) * unit)


class _Sampler:
    """Draws from a mixture. Each run of `_COPIES` has one point of each shifted sequence."""

    def __init__(
        self,
        marginal: Marginal,
        random: np.random.Generator,
        deadline: Deadline,
        workers: Workers,
        mixture: Mixture | None,
    ) -> None:
        self._marginal, self._random, self._deadline, self._workers = marginal, random, deadline, workers
        self._mixture, self._parts = mixture, list[_Sample]()
        spaced = min(marginal.dim, _LATTICE_DIMENSIONS)
        powers = [pow(_KOROBOV, power, 2**_BITS) for power in range(spaced + 2)]
        # Points come in antithetic pairs, which even multipliers give one component and one radius.
        self._generator = np.array([2 * powers[-2], 2 * powers[-1], *powers[:-2]])
        self._shifts = random.integers(2**_BITS, size=(_COPIES, spaced + 2))

    def grown_to(self, count: int) -> _Sample:
        """All the draws so far: `count` of them, or fewer if time runs out."""
        used, pair = sum(len(part.thetas) for part in self._parts) // _COPIES, 2 * _COPIES
        batch = 2 * int(np.clip(_BATCH_SECONDS / self._marginal.cost // pair, 1, 1024))
        last = 2 * math.ceil(count / pair)
        for start in range(used, last, batch):
            if not self._parts or self._deadline.seconds_left() > 0:
                self._parts.append(self._drawn(self._uniforms(np.arange(start, min(start + batch, last)))))
        return _Sample(*map(np.concatenate, zip(*self._parts, strict=True)))

    def _uniforms(self, numbers: NDArray[np.int64]) -> FloatArray:
        bits = np.arange(_BITS)
        reversed_numbers = (numbers[:, None] >> bits & 1) @ 2 ** bits[::-1]
        spaced = reversed_numbers[:, None, None] * self._generator + self._shifts
        rest = self._random.integers(
            2**_BITS, size=(len(numbers) // 2, _COPIES, self._marginal.dim + 2 - spaced.shape[2])
        )
        rest = np.repeat(rest, 2, axis=0) + (numbers % 2 << _BITS - 1)[:, None, None]
        digits = np.concatenate([spaced, rest], axis=2).reshape(len(numbers) * _COPIES, -1) % 2**_BITS
        # Folding makes the integrand periodic, as a lattice needs.
        return np.asarray(np.abs(2 * (digits + 0.5) / 2**_BITS - 1))

    def _drawn(self, uniforms: FloatArray) -> _Sample:
        thetas = self._mixture.at(uniforms) if self._mixture else uniforms[:, :0]
        parts = np.array_split(
            thetas, int(np.clip(len(thetas) * self._marginal.cost / _TASK_SECONDS, 1, len(thetas)))
        )
        tasks, work = (
            list(zip(parts, self._random.spawn(len(parts)), strict=True)),
            partial(_task, self._marginal),
        )
        found = self._workers.map(work, tasks) if len(tasks) > 1 else [work(tasks[0])]
        values, corrections, failed = map(np.concatenate, zip(*found, strict=True))
        log_weights = values - self._mixture.log_density(thetas) if self._mixture else values
        return _Sample(thetas, log_weights, values, corrections, failed)


def _task(marginal: Marginal, task: tuple[FloatArray, np.random.Generator]) -> Estimates:
    with np.errstate(all="ignore"):
        return marginal.estimates(*task)


def _mean_and_error(log_weights: FloatArray, dim: int) -> tuple[float, float]:
    if (value := log_mean_exp(log_weights)) == -math.inf:
        return value, math.inf
    if not dim:  # The draws are then independent, and may all be equal.
        return value, importance_estimate([log_weights]).std_error
    copies = np.exp(log_weights - value).reshape(-1, _COPIES).T
    return value, math.hypot(replicated_error(copies), rounding_of(value))


def _uneven_variance(pilot: _Sample, mixture: Mixture) -> float:
    """What large weights add to the variance under `mixture`, judged by the draws of another."""
    weights = np.exp(pilot.values - log_mean_exp(pilot.log_weights) - mixture.log_density(pilot.thetas))
    return float(special.softmax(pilot.log_weights) @ np.where(weights > _UNEVEN, weights, 0.0))


def _lost_share(sample: _Sample) -> float:
    """What the θ at which the field's integral failed would weigh, if each weighed as its nearest neighbour does."""
    if (failed := sample.failed).all() or not failed.any():
        return float(failed.mean())
    thetas, weights = sample.thetas / sample.thetas.std(axis=0), special.softmax(sample.log_weights)[~failed]
    some, rest = thetas[failed][:100], thetas[~failed][:20_000]
    return float(
        failed.sum() * np.mean([weights[np.square(rest - theta).sum(axis=1).argmin()] for theta in some])
    )
