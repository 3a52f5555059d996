import math

import numpy as np
import pytest
from scipy.signal import lfilter

from stanlite.results import diagnostics

FUNCTIONS = (diagnostics.r_hat, diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.ess_mean)


def autoregressive(correlation, shape):
    return lfilter([1.0], [1.0, -correlation], np.random.default_rng(1).normal(size=shape))


CASES = {
    "independent": autoregressive(0.0, (4, 500)),
    "sticky": autoregressive(0.98, (4, 501)),
    "antithetic": autoregressive(-0.7, (2, 400)),
    "apart": autoregressive(0.3, (3, 200)) + np.arange(3)[:, None],
    "unequal scales": autoregressive(0.3, (2, 300)) * [[1], [5]],
    "ties": np.round(autoregressive(0.5, (4, 300))),
    "short": autoregressive(0.5, (2, 11)),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_arviz(name):
    arviz = pytest.importorskip("arviz")
    draws = CASES[name]
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    expected = [arviz.rhat(draws), arviz.ess(draws, method="bulk"), tail, arviz.ess(draws, method="mean")]
    assert [function(draws) for function in FUNCTIONS] == pytest.approx(np.array(expected), rel=1e-9)


def test_variance_of_the_mean_of_an_autoregression():
    draws = autoregressive(0.8, (4, 50_000))
    assert diagnostics.variance_of_mean(draws) == pytest.approx(25 / draws.size, rel=0.1)


@pytest.mark.parametrize("draws", [np.ones((2, 50)), np.eye(3), np.full((2, 50), np.inf)])
def test_degenerate_draws_give_nan(draws):
    assert all(math.isnan(function(draws)) for function in FUNCTIONS)
