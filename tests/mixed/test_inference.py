"""Gibbs, Chib and variational Bayes against dense linear algebra, NUTS and the kinship case's truth."""

import json
import pickle

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite.results.diagnostics import variance_of_mean
from tests.support.shared import evidence_case

RANDOM = np.random.default_rng(4)
N, P, Q = 25, 10, 6
X = np.c_[np.ones(N), RANDOM.normal(size=(N, P - 1))]
Z = np.eye(Q)[RANDOM.integers(0, 2, N)] + np.eye(Q)[RANDOM.integers(2, 5, N)]  # Of rank 4.
K = 0.6 ** np.abs(np.subtract.outer(range(Q), range(Q)))
y = X @ RANDOM.normal(size=P) + Z @ RANDOM.normal(size=Q) + RANDOM.normal(size=N)
MEAN, COVARIANCE = RANDOM.normal(size=P), 2 * np.eye(P) + 0.5
GAMMAS = {"prior_tau_u": (3, 2), "prior_tau_e": (2, 1.5)}


def small(**changes):
    settings = {"kinship": K, "prior_mean": MEAN, "prior_covariance": COVARIANCE} | GAMMAS | changes
    return stanlite.MixedModel(X, y, Z, **settings)


def exact(mean=MEAN, covariance=COVARIANCE):
    """The log evidence, and the means of beta, u and the standard deviations, on a grid of the precisions."""
    logs, means, grid = [], [], np.exp(np.linspace(-4.5, 3, 40))
    for tau_u in grid:
        for tau_e in grid:
            spread = X @ covariance @ X.T + Z @ K @ Z.T / tau_u + np.eye(N) / tau_e
            solved = np.linalg.solve(spread, y - X @ mean)
            logs.append(-0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + solved @ (y - X @ mean)))
            effects = mean + covariance @ X.T @ solved, K @ Z.T @ solved / tau_u
            means.append(np.r_[*effects, tau_u**-0.5, tau_e**-0.5])
    u, e = (stats.gamma.logpdf(grid, a, scale=1 / b) + np.log(grid * 7.5 / 39) for a, b in GAMMAS.values())
    logs = logs + np.add.outer(u, e).ravel()
    return special.logsumexp(logs), special.softmax(logs) @ means


@pytest.fixture(scope="module")
def kinship():
    program, path, truth = evidence_case("kinship_lmm")
    data = json.loads(path.read_text())
    priors = {"prior_covariance": 25, "prior_tau_u": (2, 2), "prior_tau_e": (2, 1)}
    model = stanlite.MixedModel(data["X"], data["y"], kinship=data["kinship"], **priors)
    return model, stanlite.Model(program, path), truth["log_evidence"]


@pytest.mark.parametrize(
    "given", [{}, {"kinship": None, "kinship_inverse": np.linalg.inv(K)}], ids=["K", "inverse"]
)
def test_gibbs_and_chib_match_the_exact_posterior(given):
    fit, (log_evidence, means) = small(**given).sample(), exact()
    table = fit.summary()
    assert (np.abs(table["Mean"] - means) < 4 * table["MCSE"]).all()
    assert abs(fit.evidence.log_evidence - log_evidence) < 4 * fit.evidence.std_error < 0.05
    assert fit.evidence.reliable and not fit.warnings


def test_a_flat_prior_gives_only_the_integral():
    result = small(prior_mean=None, prior_covariance=None).evidence()
    wide = exact(0 * MEAN, 1e6 * np.eye(P))[0] + P / 2 * np.log(2 * np.pi * 1e6)
    assert result.log_evidence is None and "improper" in result.warnings[0]
    assert abs(result.log_integral - wide) < 4 * result.std_error <= 0.012


def test_thinning_keeps_the_same_chain_and_starts_are_honoured():
    model, settings = small(), {"chains": 2, "iter_warmup": 0, "iter_sampling": 9000}
    whole, thinned = model.sample(**settings), pickle.loads(pickle.dumps(model.sample(thin=9, **settings)))
    np.testing.assert_allclose(thinned.u, whole.u[::9])
    np.testing.assert_array_equal(thinned.sigma_e, whole.sigma_e[::9])
    assert thinned.evidence == whole.evidence
    first = model.sample(chains=2, iter_warmup=0, iter_sampling=1, inits=[{"tau_u": 1e12}, {}])
    assert np.abs(first.u[0]).max() < 1e-4 < np.abs(first.u[1]).max()


def test_the_units_and_origins_of_the_data_do_not_matter():
    moved = np.c_[X[:, :1], 1e6 + X[:, 1:2], 1e-8 * X[:, 2:]]
    fits = [
        stanlite.MixedModel(*data, Z, **GAMMAS).variational(tolerance=1e-7)
        for data in ((X, y), (moved, y + 1e7))
    ]
    np.testing.assert_allclose(fits[1].u, fits[0].u, atol=1e-5)
    drawn = stanlite.MixedModel(moved, y + 1e7, Z, **GAMMAS).sample()
    assert drawn.sigma_e.mean() == pytest.approx(
        stanlite.MixedModel(X, y, Z, **GAMMAS).sample().sigma_e.mean(), 0.01
    )


def test_predictive_fit_is_given_the_effects():
    fit = small().sample(chains=2, iter_sampling=100)
    expected = stats.norm.logpdf(y, fit.beta @ X.T + fit.u @ Z.T, fit.sigma_e[:, None])
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"], expected.reshape(2, 100, N))
    assert fit.waic().waic == pytest.approx(stanlite.waic(expected).waic)


@pytest.mark.parametrize("factors", ["joint", "split"])
def test_the_factors_are_a_fixed_point_of_the_dense_updates(factors):
    fit, W = small().variational(factors, tolerance=1e-11), np.c_[X, Z]
    precision, shift = fit.tau_e.mean * W.T @ W, fit.tau_e.mean * W.T @ y
    precision[:P, :P] += np.linalg.inv(COVARIANCE)
    precision[P:, P:] += fit.tau_u.mean * np.linalg.inv(K)
    shift[:P] += np.linalg.solve(COVARIANCE, MEAN)
    mean = np.linalg.solve(precision, shift)
    if factors == "split":
        precision[:P, P:] = precision[P:, :P] = 0
    V = np.linalg.inv(precision)
    np.testing.assert_allclose(np.r_[fit.beta, fit.u], mean, atol=1e-7)
    np.testing.assert_allclose(fit.covariance, V, atol=1e-7)
    of_u = np.trace(np.linalg.solve(K, V[P:, P:] + np.outer(fit.u, fit.u)))
    assert fit.tau_u == pytest.approx((3 + Q / 2, 2 + of_u / 2))
    assert fit.tau_e == pytest.approx(
        (2 + N / 2, 1.5 + (np.sum((y - W @ mean) ** 2) + np.trace(W.T @ W @ V)) / 2)
    )
    table = fit.summary()
    assert table.loc["sigma_sq_u", "Mean"] == pytest.approx(fit.tau_u.rate / (fit.tau_u.shape - 1))
    for name in ("u[2]", "sigma_u", "sigma_sq_e"):
        law = fit.marginal(name)
        np.testing.assert_allclose(table.loc[name], [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])])


def test_ascent_that_is_cut_short_says_so():
    with pytest.warns(stanlite.StanliteWarning, match="not converged"):
        assert not small().variational(max_iterations=2).converged


def test_gibbs_agrees_with_nuts_and_chib_with_the_truth(kinship):
    model, program, truth = kinship
    gibbs, nuts = model.sample(), program.sample(seed=1)
    ours = np.c_[gibbs.beta, gibbs.u, gibbs.sigma_u, gibbs.sigma_e]
    beta, g, tau_g, tau_e = map(nuts.stan_variable, ("beta", "g", "tau_g", "tau_e"))
    for a, b in zip(ours.T, np.c_[beta, g, tau_g**-0.5, tau_e**-0.5].T, strict=True):
        error = np.sqrt(variance_of_mean(a.reshape(4, -1)) + variance_of_mean(b.reshape(4, -1)))
        assert abs(a.mean() - b.mean()) < 4 * error
    assert gibbs.evidence.std_error <= 0.02
    assert abs(gibbs.evidence.log_evidence - truth) < 4 * gibbs.evidence.std_error
    assert gibbs.evidence.observations == program._structure.observations


@pytest.mark.parametrize("factors", ["joint", "split"])
def test_the_elbo_rises_to_its_definition_below_the_truth(kinship, factors):
    model, program, truth = kinship
    fit = model.variational(factors)
    assert fit.converged and np.diff(fit.elbo_history).min() > -1e-11 and fit.elbo < truth
    draws = fit.sample(20_000, seed=1)
    taus, effects = np.c_[draws.sigma_u, draws.sigma_e] ** -2, np.c_[draws.beta, draws.u]
    gaps = program.log_density(np.c_[np.log(taus), effects], jacobian=False)
    gaps -= stats.multivariate_normal.logpdf(effects, np.r_[fit.beta, fit.u], fit.covariance)
    gaps -= fit.marginal("tau_u").logpdf(taus[:, 0]) + fit.marginal("tau_e").logpdf(taus[:, 1])
    assert abs(gaps.mean() - fit.elbo) < 4 * stats.sem(gaps) < 0.05


def test_the_plot_lays_each_marginal_over_its_draws():
    from stanlite.plots import canvas, mixed

    model = small()
    fit, gibbs = model.variational(), model.sample(iter_sampling=200)
    with canvas.detached():
        figure = mixed.variational_marginals(fit, gibbs, ["sigma_u", "u[3]"])
    grid, heights = figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(heights, stats.norm.pdf(grid, fit.u[2], np.sqrt(fit.covariance[P + 2, P + 2])))
    bars = figure.axes[0].patches[0].get_data()
    centres = (bars.edges[1:] + bars.edges[:-1]) / 2
    assert np.sum(centres * bars.values * np.diff(bars.edges)) == pytest.approx(
        gibbs.sigma_u.mean(), rel=0.01
    )
    with pytest.raises(stanlite.UsageError, match="in that order"):
        mixed.variational_marginals(gibbs, fit)
