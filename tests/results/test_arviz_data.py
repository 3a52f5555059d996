"""These hold for ArviZ 0 and for ArviZ 1. `.ci/versions` runs them with both."""

import pickle

import numpy as np
import pandas
import pytest
from scipy import stats

import stanlite
from stanlite import latent
from tests.support import results
from tests.support.results import RESPONSES, X

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:a dataset cannot have", "ignore:Estimated shape")

AWKWARD = """
data { vector[3] chain; vector[2] y; real y_dim_0; }
parameters { real draw; real draw_; vector[2] b; real b_dim_0; }
model {
  draw ~ normal(0, 1); draw_ ~ normal(5, 1); b ~ normal(10, 1); b_dim_0 ~ normal(15, 1);
  chain ~ normal(draw, 1); y ~ normal(b, 1); y_dim_0 ~ normal(b_dim_0, 1);
}
generated quantities { real b_dim_0_ = 2 * draw; }
"""
OBSERVED = {"chain": [1.0, 2.0, 3.0], "y": [9.0, 11.0], "y_dim_0": 14.0}


@pytest.fixture(scope="module")
def awkward():
    return stanlite.Model(code=AWKWARD, data=OBSERVED).sample(seed=1, chains=2, iter_sampling=200)


def by_original_name(group):
    return {x.attrs.get("original_name", name): x.values for name, x in group.data_vars.items()}


def test_no_variable_is_lost_to_a_dimension(awkward):
    with pytest.warns(stanlite.StanliteWarning, match="so there it is `(draw__|chain_)`"):
        data = awkward.to_arviz()
    drawn = awkward.stan_variables()
    for group in (data.posterior, awkward.draws_xr()):
        assert list(group.data_vars) == ["draw__", "draw_", "b", "b_dim_0", "b_dim_0_"]
        assert group["b"].dims == ("chain", "draw", "b_dim_0__")
        np.testing.assert_equal(
            {name: np.concatenate(x) for name, x in by_original_name(group).items()}, drawn
        )
    assert list(awkward.draws_xr("draw").data_vars) == ["draw_"]
    np.testing.assert_array_equal(awkward.draws_pd(["draw__", "draw"])["draw"], drawn["draw"])
    observed, pointwise = by_original_name(data.observed_data), by_original_name(data.log_likelihood)
    for name, mean in {"chain": "draw", "y": "b", "y_dim_0": "b_dim_0"}.items():
        np.testing.assert_array_equal(observed[name], np.atleast_1d(OBSERVED[name]))
        expected = stats.norm.logpdf(OBSERVED[name], drawn[mean].reshape(400, -1))
        np.testing.assert_allclose(pointwise[name].reshape(400, -1), expected)
    assert data.observed_data["y"].dims == data.log_likelihood["y"].dims[2:]
    assert awkward.loo("chain").loo_i.shape == (3,)


def test_renamed_variables_are_read_back(awkward):
    direct = awkward.evidence().log_evidence
    table = awkward.draws_xr()
    with_derived = table.assign(shifted=table["draw__"].copy(data=table["draw__"].values + 0.5))
    for draws in (awkward.to_arviz(), table):
        assert awkward.model.evidence(draws=draws).log_evidence == pytest.approx(direct, abs=0.1)
    plain, extended = (awkward.model.evidence(draws=each) for each in (table, with_derived))
    assert extended.log_evidence == plain.log_evidence


def test_a_latent_fits_terms_may_have_any_name():
    fixed = latent.Fixed(pandas.DataFrame(X, columns=["one", "dose"]), sd=10.0)
    effects = latent.Term(latent.IID(3, precision=1.0), np.arange(12) % 3)
    terms = {"y": fixed, "chain": effects, "mg/dl": effects, "y_dim_0": effects}
    fit = latent.fit(RESPONSES, terms, latent.Gaussian(precision=1.0), draws=100)
    data = fit.to_arviz()
    np.testing.assert_equal({name: x[0] for name, x in by_original_name(data.posterior).items()}, fit.draws)
    np.testing.assert_array_equal(data.posterior["y"].sel(y_dim_0_="dose")[0], fit.draws["y"][:, 1])
    np.testing.assert_array_equal(data.observed_data["y"], RESPONSES)


@pytest.mark.parametrize("kind", ["linear_gibbs", "probit_gibbs", "mixed_gibbs", "mixed_draws"])
def test_other_fits_give_what_arviz_finds_from_their_data(kind):
    fit = results.special(kind)
    data, ours = fit.to_arviz(), fit.loo()
    np.testing.assert_array_equal(np.concatenate(data.posterior["beta"].values), fit.beta)
    theirs = arviz.loo(data, pointwise=True)
    np.testing.assert_allclose(
        ours.loo_i, theirs.elpd_i if hasattr(theirs, "elpd") else theirs.loo_i, atol=0.02
    )


def test_loo_is_exact_also_where_a_points_likelihood_is_constant():
    code = "data { vector[4] x, y; } parameters { real b; } model { b ~ normal(0, 1); y ~ normal(b * x, 1); }"
    x, y = np.array([1, 0, 1, 0.5]), np.array([1, 2, 0.5, 0])
    fit = stanlite.Model(code=code, data={"x": x, "y": y}).sample(seed=1, iter_sampling=10_000)
    precision = 1 + x @ x - x**2
    exact = stats.norm.logpdf(y, x * (x @ y - x * y) / precision, np.sqrt(1 + x**2 / precision))
    loo = pickle.loads(pickle.dumps(fit.loo()))
    np.testing.assert_allclose(loo.loo_i, exact, atol=0.03)
    assert loo.elpd_loo == pytest.approx(exact.sum(), abs=0.05) and loo.pareto_k.shape == (4,)
    assert loo.p_loo == pytest.approx(fit.waic().lppd - loo.elpd_loo) and loo.se > 0
    assert len(arviz.compare({"a": loo, "b": fit.loo()})) == 2
