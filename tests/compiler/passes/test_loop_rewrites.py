"""Tables of special functions, mere copies, carried elements, and branches that leave their loop."""

import numpy as np
import pytest
from scipy import special

from stanlite import EvaluationError, Model
from stanlite.compiler.pipeline import OPTIMISATIONS
from tests.support.passes import assert_unchanged
from tests.support.random_programs.checks import density_with

HEAD = """
data { int N, K, flag; vector[N] x; array[N] int g; }
parameters { vector<lower=0>[K] a, b; real s; }
"""
CHANGED = {
    "tables": [
        """vector[K] f = b; vector[K] paths; vector[K] next;
        for (n in 1:N) {
          for (k in 1:K) {
            for (j in 1:K) paths[j] = f[j] + log(a[j] + b[j] * exp(s)) + x[n] / b[k];
            next[k] = log_sum_exp(paths);
          }
          f = next;
        }
        target += sum(f);""",
        # The table has NaN where it is not used, and the index is out of range where the branch does not run.
        """vector[K + 1] v; v[1:K] = a - 1;
        for (n in 1:N) for (k in 1:K)
          if (g[n] < K && v[g[n] + 1] > 0) target += x[n] * k * sqrt(v[g[n] + 1]) * log(v[g[n] + 1]);
          else if (s > x[n] + 9) target += log(s - 5);""",
    ],
    "aliases": [
        """vector[K] u = cumulative_sum(a .* b); vector[K] v = u; vector[K] w = v;
        target += log_sum_exp(w) * log_sum_exp(u) + dot_product(softmax(v), w);""",
    ],
    "carrying": [
        # With an older element too, the last one read again after the store, and two recursions in one loop.
        """vector[N + 2] u; vector[N + 2] v; u[1] = s; u[2] = a[1]; v[1] = 0; v[2] = b[K];
        for (n in 3:N + 2) {
          u[n] = tanh(u[n - 1] * s + x[n - 2]) + u[n - 2] / 3;
          v[n] = v[n - 1] / 2 + u[n] * u[n - 1];
        }
        target += dot_product(u, v);""",
    ],
    "unswitching": [
        """vector[N] mu; real level = s;
        for (n in 1:N) {
          level = flag ? tanh(level + x[n]) : (s > 0 ? exp(-square(level)) : level / 2);
          mu[n] = level * a[g[n]];
        }
        target += log1p(dot_self(mu)) * level;""",
    ],
}
LOOK_ALIKE = [
    # The original or the copy changes afterwards, or the original is made anew for each element.
    """vector[K] u = softmax(a); vector[K] v = u; u[1] = s; vector[K] w = softmax(b); vector[K] z = w; z[K] *= s;
    vector[K] d; for (k in 1:K) { vector[K] e = softmax(a * k); d[k] = e[k]; }
    target += log_sum_exp(u) * log_sum_exp(v) + log_sum_exp(w) * log_sum_exp(z) + log_sum_exp(d);""",
    # A second store changes the element that the next pass reads.
    """vector[N + 1] u = rep_vector(s, N + 1);
    for (n in 1:N) { u[n + 1] = sin(u[n]) * a[1]; u[g[n]] += x[n] * s; }
    target += dot_self(u);""",
    # The container or the condition changes within the loop.
    """vector[K] v = a; real c = s;
    for (n in 1:N) { for (k in 1:K) target += log(v[k]) * x[n]; v[g[n]] += 1; }
    for (n in 1:N) { target += c > 0 ? exp(c * x[n]) : log1p_exp(c); c = -c; }""",
]


def data_of(count, width, flag=0):
    random = np.random.default_rng(count)
    groups = random.integers(1, width + 1, count)
    return {"N": count, "K": width, "flag": flag, "x": random.normal(size=count), "g": groups}


@pytest.mark.parametrize(("name", "body"), [(name, body) for name in CHANGED for body in CHANGED[name]])
def test_results_are_unchanged(name, body):
    model = Model(code=f"{HEAD} model {{ {body} }}", data=data_of(1, 1))
    densities = model._density, density_with(model, OPTIMISATIONS - {name})
    assert len({each.executable(gradient=True, propto=False).code.text for each in densities}) == 2
    for sizes in ((0, 1, 0), (1, 1, 1), (7, 2, 0), (9, 3, 1), (12, 9, 0)):
        assert_unchanged(model.with_data(data_of(*sizes)))


@pytest.mark.parametrize("body", LOOK_ALIKE)
def test_what_only_looks_alike(body):
    assert_unchanged(Model(code=f"{HEAD} model {{ {body} }}", data=data_of(9, 3)))


def test_a_table_with_an_impossible_entry_and_a_rejection():
    body = """vector[K] p = a; p[1] = 0;
    for (n in 1:N) {
      vector[K] lp;
      for (k in 1:K) lp[k] = log(p[k]) + normal_lpdf(x[n] | 0, b[k] * s);
      target += log_sum_exp(lp);
    }"""
    data = data_of(5, 3)
    model = Model(code=f"{HEAD} model {{ {body} }}", data=data)
    value, gradient = model.log_density_gradient([0, 0, 0, 0, 0, 0, 1])
    assert value == pytest.approx(
        np.sum(special.logsumexp([-(data["x"] ** 2 + np.log(2 * np.pi)) / 2] * 2, axis=0))
    )
    assert gradient[:3] == pytest.approx([1, 3.5, 3.5])
    with pytest.raises(EvaluationError, match="is -1"):
        model.log_density_gradient([0, 0, 0, 0, 0, 0, -1])
