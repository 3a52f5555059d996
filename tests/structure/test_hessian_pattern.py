"""The pattern that the graph gives, against differences of the gradient."""

import numpy as np
import pytest

import stanlite
from stanlite.errors import UnsupportedError
from stanlite.evidence.methods.inla.opaque import _refuse_large as refuse_large
from stanlite.numerics.logs import parameter_of_each
from stanlite.protocols import POSTERIOR
from stanlite.structure.hessian_pattern import HessianPattern

WALK = "u[2:N] ~ normal(u[1:N - 1], s);"
VECTOR = "vector[N] u;"


def read(parameters, model, size):
    """The density, and its pattern in all parameters but `s`."""
    code = f"""data {{ int N; vector[N] y; array[N] int g; }}
    parameters {{ real<lower=0> s; {parameters} }} model {{ {model} }}"""
    data = {"N": size, "y": np.cos(np.arange(size)), "g": np.arange(size) % 4 + 1}
    if "W" in model:
        code = code.replace("int N;", "int N; matrix[N, N] W;")
        data["W"] = np.eye(size, k=4) + np.eye(size, k=-4)
    density = stanlite.Model(code=code, data=data)._density
    owners = parameter_of_each(density)
    pattern = HessianPattern(
        density.structure.graph, set(owners) - {"s"}, density.parameters, lambda n: refuse_large(n, size)
    )
    return density, pattern.entries()[1:, 1:]


def differenced(density):
    point = np.append(-0.1, np.random.default_rng(0).normal(0, 0.3, density.dim - 1))
    points = np.vstack([point, point + 1e-2 * np.eye(density.dim)[1:]])
    slopes = density.terms_and_gradients(points, POSTERIOR)[1][:, 1:]
    return np.abs(slopes[1:] - slopes[0]) > 1e-11


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        (VECTOR + "real m;", WALK + "y ~ student_t(3, u + m, 1);"),
        (VECTOR + "vector[4] b;", "u ~ std_normal(); b ~ std_normal(); y ~ normal(u .* b[g], s);"),
        (VECTOR, "u ~ std_normal(); y ~ normal(W * u, s);"),
        (VECTOR, "target += -0.5 * quad_form(add_diag(s * W, 3), u);"),
        (VECTOR + "real m;", "u ~ multi_normal_prec(rep_vector(m, N), add_diag(s * W, 3));"),
        (VECTOR, "u ~ multi_normal(y, add_diag(s * W, 2));"),
        (VECTOR, "vector[N] h = u; for (t in 2:N) h[t] += s * h[t - 1]; y ~ normal(0, exp(h / 9));"),
        (VECTOR, "real lp = 0; for (t in 2:N) lp = s * lp - (u[t] - u[t - 1])^2; target += lp;"),
        (VECTOR, 'if (min(u) < -9) reject("far"); for (n in 1:N) y[n] ~ normal(u[n] > 0 ? u[n] : -u[n], 1);'),
        ("real m; vector<offset=m, multiplier=s>[N] u;", "u ~ normal(0, 2); y ~ normal(u, 1);"),
        ("vector<lower=0>[N] u;", "u ~ exponential(s);"),
        (
            "array[3] matrix[2, 4] u;",
            "for (k in 1:3) u[k, 1, 2:4] ~ normal(u[k, 2, 1:3], s);"
            "for (k in 1:3) to_vector(u[k]) ~ std_normal();",
        ),
        ("array[2] sum_to_zero_vector[4] u;", "for (k in 1:2) y ~ student_t(3, u[k, g], s);"),
        (VECTOR + "vector[0] none; array[0] simplex[3] p; complex z;", WALK + "y ~ normal(abs(z), 1);"),
        ("tuple(vector[N], real) u;", "y ~ normal(u.1 + u.2, s);"),
    ],
)
def test_the_pattern_is_that_of_the_hessian(parameters, model):
    density, entries = read(parameters, model, 20)
    assert np.array_equal(entries.toarray(), differenced(density))


def test_a_dense_pattern_is_refused_before_it_is_made():
    with pytest.raises(UnsupportedError, match="too dense"):
        read(VECTOR, "u ~ std_normal(); y ~ normal(cumulative_sum(u), s);", 50_000)
