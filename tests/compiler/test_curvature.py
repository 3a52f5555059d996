"""Hessians of whole programs: against formulas, and against differences of the gradient."""

import numpy as np
import pytest

import stanlite
from stanlite.errors import EvaluationError, UsageError
from stanlite.protocols import POSTERIOR, Weights
from tests.support.curvature import relative_errors

Y = np.array([0.4, 1.9, 1.1, 0.6])
NORMAL = """
data { vector[4] y; }
parameters { real mu; real<lower=0, upper=5> sigma; }
model {
  if (mu > 9) reject("mu is too large");
  mu ~ normal(0, 2);
  y ~ normal(mu, sigma);
}
"""


def normal_hessians(point):
    """Of the prior, the likelihood and the Jacobian."""
    share = 1 / (1 + np.exp(-point[1]))
    sigma, residuals = 5 * share, Y - point[0]
    slope, squares = sigma * (1 - share), residuals @ residuals
    across = -2 * residuals.sum() / sigma**3 * slope
    own = (4 / sigma**2 - 3 * squares / sigma**4) * slope**2
    own += (squares / sigma**3 - 4 / sigma) * slope * (1 - 2 * share)
    likelihood = np.array([[-4 / sigma**2, across], [across, own]])
    return np.array([np.diag([-0.25, 0]), likelihood, np.diag([0, -2 * share * (1 - share)])])


@pytest.mark.parametrize("backend", ["llvm", "numba"])
def test_the_hessian_and_its_product_match_their_formulas(backend):
    model, point = stanlite.Model(code=NORMAL, data={"y": Y}, backend=backend), np.array([0.3, -0.8])
    parts = normal_hessians(point)
    value, gradient, hessian = model.log_density_hessian(point)
    assert (value, *gradient) == tuple(np.hstack(model.log_density_gradient(point)))
    assert hessian == pytest.approx(parts.sum(0), rel=1e-12)
    value, product = model.log_density_hessian_vector_product(point, [2, -1], jacobian=False)
    assert value == pytest.approx(model.log_density_gradient(point, jacobian=False)[0])
    assert product == pytest.approx(parts[:2].sum(0) @ [2, -1], rel=1e-12)


def test_batches_weights_and_third_derivatives():
    model, rng = stanlite.Model(code=NORMAL, data={"y": Y}), np.random.default_rng(1)
    points, (left, right), weights = (
        rng.normal(size=(3, 2)),
        rng.normal(size=(2, 3, 5, 2)),
        Weights(2, 0.3, 0),
    )

    def weighted(points):
        return np.array([np.tensordot(weights, normal_hessians(point), 1) for point in points])

    split = model._density.split
    assert split.hessian_products(points, left, weights)[2] == pytest.approx(
        left @ weighted(points), rel=1e-11
    )
    rates = [1e20 * weighted(points + 1e-20j * axis).imag for axis in np.eye(2)]
    expected = np.einsum("nki,anij,nkj->na", left, rates, right)
    assert split.curvature_gradients(points, left, right, weights) == pytest.approx(expected, rel=1e-11)
    hessians = np.array([normal_hessians(point).sum(0) for point in points])
    assert model.log_density_hessian(points)[2] == pytest.approx(hessians)
    products = model.log_density_hessian_vector_product(points, left[:, 0])[1]
    assert products == pytest.approx((left @ hessians)[:, 0])


def test_bad_input_is_named():
    model = stanlite.Model(code=NORMAL, data={"y": Y})
    with pytest.raises(EvaluationError, match="too large"):
        model.log_density_hessian([10, 0])
    with pytest.raises(EvaluationError, match="too large"):
        model.log_density_hessian_vector_product([10, 0], [1, 1])
    for bad in ([1, 2, 3], np.ones((2, 2)), "ab"):
        with pytest.raises(UsageError, match="`v` must"):
            model.log_density_hessian_vector_product([0, 0], bad)


def test_propto_reaches_a_dropped_constant_that_is_used():
    functions = "functions { real squared_lpdf(real x) { return square(std_normal_lupdf(x)); } }"
    model = stanlite.Model(code=functions + "parameters { real x; } model { x ~ squared(); }")
    assert model.log_density_hessian([2], propto=True)[2] == pytest.approx(12)
    assert model.log_density_hessian([2])[2] == pytest.approx(12 + np.log(2 * np.pi))


@pytest.mark.parametrize("rank", [5, 4, 3, 0])
def test_a_determinant_has_its_curvature_at_any_rank(rank):
    model = stanlite.Model(code="parameters { matrix[5, 5] A; } model { target += determinant(A); }")
    left, right, change = np.random.default_rng(rank).normal(size=(3, 5, 5))
    matrix, steps = left[:, :rank] @ right[:rank], np.linspace(-1, 1, 6)
    polynomial = np.polyfit(steps, [np.linalg.det(matrix + step * change) for step in steps], 5)
    product = model.log_density_hessian_vector_product(matrix.ravel(), change.ravel())[1]
    assert product @ change.ravel() == pytest.approx(2 * polynomial[-3], abs=1e-9)


PROGRAMS = {
    "branches at zero": """
        parameters { real<lower=-1, upper=2> a; real b; real c; }
        model {
          target += lmultiply(b, 2 + c) + pow(2 + b, 1 + c) + lchoose(4 + b, 2 + c) + student_t_lcdf(a - 0.5 | 3, b, 1);
          target += gp_matern52_cov({b}, {c}, 1, 1)[1, 1] + sqrt(exp(b - 800));
        }""",
    "transforms": """
        parameters { cholesky_factor_corr[3] C; cholesky_factor_cov[3, 2] L; }
        model {
          real p = inv_logit(C[3, 2]);
          target += sum(sin(C)) + hmm_marginal(L', [[p, 1 - p], [0.3, 0.7]], [1 - p, p]');
        }""",
    "calls": """
        functions {
          real chain(real x, int n) { return n == 0 ? x : sin(x * chain(x, n - 1)); }
          real part(array[] real y, int first, int last, real x) { return student_t_lpdf(y | 3, x, exp(x)); }
        }
        parameters { real a; real b; }
        model { target += chain(a * b, 3) + reduce_sum(part, {0.5, 1.0, -2.0}, 1, a - b); }""",
    "mixture": """
        transformed data { int n = 20; vector[n] y = linspaced_vector(n, -1, 2); }
        parameters { vector[3] mu; }
        model { for (i in 1:n) target += log_sum_exp(-square(y[i] - mu)); }""",
    "shapes": """
        parameters { real<lower=0> a; real<lower=0> b; }
        model { target += gamma_lcdf(0.7 | a, b) + gamma_lccdf(6 | a, b) + beta_lccdf(0.4 | a, b); }""",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_two_more_orders_match_differences(name):
    model = stanlite.Model(code=PROGRAMS[name])
    points = np.random.default_rng(1).uniform(-1, 1, (4, model.dim))
    points[0] = 0  # Where a shortcut for the value or the slope may lose the curvature.
    errors = relative_errors(model._density, points)
    assert ((errors >= 0) & (errors < 1e-7)).all()


@pytest.mark.parametrize(("time", "rate"), [("1.0", "x"), ("x", "1.0")])
def test_a_solver_is_differenced_however_the_parameter_reaches_it(time, rate):
    model = stanlite.Model(
        code=f"""functions {{ vector decay(real t, vector y, real k) {{ return -k * y; }} }}
        parameters {{ real x; }}
        model {{ target += ode_rk45_tol(decay, [1]', 0, {{{time}}}, 1e-11, 1e-11, 1000, {rate})[1, 1]; }}"""
    )
    assert model.log_density_hessian([0.7])[2] == pytest.approx(np.exp(-0.7), rel=1e-6)
    third = model._density.curvature_gradients(np.array([[0.7]]), np.eye(1), 2 * np.eye(1), POSTERIOR)
    assert third == pytest.approx(-2 * np.exp(-0.7), rel=1e-4)
