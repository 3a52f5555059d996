"""What makes kernels quick: sufficient statistics, vector instructions, no allocation and no second compile."""

import gc
import math
import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from scipy import special

from stanlite import EvaluationError, Model
from stanlite_runtime.jit import machine, native

NORMAL = """
data { int N; vector[N] x, y; array[N] int g; }
parameters { vector[3] a; real b; real<lower=0> sigma; }
model { for (n in 1:N) y[n] ~ normal(a[g[n]] + b * x[n], sigma); }
"""
DATA = "data { int N; matrix[N, 3] X; array[N] int g, y; vector[N] z; } parameters { vector[3] a, b; }"
LOOPS = [
    "y ~ bernoulli_logit(X * b);",
    "for (n in 1:N) y[n] ~ poisson_log(a[g[n]] + b[1] * z[n]);",
    "for (n in 1:N) target += log_mix(0.3, normal_lpdf(z[n] | a[1], 1), normal_lpdf(z[n] | a[2], exp(b[1])));",
]


def observations(count):
    random = np.random.default_rng(1)
    X = random.normal(size=(count, 3))
    return {
        "N": count,
        "X": X,
        "z": X[:, 0],
        "g": random.integers(1, 4, count),
        "y": random.integers(2, size=count),
    }


@pytest.mark.parametrize(
    ("mean", "slope", "noise"), [(0, 1, 1), (1e4, 1, 1), (1e6, 2, 1e-3), (1e9, 0, 1e-2), (3, 1e4, 1e-4)]
)
def test_a_large_mean_and_a_tiny_residual_keep_their_accuracy(mean, slope, noise):
    data = observations(600)
    x, g = data["z"], data["g"]
    y = mean + slope * x + noise * data["X"][:, 1]
    model = Model(code=NORMAL, data={"N": 600, "x": x, "y": y, "g": g})
    assert model._density.uses_sufficient_statistics or noise < 1
    value, gradient = model.log_density_gradient([mean] * 3 + [slope, math.log(noise)], False, propto=True)
    residuals = [
        Fraction(yn) - Fraction(mean) - Fraction(slope) * Fraction(xn) for xn, yn in zip(x, y, strict=True)
    ]
    z = np.array(residuals, float) / noise
    exact = [
        -0.5 * z @ z - 600 * math.log(noise),
        *(np.bincount(g - 1, z) / noise),
        z @ x / noise,
        z @ z - 600,
    ]
    # Row by row, each residual would be off by one rounding of its observation.
    slack = 600 * np.finfo(float).eps * np.abs(y).max() / noise
    assert np.all(
        np.abs(np.hstack([value, gradient]) - exact) <= slack * np.array([1, *[1 / noise] * 4, 1]) + 1e-11
    )


def test_summaries_do_not_hide_a_bad_row():
    data = observations(600)
    data = {"N": 600, "x": data["z"], "y": data["X"][:, 1], "g": data["g"]}
    for name, value, words in (("y", math.nan, "is nan"), ("x", math.inf, "is inf"), ("g", 4, "index 4")):
        column = data[name].copy()
        column[77] = value
        with pytest.raises(EvaluationError, match=words):
            Model(code=NORMAL, data=data | {name: column}).log_density_gradient(np.ones(5))


def test_a_regression_of_many_blocks():
    data, u = observations(20_011), np.linspace(-1, 1, 6)
    value, gradient = Model(code=f"{DATA} model {{ {LOOPS[0]} }}", data=data).log_density_gradient(u)
    eta = data["X"] @ u[3:]
    assert value == pytest.approx(np.sum(data["y"] * eta - np.logaddexp(0, eta)), rel=1e-12)
    assert gradient[3:] == pytest.approx(data["X"].T @ (data["y"] - special.expit(eta)), rel=1e-11)


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_over_observations_has_vector_exponentials_and_no_allocation(loop):
    model = Model(code=f"{DATA} model {{ {loop} }}", data=observations(20_000))
    text = model._density.executable(gradient=True).module.optimised_ir()
    assert not re.search(r"@\w*(malloc|calloc|realloc|NRT_)", text)
    if machine.has_feature("avx2"):
        # An exponential builds its power of two by a shift into the exponent's bits.
        assert re.search(r"shl[\w ]* <\d+ x i64> [^,]+, (splat \(|<)i64 52", text)
    kernel = model._density.kernel(gradient=True)
    assert kernel.call() == 0
    memory = kernel.workspace.memory
    tracemalloc.start()
    kernel.call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000
    assert kernel.workspace.memory is memory


def test_new_data_needs_no_compile(monkeypatch):
    model = Model(code=NORMAL, data={"N": 1, "x": [1], "y": [2], "g": [1]})
    model.log_density_gradient(np.zeros(5))
    monkeypatch.setattr(native, "compile_source", None)
    for count in (0, 2, 500):
        other = model.with_data({"N": count, "x": np.ones(count), "y": np.full(count, 3), "g": [2] * count})
        assert other.log_density_gradient(np.zeros(5))[1] == pytest.approx(
            count * np.array([0, 3, 0, 3, 8]) + np.eye(5)[4]
        )


def test_an_edited_include_is_never_stale(tmp_path):
    (tmp_path / "model.stan").write_text("parameters { real x; } model {\n#include term.stan\n}")
    for factor in (2, 3):
        (tmp_path / "term.stan").write_text(f"target += {factor} * x;")
        assert Model(tmp_path / "model.stan").log_density([1]) == factor


def test_a_block_of_rows_is_not_read_beyond_its_matrix():
    code = """data { int N, K; matrix[2, K] X; } parameters { vector[K] b; }
        model { if (b[1] > 0) { vector[2] mu = X * b; for (n in 1:N) target += sin(mu[n]); } }"""
    model = Model(code=code, data={"N": 10**6, "K": 1, "X": [[1], [2]]})
    assert "some_rows" in model.python_code
    assert re.search(r"if not .* <= 2\):\s+return FATAL", model.python_code.partition("= some_rows")[0])
    with pytest.raises(EvaluationError, match="index 3 is out of range"):
        model.log_density_gradient([1])


def test_compiling_leaves_the_collector_as_it_was():
    before = gc.get_threshold()
    Model(code="parameters { real x; } model { x ~ normal(0, 1); }").log_density([0.0])
    assert gc.get_threshold() == before
