"""Ladders of temperatures by conditional effective sample size (Zhou, Johansen and Aston 2016)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from stanlite.calls import checked_call
from stanlite.errors import InferenceError
from stanlite.evidence.methods.tempering import arrays
from stanlite.numerics import options
from stanlite.protocols import FloatArray

MOST_RUNGS = 5000
_LOG_SMALLEST_STEP = -700.0


class Ladder(NamedTuple):
    """The result of `expand_temperatures`.

    `temperatures_all` are the rungs, `most_recent` has the sampled temperature whose draws each reuses, counted
    from 0, and `log_weights` (N, rungs) reweight those draws.
    """

    temperatures_all: FloatArray
    most_recent: arrays.Indices
    log_weights: FloatArray


@checked_call
def expand_temperatures(temperatures: ArrayLike, loglike: ArrayLike, rho: float) -> Ladder:
    """A ladder whose steps each keep the share `rho` of the conditional effective sample size.

    `loglike` (N, T) is at draws from `temperatures`. The log weights are normalised.
    """
    sampled = arrays.ladder("temperatures", temperatures, complete=False)
    values = arrays.reals("loglike", loglike, ("N", len(sampled)), logs=True)
    arrays.require_in_order_of(temperatures, loglike)
    rho = options.positive_number("rho", rho, 1)
    rungs, sources, columns = [0.0], [], []
    while True:
        sources.append(latest(sampled, rungs[-1]))
        logs = log_increments(values[:, sources[-1]], rungs[-1] - sampled[sources[-1]])
        weights = arrays.weights_from(logs)
        columns.append(logs - logs.max() + math.log(weights.max()))
        if rungs[-1] == 1:
            return Ladder(np.array(rungs), np.array(sources), np.column_stack(columns))
        if len(rungs) == MOST_RUNGS:
            raise InferenceError(f"the ladder needs more than {MOST_RUNGS} rungs", hint="lower `rho`")
        rungs.append(next_temperature(rungs[-1], values[:, sources[-1]], weights, rho))


def latest(sampled: FloatArray, temperature: float) -> int:
    """The highest sampled temperature that is not above this one."""
    return int(np.searchsorted(sampled, temperature, side="right")) - 1


def log_increments(loglike: FloatArray, step: float) -> FloatArray:
    """The log weights of a step. No step leaves even an impossible draw its weight."""
    return step * loglike if step else np.zeros(len(loglike))


def next_temperature(current: float, loglike: FloatArray, weights: FloatArray, rho: float) -> float:
    """Draws of zero likelihood are lost at any step, so they have no say in its size."""
    alive = (loglike > -np.inf) & (weights > 0)
    if not alive.any():
        raise InferenceError(f"the likelihood is zero at every draw of temperature {current:.3g}")
    below, weights = loglike[alive] - loglike[alive].max(), weights[alive] / weights[alive].sum()

    def surplus(log_step: float) -> float:
        ratios = np.exp(math.exp(log_step) * below)
        return float((weights @ ratios) ** 2 / (weights @ ratios**2)) - rho

    if surplus(math.log(1 - current)) >= 0:
        return 1.0
    log_step = _LOG_SMALLEST_STEP
    if surplus(log_step) > 0:
        log_step = brentq(surplus, log_step, math.log(1 - current), xtol=1e-12)
    return min(max(current + math.exp(log_step), math.nextafter(current, 1)), 1.0)
