"""Each constrained type: its coordinates, its Jacobian, its inverse and its check."""

from functools import cache

import numpy as np
import pytest
from scipy.special import expit

import stanlite
from stanlite import StanliteError
from tests.support.containers import WEIGH, assert_value, evaluate


def everything(value):
    return np.ravel(value)


def lower(diagonal):
    return lambda value: value[..., *np.tril_indices(value.shape[-2], diagonal, value.shape[-1])].ravel()


def all_but_last(*axes):
    def select(value):
        for axis in axes:
            value = np.delete(value, -1, axis)
        return value.ravel()

    return select


# The elements that Stan's density is over, or None where it counts no change of volume.
TYPES = {
    "vector<lower=1>[3]": everything,
    "array[2] row_vector<upper=-1>[2]": everything,
    "matrix<lower=-1, upper=3>[2, 2]": everything,
    "vector<lower=[0, negative_infinity(), 1]', upper=[2, 1, positive_infinity()]'>[3]": everything,
    "vector<offset=[1, 2]', multiplier=3>[2]": everything,
    "ordered[4]": everything,
    "array[2] positive_ordered[3]": everything,
    "array[2, 1] simplex[4]": all_but_last(-1),
    "column_stochastic_matrix[3, 2]": all_but_last(-2),
    "row_stochastic_matrix[2, 4]": all_but_last(-1),
    "cov_matrix[3]": lower(0),
    "cholesky_factor_cov[4, 3]": lower(0),
    "array[2] corr_matrix[4]": lower(-1),
    "cholesky_factor_corr[4]": lower(-1),
    "sum_to_zero_vector[4]": None,
    "sum_to_zero_matrix[3, 4]": None,
}


@cache
def model_of(declared):
    element = "x[2, 1]" if declared.startswith("array[2, 1]") else "x[2]" if "array" in declared else "x"
    term = f"weigh(to_array_1d({element}))"
    return stanlite.Model(code=f"{WEIGH} parameters {{ {declared} x; }} model {{ target += {term}; }}")


def slopes(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-6


def point_for(model):
    return np.random.default_rng(3).normal(size=model.dim) * 0.7


@pytest.mark.parametrize("declared", TYPES)
def test_round_trip(declared):
    model = model_of(declared)
    point = point_for(model)
    np.testing.assert_allclose(model.unconstrain(model.constrain(point)), point, atol=1e-10)


@pytest.mark.parametrize("declared", TYPES)
def test_jacobian_is_the_determinant(declared):
    model, select = model_of(declared), TYPES[declared]
    point = point_for(model)
    found = model.log_density(point) - model.log_density(point, jacobian=False)
    matrix = slopes(lambda free: (select or everything)(model.constrain(free)["x"]), point)
    assert found == pytest.approx(np.linalg.slogdet(matrix @ matrix.T)[1] / 2, abs=1e-6)


@pytest.mark.parametrize("declared", [*TYPES, "unit_vector[3]"])
def test_gradient(declared):
    model = model_of(declared)
    point = point_for(model)
    gradient = model.log_density_gradient(point)[1]
    np.testing.assert_allclose(gradient, slopes(model.log_density, point), atol=1e-6)


def test_unit_vector_has_a_normal_radius():
    model, point = model_of("unit_vector[3]"), np.array([1.0, -2.0, 2.0])
    np.testing.assert_allclose(model.constrain(point)["x"], point / 3)
    assert model.log_density(point) - model.log_density(point, jacobian=False) == pytest.approx(-4.5)


def test_types_with_no_free_values():
    declarations = """
        simplex[1] a; ordered[0] b; sum_to_zero_vector[1] c; corr_matrix[1] d; cholesky_factor_corr[0] e;
        array[0] simplex[3] f; array[2, 0] cov_matrix[2] g; sum_to_zero_matrix[1, 2] h; real x;
    """
    model = stanlite.Model(code=f"parameters {{ {declarations} }}")
    values = model.constrain([0.5])
    assert [values[name].tolist() for name in "abcdh"] == [[1], [], [0], [[1]], [[0, 0]]]
    assert [values[name].shape for name in "efg"] == [(0, 0), (0, 3), (2, 0, 2, 2)]
    assert model.log_density([0.5]) == 0
    assert model.unconstrain(values).tolist() == [0.5]


def test_correlations_keep_their_accuracy_near_the_boundary():
    assert evaluate("cholesky_factor_corr_constrain([30]', 2)")[1, 1] * np.cosh(30) == pytest.approx(1)


COORDINATES = {
    "lower_upper_bound_constrain(0.3, 1, 3)": 1 + 2 * expit(0.3),
    "lower_bound_constrain(0.3, negative_infinity())": 0.3,
    "upper_bound_constrain({0.3}, 2)": [2 - np.exp(0.3)],
    "sum_to_zero_constrain([1, 0]')": [0.5**0.5, -(0.5**0.5), 0],
    "sum_to_zero_constrain([0, 1]')": np.array([1, 1, -2]) / 6**0.5,
    "sum_to_zero_constrain([[1, 0]])": [[0.5, 0, -0.5], [-0.5, 0, 0.5]],
    "simplex_constrain([1]')": [expit(2**0.5), expit(-(2**0.5))],
    "cholesky_factor_cov_constrain([0, 2, 0, 4, 5]', 3, 2)": [[1, 0], [2, 1], [4, 5]],
    # Partial correlations go by row in the one and by column in the other.
    "cholesky_factor_corr_constrain([0, 0, 1, 0, 0, 0]', 4)[3, 2]": np.tanh(1),
    "corr_matrix_constrain([0, 0, 1, 0, 0, 0]', 4)[4, 1]": np.tanh(1),
}


@pytest.mark.parametrize("expression", COORDINATES)
def test_coordinates_are_stans(expression):
    assert_value(expression, COORDINATES[expression])


OUTSIDE = {
    "lower_bound_unconstrain(0, 1)": "at least its lower bound",
    "lower_upper_bound_unconstrain([1, 4], 0, 3)": "between its bounds",
    "lower_upper_bound_constrain(0, 2, 2)": "greater than the lower bound",
    "offset_multiplier_constrain(0, 0, -1)": "positive",
    "ordered_unconstrain([1, 1]')": "greater than the one before",
    "positive_ordered_unconstrain([-1, 1]')": "must be positive",
    "simplex_unconstrain([0.5, 0.5 + 2e-8]')": "sum to 1",
    "simplex_unconstrain({p, [1.5, -0.5, 0]'})": "zero or more",
    "stochastic_row_unconstrain([[0.5, 0.2], [0.5, 0.8]])": "sum to 1",
    "unit_vector_unconstrain(u)": "sum to 1",
    "unit_vector_constrain([0, 0]')": "positive and finite",
    "sum_to_zero_unconstrain(w)": "sum to 0",
    "cov_matrix_unconstrain(A)": "not symmetric",
    "cov_matrix_unconstrain(-S)": "not positive definite",
    "corr_matrix_unconstrain(S)": "must be 1",
    "corr_matrix_unconstrain([[1, 2], [2, 1]])": "not positive definite",
    "cholesky_factor_cov_unconstrain(S)": r"not lower triangular.*\[1, 2\]",
    "cholesky_factor_cov_unconstrain(-L)": r"positive diagonal: \[1, 1\] is -",
    "cholesky_factor_corr_unconstrain(L)": "sum to 1",
    "cov_matrix_constrain(u, 3)": "must be equal",
}


@pytest.mark.parametrize("expression", OUTSIDE)
def test_value_outside_the_type_is_refused(expression):
    with pytest.raises(StanliteError, match=OUTSIDE[expression]):
        evaluate(expression)
