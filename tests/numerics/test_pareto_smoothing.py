import math

import numpy as np
import pytest

from stanlite.numerics.pareto_smoothing import smoothed


@pytest.mark.parametrize("k", [0.2, 0.5, 1.1])
def test_finds_the_shape_of_a_pareto_tail(k):
    assert smoothed(k * np.random.default_rng(0).exponential(size=400_000))[1] == pytest.approx(k, abs=0.1)


@pytest.mark.parametrize(("count", "efficiency"), [(3600, 1.0), (1600, 0.25)])  # Tails of a whole length.
def test_agrees_with_arviz(count, efficiency):
    arviz = pytest.importorskip("arviz")
    log_weights = 1.5 * np.random.default_rng(1).normal(size=count)
    ours, k = smoothed(log_weights, efficiency)
    if arviz.__version__.startswith("0."):
        theirs, their_k = arviz.psislw(log_weights, efficiency)
    else:
        from arviz_stats.base import array_stats

        theirs, their_k = array_stats.psislw(-log_weights, efficiency)
    assert k == pytest.approx(their_k) and ours - np.logaddexp.reduce(ours) == pytest.approx(theirs)


def test_equal_weights_have_no_tail_and_a_few_positive_ones_an_unknown_one():
    assert smoothed(np.zeros(1000))[1] == -math.inf
    assert smoothed(np.r_[np.full(990, -np.inf), np.arange(10.0)])[1] == math.inf
