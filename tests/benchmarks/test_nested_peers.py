"""The parts of the benchmark that need no peer."""

import math

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from benchmarks.evidence.nested_peers import Ratio, Run, matching_tolerance, median
from benchmarks.evidence.prior_transforms import UnitCube

CUBE = stats.qmc.Sobol(3, seed=1).random(2**14)


def test_a_product_prior_is_drawn_by_its_own_quantiles():
    code = """
    parameters { real a; real b; real<lower=0> c; }
    model { a ~ normal(300, 0.1); b ~ cauchy(0, 2); c ~ gamma(0.5, 3); }
    """
    cube = UnitCube(stanlite.Model(code=code))
    a, b, log_c = cube.transform(CUBE)[0].T
    levels = [stats.norm(300, 0.1).cdf(a), stats.cauchy(0, 2).cdf(b), stats.gamma(0.5).cdf(3 * np.exp(log_c))]
    assert cube.is_product
    np.testing.assert_allclose(np.transpose(levels), CUBE, atol=1e-4)
    np.testing.assert_allclose(cube.log_likelihood(CUBE), 0, atol=0.02)
    assert cube.log_likelihood(CUBE[0]) == cube.log_likelihood(CUBE)[0]


def test_a_dependent_prior_keeps_the_integral():
    code = """
    data { vector[2] y; }
    parameters { real mu; vector[2] x; }
    model { mu ~ normal(0, 1); x ~ normal(mu, 1); y ~ normal(x, 1); }
    """
    cube = UnitCube(stanlite.Model(code=code, data={"y": [0.5, -0.3]}))
    truth = stats.multivariate_normal(cov=1 + 2 * np.eye(2)).logpdf([0.5, -0.3])
    assert not cube.is_product
    assert special.logsumexp(cube.log_likelihood(CUBE), b=1 / len(CUBE)) == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(
    ("run", "tolerance"),
    [
        (Run(0.01, 0.02), 0.02),
        (Run(-0.05, 0.02), 0.05),
        (Run(2.0, 0.02), 0.1),
        (Run(math.nan, math.nan), 0.1),
    ],
)
def test_the_tolerance_is_the_peers_error(run, tolerance):
    assert matching_tolerance(run, 0.0) == tolerance


def test_a_median_is_a_lower_bound_only_if_a_capped_run_could_raise_it():
    assert str(median([Ratio(1, False), Ratio(5, False), Ratio(9, True)])) == "5.0"
    assert str(median([Ratio(1, True), Ratio(5, False), Ratio(9, False)])) == "≥ 5.0"
