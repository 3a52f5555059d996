"""Log CDFs and truncation far into both tails of every family, with their gradients, against mpmath."""

import math
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.library.table import univariate_distributions
from tests.support.univariate import call, differences, slopes
from tests.sweeps.distributions import exact

INF = math.inf
# For each family: parameters, the ends of their support, and rising variates. The outer ones are as far into the
# tails as floats or the support allow, or else beyond a log probability of -1e4.
TABLE = {
    "bernoulli": [((1e-250,), (0, 1), (0, 1)), ((1 - 1e-13,), (0, 1), (0, 1))],
    "beta": [((150.0, 900.0), (0.0, 1.0), (1e-40, 1e-3, 0.14, 0.8, 1 - 1e-7))],
    "beta_binomial": [((40, 9e14, 4e15), (0, 40), (0, 7, 38)), ((9, 1e-3, 2e-3), (0, 9), (0, 4, 8))],
    "beta_neg_binomial": [((900.0, 1500.0, 2.5), (0, INF), (0, 2, 30)), ((2e3, 2.5, 2e3), (0, INF), (0, 9))],
    "beta_proportion": [((0.2, 1200.0), (0.0, 1.0), (1e-30, 0.2, 0.8, 1 - 1e-7))],
    "binomial": [((60, 1e-90), (0, 60), (0, 4, 58)), ((60, 1 - 1e-13), (0, 60), (0, 30, 59))],
    "cauchy": [((0.4, 1.3), (-INF, INF), (-1e140, -1e9, 0.3, 1e17, 1e140))],
    "chi_square": [((130.0,), (0.0, INF), (1e-80, 1e-4, 120.0, 2200.0, 3e4))],
    "discrete_range": [((-7, 10**9), (-7, 10**9), (-7, 5 * 10**8, 10**9 - 1))],
    "double_exponential": [((0.4, 1.3), (-INF, INF), (-2e4, -1e3, 0.3, 1e3, 2e4))],
    "exp_mod_normal": [((0.4, 1.3, 0.8), (-INF, INF), (-200.0, -52.0, 1.0, 1e3, 2e4))],
    "exponential": [((2.5,), (0.0, INF), (1e-140, 0.3, 320.0, 1e4))],
    "frechet": [((40.0, 1.3), (0.0, INF), (1.0, 1.1, 1.3, 1e9, 1e120))],
    "gamma": [((60.0, 1.8), (0.0, INF), (1e-80, 1e-5, 33.0, 600.0, 1e4))],
    "gumbel": [((0.4, 1.3), (-INF, INF), (-12.0, -8.3, 0.5, 1e3, 2e4))],
    "inv_chi_square": [((130.0,), (0.0, INF), (3e-5, 4e-4, 0.008, 1e4, 1e80))],
    "inv_gamma": [((60.0, 1.8), (0.0, INF), (1e-4, 1.6e-3, 0.03, 1e5, 1e80))],
    "logistic": [((0.4, 1.3), (-INF, INF), (-2e4, -1e3, 0.3, 1e3, 2e4))],
    "lognormal": [((0.4, 0.3), (0.0, INF), (1e-20, 1e-5, 1.4, 2e5, 1e20))],
    "neg_binomial": [((4e3, 0.05), (0, INF), (0, 35000, 80000, 150000, 500000))],
    "neg_binomial_2": [((8e4, 4e3), (0, INF), (0, 35000, 80000, 150000, 500000))],
    "normal": [((0.4, 0.05), (-INF, INF), (-500.0, -1.6, 0.39, 0.8, 2.32, 9.0, 500.0))],
    "pareto": [((1.3, 60.0), (1.3, INF), (1.3001, 1.32, 1e6, 1e80))],
    "pareto_type_2": [((-0.4, 1.3, 60.0), (-0.4, INF), (-0.3999, -0.38, 1e6, 1e80))],
    "poisson": [((2e4,), (0, INF), (0, 14600, 20000, 26000, 50000)), ((1e-30,), (0, INF), (1, 12, 200))],
    "rayleigh": [((1.3,), (0.0, INF), (1e-140, 1.0, 52.0, 200.0))],
    "scaled_inv_chi_square": [((130.0, 1.2), (0.0, INF), (6e-3, 0.08, 1.4, 1e6, 1e80))],
    "skew_double_exponential": [((0.4, 1.3, 0.3), (-INF, INF), (-2e4, -800.0, 0.3, 2e3, 3e4))],
    "skew_normal": [((0.4, 1.3, 1.8), (-INF, INF), (-100.0, 200.0))],
    "std_normal": [((), (-INF, INF), (-1e4, -40.0, -0.1, 8.0, 38.4, 150.0))],
    "student_t": [((70.0, 0.4, 1.3), (-INF, INF), (-1e70, -1e6, 0.3, 1e6, 1e70))],
    "uniform": [((0.0, 1.3), (0.0, 1.3), (1e-140, 0.7, 1.3 - 1e-7))],
    "von_mises": [((0.2, 6e3), (-math.pi, math.pi), (-2.5, 0.75))],
    "weibull": [((40.0, 1.3), (0.0, INF), (1e-120, 1e-9, 1.3, 1.54, 1.7))],
    "yule_simon": [((2e3,), (1, INF), (1, 250, 200000))],
}
BY_QUADRATURE = ("skew_normal", "von_mises")
FORMS = {
    "lcdf": "target += {lcdf_high};",
    "lccdf": "target += {lccdf_low};",
    "between": "y ~ {law} T[low, high];",
    "above": "y ~ {law} T[low, ];",
    "below": "y ~ {law} T[, high];",
}


class Family:
    """One compiled program has all the forms. Each real is a parameter, so each has its slope."""

    def __init__(self, name):
        self.name, self.entry = name, univariate_distributions()[name]
        self.is_discrete = self.entry.variate.type.is_int
        params = [f"t{k}" for k in range(len(self.entry.params))]
        types = [self.entry.variate.type] * 3 + [arg.type for arg in self.entry.params]
        self.types = dict(zip(("y", "low", "high", *params), types, strict=True))
        parts = {
            "law": f"{name}({', '.join(params)})",
            "lcdf_high": call(f"{name}_lcdf", ["high", *params]),
            "lccdf_low": call(f"{name}_lccdf", ["low", *params]),
        }
        body = "".join(f"if (form == {k}) {form.format(**parts)}" for k, form in enumerate(FORMS.values()))
        ints, reals = (
            "".join(f"{kind} {n};" for n, kind in self.types.items() if kind.is_int == is_int)
            for is_int in (True, False)
        )
        self.model = stanlite.Model(
            code=f"data {{ int form; {ints} }} parameters {{ {reals} }} model {{ {body} }}",
            data={"form": 0} | {n: 0 for n, kind in self.types.items() if kind.is_int},
        )

    def ours(self, form, args):
        data = {n: arg for (n, kind), arg in zip(self.types.items(), args, strict=True) if kind.is_int}
        model = self.model.with_data({"form": list(FORMS).index(form), **data})
        return model.log_density_gradient(np.array([arg for arg in args if isinstance(arg, float)]))

    def check(self, form, args, support):
        def tails(end, params):
            if end < support[0] or end >= support[1] or end == -INF:
                return (1, 0) if end >= support[1] else (0, 1)
            return _tails(self.name, end, *params)

        def log_mass(_y, low, high, *params):
            low = low - (self.is_discrete and form != "lccdf")
            below, from_low = (0, 1) if form in ("lcdf", "below") else tails(low, params)
            to_high, above = (1, 0) if form in ("lccdf", "above") else tails(high, params)
            if below + above < 0.5:
                return mp.log1p(-below - above)
            return mp.log(to_high - below if below < above else from_low - above)

        def log_density(y, _low, _high, *params):
            return exact.LOG_DENSITY[self.name](y, *params)

        with mp.workdps(45 if self.name in BY_QUADRATURE else 300):
            parts = [_with_slopes(log_mass, args)]
            if not form.endswith("cdf"):
                parts = [-parts[0], _with_slopes(log_density, args)]
        value, gradient = self.ours(form, args)
        errors = np.abs(np.array([value, *gradient]) - sum(parts))
        # A density and its window's mass nearly cancel, and each keeps its own digits.
        allowed = np.array([1e-11] + [1e-7] * len(gradient)) * sum(map(np.abs, parts)) + 1e-300
        if len(parts) > 1:
            allowed += 1e-9 / np.array([1, *(max(abs(arg), 1) for arg in args if isinstance(arg, float))])
        assert np.all(errors <= allowed), (self.name, form, args, [value, *gradient], sum(parts))


@cache
def _tails(name, *args):
    return exact.tails(name, *args)


def _with_slopes(function, args):
    at = [mp.mpf(arg) if isinstance(arg, float) else arg for arg in args]
    found = [value := function(*at)]
    for k, arg in enumerate(args):
        if isinstance(arg, float):
            step = mp.mpf(10) ** -24 * (abs(arg) or mp.mpf(10) ** -160) if abs(arg) < INF else 1
            found.append((function(*at[:k], at[k] + step, *at[k + 1 :]) - value) / step)
    return np.array(found, float)


def cases(family, support, variates, random):
    """Forms, each with a variate and two bounds."""
    start, end = support
    least, most = (-(10**6), 10**9 + 5) if family.is_discrete else (-INF, INF)
    beyond = (start - 2 if start > -INF else least, end + 2 if end < INF else most)
    if family.name == "von_mises":  # It repeats.
        beyond = support
    elif family.name == "beta_neg_binomial":  # Its CDF is a sum.
        beyond = (-2, variates[-1] + 9)
    for y, following in zip(variates, (*variates[1:], beyond[1]), strict=True):
        for form in FORMS:
            if not (form == "lccdf" and y == end):
                yield form, (y, y, y)
            if form == "between":
                yield form, (y, y, following)
        yield "between", (y, beyond[0], y)
        if not family.is_discrete:
            for digits in (random.uniform(1, 5), random.uniform(5, 12)):
                yield "between", (y, y, y + min(abs(y), end - y) * 10**-digits + 4 * abs(np.spacing(y)))
    y = variates[len(variates) // 2]
    yield "between", (y, *beyond)
    yield "above", (y, beyond[0], y)
    yield "below", (y, y, beyond[1])


def test_the_table_has_every_family_that_can_be_truncated():
    assert set(TABLE) == {name for name, family in univariate_distributions().items() if family.lcdf}


@pytest.mark.parametrize("name", TABLE)
def test_tails_and_windows(name):
    family, random = Family(name), np.random.default_rng(list(name.encode()))
    for params, support, variates in TABLE[name]:
        for form, (y, low, high) in cases(family, support, variates, random):
            if form != "between" or low < high or family.is_discrete:
                family.check(form, (y, low, high, *params), support)


def _log_trough(y, mu, kappa):
    """The von Mises density between -1 and 1."""
    with mp.workdps(30):
        return float(
            -mp.log(mp.quad(lambda t: mp.exp(kappa * (mp.cos(t - mu) - mp.cos(y - mu))), [-1, 0, 1]))
        )


@pytest.mark.parametrize(
    ("statement", "args", "reference"),
    [
        # Both CDFs are a half.
        ("y ~ von_mises(a, b) T[-1, 1]", (0.9, 3.1, 200.0), _log_trough),
        # The density has a kink in the window.
        (
            "y ~ double_exponential(a, b) T[-1, 1]",
            (0.9, 0.3, 3e3),
            lambda y, a, b: (
                -abs(y - a) / b - math.log(-b * (math.expm1((a - 1) / b) + math.expm1(-(a + 1) / b)))
            ),
        ),
        # The window has little of the mass, but its density is far from flat.
        (
            "y ~ gamma(a * 1e-6, b) T[1e-9, 0.5]",
            (0.1, 0.7, 1.2),
            lambda y, a, b: (
                (a * 1e-6 - 1) * math.log(b * y)
                - b * y
                + math.log(b / mp.gammainc(a * 1e-6, b * 1e-9, b / 2))
            ),
        ),
        (
            "[y, y]' ~ normal([a, -a]', b) T[0, 1]",
            (0.6, 70.0, 1.5),
            lambda y, a, b: sum(stats.truncnorm.logpdf(y, -m / b, (1 - m) / b, m, b) for m in (a, -a)),
        ),
        (
            "[y, 2 * y] ~ exponential(a * b) T[0, 900]",
            (0.6, 0.7, 1.5),
            lambda y, a, b: 2 * math.log(a * b) - 3 * y * a * b,
        ),
        (
            "y ~ pareto_type_2([a, a - 1]', b, 2) T[0, ]",
            (0.9, 0.7, 1.5),
            lambda y, a, b: stats.lomax.logpdf(y, 2, [a, a - 1], b).sum() - stats.lomax.logsf(0, 2, a - 1, b),
        ),
        (
            "{2, 5} ~ poisson([y, a * b]) T[0, 5]",
            (0.9, 30.0, 40.0),
            lambda y, a, b: sum(
                math.log(r**n / math.factorial(n) / sum(r**k / math.factorial(k) for k in range(6)))
                for n, r in ((2, y), (5, a * b))
            ),
        ),
        # As brms writes a truncation, and the same from the other side.
        (
            "target += normal_lpdf(y | a, b) - log_diff_exp(normal_lcdf(1 | a, b), normal_lcdf(0 | a, b))",
            (0.6, -70.0, 1.5),
            lambda y, a, b: stats.truncnorm.logpdf(y, -a / b, (1 - a) / b, a, b),
        ),
        (
            "target += normal_lpdf(y | a, b) - log_diff_exp(normal_lccdf(0 | a, b), normal_lccdf(1 | a, b))",
            (0.6, 70.0, 1.5),
            lambda y, a, b: stats.truncnorm.logpdf(y, -a / b, (1 - a) / b, a, b),
        ),
    ],
)
def test_statements(statement, args, reference):
    model = stanlite.Model(code=f"parameters {{ real y; real a; real b; }} model {{ {statement}; }}")
    value, gradient = model.log_density_gradient(np.array(args))
    assert value == pytest.approx(reference(*args), rel=1e-11)
    assert gradient == pytest.approx(differences(reference, args, 1e-3), rel=1e-6, abs=1e-9)


def test_an_end_with_no_mass_leaves_the_gradient_alone():
    cases = [
        (
            "log_diff_exp(gumbel_lcdf(1 | {0}, 1), gumbel_lcdf(-900 | {0}, 1))",
            0.0,
            -math.exp(-1),
            -math.exp(-1),
        ),
        (
            "log_diff_exp(student_t_lcdf(0 | 1, {0}, 1), student_t_lcdf(-1e200 | 1, {0}, 1))",
            0.0,
            -math.log(2),
            -2 / math.pi,
        ),
    ]
    for (text, _, *expected), (value, gradient) in zip(
        cases, slopes([(text, (arg,)) for text, arg, *_ in cases]), strict=True
    ):
        assert [value, *gradient] == pytest.approx(expected, abs=1e-14), text


def test_rewritten_programs_keep_the_window_and_print_as_stan():
    y, centre = [0.001, 0.0004], -3.0
    code = """data { vector[2] y; } parameters { real centre; real other; }
        model { centre ~ normal(0, 3); other ~ normal(0, 1); y ~ normal(centre, 0.05) T[0, 1]; }"""
    model = stanlite.Model(code=code, data={"y": y})
    likelihood = stats.truncnorm.logpdf(y, 60, 80, centre, 0.05).sum()
    prior = stats.norm.logpdf([centre, 0], 0, [3, 1]).sum()
    restricted = model.restrict({"other": 0.0})
    assert restricted.log_density([centre]) == pytest.approx(prior + likelihood, rel=1e-11)
    stanlite.check(restricted.stan_code, strict=True)
    tempered = model.temper(0.5)
    assert tempered.log_density([centre, 0]) == pytest.approx(prior + 0.5 * likelihood, rel=1e-11)
    stanlite.check(tempered.stan_code, strict=True)


def test_statements_and_functions_outside_a_model():
    statement, expected = "0.001 ~ normal(m, 0.05) T[0, 1];", stats.truncnorm.logpdf(0.001, 60, 80, -3, 0.05)
    assert stanlite.evaluate(statement, m=-3.0) == pytest.approx(expected, rel=1e-11)
    text = "real mass(real m) { return log_diff_exp(normal_lcdf(1 | m, 0.05), normal_lcdf(0 | m, 0.05)); }"
    assert stanlite.functions(text).mass(-3.0) == pytest.approx(stats.norm.logsf(60), rel=1e-12)
    spelled_twice = "log_diff_exp(normal_lcdf(90 | m, 1), normal_lcdf(60 | m, 1.0))"
    assert stanlite.evaluate(spelled_twice, m=0.0) == pytest.approx(stats.norm.logsf(60), rel=1e-12)
