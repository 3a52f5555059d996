"""Sparse Hessians and their pullback, against a Poisson series' own formulas."""

import numpy as np
import pytest
from scipy import sparse

import stanlite
from stanlite.numerics.sparse_hessian import SparseHessian, colour

SERIES = """
data { int n; }
parameters { real log_precision; vector[n] x; real level; }
model {
  if (level > 9) reject("too high");
  target += -0.5 * exp(log_precision) * dot_self(x[2:] - x[:(n - 1)]) - sum(exp(level + x));
}
"""


def field_hessian(point):
    """In `x` and `level`."""
    rates = np.exp(point[1:-1] + point[-1])
    steps, design = np.diff(np.eye(len(rates), len(rates) + 1), axis=0), np.eye(len(rates), len(rates) + 1)
    design[:, -1] = 1
    return -np.exp(point[0]) * steps.T @ steps - design.T @ (rates[:, None] * design)


def test_entries_and_their_pullback_take_few_products():
    model, rng = stanlite.Model(code=SERIES, data={"n": 30}), np.random.default_rng(1)
    points = rng.normal(size=(3, 32))
    points[2, -1] = 10
    hessian = SparseHessian(model._density, np.arange(1, 32), sparse.csr_array(field_hessian(points[0])))
    assert hessian.colours <= 4 and len(hessian.rows) == np.count_nonzero(np.tril(field_hessian(points[0])))
    assert (hessian.rows >= hessian.columns).all()
    totals, gradients, entries = hessian.at(points)
    assert totals[2] == -np.inf
    assert gradients[:2] == pytest.approx(model.log_density_gradient(points[:2])[1])
    weights = rng.normal(size=entries.shape)
    for point, found, weight, slopes in zip(
        points[:2], entries, weights, hessian.pullback(points, weights), strict=False
    ):
        assert found == pytest.approx(field_hessian(point)[hessian.rows, hessian.columns], rel=1e-12)
        moved = (field_hessian(point + 1e-20j * axis)[hessian.rows, hessian.columns] for axis in np.eye(32))
        assert slopes == pytest.approx([1e20 * each.imag @ weight for each in moved], rel=1e-11)


@pytest.mark.parametrize("share", [0.0, 0.03, 0.2, 0.9])
def test_each_entry_of_a_random_pattern_shows_alone(share):
    half = sparse.random_array((40, 40), density=share, rng=np.random.default_rng(2)).toarray()
    matrix, colouring = half + half.T + np.eye(40), colour(sparse.csr_array(half))
    products, rebuilt = colouring.directions(np.arange(40), 40) @ matrix, np.zeros((40, 40))
    rows, columns = colouring.rows, colouring.columns
    rebuilt[rows, columns] = rebuilt[columns, rows] = products[colouring.colours[columns], rows]
    assert (rebuilt == matrix).all()


def test_a_large_model_reads_its_hessian_through_the_pattern():
    model = stanlite.Model(code=SERIES, data={"n": 300})
    point = np.random.default_rng(3).normal(size=302)
    hessian = model.log_density_hessian(point)[2]
    assert model._density.colouring.count <= 5
    np.testing.assert_allclose(hessian[1:, 1:], field_hessian(point), rtol=1e-12)
    np.testing.assert_allclose(hessian[0], model.log_density_hessian_vector_product(point, np.eye(302)[0])[1])
