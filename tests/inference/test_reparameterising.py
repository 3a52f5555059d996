"""`sample` in better coordinates still gives the posterior, in Stan's."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.inference.nuts.low_rank import fit_low_rank
from stanlite.inference.nuts.sampling import sample
from stanlite.results.diagnostics import ess_bulk, variance_of_mean
from tests.support import densities

Y, SE = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = """
data { vector[8] y, se; }
parameters { real mu; real<lower=0> tau; vector[8] theta; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); theta ~ normal(mu, tau); y ~ normal(theta, se); }
"""


@pytest.fixture(scope="module")
def schools():
    return stanlite.Model(code=SCHOOLS, data={"y": Y, "se": SE})


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) < 4 * np.sqrt(variance_of_mean(draws))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_centred_eight_schools_has_no_divergences_and_reaches_down_the_funnel(schools, seed):
    fit = schools.sample(seed=seed)
    log_tau = np.linspace(-15, 7, 1000)
    variances = np.exp(2 * log_tau)[:, None] + SE**2
    precision, shift = 1 / 25 + (1 / variances).sum(1), (Y / variances).sum(1)
    weights = stats.norm.pdf(Y, 0, variances**0.5).prod(1) * np.exp(shift**2 / precision / 2) / precision**0.5
    weights *= stats.cauchy.pdf(np.exp(log_tau), 0, 5) * np.exp(log_tau)
    weights /= weights.sum()
    draws = fit.unconstrained_draws
    assert not fit.divergences.any() and ess_bulk(draws[:, :, 1]) > 1000
    assert_mean(draws[:, :, 0], weights @ (shift / precision))
    assert_mean(draws[:, :, 1], weights @ log_tau)
    assert_mean(draws[:, :, 1] ** 2, weights @ log_tau**2)
    shrinkage = 1 - SE[0] ** 2 / variances[:, 0]
    assert_mean(draws[:, :, 2], weights @ (shrinkage * Y[0] + (1 - shrinkage) * shift / precision))


def test_lp_is_stans_at_the_draws(schools):
    fit = schools.sample(seed=1, chains=1, iter_sampling=20)
    expected = [schools.log_density(point) for point in fit.unconstrained_draws[0]]
    assert fit.method_variables()["lp__"][:, 0] == pytest.approx(expected, rel=1e-12)


def test_a_seed_gives_the_same_draws_on_threads_and_in_other_processes(schools):
    settings = {"seed": 5, "chains": 2, "iter_sampling": 50}
    expected = schools.sample(parallel_chains=1, **settings).draws()
    assert np.array_equal(schools.sample(parallel_chains=2, **settings).draws(), expected)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert np.array_equal(schools.sample(executor=executor, **settings).draws(), expected)


def test_a_fit_starts_stans_sampler_with_no_warm_up():
    scales = np.array([0.01, 1.0, 100.0])
    density = densities.normal(np.zeros(3), np.outer(scales, scales) * (0.99 + 0.01 * np.eye(3)))
    fit = sample(density, seed=1)
    assert fit.method_variables()["n_leapfrog__"].mean() < 5
    assert fit.inv_metric == pytest.approx(np.tile(scales**2, (4, 1)), rel=0.6)
    again = sample(
        density, seed=2, inits=0, iter_warmup=0, inv_metric=fit.inv_metric, step_size=fit.step_size
    )
    assert 0.7 < again.method_variables()["accept_stat__"].mean() < 0.98


@pytest.mark.parametrize(
    "given", [{"metric": "diag_e"}, {"step_size": 1.0}, {"inv_metric": np.ones(2)}, {"adapt_step_size": 50}]
)
def test_an_option_of_stans_warm_up_gives_stans_sampler(given):
    density, settings = (
        densities.normal(np.zeros(2), np.eye(2)),
        {"seed": 1, "chains": 1, "iter_sampling": 10},
    )
    stans = sample(density, reparameterise=False, **settings)
    assert np.array_equal(sample(density, **given, **settings).draws(), stans.draws())
    assert not np.array_equal(sample(density, **settings).draws(), stans.draws())
    assert stans.step_size == stans.method_variables()["stepsize__"][0]


def test_another_choice_is_refused(schools):
    with pytest.raises(stanlite.UsageError, match='`reparameterise` must be "auto" or False'):
        schools.sample(reparameterise="yes")


def test_the_low_rank_metric_finds_a_wide_and_a_narrow_direction_from_fewer_draws_than_dimensions():
    random, stretches = np.random.default_rng(1), np.array([0.1, 8.0])
    directions, z = np.linalg.qr(random.normal(size=(500, 2)))[0].T, random.normal(size=(100, 500))
    points, gradients = (z + z @ directions.T * (stretches**power - 1) @ directions for power in (1, -1))
    metric = fit_low_rank(points, -gradients, 1e5, np.ones(500)).metric
    order = np.argsort(metric.stretches)
    assert metric.stretches[order] == pytest.approx(stretches, rel=0.25)
    assert np.abs(metric.directions[order] @ directions.T) == pytest.approx(np.eye(2), abs=0.1)


def test_a_differential_equation_gets_stans_sampler():
    model = stanlite.Model(
        code="""functions { vector decay(real t, vector y, real k) { return -k * y; } }
        parameters { real<lower=0> k; }
        model { k ~ lognormal(0, 0.5); 0.4 ~ normal(ode_rk45(decay, [1]', 0, {1.0}, k)[1, 1], 0.1); }"""
    )
    settings = {"seed": 1, "chains": 1, "iter_warmup": 200, "iter_sampling": 10}
    assert np.array_equal(
        model.sample(**settings).draws(), model.sample(reparameterise=False, **settings).draws()
    )
