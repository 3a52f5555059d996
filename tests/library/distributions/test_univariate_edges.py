"""Univariate distributions far in their tails, on their boundaries and beyond them."""

import math

import mpmath as mp
import numpy as np
import pytest

import stanlite
from stanlite.library.table import univariate_distributions
from tests.support.laws import MPMATH_CDF, precise
from tests.support.univariate import call, evaluate, slopes

INF = math.inf
TAILS = {
    "beta": [(1e-30, 2.5, 1.8), (1 - 1e-12, 2.5, 7.0)],
    "beta_binomial": [(1, 80, 60.0, 0.7), (70, 80, 0.7, 60.0)],
    "beta_neg_binomial": [(0, 40.0, 1.5, 30.0), (90, 2.5, 30.0, 1.8), (150, 0.5, 0.9, 0.3)],
    "binomial": [(2, 300, 0.4), (200, 300, 0.1)],
    "cauchy": [(-1e20, 0.4, 1.3), (1e20, 0.4, 1.3), (0.4, 0.4, 1.3)],
    "chi_square": [(1e-20, 3.5), (400.0, 3.5)],
    "double_exponential": [(-200.0, 0.4, 1.3), (200.0, 0.4, 1.3), (0.4, 0.4, 1.3)],
    "exp_mod_normal": [(-20.0, 0.4, 1.3, 0.8), (250.0, 0.4, 1.3, 0.8), (1.0, 0.4, 1.3, 1e4)],
    "exponential": [(1e-30, 2.5), (90.0, 2.5)],
    "frechet": [(0.2, 2.5, 1.3), (1e30, 2.5, 1.3)],
    "gamma": [(1e-20, 2.5, 1.8), (120.0, 2.5, 1.8)],
    "gumbel": [(-6.0, 0.4, 1.3), (250.0, 0.4, 1.3)],
    "inv_gamma": [(0.01, 2.5, 1.8), (1e20, 2.5, 1.8)],
    "logistic": [(-250.0, 0.4, 1.3), (250.0, 0.4, 1.3)],
    "lognormal": [(1e-10, 0.4, 1.3), (1e10, 0.4, 1.3)],
    "neg_binomial": [(1, 90.0, 0.3), (200, 2.5, 0.8)],
    "neg_binomial_2": [(1, 300.0, 70.0), (200, 2.5, 1.8)],
    "normal": [(-25.0, 0.4, 1.3), (25.0, 0.4, 1.3)],
    "pareto": [(1.3 + 1e-12, 1.3, 2.5), (1e30, 1.3, 2.5)],
    "pareto_type_2": [(0.4 + 1e-12, 0.4, 1.3, 2.5), (1e30, 0.4, 1.3, 2.5)],
    "poisson": [(2, 200.0), (70, 2.5)],
    "rayleigh": [(1e-30, 1.3), (25.0, 1.3)],
    "skew_double_exponential": [(-200.0, 0.4, 1.3, 0.3), (400.0, 0.4, 1.3, 0.3)],
    "student_t": [
        (-1e20, 3.5, 0.4, 1.3),
        (20.0, 300.0, 0.4, 1.3),
        (0.4, 3.5, 0.4, 1.3),
        (1e-7, 3.5, 0.0, 1.3),
    ],
    "weibull": [(1e-30, 2.5, 1.3), (10.0, 2.5, 1.3)],
    "yule_simon": [(1, 1e-3), (10**9, 2.5)],
}


def scalar_case(name, args):
    return call(name, ["{}"] * len(args)), args


@pytest.mark.parametrize("name", TAILS)
def test_tails(name):
    cdf = MPMATH_CDF[name]
    references = {"lcdf": lambda *args: mp.log(cdf(*args)), "lccdf": lambda *args: mp.log(1 - cdf(*args))}
    cases = [(suffix, args) for args in TAILS[name] for suffix in references]
    found = slopes([scalar_case(f"{name}_{suffix}", args) for suffix, args in cases])
    for (suffix, args), (value, gradient) in zip(cases, found, strict=True):
        with mp.workdps(160):
            expected, expected_gradient = precise(references[suffix], args)
        assert value == pytest.approx(expected, rel=1e-10, abs=0), (suffix, args)
        assert gradient == pytest.approx(expected_gradient, rel=1e-8, abs=1e-20), (suffix, args)


def negative_binomial(n, mu, phi):
    return mp.log(mp.binomial(n + phi - 1, n)) + n * mp.log(mu / (mu + phi)) - phi * mp.log1p(mu / phi)


EXTREME_DENSITIES = [
    ("neg_binomial_2_lpmf", (7, 2.5, 1e15), negative_binomial),
    ("neg_binomial_2_lpmf", (7, 2.5, 1e-15), negative_binomial),
    ("neg_binomial_2_log_lpmf", (7, 800.0, 1.5), lambda n, eta, phi: negative_binomial(n, mp.exp(eta), phi)),
    ("binomial_logit_lpmf", (9, 9, 50.0), lambda n, _, alpha: n * mp.log(mp.sigmoid(alpha))),
    ("bernoulli_logit_lpmf", (0, 900.0), lambda _, alpha: mp.log(mp.sigmoid(-alpha))),
    (
        "student_t_lpdf",
        (2.0, 1e15, 0.4, 1.3),
        lambda y, nu, mu, sigma: (
            -(nu + 1) / 2 * mp.log1p(((y - mu) / sigma) ** 2 / nu)
            - mp.log(mp.beta(nu / 2, 0.5) * mp.sqrt(nu) * sigma)
        ),
    ),
    (
        "skew_normal_lpdf",
        (-30.0, 0.4, 1.3, 5.0),
        lambda y, mu, sigma, alpha: mp.log(2 * mp.npdf(y, mu, sigma) * mp.ncdf(alpha * (y - mu) / sigma)),
    ),
]


def test_densities_at_extreme_arguments():
    found = slopes([scalar_case(name, args) for name, args, _ in EXTREME_DENSITIES])
    for (name, args, reference), (value, gradient) in zip(EXTREME_DENSITIES, found, strict=True):
        with mp.workdps(100):
            expected, expected_gradient = precise(reference, args)
        assert value == pytest.approx(expected, rel=1e-12, abs=0), name
        scales = np.array([arg for arg in args if isinstance(arg, float)])  # Samplers move on the log scale.
        assert gradient * scales == pytest.approx(expected_gradient * scales, rel=1e-10, abs=1e-14), name


# The value and the derivatives in the real parameters, as limits from inside.
BOUNDARIES = [
    ("bernoulli_lpmf(0 | {})", (0.0,), 0, [-1]),
    ("bernoulli_lpmf(1 | {})", (1.0,), 0, [1]),
    ("binomial_lpmf(0 | 4, {})", (0.0,), 0, [-4]),
    ("binomial_lpmf(4 | 4, {})", (1.0,), 0, [4]),
    ("binomial_lpmf(0 | 0, {})", (1.0,), 0, [0]),
    ("binomial_lcdf(0 | 4, {})", (0.0,), 0, [-4]),
    ("binomial_lccdf(3 | 4, {})", (1.0,), 0, [4]),
    ("binomial_cdf(4 | 4, {})", (1.0,), 1, [0]),
    ("poisson_lpmf(0 | {})", (0.0,), 0, [-1]),
    ("log_sum_exp(poisson_lpmf(2 | {}), 0)", (0.0,), 0, [0]),
    ("log_sum_exp(lognormal_lpdf(0 | {}, {}), 0)", (1.0, 2.0), 0, [0, 0]),
    ("poisson_lcdf(0 | {})", (0.0,), 0, [-1]),
    ("poisson_lcdf(2 | {})", (0.0,), 0, [0]),
    ("beta_lpdf(0 | 1, {})", (2.0,), math.log(2), [0.5]),
    ("beta_lpdf(1 | {}, 1)", (2.0,), math.log(2), [0.5]),
    ("beta_lpdf(0.5 | {}, 1)", (1.0,), 0, [1 + math.log(0.5)]),
    ("weibull_lpdf(0 | 1, {})", (2.0,), -math.log(2), [-0.5]),
    ("weibull_lccdf(0 | {}, {})", (0.5, 2.0), 0, [0, 0]),
    ("gamma_lccdf(0 | {}, {})", (0.5, 2.0), 0, [0, 0]),
    ("lognormal_lccdf(0 | {}, {})", (0.5, 2.0), 0, [0, 0]),
    ("exponential_cdf({} | {})", (0.0, 2.0), 0, [2, 0]),
    ("pareto_lccdf(2 | {}, {})", (2.0, 3.0), 0, [1.5, 0]),
    ("uniform_cdf(3 | {}, {})", (0.0, 2.0), 1, [0, 0]),
    ("skew_double_exponential_lcdf(1 | 0, 1, {})", (1.0,), 0, [math.exp(-2)]),
    ("double_exponential_lpdf(1 | {}, {})", (1.0, 2.0), -math.log(4), [0, -0.5]),
]


def test_boundaries():
    found = slopes([case[:2] for case in BOUNDARIES])
    for (text, _, expected, expected_gradient), (value, gradient) in zip(BOUNDARIES, found, strict=True):
        assert value == pytest.approx(expected, abs=1e-14), text
        assert gradient == pytest.approx(expected_gradient, abs=1e-14), text


@pytest.mark.parametrize(
    ("name", "args", "expected"),
    [
        ("beta_binomial_lpmf", (-3, 4, 1.0, 2.0), -INF),
        ("beta_binomial_lpmf", (9, 4, 1.0, 2.0), -INF),
        ("binomial_lpmf", (1, 4, 0.0), -INF),
        ("bernoulli_logit_lpmf", (1, INF), 0),
        ("chi_square_lpdf", (0.0, 2.0), -math.log(2)),
        ("chi_square_lpdf", (INF, 3.0), -INF),
        ("discrete_range_lpmf", (8, 1, 7), -INF),
        ("exp_mod_normal_lpdf", (-INF, 0.0, 1.0, 1.0), -INF),
        ("gumbel_lpdf", (-INF, 0.0, 1.0), -INF),
        ("inv_gamma_lpdf", (-1.0, 2.0, 1.0), -INF),
        ("lognormal_lpdf", (0.0, 0.0, 1.0), -INF),
        ("pareto_lpdf", (0.5, 1.0, 2.0), -INF),
        ("poisson_lpmf", (1, 0.0), -INF),
        ("poisson_lpmf", (1, INF), -INF),
        ("poisson_log_lpmf", (0, -INF), 0),
        ("poisson_log_lpmf", (2, INF), -INF),
        ("uniform_lpdf", (3.0, 0.0, 2.0), -INF),
        ("weibull_lpdf", (-1.0, 2.0, 1.0), -INF),
    ],
)
def test_densities_at_the_ends(name, args, expected):
    assert evaluate(name, *args) == pytest.approx(expected)


def ends_of(family):
    """Variates that Stan accepts at which the CDF is 0, and 1."""
    if family.variate.type.is_int:
        return "-3", "11" if family.support[1] else None
    special = {"pareto_type_2": ("0.4", "positive_infinity()"), "von_mises": ("-pi()", "pi()")}
    low = "negative_infinity()" if family.support[0] in (None, "alpha") else "0"
    high = "1" if family.support[1] == "1" else "positive_infinity()"
    return special.get(family.name, (None if family.name == "frechet" else low, high))


def test_cdfs_are_flat_beyond_the_support():
    cases = []
    for family in univariate_distributions().values():
        if family.lcdf:
            params = family.example[1:]
            for end, whole, nothing in zip(
                ends_of(family), ("lccdf", "lcdf"), ("lcdf", "lccdf"), strict=True
            ):
                if end is not None:
                    text = call(f"{family.name}_{nothing}", [end, *map(str, params)])
                    assert stanlite.evaluate(text) == -INF, text
                    if end != "0.4":
                        cases.append((call(f"{family.name}_{whole}", [end, *["{}"] * len(params)]), params))
    for case, (value, gradient) in zip(cases, slopes(cases), strict=True):
        assert value == 0, case
        assert np.all(gradient == 0), case


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("normal_lpdf(0 | 0, 0)", "sigma is 0"),
        ("gamma_lpdf(0 | 1, 1)", "y is 0"),
        ("uniform_lpdf(0 | 1, 1)", "above alpha"),
        ("binomial_lpmf(5 | 4, 0.5)", "between 0 and N"),
        ("hypergeometric_lpmf(0 | 4, 3, 3)", "max"),
        ("exponential_lcdf(-1 | 1)", "zero or more"),
        ("von_mises_cdf(0 | 0, positive_infinity())", "finite"),
        ("poisson_rng(2e9)", r"2\^30"),
        ("neg_binomial_2_rng(1e12, 100)", r"2\^30"),
    ],
)
def test_bad_arguments_are_named(text, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        stanlite.evaluate(text)


@pytest.mark.parametrize(
    "args", [(0.7, 1e6, 1.3, 0.8), (-1e3, -0.4, 1.3, 0.8), (0.7, -0.4, 1e-8, 0.8), (0.7, -0.4, 1.3, 1e-8)]
)
def test_exp_mod_normal_lcdf_where_its_two_parts_cancel(args):
    with mp.workdps(70):
        expected, expected_slopes = precise(lambda *at: mp.log(MPMATH_CDF["exp_mod_normal"](*at)), args)
    ((value, gradient),) = slopes([("exp_mod_normal_lcdf({} | {}, {}, {})", args)])
    assert value == pytest.approx(expected, rel=1e-12)
    assert gradient == pytest.approx(expected_slopes, rel=1e-9, abs=1e-13)


def test_an_empty_container_excuses_a_bad_scalar_only_where_it_does_in_stan():
    assert stanlite.evaluate("cauchy_lpdf(rep_vector(0, 0) | 0, -0.5)") == 0
    code = "data { vector[0] y; } parameters { real s; } model { y ~ normal(0, s); }"
    model = stanlite.Model(code=code, data={"y": []})
    assert model.log_density([0.5]) == 0
    with pytest.raises(stanlite.StanliteError, match="sigma"):
        model.log_density([-0.5])


@pytest.mark.parametrize("z", [-500.0, -1e8])
def test_skew_normal_lcdf_has_its_slopes_far_to_the_left(z):
    """With alpha = 1 the CDF is the square of the normal's."""
    with mp.workdps(60):
        hazard = float(mp.npdf(z) / mp.ncdf(z))
    ((_, gradient),) = slopes([("skew_normal_lcdf({} | 0, 1, {})", (z, 1.0))])
    assert gradient == pytest.approx([2 * hazard, -(hazard**2)], rel=1e-9)


@pytest.mark.parametrize("alpha", [1e-14, 9e-6, 2e-5])
def test_yule_simon_tail_at_a_tiny_shape(alpha):
    expected = -sum(math.log1p(alpha / k) for k in (1, 2, 3))
    assert evaluate("yule_simon_lccdf", 3, alpha) == pytest.approx(expected, rel=1e-10, abs=0)
