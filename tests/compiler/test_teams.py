"""A density on several threads is the density on one."""

import gc
import os
import threading
import warnings

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite import EvaluationError, StanliteWarning, UsageError
from stanlite.protocols import Status, Weights
from stanlite_runtime.context import SHARE, SHARES

DATA = "data { int N; matrix[N, 3] X; vector[N] x; array[N] int y; array[N] int g; }"
PARAMETERS = "parameters { vector[3] b; real<lower=0> s; }"
PRIORS = "b ~ normal(0, 1); s ~ exponential(1);"
PARTIAL = "real part(array[] int y, int start, int end, matrix X, vector x, vector b, real s)"
REDUCED = "target += reduce_sum(part, y, 1, X, x, b, s);"
DECAY = "vector decay(real t, vector z, real k) { return -k * z; }"

# The functions and the likelihood.
LIKELIHOODS = {
    "product": ("", "y ~ bernoulli_logit(s + X * b);"),
    "gather": ("", "x ~ student_t(4, b[g] .* X[:, 1], s);"),
    "mixture": (
        "",
        "for (n in 2:N) { vector[3] lp; for (k in 1:3) lp[k] = normal_lpdf(x[n] | b[k], s);"
        "target += log_sum_exp(lp); }",
    ),
    "after a recurrence": (
        "",
        "vector[N] m; m[1] = b[1]; for (n in 2:N) m[n] = tanh(b[2]) * m[n - 1] + X[n, 1]; x ~ normal(m, s);",
    ),
    "flat reduce_sum": (
        PARTIAL + "{ return bernoulli_logit_lpmf(y | s + X[start:end] * b); }",
        REDUCED,
    ),
    "reduce_sum of solves": (
        DECAY + PARTIAL + "{ vector[size(y)] m;"
        "for (n in start:end) m[n - start + 1] = ode_rk45(decay, b, 0, {1 + X[n, 1]^2}, s)[1, 2];"
        "return normal_lpdf(x[start:end] | m, s); }",
        REDUCED,
    ),
}


def data_of(N):
    random = np.random.default_rng(N)
    X, x = random.normal(size=(N, 3)), random.normal(size=N)
    return {"N": N, "X": X, "x": x, "y": random.integers(2, size=N), "g": random.integers(1, 4, N)}


def model_of(likelihood, N=101, functions=""):
    code = f"functions {{ {functions} }} {DATA} {PARAMETERS} model {{ {PRIORS}\n{likelihood} }}"
    return stanlite.Model(code=code, data=data_of(N))


@pytest.fixture(autouse=True)
def _no_silent_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*one thread")
        yield


U = np.array([0.3, -0.4, 0.5, 0.2])


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_threads_agree_with_one_and_repeat_exactly(name):
    functions, likelihood = LIKELIHOODS[name]
    first = model_of(likelihood, functions=functions)
    for N in (2, 101, 20_001 if "product" in name or "flat" in name else 7):
        model = first.with_data(data_of(N))
        value, gradient = model.log_density_gradient(U)
        shared = [model.log_density_gradient(U, threads=3) for _ in range(20)]
        assert shared[0][0] == pytest.approx(value, rel=1e-12)
        assert shared[0][1] == pytest.approx(gradient, rel=1e-10)
        assert all(each[0] == shared[0][0] and (each[1] == shared[0][1]).all() for each in shared)


def test_the_value_alone_is_the_mathematics():
    model, data, s = model_of(LIKELIHOODS["product"][1], 20_001), data_of(20_001), np.exp(U[3])
    likelihood = stats.bernoulli.logpmf(data["y"], special.expit(s + data["X"] @ U[:3])).sum()
    expected = likelihood + stats.norm.logpdf(U[:3]).sum() - s
    assert model.log_density(U, jacobian=False, threads=2) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["product", "mixture", "reduce_sum of solves"])
def test_each_share_has_part_of_the_likelihood(name):
    functions, likelihood = LIKELIHOODS[name]
    model = model_of(likelihood, 101 if functions else 50_000, functions)
    density = model._density.split.on_threads(3)
    kernel = type(density.kernel(gradient=True))(density.loaded(gradient=True), model.dim)
    kernel.point[:], kernel.weights[:] = U, 1
    parts = []
    for share in range(3):
        kernel.workspace.state[[SHARE, SHARES]] = share, 3
        assert kernel.call() == Status.OK
        parts.append(kernel.terms[2])
    assert all(part / sum(parts) > 0.1 for part in parts)  # The first also has the constants.


FAILING = """
for (n in 1:N) { if (n == N && b[1] > 1) reject("late ", n); x[n] ~ cauchy(b[1], s); }
for (n in 1:N) { if (n == 1 && b[2] > 1) fatal_error("early"); X[n, 1] ~ cauchy(b[2], s); }
"""


@pytest.mark.parametrize(
    ("b", "status", "message"),
    [
        ((2, 0), Status.REJECTED, "late 101"),
        ((0, 2), Status.FATAL, "early"),
        ((2, 2), Status.REJECTED, "late"),
    ],
)
def test_the_failure_is_the_one_that_one_thread_meets_first(b, status, message):
    model, point = model_of(FAILING), np.array([*b, 0.0, 0.0])
    terms, _, statuses = model._density.on_threads(2).evaluate(point[None], Weights(), gradient=True)
    assert (statuses[0], terms[0, 0]) == (status, -np.inf)
    with pytest.raises(EvaluationError, match=message):
        model.log_density_gradient(point, threads=2)
    assert model.log_density_gradient(U, threads=2)[0] == pytest.approx(model.log_density_gradient(U)[0])


@pytest.mark.parametrize(
    ("likelihood", "reason"),
    [
        ("real m = 0; for (n in 1:N) { x[n] ~ normal(m, s); m = tanh(b[1] * m + x[n]); }", "independent"),
        ("x ~ normal(ode_rk45(decay, b, 0, {1}, s)[1, 2] * X[:, 1], s);", "independent"),
        ('print("here"); x ~ cauchy(b[1], s);', "prints"),
    ],
)
def test_what_cannot_be_divided_says_so(likelihood, reason, capsys):
    model = model_of(likelihood, functions=DECAY)
    with pytest.warns(StanliteWarning, match=f"one thread, not 2.*{reason}") as caught:
        value = model.log_density(U, threads=2)
    assert caught[0].filename == __file__
    assert capsys.readouterr().out.count("here") == (reason == "prints")
    assert value == model.log_density(U)


def test_sampling_repeats_and_finds_the_posterior():
    code = "data { int N; vector[N] x; } parameters { real m; } model { x ~ normal(m, 1); }"
    data = data_of(101)
    model = stanlite.Model(code=code, data=data)
    settings = {"seed": 1, "chains": 2, "iter_warmup": 200, "iter_sampling": 500, "threads_per_chain": 2}
    one, two = (model.sample(parallel_chains=n, **settings).stan_variable("m") for n in (1, 2))
    assert (one == two).all()
    assert one.mean() == pytest.approx(data["x"].mean(), abs=0.02)
    assert one.std() == pytest.approx(101**-0.5, rel=0.15)


def test_helpers_end_with_their_model():
    before = set(threading.enumerate())
    model = model_of(LIKELIHOODS["product"][1])
    model.log_density_gradient(U, threads=3)
    helpers = set(threading.enumerate()) - before
    assert len(helpers) == 2
    del model
    gc.collect()
    for helper in helpers:
        helper.join(60)
        assert not helper.is_alive()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform does not fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_starts_its_own_helpers():
    model = model_of(LIKELIHOODS["product"][1])
    value = model.log_density_gradient(U, threads=3)[0]
    if (child := os.fork()) == 0:
        threading.Timer(60, os._exit, [2]).start()
        os._exit(int(model.log_density_gradient(U, threads=3)[0] != value))
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("threads", [0, 1.5, "2", 10**6])
def test_a_bad_count_is_refused(threads):
    model = model_of(LIKELIHOODS["product"][1])
    with pytest.raises(UsageError, match="`threads` must"):
        model.log_density(U, threads=threads)
    with pytest.raises(UsageError, match="`threads_per_chain` must"):
        model.sample(threads_per_chain=threads)
