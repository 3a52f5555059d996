import json

import numpy as np
import pytest
from scipy import integrate, stats

from stanlite import gibbs_linear
from stanlite.errors import StanliteError
from tests.support.shared import evidence_case, needs_shared


@needs_shared
def test_the_generated_regression():
    _, data_path, truth = evidence_case("lm_generated")
    data = json.loads(data_path.read_text())
    fit = gibbs_linear(data["X"], data["y"])
    assert abs(fit.evidence.log_evidence - truth["log_evidence"]) < 4 * fit.evidence.std_error < 0.01
    assert fit.beta.mean(axis=0) == pytest.approx([3.203, 1.628, 4.487, 1.219], abs=0.04)
    assert fit.sigma_sq.mean() == pytest.approx(97.39, abs=0.6)


@pytest.mark.parametrize("rows", [2, 12])
def test_agrees_with_quadrature_under_a_correlated_prior(rows):
    random = np.random.default_rng(rows)
    X, y = random.normal(size=(rows, 3)), random.normal(size=rows)
    mean, covariance = np.array([1.0, 0.0, -1.0]), np.eye(3) + 0.5

    def joint(variance):
        marginal = stats.multivariate_normal.pdf(y, X @ mean, X @ covariance @ X.T + variance * np.eye(rows))
        return marginal * stats.invgamma.pdf(variance, 3, scale=2)

    fit = gibbs_linear(X, y, prior_mean=mean, prior_covariance=covariance, prior_shape=3, prior_scale=2)
    expected = np.log(integrate.quad(joint, 0, np.inf, epsabs=0, epsrel=1e-6)[0])
    assert abs(fit.evidence.log_evidence - expected) < 4 * fit.evidence.std_error < 0.05
    assert np.array_equal(fit.priors["prior_covariance"], covariance)


@pytest.mark.parametrize(
    "change",
    [{"y": [1.0]}, {"y": [1.0, np.nan]}, {"prior_covariance": -1}, {"prior_mean": [0, 0, 0]}],
    ids=str,
)
def test_bad_input_is_refused_by_name(change):
    with pytest.raises(StanliteError, match=f"`{next(iter(change))}`"):
        gibbs_linear(**{"X": np.eye(2), "y": [1.0, 2.0]} | change)
