import math

import numpy as np
import pytest

from stanlite import UsageError
from stanlite.evidence.methods.tempering.elastic_net import Regression
from stanlite.tempering import Polynomial, expectation, stein_polynomials


def normal(count, dim, seed=1):
    x = np.random.default_rng(seed).normal(size=(count, dim))
    return x, -x


def test_the_design_is_the_operator_on_each_monomial():
    (x, y), (s, r) = (2.0, 3.0), (0.5, -0.7)
    quadratic = [2 + 2 * x * s, y * s + x * r, 2 + 2 * y * r]
    cubic = [6 * x + 3 * x * x * s, 2 * y + 2 * x * y * s + x * x * r, 2 * x + y * y * s + 2 * x * y * r]
    expected = [s, r, *quadratic, *cubic, 6 * y + 3 * y * y * r]
    assert stein_polynomials([[x, y]], [[s, r]], 3)[0] == pytest.approx(expected)


@pytest.mark.parametrize("how", [{}, {"est_inds": range(20)}, {"log_weights": np.linspace(0, 3, 40)}])
def test_a_quadratic_under_a_normal_is_exact(how):
    z, _ = normal(40, 3)
    root, mean = np.array([[1, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.01]]), np.array([1e4, -2, 3])
    x, scores = mean + z @ root.T, -z @ np.linalg.inv(root)
    found = expectation(x[:, 0] * x[:, 1] + x[:, 2], x, scores, options=Polynomial(2, regul_reg=False), **how)
    assert found.estimate == pytest.approx(-2e4 + 0.5 + 3, abs=1e-6) and found.mse < 1e-10


def test_a_logged_integrand_may_be_tiny():
    x, scores = normal(40, 1)
    logs = np.log(2 + x[:, 0] ** 2) - 5000
    found = expectation(logs, x, scores, options=Polynomial(regul_reg=False), integrand_logged=True)
    assert found.estimate == pytest.approx(math.log(3) - 5000, abs=1e-9)


def test_without_an_intercept_the_integrand_is_centred():
    x, scores = normal(50, 2)
    f, design = np.exp(x[:, 0]), stein_polynomials(x, scores, 2)
    slopes = np.linalg.lstsq(design, f - f.mean())[0]
    found = expectation(f, x, scores, options=Polynomial(2, regul_reg=False, intercept=False))
    assert found.estimate == pytest.approx(np.mean(f - design @ slopes))


@pytest.mark.parametrize("alpha", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("count", [15, 60])
def test_the_elastic_net_meets_its_optimality_conditions(alpha, count):
    x, _ = normal(count, 25)
    y = x[:, 0] - 2 * x[:, 1] + normal(count, 1, seed=2)[0][:, 0]
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), (y - y.mean()) / y.std()
    _, b = Regression(x, y, np.ones(count), True).solve(0.1, alpha)
    pull = x.T @ (y - x @ b) / count - 0.1 * (1 - alpha) * b
    assert pull[b != 0] == pytest.approx(0.1 * alpha * np.sign(b[b != 0]), abs=1e-9)
    assert (abs(pull[b == 0]) <= 0.1 * alpha + 1e-9).all() and (b == 0).any() == (alpha > 0)


def test_lasso_finds_a_few_terms_among_more_than_there_are_draws():
    x, scores = normal(60, 12)
    f = x[:, 0] ** 2 + 3 * x[:, 1]
    found = expectation(f, x, scores)
    assert found.estimate == pytest.approx(1, abs=1e-3) and 2 <= found.num_select < 10
    assert expectation(f, x, scores, options=Polynomial(alpha_elnet=0)).num_select == 90
    chosen = expectation(f, x, scores, options=Polynomial(regul_reg=False, apriori=[0, 1]))
    assert chosen.estimate == pytest.approx(1) and len(chosen.coefficients) == 5
    with pytest.raises(UsageError, match="90 terms, too many for least squares"):
        expectation(f, x, scores, options=Polynomial(regul_reg=False))


def test_the_order_rises_while_it_helps():
    x, scores = normal(200, 1)
    f = x[:, 0] ** 3 + x[:, 0] ** 2
    found = expectation(f, x, scores, options=Polynomial(math.inf, regul_reg=False))
    assert found.option.polyorder == 3 and found.estimate == pytest.approx(1)
    for order in (math.inf, 5):
        capped = Polynomial(order, regul_reg=False, polyorder_max=1)
        assert expectation(f, x, scores, options=capped).option.polyorder == 1


def test_cross_validation_rejects_a_fit_to_noise():
    x, scores = normal(60, 3)
    options = [Polynomial(order, regul_reg=False) for order in (9, 4, 0)]
    found = expectation(normal(60, 1, seed=5)[0][:, 0], x, scores, options=options)
    assert found.option == options[2] and found.cross_validation[0][1] == math.inf


@pytest.mark.parametrize("option", [Polynomial(), Polynomial(alpha_elnet=0), Polynomial(regul_reg=False)])
def test_a_constant_integrand_or_coordinate_does_no_harm(option):
    x, scores = normal(40, 2)
    x[:, 1], scores[:, 1] = 1.0, 0.0
    assert expectation(np.full(40, 2.5), x, scores, options=option).estimate == pytest.approx(2.5)
    assert expectation(x[:, 0], x, scores, options=option).estimate == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "settings",
    [{"polyorder": -1}, {"polyorder": 1.5}, {"alpha_elnet": 2}, {"nfolds": 1}, {"apriori": [0, 0]}],
)
def test_bad_options_are_named(settings):
    with pytest.raises(UsageError, match=next(iter(settings))):
        Polynomial(**settings)
