"""Pareto-smoothed importance sampling from a normal approximation, with its tails made as heavy as is best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanlite.evidence.convergence import weights_converging
from stanlite.evidence.methods.laplace.integrands import Integrand
from stanlite.evidence.plan import Plan
from stanlite.numerics.importance import importance_estimate, stabilised
from stanlite.numerics.logs import log_mean_exp
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.pareto_smoothing import K_LIMIT
from stanlite.protocols import FloatArray
from stanlite.results.curves import Convergence

_PILOT, _FIRST, _MOST = 4000, 10_000, 4_000_000
_BLOCK, _POOL = 2**21, 2**23  # Numbers held at once, and kept for resampling.
_MISSED_SHARE = 0.01


class _Tails(NamedTuple):
    """A spherical Student-t, or a normal."""

    freedom: float
    scale: float

    def draw(self, random: np.random.Generator, count: int, dim: int) -> FloatArray:
        z = self.scale * random.standard_normal((count, dim))
        return (
            z
            if self.freedom == math.inf
            else z / np.sqrt(random.gamma(self.freedom / 2, 2 / self.freedom, (count, 1)))
        )

    def log_density(self, z: FloatArray) -> FloatArray:
        """Less the standard normal's constant."""
        dim, half = z.shape[1], self.freedom / 2
        squares, constant = np.einsum("ij,ij->i", z, z) / self.scale**2, -dim * math.log(self.scale)
        if half == math.inf:
            return np.asarray(constant - squares / 2)
        constant += math.lgamma(half + dim / 2) - math.lgamma(half) - dim / 2 * math.log(half)
        return np.asarray(constant - (half + dim / 2) * np.log1p(squares / self.freedom))


_PILOT_TAILS, _NORMAL = _Tails(4.0, 1.0), _Tails(math.inf, 1.0)
_CANDIDATES = [
    _Tails(f, s) for f in (1000.0, 100.0, 30.0, 10.0, 4.0, 2.0) for s in (1.0, 0.9, 1.05, 1.15, 1.4)
]


@dataclass(frozen=True, slots=True)
class Reweighted:
    """The log integral, and posterior draws by resampling. `problems` leave out a missed tolerance."""

    value: float
    std_error: float
    pareto_k: float
    points: FloatArray
    problems: list[str]
    log_weights: FloatArray

    def convergence(self) -> Convergence | None:
        return weights_converging([self.log_weights], self.value)


def reweight(
    integrand: Integrand,
    normal: Normal,
    plan: Plan,
    samples: int,
    draws: FloatArray | None,
    *,
    to_target: bool,
) -> Reweighted:
    """Importance sampling around `normal`: with `to_target` until the plan's error, else enough for a check.

    `draws` from the posterior show whether the proposal reaches all of it.
    """
    dim, log_normaliser = len(normal.mean), normal.log_normaliser
    tails = _best_tails(integrand, normal, plan.random)

    def log_weights(z: FloatArray) -> FloatArray:
        return integrand.log_density(normal.at(z)) - tails.log_density(z) + log_normaliser

    target = plan.target if to_target else max(plan.target, 0.01)
    raw, pool, wanted = np.empty(0), np.empty((0, dim)), max(_FIRST, min(10 * samples, _MOST))
    while True:
        while len(raw) < wanted and not (len(raw) and plan.out_of_time()):
            z = tails.draw(plan.random, min(wanted - len(raw), max(_BLOCK // dim, 100)), dim)
            raw = np.concatenate([raw, log_weights(z)])
            pool = np.concatenate([pool, z]) if pool.size < _POOL else pool
        found = importance_estimate([raw])
        value, error, k = found.value, found.std_error, found.pareto_k
        if value == -math.inf:
            return Reweighted(value, error, k, pool[:0], ["no importance draw has any density"], raw)
        is_hopeless = k > K_LIMIT and len(raw) >= 10 * _FIRST
        if error <= target or is_hopeless or len(raw) >= _MOST or plan.out_of_time():
            break
        wanted = min(_MOST, math.ceil(len(raw) * min(1.3 * (error / target) ** 2, 8)))
    problems = []
    if k > K_LIMIT:
        problems.append(f'the importance weights have a heavy tail (Pareto k is {k:.2f}): use method="auto"')
    elif (
        draws is not None
        and np.mean(log_weights(normal.standardise(draws)) > raw.max() + 0.1) > _MISSED_SHARE
    ):
        problems.append('a normal approximation misses part of the posterior: use method="auto"')
    kept = np.exp(stabilised(raw)[0][: len(pool)] - value)
    rows = plan.random.choice(len(pool), samples, p=kept / kept.sum()) if kept.any() else np.empty(0, int)
    return Reweighted(value, error, k, normal.at(pool[rows]), problems, raw)


def better_proposal(integrand: Integrand, normals: Sequence[Normal], random: np.random.Generator) -> Normal:
    """The one nearest to the posterior, by the variance of its log weights. Ties go to the first."""
    z = random.standard_normal((_PILOT // 4, len(normals[0].mean)))

    def spread(normal: Normal) -> float:
        logs = integrand.log_density(normal.at(z)) - _NORMAL.log_density(z)
        return (
            float(np.clip(logs - np.median(logs), -50, 50).var()) if np.median(logs) > -np.inf else math.inf
        )

    return min(normals, key=spread)


def _best_tails(integrand: Integrand, normal: Normal, random: np.random.Generator) -> _Tails:
    """The heaviest whose weights have nearly the least mean square. Only a normal posterior gets a normal."""
    z = _PILOT_TAILS.draw(random, _PILOT, len(normal.mean))
    heights = integrand.log_density(normal.at(z))
    ratios = heights - _NORMAL.log_density(z)
    if np.isfinite(ratios).all() and ratios.std() < 1e-3:
        return _NORMAL
    squared = 2 * heights - _PILOT_TAILS.log_density(z)
    costs = {tails: log_mean_exp(squared - tails.log_density(z)) for tails in _CANDIDATES}
    good = [tails for tails, cost in costs.items() if cost <= min(costs.values()) + 0.07]
    return min(good, key=lambda tails: (tails.freedom, costs[tails]))
