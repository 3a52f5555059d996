import _thread
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import special, stats

from stanlite.errors import EvaluationError, InferenceError, StanliteWarning, UsageError
from stanlite.inference.nuts.chain import Chain
from stanlite.inference.nuts.sampling import sample
from stanlite.protocols import Weights
from stanlite.results.chains import Windows
from stanlite.results.diagnostics import variance_of_mean
from tests.support import densities
from tests.support.shared import ROOT

COVARIANCE = np.array([[1.0, 1.6, 0.0], [1.6, 4.0, 0.3], [0.0, 0.3, 0.25]])
MEAN = np.array([1.0, -2.0, 30.0])


def assert_mean(draws, expected):
    draws = np.atleast_2d(draws).astype(float)
    assert abs(draws.mean() - expected) < 4 * np.sqrt(variance_of_mean(draws))


@pytest.mark.parametrize("metric", ["diag_e", "dense_e", "unit_e"])
def test_recovers_a_normal(metric):
    fit = sample(densities.normal(MEAN, COVARIANCE), seed=1, metric=metric, iter_sampling=10_000)
    centred = fit.unconstrained_draws - MEAN
    for i in range(3):
        assert_mean(centred[..., i], 0)
        for j in range(i + 1):
            assert_mean(centred[..., i] * centred[..., j], COVARIANCE[i, j])
    expected = {"diag_e": COVARIANCE.diagonal(), "dense_e": COVARIANCE, "unit_e": np.ones(3)}[metric]
    assert fit.inv_metric.mean(axis=0) == pytest.approx(expected, rel=0.2, abs=0.08)
    assert 0.78 < fit.method_variables()["accept_stat__"].mean() < 0.96
    assert fit.warnings == ()


@pytest.mark.filterwarnings("ignore::stanlite.errors.StanliteWarning")
@pytest.mark.parametrize("step_size", [0.11, 0.9])
def test_leaves_a_skewed_density_invariant_at_any_step_size(step_size):
    shapes = (1.5, 3.0)
    fit = sample(
        densities.log_gamma(*shapes), seed=2, step_size=step_size, adapt_engaged=False, iter_sampling=40_000
    )
    assert (fit.step_size == step_size).all()
    for i, shape in enumerate(shapes):
        x = fit.unconstrained_draws[..., i]
        assert_mean(x, special.digamma(shape))
        for level in (0.02, 0.5, 0.98):
            assert_mean(x < np.log(stats.gamma.ppf(level, shape)), level)
    columns = fit.method_variables()
    assert_mean((columns["energy__"] + columns["lp__"]).T, 1.0)  # Kinetic energy is half the dimension.


def test_one_seed_gives_the_same_draws_on_any_number_of_threads():
    density = densities.log_gamma(4, 5)
    one, three, other = (
        sample(density, seed=seed, parallel_chains=threads).unconstrained_draws
        for seed, threads in [(5, 1), (5, 3), (6, 1)]
    )
    assert np.array_equal(one, three)
    assert not np.isin(one, other).any() and not np.isin(one[0], one[1]).any()


def test_thinning_keeps_the_first_of_each_few():
    density = densities.standard_normal(2)
    whole, thinned = (sample(density, seed=1, iter_sampling=100, thin=k).unconstrained_draws for k in (1, 7))
    assert np.array_equal(thinned, whole[:, ::7])


@pytest.mark.parametrize("metric", ["diag_e", "dense_e"])
def test_gradients_give_a_normal_its_exact_metric(metric):
    covariance = np.array([[1e4, 0.0], [0.0, 1e-2]]) + 9.0 * (metric == "dense_e") * (1 - np.eye(2))
    density = densities.normal([0, 0], covariance)
    fit = sample(
        density, chains=1, iter_warmup=200, iter_sampling=10, seed=1, metric=metric, adapt_from="gradients"
    )
    assert fit.inv_metric[0] == pytest.approx(covariance if metric == "dense_e" else covariance.diagonal())


def test_windows_are_stans():
    assert Windows().boundaries(1000) == [75, 100, 150, 250, 450, 950]
    assert Windows().boundaries(150) == [75, 100]
    assert Windows().boundaries(100) == [15, 90]
    assert Windows().boundaries(19) == []


@pytest.mark.parametrize("inverse_metric", [np.ones(2), np.eye(2)])
def test_a_mask_and_weights_give_the_tempered_conditional(inverse_metric):
    density, free = densities.normal(MEAN, COVARIANCE), np.array([True, False, True])
    weights = Weights(likelihood=0.25)
    start = np.array([0.0, 1.0, 29.0])
    chain = Chain(
        density, start, np.random.default_rng(1), weights=weights, free=free, inverse_metric=inverse_metric
    )
    chain.warm_up(300)
    draws = chain.draw(10_000, gradients=True)
    assert_mean(draws.points[:, 0], 1 + 0.4 * 3)
    assert_mean((draws.points[:, 0] - 2.2) ** 2, 4 * (1 - 1.6**2 / 4))
    terms, gradients = density.terms_and_gradients(np.insert(draws.points, 1, 1.0, axis=1), weights)
    assert np.array_equal(draws.gradients, gradients[:, free])
    assert np.array_equal(draws.statistic("lp__"), terms[:, 0])
    assert chain.position[1] == 1.0


def test_climbs_from_far_away_without_overflow():
    fit = sample(densities.normal([1e4], [[1e-4]]), seed=1)
    assert_mean(fit.unconstrained_draws[..., 0], 1e4)


def test_rejected_points_are_never_drawn():
    with pytest.warns(StanliteWarning, match="diverged"):
        total = sample(densities.wedge(0.0), seed=1, iter_sampling=5000).unconstrained_draws.sum(axis=2)
    assert total.min() >= 0
    assert_mean(total, 2 / np.sqrt(np.pi))


def test_a_funnel_diverges_and_a_shallow_tree_is_reported():
    with pytest.warns(StanliteWarning, match="diverged"):
        assert sample(densities.funnel(3.0, 3), seed=1, max_treedepth=20).divergences.sum() > 0
    with pytest.warns(StanliteWarning, match="max_treedepth"):
        fit = sample(densities.normal(MEAN, COVARIANCE), seed=1, max_treedepth=2)
    assert fit.method_variables()["n_leapfrog__"].max() == 3


def test_a_fatal_status_raises_at_the_point_that_failed():
    with pytest.raises(EvaluationError) as caught:
        sample(densities.fatal_beyond(2.5), seed=1)
    assert float(caught.value.problem.split()[-1]) > 2.5


@pytest.mark.parametrize("inits, words", [(None, "each of 100"), ({"x": [0, 0]}, "initial values fail:")])
def test_failed_initialisation_names_the_statement(inits, words):
    with pytest.raises(InferenceError, match=words) as caught:
        sample(densities.wedge(10.0), inits=inits)
    assert caught.value.location == densities.PLACE


def test_a_flat_density_is_called_improper():
    with pytest.raises(InferenceError, match="improper"):
        sample(densities.flat(), seed=1)


def test_each_chain_starts_at_its_inits():
    fit = sample(densities.standard_normal(1), chains=3, inits=[{"x": [7.0]}, 0, 0.1], fixed_param=True)
    first, second, third = fit.unconstrained_draws[:, -1, 0]
    assert (first, second) == (7.0, 0.0) and 0 < abs(third) <= 0.1


def test_a_model_without_parameters_gives_generated_quantities():
    fit = sample(densities.log_gamma(), iter_sampling=50, seed=1)
    assert len(np.unique(fit.stan_variable("noise"))) == 200


@pytest.mark.parametrize(
    "option",
    [
        {"chains": 0},
        {"chains": True},
        {"iter_warmup": -1},
        {"iter_sampling": 2.5},
        {"seed": -1},
        {"adapt_delta": 1.0},
        {"adapt_delta": float("nan")},
        {"max_treedepth": 1000},
        {"thin": 0},
        {"metric": "full"},
        {"step_size": 0},
        {"step_size": [0.1]},
        {"parallel_chains": 0},
        {"inits": -1},
        {"inits": [0, 0]},
        {"inv_metric": [1.0, -1.0]},
        {"fixed_param": "yes"},
        {"iter_warmpu": 5},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(UsageError, match=next(iter(option))):
        sample(densities.standard_normal(2), **option)


@pytest.fixture
def interruptible():
    """A shell's background job starts with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_stops_every_chain(interruptible):
    density = densities.standard_normal(2)
    sample(density, iter_sampling=1)
    before = set(threading.enumerate())
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):  # A single one of these transitions would take hours.
        sample(density, step_size=1e-13, adapt_engaged=False, max_treedepth=40)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_a_first_plain_fit_imports_neither_numba_nor_scipy(tmp_path):
    code = """
import sys, stanlite
stanlite.Model(code="parameters { real x; } model { x ~ std_normal(); }").sample(seed=1).stan_variables()
sys.exit(" ".join({"numba", "scipy"} & sys.modules.keys()) or 0)"""
    environment = os.environ | {"STANLITE_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, check=True)
