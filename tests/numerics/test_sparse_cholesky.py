import numpy as np
import pytest
from scipy import sparse

from stanlite.numerics.sparse_cholesky import Pattern


def lattice(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.kronsum(line, line)


def with_dense_rows(graph, count):
    border = np.ones((count, graph.shape[0]))
    return sparse.block_array([[np.ones((count, count)), border], [border.T, graph]])


GRAPHS = {
    "one": np.ones((1, 1)),
    "diagonal": np.eye(7),
    "dense": np.ones((150, 150)),
    "lattice": lattice(17).toarray(),
    "bordered": with_dense_rows(lattice(13), 3).toarray(),
    "crossed": with_dense_rows(sparse.kron(sparse.eye_array(40), np.ones((3, 3))), 50).toarray(),
    "blocks": np.kron(np.eye(5), np.ones((9, 9))),
    **{f"random {p}": np.random.default_rng(1).random((120, 120)) < p for p in (0.005, 0.02, 0.1)},
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_factor_agrees_with_dense_algebra(name):
    random = np.random.default_rng(2)
    n = len(GRAPHS[name])
    A = np.tril(GRAPHS[name] * random.normal(size=(n, n)), -1)
    A += A.T
    A += (0.5 - np.linalg.eigvalsh(A)[0]) * np.eye(n)
    i, j = np.nonzero(np.tril(A))
    # Each entry in two halves, one in each triangle.
    factors = Pattern(n, np.r_[i, j], np.r_[j, i]).factor(np.outer([2, 0.5], np.tile(A[i, j], 2)))
    inverse = np.linalg.inv(A)
    assert factors.log_determinants[1] == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-9)
    for shape in [(n,), (2, n), (5, n), (33, n), (35, n), (0, n)]:
        b = random.normal(size=shape)
        np.testing.assert_allclose(factors.solve([4 * b, b]), [b @ inverse] * 2, atol=1e-10)
    root = factors.colour([np.eye(n)] * 2)[1]
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-10)
    diagonals, entries = factors.selected_inverse()
    np.testing.assert_allclose(diagonals[1], np.diag(inverse), atol=1e-10)
    np.testing.assert_allclose(entries[1], np.tile(inverse[i, j], 2), atol=1e-10)


def test_only_a_positive_definite_matrix_has_a_factor():
    values = [[1, 2, 1], [1, 1, 1], [2, 1, 1], [np.nan, 0, 1], [1, np.inf, 1], [np.inf, 0, 1]]
    assert Pattern(2, [0, 1, 1], [0, 0, 1]).factor(values).is_definite.tolist() == [0, 0, 1, 0, 0, 0]


def test_an_empty_matrix_has_determinant_one():
    assert Pattern(0, [], []).factor([[]]).log_determinants == 0


def test_sizes_are_checked_before_memory_is_touched():
    with pytest.raises(ValueError, match="size 2"):
        Pattern(2, [2], [0])
    with pytest.raises(ValueError, match="2 entries"):
        Pattern(2, [0, 1], [0, 1]).factor([[1.0]])
    with pytest.raises(ValueError, match="of size 2"):
        Pattern(2, [0, 1], [0, 1]).factor([[1.0, 1.0]]).solve(np.ones((1, 3)))


def test_the_ordering_keeps_fill_low():
    n = 5000
    chain = sparse.tril(with_dense_rows(sparse.eye_array(n, k=-1), 2)).tocoo()
    assert Pattern(n + 2, chain.row, chain.col).nonzeros <= 4 * n + 3
    grid = sparse.tril(lattice(60)).tocoo()
    assert Pattern(3600, grid.row, grid.col).nonzeros < 60 * 3600 / 3  # A third of the band.
