"""Each primitive's routines against NumPy, as Python and as machine code, at sizes that cross every block."""

import numpy as np
import pytest
from scipy.linalg import helmert
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from stanlite.library.table import entries
from stanlite_runtime.jit.native import compile_routine

RNG = np.random.default_rng(1)
SCRATCH = 4000


def normal(*shape):
    return RNG.normal(size=shape)


def spd(n):
    root = normal(n, n + 2)
    return root @ root.T + np.eye(n)


def dominant(n):
    """Its upper triangle is not zero, and must be ignored."""
    return normal(n, n) / (n + 1) + np.diag(1 + RNG.random(n))


def lower_solve(L, B):
    return np.linalg.solve(np.tril(L), B)


def symmetric_part(A):
    return (A + A.T) / 2


def decay(D, height, rate):
    return height * np.exp(-rate * D)


def distances(n):
    points = normal(n, 2)
    return cdist(points, points)


# By name: the arguments for sizes m, n and k, and a smooth function whose derivatives the adjoints must be.
CASES = {
    "matrix_vector_product": (lambda m, n, k: (normal(m, n), normal(n)), np.matmul),
    "matrix_product": (lambda m, n, k: (normal(m, k), normal(k, n)), np.matmul),
    "tcrossprod": (lambda m, n, k: (normal(m, n),), lambda A: A @ A.T),
    "crossprod": (lambda m, n, k: (normal(m, n),), lambda A: A.T @ A),
    "lu_solve": (lambda m, n, k: (dominant(m)[RNG.permutation(m)], normal(m, n)), np.linalg.solve),
    "lower_solve": (lambda m, n, k: (dominant(m), normal(m, n)), lower_solve),
    "lower_transposed_solve": (
        lambda m, n, k: (dominant(m), normal(m, n)),
        lambda L, B: np.linalg.solve(np.tril(L).T, B),
    ),
    "spd_solve": (lambda m, n, k: (spd(m), normal(m, n)), np.linalg.solve),
    "lower_cholesky": (lambda m, n, k: (spd(m),), np.linalg.cholesky),
    "symmetric_cholesky": (lambda m, n, k: (spd(m),), lambda A: np.linalg.cholesky(symmetric_part(A))),
    "lu_determinant": (lambda m, n, k: (normal(m, m),), np.linalg.det),
    "lu_log_determinant": (lambda m, n, k: (normal(m, m),), lambda A: np.linalg.slogdet(A)[1]),
    "mahalanobis": (lambda m, n, k: (dominant(m), normal(m)), lambda L, d: np.sum(lower_solve(L, d) ** 2)),
    "rows_mahalanobis": (
        lambda m, n, k: (dominant(m), normal(n, m)),
        lambda L, D: np.sum(lower_solve(L, D.T) ** 2, axis=0),
    ),
    "helmert_combination": (lambda m, n, k: (normal(m),), lambda y: y @ helmert(len(y) + 1)),
    "log_sum_exp": (lambda m, n, k: (800 + normal(m + 1),), logsumexp),
    "softmax": (lambda m, n, k: (800 + normal(m + 1),), softmax),
    "log_weighted_sum_exp": (
        lambda m, n, k: (0.1 + RNG.random(m + 1), normal(m + 1) - 800),
        lambda weights, x: logsumexp(x, b=weights),
    ),
    "squared_distances": (
        lambda m, n, k: (normal(m, k), normal(n, k)),
        lambda A, B: np.sum((A[:, None] - B) ** 2, axis=2),
    ),
    "symmetric_decay": (lambda m, n, k: (distances(m), np.array(1.3), np.array(0.7)), decay),
}
SIZES = [(0, 2, 3), (3, 0, 2), (2, 3, 0), (1, 5, 7), (3, 4, 2), (5, 1, 4), (8, 6, 9), (9, 8, 5), (19, 15, 6)]


class Call:
    """Lays arguments out as the compiler does, with NaN in all memory that is unset."""

    def __init__(self, name, arguments, shape, compiled):
        entry = next(entry for entry in entries()[name] if hasattr(entry, "forward"))
        self.forward, self.reverse = (
            compile_routine(routine) if compiled and routine else routine
            for routine in (entry.forward, entry.reverse)
        )
        self.places, self.operands, end = [], [], 1
        for argument in arguments:
            self.places.append(slice(end, end + argument.size))
            self.operands += [end, *argument.shape]
            end += argument.size + 1
        self.shape, self.result = shape, slice(end, end + int(np.prod(shape)))
        self.operands += [end, self.result.stop + 1]
        self.R = np.full(self.result.stop + SCRATCH, np.nan)
        self.I = np.zeros(len(self.R), dtype=np.int64)
        for place, argument in zip(self.places, arguments, strict=True):
            self.R[place] = argument.ravel(order="F")
        self.status = self.forward(self.R, self.I, *self.operands)

    def value(self):
        return self.R[self.result].reshape(self.shape, order="F")

    def adjoints(self, seed, active):
        """What is added to each argument's adjoint, which starts at one."""
        G = np.ones_like(self.R)
        G[self.result] = seed.ravel(order="F")
        self.reverse(self.R, self.I, G, *self.operands, active)
        return [G[place] - 1 for place in self.places]


def check(name, sizes, compiled):
    make, reference = CASES[name]
    arguments = make(*sizes)
    expected = reference(*arguments)
    call = Call(name, arguments, np.shape(expected), compiled)
    assert call.status == 0
    np.testing.assert_allclose(call.value(), expected, rtol=1e-10, atol=1e-11)

    seed = normal(*np.shape(expected))
    for index, argument in enumerate(arguments):
        step = 1e-6 * normal(*argument.shape)
        ahead, behind = (
            reference(*arguments[:index], argument + sign * step, *arguments[index + 1 :]) for sign in (1, -1)
        )
        adjoints = call.adjoints(seed, 1 << index)
        change = adjoints.pop(index) @ step.ravel(order="F")
        assert change == pytest.approx(np.sum(seed * (ahead - behind)) / 2, rel=1e-5, abs=1e-12)
        assert not any(adjoint.any() for adjoint in adjoints)


@pytest.mark.parametrize("compiled", [False, True], ids=["python", "native"])
@pytest.mark.parametrize("name", CASES)
def test_values_and_adjoints_match_numpy(name, compiled):
    for sizes in SIZES:
        check(name, sizes, compiled)


@pytest.mark.parametrize(
    "name", ["matrix_product", "tcrossprod", "crossprod", "lower_cholesky", "lower_solve"]
)
def test_sizes_beyond_one_panel(name):
    check(name, (301, 71, 135), compiled=True)


def test_every_width_of_a_matrix_vector_product():
    for n in range(14):
        check("matrix_vector_product", (37, n, 0), compiled=True)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[0, 0], [0, 1]], [[1, 0], [0, np.nan]]])
def test_cholesky_fails_unless_positive_definite(matrix):
    assert Call("lower_cholesky", [np.array(matrix, dtype=float)], (2, 2), compiled=False).status != 0


@pytest.mark.parametrize("n", [0, 1, 2, 7, 100])
def test_sorting_is_stable(n):
    values = RNG.integers(10, size=n).astype(float)
    call = Call("ascending_order", [values], (n,), compiled=True)
    np.testing.assert_array_equal(call.I[call.result], np.argsort(values, kind="stable") + 1)
