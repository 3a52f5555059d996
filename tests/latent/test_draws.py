"""Joint draws and predictive fit, against dense algebra and quadrature."""

import json
import warnings
import zipfile

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite import latent
from stanlite.errors import StanliteError, StanliteWarning, UsageError
from stanlite.latent import draws

GROUP = np.arange(24) % 6
NAN = np.nan
COUNTS = np.array([0, 1, 3, 0, 5, 2, 0, NAN, 2, 1, 4, 0, 0, 2, 5, 0, 5, 1, 0, 0, NAN, 0, 3, 1])
SEEN = ~np.isnan(COUNTS)
OFFSET = np.linspace(-0.3, 0.3, 24)
THETA = np.linspace(-4, 3, 71)
PRIOR = latent.Gamma(12, 12)
LOG_PRIOR = stats.gamma.logpdf(np.exp(THETA), 12, scale=1 / 12) + THETA


def grouped(likelihood, precision=PRIOR, **settings):
    term = latent.Term(latent.IID(6, precision=precision), GROUP)
    return latent.fit(COUNTS, {"u": term}, likelihood, offset=OFFSET, **settings)


def assert_predictive(fit, weights, logs):
    """`weights` and `logs` have an observation in each row, and a node of its posterior in each column."""
    mean = (weights * logs).sum(axis=1)
    variance = (weights * np.square(logs - mean[:, None])).sum(axis=1)
    found = fit.waic()
    assert found.lppd == pytest.approx(np.log((weights * np.exp(logs)).sum(axis=1)).sum(), abs=0.06)
    assert found.p_waic_2 == pytest.approx(variance.sum(), rel=0.04)
    table = fit.log_likelihood()
    assert (np.abs(table.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / len(table))).all()


IN_STAN = "real log_likelihood(int y, real eta) { return poisson_log_lpmf(y | eta); }"
LAWS = {
    "Poisson": (latent.Poisson, lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "Stan": (lambda: latent.StanLikelihood(IN_STAN), lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "binomial": (lambda: latent.Binomial(9), lambda y, eta: stats.binom.logpmf(y, 9, special.expit(eta))),
    "negative binomial": (
        lambda: latent.NegativeBinomial(size=1.5),
        lambda y, eta: stats.nbinom.logpmf(y, 1.5, 1.5 / (1.5 + np.exp(eta))),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_skewed_effects_have_their_exact_posterior(name):
    make, density = LAWS[name]
    u, group = np.linspace(-20, 10, 1501), GROUP[SEEN]
    logs = density(COUNTS[SEEN, None], OFFSET[SEEN, None] + u)
    joint = (np.eye(6)[group].T @ logs)[:, None] + stats.norm.logpdf(u, 0, np.exp(-THETA / 2)[:, None])
    of_theta = special.softmax(special.logsumexp(joint, axis=2).sum(axis=0) + LOG_PRIOR)
    weights = of_theta @ special.softmax(joint, axis=2)
    fit = grouped(make(), draws=20_000)
    assert not fit.warnings
    assert_predictive(fit, weights[group], logs)
    assert fit.draws["u.log_precision"].mean() == pytest.approx(of_theta @ THETA, abs=0.02)
    tail = u[np.searchsorted(weights[0].cumsum(), 0.02)]  # All its responses are zero.
    assert np.mean(fit.draws["u"][:, 0] < tail) == pytest.approx(0.02, abs=0.004)
    np.testing.assert_allclose(fit.draws["predictor"], fit.draws["u"][:, GROUP] + OFFSET, atol=1e-12)


def test_a_large_skewed_field_has_its_exact_posterior():
    y = np.random.default_rng(0).poisson(0.7, 1000)
    fit = latent.fit(y, {"u": latent.IID(1000, precision=0.5)}, latent.Poisson(), draws=400)
    u = np.linspace(-12, 6, 901)
    logs = stats.poisson.logpmf(y[:, None], np.exp(u))
    weights = special.softmax(logs - u**2 / 4, axis=1)
    means = (weights * logs).sum(axis=1)
    assert fit.log_likelihood().mean() == pytest.approx(means.mean(), abs=0.006)
    assert fit.waic().p_waic_2 == pytest.approx(((weights * logs**2).sum(axis=1) - means**2).sum(), rel=0.03)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("integration", ["grid", "ccd"])
def test_a_gaussian_model_has_its_closed_forms(integration):
    pytest.importorskip("arviz")
    scale, steps = np.linspace(0.5, 2, 24), np.diff(np.eye(6), axis=0)
    terms = {"level": latent.Fixed(mean=1, sd=2), "u": latent.Term(latent.RW1(6, precision=2), GROUP)}
    noise = latent.Gaussian(precision=PRIOR, weights=scale)
    fit = latent.fit(COUNTS, terms, noise, offset=OFFSET, integration=integration, draws=20_000)
    y, scale = (COUNTS - OFFSET - 1)[SEEN], scale[SEEN]
    K = 4 + np.linalg.pinv(2 * steps.T @ steps)[np.ix_(GROUP[SEEN], GROUP[SEEN])]
    z, shares = special.roots_hermitenorm(30)
    masses, logs, left_out = [], [], []
    for precision in np.exp(THETA):
        inverse = np.linalg.inv(whole := K + np.diag(1 / (precision * scale)))
        masses.append(stats.multivariate_normal.logpdf(y, cov=whole))
        etas = (K @ inverse @ y)[:, None] + np.sqrt((K - K @ inverse @ K).diagonal())[:, None] * z
        logs.append(stats.norm.logpdf(y[:, None], etas, (precision * scale[:, None]) ** -0.5))
        left_out.append(stats.norm.logpdf(inverse @ y / inverse.diagonal(), 0, inverse.diagonal() ** -0.5))
    of_theta = special.log_softmax(masses + LOG_PRIOR)
    assert_predictive(fit, np.outer(np.exp(of_theta), shares / shares.sum()).reshape(1, -1), np.hstack(logs))
    exact = -special.logsumexp(of_theta[:, None] - left_out, axis=0)
    np.testing.assert_allclose(fit.loo().loo_i, exact, rtol=0.02)
    np.testing.assert_allclose(fit.draws["u"].sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(fit.draws["predictor"].std(axis=0), fit.predictor.sd, rtol=0.03)


def test_draws_follow_a_copy_and_the_likelihood_s_own_hyperparameter():
    terms = {
        "beta": latent.Fixed({"one": 1, "slope": OFFSET}, sd=1),
        "u": latent.Term(latent.RW1(3, precision=4), GROUP % 3, replicate=GROUP // 3),
        "again": latent.Copy("u", GROUP // 2, replicate=GROUP % 2, scale=latent.Normal(1, 0.3)),
    }
    fit = latent.fit(COUNTS, terms, latent.NegativeBinomial(size=PRIOR), draws=200)
    found = fit.draws
    eta = found["beta"] @ [np.ones(24), OFFSET] + found["u"][:, GROUP // 3, GROUP % 3]
    eta += found["again.scale"][:, None] * found["u"][:, GROUP % 2, GROUP // 2]
    size = np.exp(found["likelihood.log_size"])[:, None]
    expected = stats.nbinom.logpmf(COUNTS[SEEN], size, size / (size + np.exp(eta[:, SEEN])))
    np.testing.assert_allclose(fit.log_likelihood(), expected, atol=1e-9)
    np.testing.assert_allclose(found["u"].sum(axis=2), 0, atol=1e-9)
    pytest.importorskip("arviz")
    data = fit.to_arviz()
    np.testing.assert_array_equal(data.posterior["beta"].sel(beta_dim_0="slope")[0], found["beta"][:, 1])
    np.testing.assert_array_equal(data.log_likelihood["y"][0], fit.log_likelihood())
    np.testing.assert_array_equal(data.observed_data["y"], COUNTS[SEEN])


def test_draws_change_nothing_else():
    plain, drawn = (grouped(latent.Poisson(), draws=count) for count in (0, 100))
    assert str(plain) == str(drawn) and plain.evidence.log_evidence == drawn.evidence.log_evidence
    for method in (plain.waic, plain.loo, plain.log_likelihood, plain.to_arviz, lambda: plain.draws):
        with pytest.raises(UsageError, match="draws=4000"):
            method()


@pytest.mark.parametrize(("count", "words"), [(-1, "draws"), (5, "100"), (1.5, "draws"), (10**8, "GiB")])
def test_a_bad_number_of_draws_is_refused(count, words):
    with pytest.raises(UsageError, match=words):
        grouped(latent.Poisson(), draws=count)


def test_uncorrected_hyperparameters_are_flagged():
    fit = grouped(latent.Poisson(), correct=False, draws=100)
    with pytest.warns(StanliteWarning, match="no correction"):
        assert "no correction" in fit.waic().warnings[0]
    assert "no correction" in " ".join(str(fit).split()) and not fit.evidence.reliable


def test_chains_that_still_drift_are_flagged(monkeypatch):
    monkeypatch.setattr(draws, "_ROUNDS", (1, 1))
    fit = grouped(latent.Poisson(), precision=0.01, draws=2000)
    with pytest.warns(StanliteWarning, match="not settled"):
        fit.log_likelihood()


def test_draws_are_saved_with_their_warnings(tmp_path):
    fit = grouped(latent.StanLikelihood(IN_STAN), correct=False, draws=100)
    fit.save(tmp_path / "a")
    loaded = stanlite.load(tmp_path / "a")
    with warnings.catch_warnings(action="ignore"):
        assert loaded.waic() == fit.waic() and loaded.warnings == fit.warnings
    np.testing.assert_equal(loaded.draws, fit.draws)
    with zipfile.ZipFile(tmp_path / "a") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        index = json.loads(old.read("stanlite.json"))
        del index["result"]["draws"]["variables"]["u"]
        for name in old.namelist():
            new.writestr(name, json.dumps(index) if name == "stanlite.json" else old.read(name))
    with pytest.raises(StanliteError, match="wrong shapes"):
        stanlite.load(tmp_path / "b")
