import json
import pickle

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite.results.classic_diagnostics import diagnostics
from stanlite.results.waic import waic, waic_in_parts
from tests.support.shared import SHARED, needs_shared

RANDOM = np.random.default_rng(2)
y, z = RANDOM.normal(size=30), RANDOM.normal(size=3)
CODE = """
data { vector[30] y; vector[3] z; }
parameters { real mu; }
model {
  mu ~ std_normal();
  y ~ normal(mu, 1);
  z ~ multi_normal(rep_vector(mu, 3), identity_matrix(3));
}
generated quantities { vector[3] log_lik = -0.5 * square(z - mu); }
"""


@pytest.fixture(scope="module")
def fit():
    return stanlite.Model(code=CODE, data={"y": y, "z": z}).sample(seed=1)


@pytest.fixture(scope="module")
def reference():
    return json.loads((SHARED / "reference" / "diagnostics.json").read_text())


@needs_shared
def test_waic_matches_r(reference):
    case = reference["predictive"]
    found = waic(stats.norm.logpdf(case["y"], np.c_[case["mu"]], np.c_[case["sigma"]]))
    for name in ("lppd", "p_waic_1", "p_waic_2", "waic"):
        assert getattr(found, name) == pytest.approx(case[name], rel=1e-6)


@needs_shared
def test_classic_diagnostics_match_coda(reference):
    case = reference["convergence"]
    for shift in (0, 1e7):
        table = diagnostics(np.array(case["draws_chain_iteration_parameter"]) + shift)
        expected = [case[name] for name in ("gelman_rubin", "gelman_rubin_upper", "effective_size")]
        np.testing.assert_allclose(table.iloc[:, :3].T, expected, rtol=1e-6)


def test_splitting_shows_a_drift_that_all_chains_share():
    drifting = RANDOM.normal(size=(3, 400)) + np.linspace(0, 4, 400)
    assert diagnostics({"x": drifting}).loc["x", "Gelman_Rubin"] < 1.01
    assert diagnostics({"x": drifting}, split=True).loc["x", "Gelman_Rubin"] > 1.2
    assert diagnostics(np.ones((2, 50))).isna().all(axis=None)


def test_waic_is_the_same_in_parts():
    table = RANDOM.normal(-800, 1, (50, 7))
    whole, parts = waic(table), waic_in_parts([table[:1], table[1:20], table[20:]])
    pointwise = -2 * (special.logsumexp(table, axis=0) - np.log(50) - table.var(axis=0, ddof=1))
    np.testing.assert_allclose([whole.pointwise, parts.pointwise], [pointwise] * 2)
    assert parts.std_error == pytest.approx(np.sqrt(7) * pointwise.std(ddof=1))
    assert parts.p_waic_1 == pytest.approx(whole.p_waic_1) and "variance" in parts.warnings[0]


@pytest.mark.parametrize("table", [[1, 2], [[1, 2]], [[0, 1], [1, -np.inf]], "log_lik"], ids=str)
def test_a_bad_table_is_refused(table):
    with pytest.raises(stanlite.DataError):
        waic(table)


def test_loo_and_waic_agree_with_exact_cross_validation(fit):
    others = (y.sum() + z.sum() - y) / 33
    exact = stats.norm.logpdf(y, others, np.sqrt(1 + 1 / 33)).sum()
    assert fit.loo("y").elpd_loo == pytest.approx(exact, abs=0.15)
    assert fit.waic("y").elpd_waic == pytest.approx(exact, abs=0.15)


def test_a_variable_can_stand_in_where_terms_do_not_separate(fit):
    with pytest.raises(stanlite.UnsupportedError, match=r"(?s):7:.*all 3 values of `z`.*log_lik"):
        fit.waic()
    assert fit.waic("log_lik") == waic(fit.stan_variable("log_lik"))
    with pytest.warns(stanlite.StanliteWarning, match="no `log_likelihood`"):
        assert "log_likelihood" not in fit.to_arviz()
    assert list(fit.to_arviz(log_likelihood="log_lik").log_likelihood) == ["log_lik"]
    with pytest.raises(stanlite.UsageError, match="no variable `loglik`"):
        fit.waic("loglik")


def test_a_pickled_fit_gives_arviz_its_groups(monkeypatch):
    model = stanlite.Model(code=CODE.replace("z ~", "// z ~"), data={"y": y, "z": z})
    fit = pickle.loads(pickle.dumps(model.sample(seed=1, chains=2, iter_sampling=50)))
    data, expected = fit.to_arviz(), stats.norm.logpdf(y, fit.stan_variable("mu")[:, None])
    np.testing.assert_allclose(data.log_likelihood["y"], expected.reshape(2, 50, 30))
    np.testing.assert_array_equal(data.observed_data["y"], y)
    monkeypatch.setattr("stanlite.results.draws._PART", 200)
    assert fit.waic().waic == pytest.approx(waic(expected).waic)
    assert fit.diagnostics().loc["mu", "R_hat"] == fit.summary().loc["mu", "R_hat"]


def test_the_regressions_have_predictive_fit():
    X = np.c_[np.ones(30), RANDOM.normal(size=30)]
    linear = stanlite.gibbs_linear(X, y, iter_sampling=200)
    expected = stats.norm.logpdf(y, linear.beta @ X.T, np.sqrt(linear.sigma_sq)[:, None])
    np.testing.assert_allclose(linear.log_likelihood(), expected)
    probit = stanlite.gibbs_probit(X, y > 0, chains=2, iter_sampling=200)
    expected = stats.bernoulli.logpmf(y > 0, special.ndtr(probit.beta @ X.T))
    np.testing.assert_allclose(probit.to_arviz().log_likelihood["y"], expected.reshape(2, 200, 30))
    assert list(probit.diagnostics().index) == ["beta[1]", "beta[2]"]
