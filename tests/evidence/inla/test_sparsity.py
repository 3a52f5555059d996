"""Hessians read from gradients, against the matrix that made them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from stanlite.evidence.methods.inla.bases import TreeBasis
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.newton import Newton
from stanlite.evidence.methods.inla.sparsity import colour


def normal_field(precision_at, size):
    """With one hyperparameter, which comes first."""

    def terms_and_gradients(rows, weights):
        slopes = np.array([np.append(0.0, -precision_at(row[0]) @ row[1:]) for row in rows]).reshape(
            rows.shape
        )
        return (rows * slopes).sum(axis=1, keepdims=True) / 2, slopes

    return Field(
        SimpleNamespace(dim=size + 1, terms_and_gradients=terms_and_gradients), np.arange(size + 1) > 0
    )


def newton_for(field, precision):
    return Newton(field, colour(sparse.csr_array(precision != 0)))


def log_integral(precision):
    return -0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]


@pytest.mark.parametrize("size", [30, 900])
def test_a_series_with_a_fixed_effect_takes_few_gradients(size):
    precision = 3 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    precision[0], precision[:, 0], precision[0, 0] = 0.5, 0.5, size
    compressed = sparse.csr_array(precision)
    newton = newton_for(normal_field(lambda _: compressed, size), precision)
    assert len(newton.colouring.rows) == np.count_nonzero(np.tril(precision)) and newton.gradients <= 5
    assert newton.laplace(np.zeros((1, 1)), np.ones(size))[0] == pytest.approx(log_integral(precision))


def test_a_precision_outside_the_span_is_read_in_full():
    random = np.random.default_rng(1)
    dense, other = np.cov(random.normal(size=(40, 99))), np.cov(random.normal(size=(40, 99)))

    def precision_at(theta):
        return np.exp(theta) * dense + np.eye(40) + (theta > 2) * other

    newton = newton_for(normal_field(precision_at, 40), dense)
    newton.is_normal = True
    newton.try_span(np.zeros(1), np.zeros(40), random)
    values = newton.laplace(np.array([[-4.0], [1.5], [3.0]]), np.ones(40))[0]
    assert newton.gradients == 2
    assert values == pytest.approx([log_integral(precision_at(theta)) for theta in (-4, 1.5, 3)])


@pytest.mark.parametrize("sums_to_zero", [False, True])
def test_a_tree_basis_knows_its_volume_and_its_transpose(sums_to_zero):
    basis, size = (
        TreeBasis(slice(0, 6 - sums_to_zero), sums_to_zero, np.array([0, 0, 1, 1, 2])),
        6 - sums_to_zero,
    )
    matrix = basis.coordinates(np.eye(size))
    assert basis.log_volume == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert basis.pulled_back(np.eye(size)) == pytest.approx(matrix.T)
