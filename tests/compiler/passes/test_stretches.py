"""Long loops whose exponentials and summed logarithms are taken a stretch at a time."""

import numpy as np
import pytest
from scipy import special

from stanlite import EvaluationError, Model
from stanlite.protocols import Weights
from stanlite_runtime.stretches import LONGEST
from tests.support.passes import assert_unchanged

HEAD = """
data { int N; vector[N] x, w; array[N] int g, y; }
parameters { vector[3] a; real s; }
"""
BODIES = {
    "linear steps": """y ~ bernoulli_logit(a[g] .* (x - s));
        for (n in 3:N) target += w[n] * (x[n] - log1p(square(x[n] - s)))
          - log(2 + sin(s * x[n])) * log(3 + s * w[n] / 9);""",
    "branches": """for (n in 1:N) {
          if (y[n]) target += s * log(exp(a[1] * x[n]) + 1);
          else if (g[n] < 3) target += -log_sum_exp(a[g[n] + 1], s * x[n]);
        }""",
    "recursions": """real level = 1; real total = 0; vector[N + 1] z; z[1] = s;
        for (n in 1:N) {
          level = level / 2 + exp(s * x[n]);
          z[n + 1] = inv_logit(z[n]) + x[n];
          total += log(level);
          target += -log(1 + level) - total / N - exp(z[n]);
        }""",
}


def data_of(count):
    random = np.random.default_rng(count)
    return {
        "N": count,
        "x": random.normal(size=count),
        "w": random.integers(3, size=count) * 1.0,
        "g": random.integers(1, 4, count),
        "y": random.integers(2, size=count),
    }


@pytest.mark.parametrize("name", BODIES)
def test_any_length(name):
    model = Model(code=f"{HEAD} model {{ {BODIES[name]} }}", data=data_of(1))
    assert "weighted_logs" in model.python_code
    for count in (0, 47, 50, LONGEST, LONGEST + 1, 2 * LONGEST + 3):
        assert_unchanged(model.with_data(data_of(count)))


def test_in_a_recursive_function_on_threads_and_twice_differentiated():
    code = f"""functions {{
      real f(real s, vector x, int depth) {{
        return depth == 0 ? 0 : sum(log1p_exp(s * x)) + f(s / 2, x, depth - 1);
      }}
    }} {HEAD} model {{ target += f(s, x, 2); y ~ bernoulli_logit(a[1] * x); }}"""
    data = data_of(600)
    model, x, point = Model(code=code, data=data), data["x"], np.array([0.7, 0, 0, -0.4])
    assert_unchanged(model, point)
    found, expected = (np.hstack(model.log_density_gradient(point, threads=count)) for count in (2, 1))
    assert found == pytest.approx(expected, rel=1e-12)
    curvature = model._density.derivatives_along(point[None], [np.eye(4)[:1]], Weights())
    assert curvature.ravel()[-4] == pytest.approx(-np.sum(x * x / (2 + 2 * np.cosh(0.7 * x))), rel=1e-12)


def test_extreme_logarithms():
    model = Model(code=f"{HEAD} model {{ for (n in 1:N) target += w[n] * log(s * x[n]); }}", data=data_of(1))
    assert "weighted_logs" in model.python_code
    odd = [1e300, 1e-300, 5e-324, 2.3e-308, 1.7e308, 0.0, np.inf, -1.0, -1e-320, np.nan]
    for x in [
        *(np.r_[np.full(99, 3.0), each] for each in odd),
        np.full(100, 1e300),
        1 + np.arange(100) * 1e-13,
    ]:
        for w in (np.full(100, 2.0), np.r_[np.ones(99), 0]):
            density = model.with_data(data_of(100) | {"x": x, "w": w})._density
            with np.errstate(all="ignore"):
                expected = np.sum(w * np.log(x))
            value, _ = density.at(np.ones(4), Weights(), True, False)
            assert value == pytest.approx(expected, rel=1e-13, abs=0, nan_ok=True)


def test_tails_rejections_and_a_weight_of_zero():
    data = data_of(600) | {"y": np.ones(600, int)}
    model = Model(code=f"{HEAD} model {{ s ~ std_normal(); y ~ bernoulli_logit(s + a[1] * x); }}", data=data)
    assert "decays" in model.python_code
    density = model._density.weighted(np.array([1.0, 0]), np.array([0, 1.0]))
    for s in (-800, -30, 0, 4, 30, 730):
        eta = s + data["x"]
        value, gradient = density.at(np.array([1.0, 0, 0, s]), Weights(0, 1, 0), True, False)
        assert value == pytest.approx(special.log_expit(eta).sum(), rel=1e-13, abs=1e-320)
        assert gradient[3] == pytest.approx(np.exp(special.log_expit(-eta)).sum(), rel=1e-12, abs=1e-320)
    value, gradient = density.at(np.array([np.inf, 0, 0, 2]), Weights(1, 0, 0), True, True)
    assert (value, *gradient) == (-2, 0, 0, 0, -2)
    data["x"][550] = 0
    with pytest.raises(EvaluationError, match="nan"):
        model.with_data(data).log_density_gradient([np.inf, 0, 0, 0])
