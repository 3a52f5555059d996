"""Weighted draws of θ at randomised quasi-Monte Carlo points, and the integral that they estimate."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.inference.nested_laplace.hyperparameters.mixtures import Mixture
from stanlite.inference.nested_laplace.hyperparameters.probes import is_mirage
from stanlite.inference.nested_laplace.protocols import Estimates, Marginal
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.importance import importance_estimate, replicated_error
from stanlite.numerics.logs import log_mean_exp, rounding_of
from stanlite.protocols import FloatArray

_COPIES = 16  # Independent shifts of the sequence, whose spread gives the standard error.
FEWEST = 2 * _COPIES  # An antithetic pair from each.
# A lattice sequence spares the slow import of SciPy's Sobol points. These multipliers were chosen one at a time for
# the least P₂ discrepancy at 2³ to 2¹² points. The first two are even, so a pair has one component and one radius.
_MULTIPLIERS = (1614, 1762, 1, 349, 1555, 1321, 1149, 1531, 1051, 825, 1135, 1255)
_CHOSEN_BITS, _BITS = 12, 30
_TASK_SECONDS, _BATCH_SECONDS = 0.05, 1.0
_SUSPECT = 5.0  # A log weight, above that of most draws.
_DRAWS_A_CONTROL, _MOST_CONTROLS = 20, 12
_FEW_COPIES = 1.2  # Widens an error that rests on the copies alone, whose spread is itself uncertain.


class Sample(NamedTuple):
    """A row for each draw. `controls` are components' parts of the density less their shares, whose mean is zero."""

    thetas: FloatArray
    log_weights: FloatArray
    values: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]
    controls: FloatArray

    def estimate(self, share: float = 1.0) -> tuple[float, float]:
        """The log integral and its standard error, from the first `share` of the draws."""
        count = max(int(share * len(self.thetas)) // FEWEST, 1) * FEWEST
        log_weights = self.log_weights[:count]
        if (value := log_mean_exp(log_weights)) == -math.inf:
            return value, math.inf
        if not self.thetas.shape[1]:  # The draws are then independent, and may all be equal.
            return value, importance_estimate([log_weights]).std_error
        weights = np.exp(log_weights - value).reshape(-1, _COPIES).T
        controlled = _controlled(weights, self.controls[:count, : count // _DRAWS_A_CONTROL])
        weights = controlled if 0.5 < controlled.mean() < 2 else weights
        # Where even spacing gains little, the many pairs give a steadier error than the few copies.
        of_copies, of_pairs = replicated_error(weights), replicated_error(weights.reshape(-1, 2))
        error = np.clip(of_pairs, of_copies / _FEW_COPIES, replicated_error(weights, _FEW_COPIES))
        return value + math.log(weights.mean()), math.hypot(error, rounding_of(value))


def _controlled(weights: FloatArray, controls: FloatArray) -> FloatArray:
    """Each copy's weights less a regression on the controls. The other copies fit it, so there is no bias."""
    copies, count = weights.shape
    terms = np.column_stack([np.ones(len(controls)), controls]).reshape(count, copies, -1).swapaxes(0, 1)
    grams, sums = terms.swapaxes(1, 2) @ terms, terms.swapaxes(1, 2) @ weights[..., None]
    # As if each component had one more draw that only it could give. A rare one may have had none.
    ridge = np.diag([0.0, *[1.0] * controls.shape[1]])
    slopes = np.linalg.solve(grams.sum(axis=0) - grams + ridge, sums.sum(axis=0) - sums)
    return np.asarray(weights - (terms[..., 1:] @ slopes[:, 1:])[..., 0])


class Sampler:
    """Draws from a mixture, or from nothing if there is no θ. Each run of 16 has one point of each shifted sequence."""

    def __init__(
        self,
        marginal: Marginal,
        random: np.random.Generator,
        deadline: Deadline,
        workers: Workers,
        mixture: Mixture | None,
    ) -> None:
        self._marginal, self._random, self._deadline, self._workers = marginal, random, deadline, workers
        self._mixture, self._parts = mixture, list[Sample]()
        chosen = np.array(_MULTIPLIERS[: marginal.dim + 2])
        self._multipliers = chosen + (
            random.integers(2 ** (_BITS - _CHOSEN_BITS), size=len(chosen)) << _CHOSEN_BITS
        )
        self._shifts = random.integers(2**_BITS, size=(_COPIES, len(chosen)))

    @property
    def is_late(self) -> bool:
        """Whether most of the smallest batch would be drawn after the deadline."""
        return self._deadline.seconds_left() <= FEWEST * self._marginal.cost / 2

    def grown_to(self, count: int) -> Sample:
        """All the draws so far: at least `count` of them, unless time runs out."""
        used, last = sum(len(part.thetas) for part in self._parts) // _COPIES, 2 * math.ceil(count / FEWEST)
        batch = 2 * int(np.clip(_BATCH_SECONDS / self._marginal.cost // FEWEST, 1, 512))
        while used < last and not (self._parts and self.is_late):
            affordable = 2 * int(
                np.clip(self._deadline.seconds_left() / self._marginal.cost / FEWEST, 1, 512)
            )
            start, used = used, min(used + min(batch, affordable), last)
            self._parts.append(self._drawn(self._uniforms(np.arange(start, used))))
        self._parts = [Sample(*map(np.concatenate, zip(*self._parts, strict=True)))]
        return self._parts[0]

    def _uniforms(self, numbers: NDArray[np.int64]) -> FloatArray:
        """Coordinates beyond the lattice's are random, and antithetic too."""
        bits = np.arange(_BITS)
        reversed_numbers = (numbers[:, None] >> bits & 1) @ 2 ** bits[::-1]
        spaced = reversed_numbers[:, None, None] * self._multipliers + self._shifts
        shape = len(numbers) // 2, _COPIES, self._marginal.dim + 2 - spaced.shape[2]
        rest = np.repeat(self._random.integers(2**_BITS, size=shape), 2, axis=0)
        rest += (numbers % 2 << _BITS - 1)[:, None, None]
        digits = np.concatenate([spaced, rest], axis=2).reshape(len(numbers) * _COPIES, -1) % 2**_BITS
        # Folding makes the integrand periodic, as a lattice needs.
        return np.asarray(np.abs(2 * (digits + 0.5) / 2**_BITS - 1))

    def _drawn(self, uniforms: FloatArray) -> Sample:
        if (mixture := self._mixture) is None:
            thetas, own, controls = uniforms[:, :0], np.zeros(len(uniforms)), uniforms[:, :0]
        else:
            thetas = mixture.at(uniforms)
            own, ratios = mixture.log_density_and_ratios(thetas)
            common = np.argsort(-mixture.shares)[:_MOST_CONTROLS]
            controls = (ratios[common].T - 1) * mixture.shares[common]
        count = int(np.clip(len(thetas) * self._marginal.cost / _TASK_SECONDS, 1, len(thetas)))
        tasks = list(zip(np.array_split(thetas, count), self._random.spawn(count), strict=True))
        work = partial(_task, self._marginal)
        found = self._workers.map(work, tasks) if count > 1 else [work(tasks[0])]
        values, corrections, failed = map(np.concatenate, zip(*found, strict=True))
        usual = np.quantile(values - own, 0.9, method="lower")
        if usual > -math.inf:
            # A correction can magnify rounding, so any that shows is enough.
            is_false = is_mirage(self._marginal, thetas, np.minimum(values - own - usual - _SUSPECT, 100))
            values[is_false], failed[is_false] = -np.inf, True
        return Sample(thetas, values - own, values, corrections, failed, controls)


def _task(marginal: Marginal, task: tuple[FloatArray, np.random.Generator]) -> Estimates:
    with np.errstate(all="ignore"):
        return marginal.estimates(*task)
