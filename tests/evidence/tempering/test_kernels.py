import itertools

import mpmath
import numpy as np
import pytest

from stanlite import UsageError
from stanlite.tempering import Kernel, expectation, median_heuristic, stein_gram

KERNELS = [
    *(Kernel(name, order, 1.3) for name in ("gaussian", "matern", "RQ") for order in (1, 2)),
    Kernel("matern", 1, (0.9, 1.7)),
    Kernel("matern", 2, (0.9, 3.5)),
    Kernel("product", 1, (0.3, 1.2)),
    Kernel("prodsim", 1, (0.3, 1.2)),
]
each_kernel = pytest.mark.parametrize(
    "kernel", KERNELS, ids=lambda k: f"{k.kernel}-{k.stein_order}-{k.sigma[-1]}"
)


def base_kernel(kernel, x1, x2, y1, y2):
    z, xx, yy = (x1 - y1) ** 2 + (x2 - y2) ** 2, x1**2 + x2**2, y1**2 + y2**2
    a, b = kernel.sigma[0], kernel.sigma[-1]
    if kernel.kernel == "matern":
        r = mpmath.sqrt(2 * b * z) / a
        return 2 ** (1 - b) / mpmath.gamma(b) * r**b * mpmath.besselk(b, r)
    return {
        "gaussian": mpmath.exp(-z / a**2),
        "RQ": 1 / (1 + z / a**2),
        "product": mpmath.exp(-z / (2 * b**2)) / (1 + a * xx + a * yy),
        "prodsim": mpmath.exp(-z / (2 * b**2)) / ((1 + a * xx) * (1 + a * yy)),
    }[kernel.kernel]


@each_kernel
def test_stein_kernel_is_the_operator_on_the_base_kernel(kernel):
    points, scores = np.array([[0.3, -0.8], [1.1, 0.4]]), np.array([[0.7, -1.5], [-0.2, 0.9]])
    order, expected = kernel.stein_order, 0.0
    for i, j, lower_x, lower_y in itertools.product((0, 1), repeat=4):
        if order == 1 and i != j:
            continue
        orders = [0] * 4
        orders[i], orders[2 + j] = order - lower_x, order - lower_y
        derivative = mpmath.diff(lambda *u: base_kernel(kernel, *u), points.ravel().tolist(), orders)
        expected += scores[0, i] ** lower_x * scores[1, j] ** lower_y * float(derivative)
    gram = stein_gram(points, scores, kernel)
    assert [gram[0, 1], gram[1, 0]] == pytest.approx([expected] * 2, rel=1e-9)


@each_kernel
def test_the_diagonal_is_the_limit(kernel):
    gram = stein_gram([[0.3, -0.8], [0.3, -0.8 + 1e-6]], [[0.7, -1.5]] * 2, kernel)
    assert gram[0, 0] == pytest.approx(gram[0, 1], rel=1e-5)


@each_kernel
def test_stein_kernel_has_mean_zero(kernel):
    y = np.linspace(-12, 3.5, 400)  # The logarithm of a gamma(2, 1) variable.
    weights = np.exp(2 * y - np.exp(y))
    row = stein_gram(y, 2 - np.exp(y), kernel)[300]
    assert abs(weights @ row) < 1e-3 * (weights @ abs(row))


@each_kernel
def test_a_control_functional_beats_the_mean_and_ignores_repeats(kernel):
    x = np.random.default_rng(1).normal(size=60)
    f = 2 * x**2 * np.exp(-(x**2) / 2) - np.exp(-(x**2) / 2) + 1
    found = expectation(f, x, -x, options=kernel)
    assert abs(found.estimate - 1) < (0.3 if kernel.stein_order == 1 else 0.8) * f.std() / np.sqrt(60)
    x, f = (np.concatenate([part, part[:30]]) for part in (x, f))
    assert expectation(f, x, -x, options=kernel).estimate == pytest.approx(found.estimate)


def test_outputs_follow_their_formulas():
    x = np.random.default_rng(2).normal(size=(30, 2))
    f, kernel = np.sin(x[:, 0]) + x[:, 1] ** 2, Kernel("matern", 1, 1.0)
    gram = stein_gram(x, -x, kernel)
    shares = np.linalg.solve(gram, np.ones(30))
    found = expectation(f, x, -x, options=kernel)
    assert (found.estimate, found.ksd) == pytest.approx((shares @ f / shares.sum(), shares.sum() ** -0.5))
    assert found.bound_const**2 == pytest.approx(found.coefficients @ gram @ found.coefficients)
    assert found.fitted == pytest.approx(f) and found.option.nugget == 0
    others = [expectation(f, x, -x, options=kernel, est_inds=np.delete(np.arange(30), i)) for i in range(30)]
    assert found.mse == pytest.approx(np.mean([(f[i] - fit.fitted[0]) ** 2 for i, fit in enumerate(others)]))
    shrunk = expectation(f, x, -x, options=Kernel("matern", 1, 1.0, one_in_denom=True))
    assert shrunk.estimate == pytest.approx(shares @ f / (1 + shares.sum()))

    split = expectation(f, x, -x, options=kernel, est_inds=range(20))
    assert split.constant == pytest.approx(expectation(f[:20], x[:20], -x[:20], options=kernel).estimate)
    assert split.estimate == pytest.approx(np.mean(f[20:] - gram[20:, :20] @ split.coefficients))


def test_the_length_is_chosen_by_cross_validation_or_the_median():
    x = np.random.default_rng(3).normal(size=80)
    found = expectation(np.sin(x), x, -x, options=[Kernel("gaussian", 1, sigma) for sigma in (0.01, 2, 0.05)])
    assert found.option.sigma == (2,) and len(found.cross_validation) == 3
    assert median_heuristic([0, 1, 3, 3]) == pytest.approx(np.sqrt(4 / 2))
    assert expectation(x, x, -x, options=Kernel("matern", 2)).option.sigma == (median_heuristic(x), 4.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cubic",), "must be one of"),
        (("product", 2), "only `stein_order` 1"),
        (("product", 1, 1.0), r"is \(a, b\)"),
        (("RQ", 1, -1.0), "positive"),
        (("matern", 2, (1, 1.5)), "above `stein_order`"),
    ],
)
def test_bad_kernels_are_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        Kernel(*arguments)


def test_too_many_draws_are_refused():
    x = np.linspace(-3, 3, 3001)
    with pytest.raises(UsageError, match="cubic"):
        expectation(x, x, -x, options=Kernel())
