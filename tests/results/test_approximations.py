import numpy as np
import pytest
from scipy import stats

import stanlite

Y = np.random.default_rng(3).normal(1, 1, 20)
CODE = "data { vector[20] y; } parameters { real mu; } model { mu ~ normal(0, 1); y ~ normal(mu, 1); }"
VARIANCE = 1 / (len(Y) + 1)
MEAN = Y.sum() * VARIANCE
LPPD = stats.norm(MEAN, np.sqrt(1 + VARIANCE)).logpdf(Y).sum()
P_WAIC = np.sum(VARIANCE**2 / 2 + VARIANCE * (Y - MEAN) ** 2)
ELPD_LOO = stats.norm((Y.sum() - Y) / len(Y), np.sqrt(1 + 1 / len(Y))).logpdf(Y).sum()


@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_predictive_fit_is_that_of_the_conjugate_posterior(method):
    details = stanlite.Model(code=CODE, data={"y": Y}).evidence(method, samples=8000).details
    found = details.waic()
    assert not any("resampled" in warning for warning in found.warnings)
    assert (found.lppd, found.p_waic_2) == pytest.approx((LPPD, P_WAIC), abs=0.08)
    assert details.loo().elpd_loo == pytest.approx(ELPD_LOO, abs=0.08)


def test_a_function_or_a_loaded_result_needs_a_monitored_log_likelihood(tmp_path):
    def log_lik(x):
        return -((Y - x[0]) ** 2 + np.log(2 * np.pi)) / 2

    result = stanlite.laplace(
        lambda x: log_lik(x).sum() - x[0] ** 2 / 2,
        [0.0],
        monitor=lambda x: {"log_lik": log_lik(x)},
        samples=8000,
    )
    result.save(tmp_path / "result.stanlite")
    for details in (result.details, stanlite.load(tmp_path / "result.stanlite").details):
        assert details.waic("log_lik").lppd == pytest.approx(LPPD, abs=0.08)
        with pytest.raises(stanlite.UsageError, match="monitored quantity"):
            details.waic()


def test_without_resampling_the_cause_is_named():
    details = stanlite.Model(code=CODE, data={"y": Y}).evidence("laplace", resample=False).details
    with pytest.raises(stanlite.UsageError, match="nothing was resampled"):
        details.waic()


def test_predictive_fit_warns_of_draws_that_were_resampled_with_heavy_weights():
    code = """
        data { vector[20] y; } parameters { real v; vector[20] u; }
        model { v ~ normal(0, 3); u ~ normal(0, exp(v / 2)); y ~ normal(u, 2); }
    """
    result = stanlite.Model(code=code, data={"y": Y}).evidence("laplace", seed=1)
    assert not result.reliable
    with pytest.warns(stanlite.StanliteWarning, match="heavy-tailed weights"):
        assert "heavy-tailed weights" in result.details.waic().warnings[0]
