"""A site's three kernels against SciPy's densities, and against differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from stanlite.compiler.sites import SiteFunction
from stanlite.errors import InternalError, UnsupportedError
from stanlite.syntax.parser import parse_program
from stanlite.typecheck.checker import check_program

ROWS, SITES = 2, 11
KINDS = {"e": "predictor", "c": "coefficient", "s": "shared", "y": "data", "n": "data"}
FUNCTIONS = check_program(
    parse_program(
        """functions {
          real harmonic(real x, int n) {
            real total = 0;
            if (x > 50) reject("too large");
            for (i in 1:n) total += sin(i * x) / i;
            return total;
          }
          real power(real x, int n) { return n == 0 ? 1.0 : x * power(x, n - 1); }
          real integrand(real x, real xc, array[] real theta, array[] real x_r, array[] int x_i) {
            return exp(theta[1] * x);
          }
        }"""
    )
).functions


def ordered(e, s, n):
    cuts = np.concatenate([np.full_like(s, -np.inf), s - 2, s, np.full_like(s, np.inf)], axis=1)
    return np.log(special.expit(cuts[:, n + 1] - e) - special.expit(cuts[:, n] - e))


# The arguments, whose first letters give their kinds; the formula; and its value. Each `n` is 0, 1 or 2.
CASES = {
    "logit": (
        "e n",
        "binomial_logit_lpmf(n | 2, e)",
        lambda e, n: stats.binom.logpmf(n, 2, special.expit(e)),
    ),
    "dropped": ("e n", "poisson_log_lupmf(n | e)", lambda e, n: n * e - np.exp(e)),
    "student": (
        "y s e c e2",
        "student_t_lpdf(y | s, c * e, exp(e2))",
        lambda y, s, e, c, e2: stats.t.logpdf(y, s, c * e, np.exp(e2)),
    ),
    "censored": (
        "e y n s",
        "n == 0 ? gamma_lccdf(y | 2.5, s * exp(e)) : gamma_lpdf(y | 2.5, s * exp(e))",
        lambda e, y, n, s: np.where(
            n == 0,
            stats.gamma.logsf(y, 2.5, 0, np.exp(-e) / s),
            stats.gamma.logpdf(y, 2.5, 0, np.exp(-e) / s),
        ),
    ),
    "shape": (
        "e y n",
        "n == 0 ? gamma_lccdf(y | exp(e), 1) : 0.0",
        lambda e, y, n: (n == 0) * stats.gamma.logsf(y, np.exp(e)),
    ),
    "ordered": ("e s n", "ordered_logistic_lpmf(n + 1 | e, [s - 2, s]')", ordered),
    "categorical": (
        "e e2 n",
        "categorical_logit_lpmf(n + 1 | [0, e, e2]')",
        lambda e, e2, n: np.choose(n, [0, e, e2]) - np.log(1 + np.exp(e) + np.exp(e2)),
    ),
    "loop": (
        "e c s n",
        "s * harmonic(c * e, n) + power(e, n)",
        lambda e, c, s, n: s * ((n > 0) * np.sin(c * e) + (n > 1) * np.sin(2 * c * e) / 2) + e**n,
    ),
}


def site_of(names, formula):
    arguments = ", ".join(f"{'int' if name == 'n' else 'real'} {name}" for name in names.split())
    kinds = [KINDS[name[0]] for name in names.split()]
    return SiteFunction(f"real site__({arguments}) {{ return {formula}; }}", kinds, FUNCTIONS)


def arrays_for(names, site):
    rng = np.random.default_rng(1)
    columns = {"n": np.arange(SITES) % 3.0, "y": rng.uniform(0.5, 2, SITES)}
    data = np.array([columns[name] for name in names.split() if name in columns]).reshape(-1, SITES)
    shapes = (ROWS, site.predictors, SITES), (ROWS, site.coefficients, SITES), (ROWS, site.shared)
    return data, rng.normal(size=shapes[0]), rng.uniform(0.5, 2, shapes[1]), rng.uniform(1, 3, shapes[2])


def in_lanes(site, data, eta, coefficients, shared, first=0):
    """With the rows of `eta` as lanes, and one row of the others."""
    kernel, point = site.lanes(data), np.ascontiguousarray(eta.T[first:])
    weights, values = (
        np.array([first, len(point), len(eta), *shared], float),
        np.empty((len(point), len(eta))),
    )
    addresses = (array.ctypes.data for array in (point, weights, coefficients, values))
    assert kernel.function(kernel.context, *addresses) == 0
    return values.T


@pytest.mark.parametrize("case", CASES)
def test_kernels_match_the_density_and_its_differences(case):
    names, formula, reference = CASES[case]
    site = site_of(names, formula)
    data, *given = arrays_for(names, site)
    supply = {"e": iter(given[0].swapaxes(0, 1)), "c": iter(given[1].swapaxes(0, 1))}
    supply |= {
        "s": iter(given[2].T[..., None]),
        "y": (rows := iter(data)),
        "n": (x.astype(int) for x in rows),
    }
    values, slopes, curvatures = site.derivatives(data, *given)
    assert values == pytest.approx(reference(*(next(supply[name[0]]) for name in names.split())), rel=1e-10)

    rng, step = np.random.default_rng(2), 1e-5
    lower = np.tril_indices(site.predictors)
    weights = rng.normal(size=slopes.shape), rng.normal(size=curvatures.shape)
    for position, gradient in enumerate(site.pullback(data, *given, *weights)):
        change = rng.normal(size=gradient.shape)
        ends = [
            site.derivatives(data, *(x + h * change if i == position else x for i, x in enumerate(given)))
            for h in (step, -step)
        ]
        rates = [(a - b) / (2 * step) for a, b in zip(*ends, strict=True)]
        expected = sum((weight * rate).sum() for weight, rate in zip(weights, rates[1:], strict=True))
        assert (gradient * change).sum() == pytest.approx(expected, rel=1e-6, abs=1e-8)
        if position == 0:
            hessians = np.zeros((ROWS, site.predictors, *slopes.shape[1:]))
            hessians[:, lower[0], lower[1]] = hessians[:, lower[1], lower[0]] = curvatures
            assert (slopes * change).sum(1) == pytest.approx(rates[0], rel=1e-6, abs=1e-8)
            assert np.einsum("bijk,bjk->bik", hessians, change) == pytest.approx(rates[1], rel=1e-6, abs=1e-8)

    eta, coefficients, shared = given
    many = np.concatenate([eta * scale for scale in np.linspace(0.5, 1, 5)])
    expected = site.derivatives(data, many, coefficients[[1] * len(many)], shared[[1] * len(many)])[0]
    assert in_lanes(site, data, many, coefficients[1], shared[1], 3) == pytest.approx(
        expected[:, 3:], rel=1e-12
    )


@pytest.mark.parametrize(("case", "bad"), [("student", -1.0), ("loop", 1e4)])
def test_a_failure_stays_in_its_own_site(case, bad):
    names, formula, _ = CASES[case]
    site = site_of(names, formula)
    data, eta, coefficients, shared = arrays_for(names, site)
    expected = site.derivatives(data, eta, coefficients, shared)[0]
    eta[0, -1, 4] = bad if bad > 0 else -np.inf
    expected[0, 4] = -np.inf
    assert site.derivatives(data, eta, coefficients, shared)[0] == pytest.approx(expected)
    assert in_lanes(site, data, eta, coefficients[0], shared[0])[0] == pytest.approx(expected[0])


def test_an_index_out_of_range_is_a_failure():
    site = site_of(*CASES["categorical"][:2])
    values = site.derivatives(
        np.array([[0.0, 7]]), np.zeros((1, 2, 2)), np.zeros((1, 0, 2)), np.zeros((1, 0))
    )
    assert values[0][0] == pytest.approx([-np.log(3), -np.inf])


def test_a_pickled_site_serves_several_threads():
    site = site_of(*CASES["dropped"][:2])
    data, eta, *rest = arrays_for("e n", site)
    copy = pickle.loads(pickle.dumps(site))
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda i: copy.derivatives(data, eta + i, *rest)[2], range(9)))
    assert np.array(found) == pytest.approx(-np.exp([eta + i for i in range(9)]))


def test_a_solver_has_values_but_no_second_derivative():
    site = site_of("e", "integrate_1d(integrand, 0, 1, {e}, {0.0}, {0})")
    data, eta, coefficients, shared = arrays_for("e", site)
    assert in_lanes(site, data, eta, coefficients[0], shared[0]) == pytest.approx((np.expm1(eta) / eta)[:, 0])
    with pytest.raises(UnsupportedError, match="higher derivatives"):
        site.derivatives(data, eta, coefficients, shared)


def test_arrays_of_the_wrong_shape_never_reach_native_code():
    site = site_of(*CASES["dropped"][:2])
    data, eta, *rest = arrays_for("e n", site)
    with pytest.raises(InternalError, match="shapes"):
        site.derivatives(data[:, 1:], eta, *rest)
