import math
import pickle

import numpy as np
import pandas
import pytest
from scipy import stats

from stanlite import StanliteError, latent

X = np.linspace(-5, 7, 13)
NORMAL = latent.Marginal(X, 3 * stats.norm.pdf(X, 1))


def test_a_coarse_marginal_is_summarised_and_smoothed():
    assert (NORMAL.mean, NORMAL.sd, NORMAL.mode) == pytest.approx((1, 1, 1), abs=2e-3)
    assert NORMAL.summary([2.5, 50]).to_dict() == pytest.approx(
        {"Mean": 1, "StdDev": 1, "2.5%": stats.norm.ppf(0.025, 1), "50%": 1}, abs=1e-4
    )
    assert NORMAL.cdf([-9, 0, 9]) == pytest.approx(stats.norm.cdf([-9, 0, 9], 1), abs=1e-5)
    smooth = NORMAL.smooth(200)
    assert len(smooth.x) == 200
    assert smooth.density == pytest.approx(stats.norm.pdf(smooth.x, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (np.exp, stats.lognorm(1, scale=math.e)),
        (math.exp, stats.lognorm(1, scale=math.e)),
        (lambda x: np.exp(-x / 2), stats.lognorm(0.5, scale=math.exp(-0.5))),
        (lambda x: 2 - 3 * x, stats.norm(-1, 3)),
    ],
)
def test_a_transform_has_its_jacobian(function, exact):
    found = NORMAL.transform(function)
    assert (found.mean, found.sd, found.quantile(0.9)) == pytest.approx(
        (exact.mean(), exact.std(), exact.ppf(0.9)), 1e-3
    )
    assert found.density == pytest.approx(exact.pdf(found.x), abs=1e-4)


def test_the_shortest_interval_has_equal_densities_at_its_ends():
    exact = stats.lognorm(1, scale=math.e)
    low, high = NORMAL.transform(np.exp).interval(0.8)
    assert exact.cdf(high) - exact.cdf(low) == pytest.approx(0.8, abs=1e-4)
    assert exact.pdf(low) == pytest.approx(exact.pdf(high), rel=0.03)


def test_draws_follow_the_marginal_and_the_seed():
    draws = NORMAL.sample(5000, seed=1)
    assert stats.kstest(draws, stats.norm(1).cdf).pvalue > 0.01
    assert (draws == NORMAL.sample(5000, seed=1)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: NORMAL.transform(np.square), "rise or fall"),
        (lambda: NORMAL.transform(np.log), "not finite"),
        (lambda: NORMAL.transform(lambda x: np.maximum(x, 0)), "flat"),
        (lambda: NORMAL.quantile(50), "from 0 to 1"),
        (lambda: latent.Marginal([1, 0], [1, 1]), "ascending"),
        (lambda: latent.Marginal([0, 1], [1, -1]), "at least 0"),
    ],
)
def test_misuse_is_refused(call, words):
    with pytest.raises(StanliteError, match=words):
        call()


def test_a_fit_is_readable_and_can_be_stored():
    random = np.random.default_rng(0)
    frame = pandas.DataFrame({"one": 1.0, "dose": random.normal(size=12)})
    y = pandas.Series([*random.normal(size=11), None], dtype="Float64")
    effects = latent.Term(latent.IID(3, precision=1), np.arange(12) % 3, replicate=np.arange(12) // 6)
    fit = latent.fit(
        y, {"beta": latent.Fixed(frame), "x": effects}, latent.Gaussian(precision=latent.Gamma(2, 2))
    )
    fit = pickle.loads(pickle.dumps(fit))
    assert list(fit.summary().index) == ["beta[one]", "beta[dose]", "likelihood.log_precision"]
    assert fit.summary(natural=True).index[-1] == "likelihood.precision"
    assert "x (2 x 3)" in str(fit) and "log evidence" in str(fit)
    np.testing.assert_allclose(
        fit.latent["x"].summary().loc[1, 2], fit.latent["x"][1, 2].summary(), atol=1e-3
    )
    assert [each.mean for each in fit.latent["x"][1]] == pytest.approx(fit.latent["x"].mean[1], abs=1e-4)
    with pytest.raises(StanliteError, match="labels are one, dose"):
        fit.latent["beta"]["does"]
