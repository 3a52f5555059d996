"""The optimal bridge between posterior draws and proposals, from log ratios of their two densities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.posterior.health import variance_of_mean
from stanlite.numerics.importance import importance_estimate
from stanlite.numerics.logs import log_mean_exp, rounding_of
from stanlite.protocols import FloatArray

_FEWEST_DRAWS = 50


@dataclass(frozen=True, slots=True)
class Bridged:
    """The log of a sum of integrals, and the share of each."""

    value: float
    std_error: float
    shares: FloatArray
    effective_draws: float
    variance_from_draws: float  # A share; the rest comes from the proposals.
    problems: list[str]


def bridge_ratios(at_draws: Sequence[FloatArray], at_proposals: Sequence[FloatArray]) -> Bridged:
    """Bridge each region, whose posterior draws are chains laid end to end, and add the regions up."""
    regions = [_bridge(*ratios) for ratios in zip(at_draws, at_proposals, strict=True)]
    values, from_draws, from_proposals, sizes, unseen = np.array(regions).T
    value = float(np.logaddexp.reduce(values))
    if not math.isfinite(value):
        raise InferenceError(
            "the density is zero at every proposal", hint="declare bounds that match each parameter's support"
        )
    shares = np.exp(values - value)
    # Rounding in the density itself keeps the error above zero.
    parts = [float(shares[shares > 0] ** 2 @ part[shares > 0]) for part in (from_draws, from_proposals)]
    variance = sum(parts) + rounding_of(value) ** 2
    problems = []
    if (missed := shares @ unseen) > math.sqrt(variance):
        problems.append(
            f"the proposals find at least {missed:.1%} of the posterior where the chains never went: "
            "reparameterise (a non-centred form often helps)"
        )
    of_draws = parts[0] / variance if math.isfinite(variance) else 1.0
    return Bridged(value, math.sqrt(variance), shares, float(sizes.sum()), of_draws, problems)


def _bridge(at_draws: FloatArray, at_proposals: FloatArray) -> tuple[float, ...]:
    """A log integral, its two variances, the draws' effective number, and the mass that they evidently miss."""
    if at_proposals.max() == -math.inf:
        return -math.inf, 0.0, math.inf, 0.0, 0.0
    if len(at_draws) < _FEWEST_DRAWS:  # With no draws the bridge is importance sampling.
        alone = importance_estimate([at_proposals])
        return alone.value, 0.0, alone.std_error**2, 0.0, 0.0
    spread, error = float(at_draws.var()), variance_of_mean(at_draws)
    size = min(len(at_draws), max(1.0, spread / error)) if error > 0 else len(at_draws)
    value = _solve(at_draws, at_proposals, size)
    offset = value + math.log(len(at_proposals) / size)
    from_draws, from_proposals = _logistic(offset - at_draws), _logistic(at_proposals - offset)
    # The relative mean squared error of Frühwirth-Schnatter (2004).
    with np.errstate(all="ignore"):
        variances = (
            variance_of_mean(from_draws / from_draws.mean()),
            float((from_proposals / from_proposals.mean()).var()) / len(at_proposals),
        )
    known = (math.inf if math.isnan(variance) else variance for variance in variances)
    return value, *known, size, _unseen_mass(at_draws, at_proposals, value, size)


def _solve(at_draws: FloatArray, at_proposals: FloatArray, size: float) -> float:
    """The bridge's fixed point, by Newton's method kept inside a bracket; the equation is monotone."""
    value, low, high, reach = float(np.median(at_draws)), -math.inf, math.inf, 2.0
    for _ in range(200):
        offset = value + math.log(len(at_proposals) / size)
        ours, theirs = _logistic(at_proposals - offset), _logistic(offset - at_draws)
        excess = ours.sum() - size * theirs.mean()
        slope = ours @ (1 - ours) + size * (theirs * (1 - theirs)).mean()
        low, high = (value, high) if excess > 0 else (low, value)
        step = float(excess / slope) if abs(excess) < reach * slope else math.copysign(reach, excess)
        if abs(step) < 1e-7 or high - low < 1e-9:
            return value + step if abs(step) < 1e-7 else value
        value, reach = value + step if low < value + step < high else (low + high) / 2, 2 * reach
    return value


def _logistic(x: FloatArray) -> FloatArray:
    return np.asarray(1 / (1 + np.exp(np.minimum(-x, 700.0))))


def _unseen_mass(at_draws: FloatArray, at_proposals: FloatArray, value: float, size: float) -> float:
    """The posterior mass at ratios above every draw's, if it is far more than the 1 / size that is due."""
    beyond = np.sort(at_proposals[at_proposals > at_draws.max() + 1e-6])
    if len(beyond) < 10:
        return 0.0
    capped = np.minimum(beyond, beyond[-5])  # So that a few wild weights raise no alarm.
    mass = math.exp(min(0.0, log_mean_exp(capped) + math.log(len(beyond) / len(at_proposals)) - value))
    return mass if mass * size > 30 else 0.0
