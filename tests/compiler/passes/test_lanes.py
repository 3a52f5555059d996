"""Loops whose passes run side by side, against the same program as plain Python with no optimisation."""

import numpy as np
import pytest
from scipy import special

from stanlite import EvaluationError, Model
from tests.support.passes import assert_unchanged
from tests.support.random_programs.checks import assert_close, points_of

HEAD = """
data { int N, K; vector[N] x; array[N] int g, y; matrix[N, K] X; }
parameters { vector[K] a, b; real s; }
"""
SIDE_BY_SIDE = {
    "mixture": """vector[K] lp;
        for (n in 1:N) {
          for (k in 1:K) lp[k] = a[k] + normal_lpdf(x[n] | b[k], exp(s));
          target += log_sum_exp(lp);
        }""",
    "ragged": """for (n in 1:N)
        target += log(softmax(cumulative_sum(append_row(0, x[n] * s - head(a, g[n]))))[1 + y[n]]);""",
    "branches": """for (n in 1:N) {
          real total = s * a[g[n]];
          if (y[n]) { for (k in 1:K) total = total * a[k] / 2 + X[n, k]; }
          else if (y[n] == 0) total += dot_product(X[n], b);
          if (total > 0) target += -total; else target += sin(total) * s;
        }""",
    "kept": """vector[N] mu; matrix[K, N] eta = diag_pre_multiply(a, X');
        for (n in 2:N) { mu[n] = log_sum_exp(eta[:, n]); for (k in 1:K) mu[n] += b[k] * x[n - 1]; }
        if (N > 1) target += -log1p(dot_self(mu[2:N]));""",
}
IN_TURN = [
    "real level = 0; for (n in 1:N) { for (k in 1:K) level = level / 2 + a[k]; target += level * x[n]; }",
    "vector[K] v = b; for (n in 1:N) { for (k in 2:K) v[k] = a[k] * x[n]; target += sum(v); v[1] = x[n] * s; }",
    "vector[K] v = b; for (n in 1:N) { for (k in 1:K) v[k] = v[k] / 2 + x[n]; target += log_sum_exp(v); }",
    "vector[K] v = b; for (n in 1:N) { if (y[n]) v = a * x[n]; target += log_sum_exp(v); }",
    "vector[K] v; for (n in 1:N) { for (k in 1:K) v[k] = a[k] * x[n]; target += sum(v); } target += v[1];",
]


def data_of(count, width):
    random = np.random.default_rng(count)
    return {
        "N": count,
        "K": width,
        "x": random.normal(size=count),
        "X": random.normal(size=(count, width)),
        "g": random.integers(1, width + 1, count),
        "y": random.integers(2, size=count),
    }


@pytest.mark.parametrize("name", SIDE_BY_SIDE)
def test_passes_side_by_side(name):
    model = Model(code=f"{HEAD} model {{ {SIDE_BY_SIDE[name]} }}", data=data_of(1, 1))
    assert "for group in" in model.python_code
    # No rows, too few, several groups and a remainder, inner loops too long, and more kinds than are sorted.
    for sizes in ((0, 2), (5, 2), (133, 3), (64, 1), (20, 17), (150, 90)):
        assert_unchanged(model.with_data(data_of(*sizes)))


@pytest.mark.parametrize("name", ["mixture", "ragged"])
def test_threads_share_the_passes(name):
    model = Model(code=f"{HEAD} model {{ {SIDE_BY_SIDE[name]} }}", data=data_of(301, 3))
    (point,) = points_of(model.dim, 1)
    assert_close(
        model.log_density_gradient(point, threads=2), model.log_density_gradient(point), "gradient", 1e-12
    )


@pytest.mark.parametrize("body", IN_TURN)
def test_passes_that_depend_on_each_other(body):
    assert_unchanged(Model(code=f"{HEAD} model {{ {body} }}", data=data_of(40, 3)))


def test_impossible_components_and_bad_values():
    body = """for (n in 1:N) {
        vector[K] lp;
        for (k in 1:K) lp[k] = X[n, k] + normal_lpdf(a[k] | 0, s + x[n]);
        target += log_sum_exp(-3, log_sum_exp(lp));
    }"""
    data = data_of(30, 2) | {"x": np.zeros(30)}
    data["X"][3], data["X"][7, 0] = -np.inf, -np.inf
    model = Model(code=f"{HEAD} model {{ {body} }}", data=data)
    assert "rows_log_sum_exp" in model.python_code
    a = np.array([0.3, -0.8])
    terms = np.column_stack([data["X"] - a * a / 2 - np.log(2 * np.pi) / 2, np.full(30, -3)])
    value, gradient = model.log_density_gradient([*a, 0, 0, 1])
    assert value == pytest.approx(special.logsumexp(terms, axis=1).sum(), rel=1e-13)
    assert gradient[:2] == pytest.approx(-a * special.softmax(terms, axis=1).sum(axis=0)[:2], rel=1e-13)
    data["x"][19] = -2
    with pytest.raises(EvaluationError, match="is -1"):
        model.with_data(data).log_density_gradient([*a, 0, 0, 1])
