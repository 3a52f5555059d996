import numpy as np
import pytest

from stanlite.numerics.importance import importance_estimate, replicated_error


def test_regions_add_up_and_the_error_matches_the_spread():
    random = np.random.default_rng(1)
    found = [importance_estimate(random.normal([[-0.125], [0.875]], 0.5, (2, 1000))) for _ in range(200)]
    scores = [(each.value - np.log1p(np.e)) / each.std_error for each in found]
    assert abs(np.mean(scores)) < 0.25 and 0.85 < np.std(scores) < 1.15
    assert not any(each.problems for each in found)


def test_weights_with_no_mean_are_a_problem():
    assert importance_estimate([np.random.default_rng(1).exponential(1.2, 4000)]).problems


def test_replicates_give_the_error_of_their_mean():
    weights = np.random.default_rng(1).gamma(4, size=(400, 25))
    assert replicated_error(weights) == pytest.approx(0.5 / 100, rel=0.1)


def test_replicates_that_agree_by_chance_still_have_an_error():
    weights = np.ones((8, 100))
    assert replicated_error(weights) > 1 / weights.size
    weights[:, 0] = 100
    assert replicated_error(weights) > 0.15
