import math

import numpy as np
import pytest

import stanlite
from stanlite.evidence.replicates import pooled
from stanlite.results.evidence import Estimate

COIN = "parameters { real<lower=0, upper=1> p; } model { 2 ~ binomial(10, p); }"


def test_the_mean_of_replicates_is_within_its_error_of_the_truth():
    model = stanlite.Model(code=COIN)
    one, found = (model.evidence(tolerance=0.01, replicates=count) for count in (1, 4))
    assert found.reliable and len(set(found.replicates)) == 4 and one.replicates == ()
    assert found.replicates[0] == pytest.approx(one.log_evidence, abs=1e-12)
    assert found.log_evidence == pytest.approx(np.mean(found.replicates), abs=1e-12)
    assert abs(found.log_evidence - math.log(1 / 11)) < 4 * found.std_error


def test_honest_errors_pass_and_cover_and_understated_ones_are_caught():
    random = np.random.default_rng(1)
    honest = [pooled([Estimate(x, 0.1) for x in random.normal(0, 0.1, 6)]) for _ in range(500)]
    assert sum(not each.reliable for each in honest) <= 3
    assert 0.94 < np.mean([abs(each.value) < 2 * each.std_error for each in honest]) < 0.99
    wild = pooled([Estimate(x, 0.1) for x in (-1.0, 0.0, 1.0)])
    assert "too large for their standard errors" in wild.problems[0]
    assert wild.std_error == pytest.approx(1 / math.sqrt(3))


def test_a_shared_bias_does_not_average_out():
    found = pooled([Estimate(1.0, 0.5, bias=-0.3)] * 4)
    assert found.std_error == pytest.approx(math.hypot(0.4 / 2, 0.3))


def test_one_unreliable_replicate_spoils_the_mean():
    found = pooled([Estimate(1.0, 0.1), Estimate(1.0, None, ("time ran out",))])
    assert found.problems == ("in replicate 2 of 2, time ran out",) and found.std_error is None


@pytest.mark.parametrize(
    "settings",
    [
        {"replicates": 0},
        {"replicates": True},
        {"replicates": 2, "method": "quadrature"},
        {"replicates": 2, "method": "laplace"},
        {"replicates": 2, "draws": np.zeros((4, 100, 1))},
    ],
)
def test_replicates_that_would_mean_nothing_are_refused(settings):
    with pytest.raises(stanlite.UsageError, match="`replicates`"):
        stanlite.Model(code=COIN).evidence(**settings)
