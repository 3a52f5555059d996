"""Long, smooth walks, whose precision matrices are nearly singular."""

import math

import numpy as np
import pytest
from scipy import sparse

from stanlite import StanliteError, latent

NOISE = latent.Gaussian(precision=10)


def wave(n):
    return np.sin(6 * np.arange(n) / n) + np.random.default_rng(n).normal(0, 0.3, n)


def by_kalman_filter(y, precision):
    """The evidence of a second-order walk whose first two elements are zero."""
    state, covariance, total = np.zeros(2), np.zeros((2, 2)), 0.0
    move = np.array([[1.0, 1.0], [0.0, 1.0]])
    for t, value in enumerate(y):
        state, covariance = move @ state, move @ covariance @ move.T + (t > 1) / precision
        gap, variance = value - state[0], covariance[0, 0] + 0.1
        total -= (gap**2 / variance + math.log(2 * math.pi * variance)) / 2
        gain = covariance[0] / variance
        state, covariance = state + gain * gap, covariance - variance * np.outer(gain, gain)
    return total


class OwnWalk(latent.Component):
    def __init__(self, n, precision):
        differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=range(3), shape=(n - 2, n))
        self.graph, self.precision = differences.T @ differences, precision
        self.null_space = [np.ones(n), np.arange(n)]

    def Q(self, theta):
        return self.precision * math.exp(theta.sum()) * self.graph

    def log_prior(self, theta):
        return latent.Normal(0, 1)(theta[0])


def evidence(term, y):
    return latent.fit(y, {"x": term}, NOISE).evidence


@pytest.mark.parametrize(("n", "precision"), [(10_000, math.pi * 1e10), (30_000, math.pi * 1e12)])
def test_the_standard_error_covers_rounding(n, precision):
    y = wave(n)
    walk = latent.RW2(n, precision=precision, sum_to_zero=False)
    result = evidence(latent.Term(walk, constraints=(np.eye(2, n), 0)), y)
    assert abs(result.log_evidence - by_kalman_filter(y, precision)) < 3 * result.std_error < 0.1


def test_the_standard_error_covers_the_greater_rounding_of_a_users_walk():
    y, precision = wave(2000), math.pi * 1e10
    own = evidence(OwnWalk(2000, precision), y)
    built_in = evidence(latent.RW2(2000, precision=precision, sum_to_zero=False), y)
    assert abs(own.log_integral - built_in.log_integral) < own.std_error < 0.1


def test_a_result_or_a_search_that_rounding_spoils_says_so():
    y, walk = 10 + wave(2000), OwnWalk(2000, math.pi * 1e10)
    result = evidence(walk, y)
    assert not result.reliable and "nearly singular" in result.warnings[1]
    walk.initial = [0.0]
    with pytest.raises(StanliteError, match="rounding moves"):
        evidence(walk, 1000 + y)


def test_a_long_walk_is_scaled_as_its_continuous_limit():
    n, t = 100_000, (np.arange(4000) + 0.5) / 4000
    # The variance of integrated Brownian motion less its least-squares line: the sum over a free beam's modes.
    roots = np.append([4.730041, 7.853205], (np.arange(3, 40) + 0.5) * np.pi)[:, None]
    sign = -((-1.0) ** np.arange(len(roots)))[:, None]
    ratio = np.append([0.982502, 1.000777], np.ones(37))[:, None]
    modes = (
        np.cos(roots * t) - ratio * np.sin(roots * t) + np.exp(-roots * t) - sign * np.exp(roots * (t - 1))
    )
    limit = np.exp(np.log((np.square(modes) / roots**4).sum(axis=0)).mean())
    assert latent.RW2(n, precision=1, scaled=True).Q(np.empty(0))[0] / n**3 == pytest.approx(limit, rel=0.01)
