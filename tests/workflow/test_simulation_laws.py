"""The draws of `simulate` against laws from SciPy and from mathematics."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanlite
from stanlite.library import table
from stanlite.library.entries import Distribution
from stanlite.structure.ancestral.scalar_variates import can_draw, variates
from stanlite.structure.tape import scalars

DRAWS = 3000
CHANCE = "real<lower=0.2, upper=0.8> p;"


def simulated(code, draws=DRAWS, **data):
    return stanlite.Model(code=code, data=data).simulate(draws, seed=1)


def assert_follows(values, cdf):
    assert stats.kstest(np.ravel(values), cdf).pvalue > 1e-4


def assert_uniform(values):
    assert_follows(values, stats.uniform.cdf)


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) <= 4.5 * np.std(values) / np.size(values) ** 0.5 + 1e-12


def assert_counts(values, cdf):
    """By the probability integral transform, with each step of the CDF spread evenly."""
    below = cdf(values - 1)
    assert_uniform(below + np.random.default_rng(0).random(values.shape) * (cdf(values) - below))


@pytest.mark.parametrize(
    "name", [name for name, each in table.univariate_distributions().items() if can_draw(each)]
)
def test_each_family_follows_its_own_density(name):
    family: Distribution = table.univariate_distributions()[name]
    params = [np.float64(each) for each in family.example[1:]]
    with np.errstate(all="ignore"):
        x = variates(family, params, -np.inf, np.inf, (DRAWS,), np.random.default_rng(1))
        low, high = np.quantile(x, [0.2, 0.7], method="nearest")
        grid = np.arange(low, high + 1) if family.variate.type.is_int else np.linspace(low, high, 2001)
        density = np.exp(scalars.log_density(family, [grid, *params]))
    chance = density.sum() if family.variate.type.is_int else np.trapezoid(density, grid)
    assert_mean((x >= low) & (x <= high), chance)


def integrated(density, low, high):
    grid = np.linspace(low, high, 4001)
    totals = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    return lambda x: np.interp(x, grid, totals / totals[-1])


SCALARS = {
    "half-normal": ("real<lower=0> x;", "x ~ normal(0, 2);", stats.halfnorm(0, 2).cdf),
    "far tail": ("real<lower=40> x;", "x ~ normal(0, 1);", stats.truncnorm(40, np.inf).cdf),
    "far window": ("real x;", "x ~ normal(0, 1) T[-31, -30];", stats.truncnorm(-31, -30).cdf),
    "bound and truncation": ("real<lower=1> x;", "x ~ normal(0, 1) T[, 2];", stats.truncnorm(1, 2).cdf),
    "gamma's tail": (
        "real<lower=60> x;",
        "x ~ gamma(2, 1);",
        lambda x: 1 - stats.gamma.sf(x, 2) / stats.gamma.sf(60, 2),
    ),
    "flat": ("real<lower=-1, upper=3> x;", "", stats.uniform(-1, 4).cdf),
    "scale with no bound": ("real x; real z;", "x ~ normal(0, 1); z ~ normal(0, x);", stats.halfnorm.cdf),
    "affine": ("real<lower=-1, upper=1> x;", "(x + 1) / 2 ~ beta(2, 3);", stats.beta(2, 3, -1, 2).cdf),
    "with a Jacobian": (
        "real<lower=0> x;",
        "log(x) ~ normal(0, 1); target += -log(x);",
        stats.lognorm(1).cdf,
    ),
    "with none": ("real<lower=0> x;", "log(x) ~ normal(0, 1);", stats.lognorm(1, 0, np.e).cdf),
    "by hand": ("real x;", "target += -abs(x - 1000) * 50;", stats.laplace(1000, 0.02).cdf),
    "heavy by hand": ("real x;", "target += -log1p(square(x));", stats.cauchy.cdf),
    "two densities": ("real x;", "x ~ normal(0, 1); x ~ normal(2, 1);", stats.norm(1, 0.5**0.5).cdf),
    "circle": (
        "real<lower=0, upper=2 * pi()> x;",
        "x ~ von_mises(0, 1);",
        integrated(lambda x: np.exp(np.cos(x)), 0, 2 * np.pi),
    ),
    "bounded mixture": (
        "real<lower=0> x;",
        "target += log_mix(0.5, normal_lpdf(x | -1, 1), normal_lpdf(x | 3, 0.5));",
        integrated(lambda x: stats.norm.pdf(x, -1) + stats.norm.pdf(x, 3, 0.5), 0, 8),
    ),
    "mass of a child": (
        "real x; real<lower=0> z;",
        "x ~ normal(0, 1); z ~ normal(x, 1); // @prior\n",
        stats.skewnorm(1).cdf,
    ),
    "child that is normalised": (
        "real x; real<lower=0> z;",
        "x ~ normal(0, 1); z ~ normal(x, 1) T[0, ];",
        stats.norm.cdf,
    ),
    "normalised by hand": (
        "real x; real<lower=0> z;",
        "x ~ normal(0, 1); target += normal_lpdf(z | x, 1) - normal_lccdf(0 | x, 1);",
        stats.norm.cdf,
    ),
    "wall": (
        "real x; real z;",
        'x ~ std_normal(); z ~ std_normal(); if (z > x) reject("");',
        stats.skewnorm(1).cdf,
    ),
    "triangle": ("real<lower=0, upper=1> x; real<lower=0, upper=1 - x> z;", "", stats.beta(1, 2).cdf),
    "soft constraint": (
        "real x; real z;",
        "x ~ std_normal(); z ~ std_normal(); x + z ~ normal(0, 0.5);",
        stats.norm(0, (5 / 9) ** 0.5).cdf,
    ),
}


@pytest.mark.parametrize("name", SCALARS)
def test_prior_of_a_scalar(name):
    parameters, model, cdf = SCALARS[name]
    draws = 300 if "gamma" in name else DRAWS  # Its CDF runs as Python.
    assert_follows(simulated(f"parameters {{ {parameters} }} model {{ {model} }}", draws)["x"], cdf)


def test_modes_that_a_grid_would_miss_are_refused():
    with pytest.raises(stanlite.UnsupportedError, match="modes too far apart"):
        simulated(
            "parameters { real x; } model { target += log(exp(-50 * (x + 20)^2) + exp(-50 * (x - 30)^2)); }",
            9,
        )


def test_a_variate_that_only_looks_like_a_shift():
    code = """parameters { real x; real<lower=1, upper=2> z; }
        model { z ~ uniform(1, 2); x + x * z ~ std_normal(); target += log1p(z); }"""
    found = simulated(code)
    assert_follows(found["x"] * (1 + found["z"]), stats.norm.cdf)
    assert_uniform(found["z"] - 1)


def test_structured_types():
    found = simulated("""
        parameters {
          simplex[3] flat; simplex[3] p; ordered[3] o; positive_ordered[2] q; ordered[2] unlike; unit_vector[3] u;
          sum_to_zero_vector[4] z; corr_matrix[3] R; corr_matrix[3] F; cholesky_factor_corr[4] L;
          cholesky_factor_corr[3] B; cov_matrix[2] W; cov_matrix[2] V;
        }
        model {
          p ~ dirichlet([1, 2, 3]'); o ~ normal(0, 1); q ~ exponential(1);
          unlike ~ normal([1, 0]', 1); z ~ normal(0, 2);
          R ~ lkj_corr(2); L ~ lkj_corr_cholesky(3); W ~ wishart(5, [[2, 1], [1, 3]]);
          V ~ inv_wishart(6, [[2, 1], [1, 3]]);
        }""")
    assert_follows(found["flat"][:, 0], stats.beta(1, 2).cdf)
    assert_follows(found["p"][:, 1], stats.beta(2, 4).cdf)
    assert_uniform(stats.norm.cdf(found["o"][:, 2]) ** 3)
    assert_follows(found["q"][:, 0], stats.expon(0, 0.5).cdf)
    assert_follows(np.diff(found["unlike"]), stats.truncnorm(0.5**0.5, np.inf, -1, 2**0.5).cdf)
    assert_follows(found["u"][:, 0], stats.uniform(-1, 2).cdf)
    assert_follows(found["z"][:, 0], stats.norm(0, 2 * 0.75**0.5).cdf)
    assert_follows(found["R"][:, 2, 1], stats.beta(2.5, 2.5, -1, 2).cdf)
    assert_follows(found["F"][:, 2, 1], stats.beta(1.5, 1.5, -1, 2).cdf)
    assert_follows((found["L"][:, 3] * found["L"][:, 2]).sum(1), stats.beta(4, 4, -1, 2).cdf)
    assert_uniform(np.square(found["B"][:, 2, :2]).sum(1))
    assert_follows(found["W"][:, 1, 1] / 3, stats.chi2(5).cdf)
    assert_follows(found["V"][:, 1, 1], stats.invgamma(2.5, 0, 1.5).cdf)
    assert_follows(found["V"][:, 0, 0], stats.invgamma(2.5, 0, 1).cdf)


def outcomes(declared, model, value, before="", **data):
    found = simulated(
        f"""{before} data {{ {declared} }} parameters {{ real m; real<lower=0.5, upper=2> s; {CHANCE} }}
            model {{ m ~ normal(0, 1); {model} }}""",
        1000,
        y=value,
        **data,
    )
    return found["y"], *(found[name][:, None] for name in "msp")


def mixed(y, m, s, p):
    return p * stats.norm.cdf(y, m, s) + (1 - p) * stats.norm.cdf(y, 4, 0.5)


def cut(y, m, s, p):
    return 1 - stats.norm.sf(y, m, s) / stats.norm.sf(0, m, s)


EACH = "for (n in 1:3)"
REALS = {
    "residual": ("", "y - m ~ normal(0, s);", lambda y, m, s, p: stats.norm.cdf(y, m, s)),
    "standardised": (
        "",
        "(y - m) / s ~ std_normal(); target += -3 * log(s);",
        lambda y, m, s, p: stats.norm.cdf(y, m, s),
    ),
    "centre": ("", "m ~ normal(y, s);", lambda y, m, s, p: stats.norm.cdf(y, m, s)),
    "log": (
        "",
        "log(y) ~ normal(m, s); target += -sum(log(y));",
        lambda y, m, s, p: stats.norm.cdf(np.log(y), m, s),
    ),
    "log with no Jacobian": (
        "<lower=0>",
        "log(y) - m ~ normal(0, s);",
        lambda y, m, s, p: stats.norm.cdf(np.log(y), m, s),
    ),
    "bound that is no truncation": (
        "<lower=0>",
        "y ~ normal(m, s);",
        lambda y, m, s, p: stats.norm.cdf(y, m, s),
    ),
    "truncated": ("", "y ~ normal(m, s) T[0, ];", cut),
    "truncated by hand": ("<lower=0>", "y ~ normal(m, s); target += -3 * normal_lccdf(0 | m, s);", cut),
    "log_mix": (
        "",
        f"{EACH} target += log_mix(p, normal_lpdf(y[n] | m, s), normal_lpdf(y[n] | 4, 0.5));",
        mixed,
    ),
    "log_sum_exp": (
        "",
        f"{EACH} target += log_sum_exp({{log(p) + normal_lpdf(y[n] | m, s), log1m(p) + normal_lpdf(y[n] | 4, 0.5)}});",
        mixed,
    ),
    "mixed without logs": (
        "",
        f"{EACH} target += log(p * exp(normal_lpdf(y[n] | m, s)) + (1 - p) * exp(normal_lpdf(y[n] | 4, 0.5)));",
        mixed,
    ),
    "by hand": ("", "target += -abs(y - m) / s - log(s);", lambda y, m, s, p: stats.laplace.cdf(y, m, s)),
    "positive by hand": ("", "target += log(s) - s * y;", lambda y, m, s, p: stats.expon.cdf(y * s)),
    "branch on the sign": (
        "",
        f"{EACH} if (y[n] > 0) target += log(2 * p) + normal_lpdf(y[n] | 0, s); "
        "else target += log(2 - 2 * p) + normal_lpdf(y[n] | 0, 1);",
        lambda y, m, s, p: np.where(y > 0, 1 - 2 * p * stats.norm.sf(y / s), 2 * (1 - p) * stats.norm.cdf(y)),
    ),
    "branch on a parameter": (
        "",
        "if (m > 0) y ~ normal(m, s); else y ~ logistic(m, s);",
        lambda y, m, s, p: np.where(m > 0, stats.norm.cdf(y, m, s), stats.logistic.cdf(y, m, s)),
    ),
}


@pytest.mark.parametrize("name", REALS)
def test_real_outcomes(name):
    bounds, model, cdf = REALS[name]
    assert_uniform(cdf(*outcomes(f"vector{bounds}[3] y;", model, [0.5, 1.0, 2.0])))


def test_density_of_the_user():
    functions = (
        "functions { real own_lpdf(real y, real m, real s) { return -log(pi() * s * cosh((y - m) / s)); } }"
    )
    y, m, s, _ = outcomes("vector[3] y;", f"{EACH} y[n] ~ own(m, s);", [0.5, 1, 2], functions)
    assert_uniform(stats.hypsecant.cdf(y, m, s))


def test_hurdle_with_a_mass_at_zero():
    model = f"{EACH} if (y[n] == 0) target += log(p); else target += log1m(p) + lognormal_lpdf(y[n] | m, s);"
    y, m, s, p = outcomes("vector<lower=0>[3] y;", model, [0.5, 1, 2])
    assert_mean((y == 0) - p, 0)
    with np.errstate(divide="ignore"):
        assert_uniform(stats.norm.cdf(np.log(y), m, s)[y > 0])


COUNTS = {
    "zero-inflated": (
        f"{EACH} if (y[n] == 0) target += log_sum_exp(log(p), log1m(p) + poisson_lpmf(0 | 30 * s)); "
        "else target += log1m(p) + poisson_lpmf(y[n] | 30 * s);",
        lambda y, m, s, p: p * (y >= 0) + (1 - p) * stats.poisson.cdf(y, 30 * s),
    ),
    "hurdle": (
        f"{EACH} {{ (y[n] == 0) ~ bernoulli(p); if (y[n] > 0) y[n] ~ poisson(s) T[1, ]; }}",
        lambda y, m, s, p: (y >= 0) * (1 - (1 - p) * stats.poisson.sf(y, s) / stats.poisson.sf(0, s)),
    ),
    "far tail": (
        "y ~ poisson(s / 9) T[1, ];",
        lambda y, m, s, p: 1 - stats.poisson.sf(y, s / 9) / stats.poisson.sf(0, s / 9),
    ),
    "shifted": (f"{EACH} y[n] - 1 ~ poisson(s);", lambda y, m, s, p: stats.poisson.cdf(y - 1, s)),
    "index": (
        f"vector[3] q = [p * p, 2 * p * (1 - p), square(1 - p)]'; {EACH} target += log(q[y[n]]);",
        lambda y, m, s, p: stats.binom.cdf(y - 1, 2, 1 - p),
    ),
    "categorical": (
        "y ~ categorical([p * p, 2 * p * (1 - p), square(1 - p)]');",
        lambda y, m, s, p: stats.binom.cdf(y - 1, 2, 1 - p),
    ),
    "ordinal": (
        f"{EACH} y[n] ~ ordered_logistic(m, [0, s]');",
        lambda y, m, s, p: np.select(
            [y == 1, y == 2, y == 3], [special.expit(-m), special.expit(s - m), 1], 0
        ),
    ),
    "GLM": (
        "y ~ poisson_log_glm([[0], [1], [2]], m, [p]');",
        lambda y, m, s, p: stats.poisson.cdf(y, np.exp(m + p * np.arange(3))),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(name):
    model, cdf = COUNTS[name]
    y, *parameters = outcomes("array[3] int<lower=0> y;", model, [1, 2, 3])
    assert y.dtype == np.int64
    assert_counts(y, lambda values: cdf(values, *parameters))


def test_multivariate_outcomes():
    y, m, s, p = outcomes(
        "array[2] vector[2] y;", "y ~ multi_normal_prec([m, 0]', [[s, p / 2], [p / 2, 1]]);", np.eye(2)
    )
    assert_follows(
        s * (y[..., 0] - m) ** 2 + p * (y[..., 0] - m) * y[..., 1] + y[..., 1] ** 2, stats.chi2(2).cdf
    )
    y, m, s, p = outcomes("vector[2] y;", "y - m ~ multi_student_t(4, [0, 0]', [[1, p], [p, 1]]);", [0, 1])
    assert_follows((y[:, :1] - y[:, 1:]) / np.sqrt(2 - 2 * p), stats.t(4).cdf)
    y, _, _, p = outcomes("array[2] int y;", "y ~ multinomial([p, 1 - p]');", [4, 5])
    assert_counts(y[:, :1], lambda values: stats.binom.cdf(values, 9, p))


def test_recursion_through_transformed_data():
    found = simulated(
        """data { int T; vector<lower=0>[T] y; } transformed data { vector[T] z = log(y); }
        parameters { real<lower=0, upper=1> a; }
        model { for (t in 2:T) z[t] ~ normal(a * z[t - 1], sqrt(0.1 + 0.3 * square(z[t - 1]))); }""",
        300,
        y=np.linspace(2, 3, 12),
    )
    z = np.log(found["y"])
    assert (found["y"][:, 0] == 2).all()
    assert_follows(
        (z[:, 1:] - found["a"][:, None] * z[:, :-1]) / np.sqrt(0.1 + 0.3 * z[:, :-1] ** 2), stats.norm.cdf
    )


def test_two_series_that_feed_each_other_backwards():
    found = simulated(
        """data { vector[6] x; vector[6] y; } parameters { real<lower=0, upper=1> a; }
        model { x[6] ~ std_normal(); y ~ normal(a * x, 1); x[:5] ~ normal(y[2:], 1); }""",
        x=np.ones(6),
        y=np.ones(6),
    )
    assert_follows(found["x"][:, :5] - found["y"][:, 1:], stats.norm.cdf)
    assert_follows(found["y"] - found["a"][:, None] * found["x"], stats.norm.cdf)


def test_hidden_markov_chain():
    model = """vector[2] f = log([0.5, 0.5]') + [normal_lpdf(y[1] | -9, s), normal_lpdf(y[1] | 9, s)]';
        for (t in 2:3) f = [log_mix(p, f[1], f[2]) + normal_lpdf(y[t] | -9, s),
            log_mix(p, f[2], f[1]) + normal_lpdf(y[t] | 9, s)]';
        target += log_sum_exp(f);"""
    y, _, s, p = outcomes("vector[3] y;", model, [1, 2, 3])
    stays = (y[:, 1:] * y[:, :-1] > 0) - p
    assert_mean(stays * (p - 0.5), 0)
    assert_follows((np.abs(y) - 9) / s, stats.norm.cdf)


def test_branch_on_a_total_of_outcomes():
    model = """if (sum(y) > 0) target += log(p) + bernoulli_lpmf(y | 0.4);
        else target += log_sum_exp(log(p) + 3 * log(0.6), log1m(p));"""
    y, _, _, p = outcomes("array[3] int<lower=0, upper=1> y;", model, [1, 0, 1])
    assert_counts(y.sum(1, keepdims=True), lambda k: (1 - p) * (k >= 0) + p * stats.binom.cdf(k, 3, 0.4))


def test_code_for_a_missing_value_stays_and_is_never_drawn():
    y, _, _, p = outcomes("array[3] int y;", f"{EACH} if (y[n] != 9) y[n] ~ binomial(8, p);", [1, 9, 2])
    assert (y[:, 1] == 9).all()
    assert_counts(y[:, ::2], lambda values: stats.binom.cdf(values, 8, p))


def test_missing_outcomes_among_the_parameters():
    found = simulated(
        """data { vector[2] y; } parameters { real m; real gap; }
        model { vector[3] z = [y[1], gap, y[2]]'; m ~ std_normal(); z ~ normal([m, z[1], z[2]]', 1); }""",
        y=[0, 1],
    )
    assert_follows(found["y"][:, 1] - found["gap"], stats.norm.cdf)
    assert_follows(found["gap"], stats.norm(0, 3**0.5).cdf)


REFUSED = {
    "censored": "y ~ normal(m, s); target += 2 * normal_lccdf(3 | m, s);",
    "censored beyond a limit": f"{EACH} if (y[n] >= 2) target += normal_lccdf(2 | m, s); else y[n] ~ normal(m, s);",
    "weighted": "target += 2 * normal_lpdf(y | m, 1);",
    "scored twice": "y[{1, 1, 2, 3}] ~ normal(m, 1);",
    "two responses": "y ~ wiener(s, 0.1, p, m);",
    "no normaliser": "(y - m) / s ~ std_normal();",
    "summary": "mean(y) ~ normal(m, s);",
    "circle": "y ~ normal(p * reverse(y), s);",
    "folded": "abs(y) ~ normal(m, s);",
    "tilted": "y ~ normal(m, s); target += -dot_self(y); // @likelihood\n",
    "loop that outcomes end": "{ int n = 1; while (n < 3 && y[n] < 1) { y[n] ~ normal(m, s); n += 1; } }",
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_distribution_of_the_outcomes_is_refused(name):
    with pytest.raises(stanlite.UnsupportedError, match=r"`.+` on line 2 cannot be simulated: "):
        outcomes("vector[3] y;", REFUSED[name], [0.5, 1.0, 2.0])
