"""A repeated primitive runs once, unless its argument or its result changes."""

import numpy as np
import pytest

from stanlite import Model
from stanlite.compiler.pipeline import OPTIMISATIONS
from stanlite.protocols import Weights
from tests.support.random_programs.checks import assert_close, density_with, points_of, unjitted

CASES = {
    "target += eigenvalues_sym(S)[1] * sum(square(eigenvectors_sym(S)[1, 2:]));": 1,
    "target += eigenvalues_sym(S)[1]; for (k in 1:n) target += square(eigenvalues_sym(S)[k]);": 1,
    "target += eigenvalues_sym(S)[1]; S[1, 1] += A[2, 1]; target += eigenvalues_sym(S)[2];": 2,
    "if (A[1, 1] > 5) target += eigenvalues_sym(S)[1]; target += eigenvalues_sym(S)[2];": 2,
    "vector[n] v = eigenvalues_sym(S); v[1] *= 3; target += v' * eigenvalues_sym(S);": 1,
}


@pytest.mark.parametrize("body", CASES)
def test_repeated_decompositions(body):
    code = f"data {{ int n; }} parameters {{ matrix[n, n] A; }} model {{ matrix[n, n] S = A + A'; {body} }}"
    model = Model(code=code, data={"n": 3})
    assert model.python_code.count("= eigen_forward(") == CASES[body]
    (point,) = points_of(model.dim, 1)
    expected = unjitted(density_with(model, OPTIMISATIONS - {"reuse"}), point)
    assert np.any(expected[1])
    assert_close(model._density.at(point, Weights(), True, False), expected, "gradient", 1e-12)
