"""A container that each pass of a loop makes alike is made once."""

import re

import numpy as np
import pytest

from stanlite import Model
from stanlite.protocols import Weights
from tests.support.random_programs.checks import assert_close, density_with, points_of, unjitted

HEAD = """data { int N, K; array[N] vector[K] y; array[N] int g; }
parameters { vector[K] a; cov_matrix[K] S; }"""
# With the primitive that leaves the loop, if any.
BODIES = {
    "y[n] ~ multi_normal(a * g[n], S);": "cholesky_forward",
    "g[n] ~ categorical(softmax(a .* a));": "softmax_forward",
    "if (K > 2) target += (S \\ a)' * y[n]; else target += log_sum_exp(2 * a) * g[n];": "log_sum_exp_forward",
    "vector[K] v = exp(a); target += v' * y[n]; v[1] *= v[2]; target += log_sum_exp(v) * g[n];": None,
    "real t = sum(a); target += t * g[n]; for (k in 1:K) t *= a[k]; target += t * y[n, 1];": None,
    "vector[K] v = exp(a); if (g[n] > 1) v[1] = 0; target += log_sum_exp(v);": None,
}


@pytest.mark.parametrize("body", BODIES)
def test_results_are_unchanged(body):
    model, random = None, np.random.default_rng(0)
    for count, size in ((11, 3), (0, 2), (3, 2)):
        data = {
            "N": count,
            "K": size,
            "y": random.normal(size=(count, size)),
            "g": random.integers(1, 3, count),
        }
        model = (
            model.with_data(data)
            if model
            else Model(code=f"{HEAD} model {{ for (n in 1:N) {{ {body} }} }}", data=data)
        )
        (point,) = points_of(model.dim, 1)
        expected = unjitted(density_with(model, frozenset()), point)
        assert_close(model._density.at(point, Weights(), True, False), expected, "gradient", 1e-12)
    if BODIES[body]:
        run = model.python_code.partition("def run")[2]
        before, loop = re.split(r"for (?:n|group) in ", run, maxsplit=1)
        assert BODIES[body] in before
        assert BODIES[body] not in loop
