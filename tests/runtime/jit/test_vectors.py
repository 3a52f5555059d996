"""Packs and vector loops mean the same as Python and as machine code."""

import numpy as np
import pytest

from stanlite_runtime.jit.native import compile_routine
from stanlite_runtime.linalg.kernels import add_product, add_transposed_product
from stanlite_runtime.primitives import simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def converted(R: Reals, I: Ints, n: int) -> None:
    for i in simd(n):
        R[i] = float(I[i])


def test_ints_become_the_nearest_floats():
    edges = np.array([0, 1, 2**31, 2**32, 2**52, 2**53 + 1, 2**62 + 513, 2**63 - 1])
    ints = np.hstack([edges, -edges, -edges - 1, np.random.default_rng(0).integers(-(2**63), 2**63, 101)])
    reals = np.empty(ints.size)
    compile_routine(converted)(reals, ints, ints.size)
    assert reals.tobytes() == ints.astype(float).tobytes()


@pytest.mark.parametrize("native", [False, True])
def test_overlapping_packs_touch_and_count_each_element_once(native):
    """The matrices lie in wider ones that are NaN elsewhere, and one element is infinite."""
    product, transposed = (compile_routine(f) if native else f for f in (add_product, add_transposed_product))
    random, step = np.random.default_rng(0), 20

    def embedded(matrix):
        whole = np.full((step, step), np.nan)
        whole[1 : 1 + matrix.shape[1], 1 : 1 + matrix.shape[0]] = matrix.T
        return whole.ravel()

    for m in (4, 5, 7, 8, 9, 15, 17):
        for n, k in ((2, 4), (3, 5), (4, 7), (5, 8), (6, 9), (7, 16), (11, 18)):
            A, B, C = (random.normal(size=shape) for shape in ((m, k), (k, n), (m, n)))
            A[m - 4, k - 4] = np.inf
            expected, at = embedded(C - 2 * np.einsum("ik,kj", A, B)), (step + 1, step)
            plain, turned = embedded(C), embedded(C)
            product(plain, *at, embedded(A), *at, embedded(B), step + 1, 1, step, m, n, k, -2.0)
            transposed(turned, *at, embedded(A.T), *at, embedded(B), *at, m, n, k, -2.0)
            np.testing.assert_allclose([plain, turned], [expected] * 2, atol=1e-13)
