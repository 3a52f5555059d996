"""Products that are large enough for BLAS, at sizes that leave a part of a tile on every side."""

import ctypes

import numpy as np
import pytest
from scipy.linalg import solve_triangular

from stanlite import Model
from stanlite_runtime.jit import blas

PRODUCT = """
data { int m, k, n; matrix[m, n] W; }
parameters { matrix[m, k] A; matrix[k, n] B; }
model { target += sum(W .* (A * B)); }
"""


def assert_product(m, k, n):
    random = np.random.default_rng(0)
    A, B, W = (random.normal(size=shape) for shape in ((m, k), (k, n), (m, n)))
    model = Model(code=PRODUCT, data={"m": m, "k": k, "n": n, "W": W})
    value, gradient = model.log_density_gradient(np.hstack([A.T.ravel(), B.T.ravel()]))
    assert value == pytest.approx(np.sum(W * (A @ B)), rel=1e-11)
    np.testing.assert_allclose(gradient, np.hstack([(B @ W.T).ravel(), (W.T @ A).ravel()]), atol=1e-11)


@pytest.mark.parametrize("sizes", [(70, 131, 67), (5, 4000, 9), (9001, 6, 5), (3, 200, 200)])
def test_a_large_product_and_its_adjoints(sizes):
    assert_product(*sizes)


def test_blas_is_found_when_needed_and_can_be_done_without():
    table = blas.table()
    searcher, table[0] = table[1], None
    assert_product(9, 9, 9)
    assert table[0] is None
    try:
        table[1] = ctypes.cast(fruitless := ctypes.CFUNCTYPE(None)(lambda: None), ctypes.c_void_p)
        assert_product(70, 70, 70)
        assert fruitless and table[0] is None
    finally:
        table[1] = searcher
    assert_product(70, 70, 70)
    assert table[0]


def test_a_large_cholesky_factor():
    code = """data { int n; matrix[n, n] K, Y; } parameters { real s; }
        model { matrix[n, n] L = cholesky_decompose(add_diag(K, s));
                target += -sum(log(diagonal(L))) - sum(square(mdivide_left_tri_low(L, Y))) / 2; }"""
    n = 203
    root, Y = np.random.default_rng(0).normal(size=(2, n, n))
    K = root @ root.T / n
    value, gradient = Model(code=code, data={"n": n, "K": K, "Y": Y}).log_density_gradient([1.0])
    L, inverse = np.linalg.cholesky(K + np.eye(n)), np.linalg.inv(K + np.eye(n))
    assert value == pytest.approx(
        -np.log(L.diagonal()).sum() - np.sum(solve_triangular(L, Y, lower=True) ** 2) / 2
    )
    assert gradient[0] == pytest.approx((np.sum((inverse @ Y) ** 2) - inverse.trace()) / 2, rel=1e-11)
