"""The draws that nested sampling leaves, here exact ones of a normal mean."""

import pickle

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite import plots
from stanlite.results.evidence import EvidenceResult
from stanlite.results.nested import NestedFit

CODE = """
data { vector[3] y; }
parameters { real mu; }
model { mu ~ normal(0, 1); y ~ normal(mu, 1); }
generated quantities { real y_new = normal_rng(mu, 1); }
"""
Y = np.array([0.3, 1.9, 1.8])
POSTERIOR = stats.norm(Y.sum() / 4, 0.5)
POINTS = POSTERIOR.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
RECORD = {
    "seed": 1,
    "log_integral": -5.1,
    "std_error": None,
    "information": 0.8,
    "live_points": 100,
    "evaluations": 12_345,
    "insertion_p_value": 0.4,
}


@pytest.fixture
def fit():
    return NestedFit(stanlite.Model(code=CODE, data={"y": Y})._density, POINTS, **RECORD)


def test_the_summary_has_the_posterior_and_no_chain_diagnostics(fit):
    summary = fit.summary()
    assert list(summary.columns) == ["Mean", "StdDev", "5%", "50%", "95%"]
    expected = [POSTERIOR.mean(), POSTERIOR.std(), *POSTERIOR.ppf([0.05, 0.5, 0.95])]
    assert list(summary.loc["mu"]) == pytest.approx(expected, abs=0.003)
    assert summary.loc["y_new", "StdDev"] == pytest.approx(np.sqrt(1.25), abs=0.06)
    assert "100 live points" in str(fit) and "R_hat" not in str(fit)


def test_the_likelihood_is_that_of_each_observation(fit):
    np.testing.assert_allclose(fit.log_likelihood(), stats.norm.logpdf(Y, POINTS))
    assert fit.to_arviz().log_likelihood["y"].shape == (1, 2000, 3)


def test_it_survives_pickling(fit):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fit)).stan_variable("y_new"), fit.stan_variable("y_new")
    )


def test_it_is_saved_with_its_evidence(fit, tmp_path):
    EvidenceResult(-5.1, 0.01, -5.1, 0.0, "nested", True, details=fit).save(tmp_path / "result")
    result = stanlite.load(tmp_path / "result")
    loaded = result.details
    assert {name: getattr(loaded, name) for name in RECORD} == RECORD and str(loaded) == str(fit)
    np.testing.assert_equal(loaded.stan_variables(), fit.stan_variables())
    with pytest.raises(stanlite.UnsupportedError, match="does not keep the data"):
        loaded.waic()
    with pytest.warns(stanlite.StanliteWarning, match="no `log_likelihood`"):
        assert loaded.to_arviz().posterior["mu"].shape == (1, 2000)
    plots.report(result, tmp_path / "report.html")
    assert "Marginal posteriors" in (tmp_path / "report.html").read_text()
