"""Bayes factors of points, orders and intervals, against closed forms and quadrature."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import integrate, special, stats

import stanlite
from benchmarks.workflow import conjugate
from stanlite import UsageError

CASE = conjugate.simulated()
EXACT = conjugate.hypotheses(CASE)
D = np.array([0.9, 2.1, 1.6, 1.2, -0.2, 0.7, 1.9, 0.5, 3.8, 1.1])
MEANS, ERRORS = np.array([21.0, 6, -4, 9, -2, 3, 16, 11]), np.array([12.0, 9, 14, 10, 8, 12, 9, 15])
GROUPS = "data { int J; vector[J] y; vector[J] se; }"


def agrees(test, truth):
    assert test.verdict == "reliable", test.warnings
    assert abs(test.log_bayes_factor - truth) < min(4.5 * test.std_error + 1e-5, 0.03)


@pytest.mark.parametrize("text", EXACT)
def test_a_regression_has_its_closed_forms(text):
    agrees(CASE.model.hypothesis(text), EXACT[text])


def test_a_rare_order_has_its_probabilities():
    test = CASE.model.hypothesis("b[1] < b[2]")
    assert test.prior_probability == pytest.approx(0.5)
    assert test.posterior_probability == pytest.approx(1e-6, rel=0.02)
    other = CASE.model.hypothesis("b[1] > b[2]")
    assert 1 - other.posterior_probability == pytest.approx(1e-6, rel=0.02) and "1 - " in str(other)


@pytest.mark.parametrize("text", ["abs(b[3]) > 0.1", "b[3] < -0.1 || b[3] > 0.1", "!(abs(b[3]) < 0.1)"])
def test_regions_add_up(text):
    after, before = (
        1 - law.cdf(0.1) + law.cdf(-0.1) for law in (CASE.law([0, 0, 1]), CASE.law([0, 0, 1], True))
    )
    agrees(test := CASE.model.hypothesis(text), math.log(after / before))
    assert len(test.regions) == 2


def test_a_comparison_fails_outside_a_function_s_domain():
    agrees(CASE.model.hypothesis("sqrt(b[3]) < 0.5"), CASE.between([0, 0, 1], 0, 0.25))


def test_a_sign_under_a_joint_prior_that_jeffreys_variance_scales():
    """Given the variance, the prior probability is a half."""
    X, y = CASE.X[:, 1:3], CASE.y
    code = """data { matrix[100, 2] X; vector[100] y; } parameters { vector[2] b; real<lower=0> s2; }
    model { target += -log(s2); b ~ multi_normal_prec([0, 0]', crossprod(X) / (100 * s2));
    y ~ normal(X * b, sqrt(s2)); }"""
    spread = np.linalg.inv(1.01 * X.T @ X)
    mean = spread @ X.T @ y
    after = stats.t.sf(0, 100, mean[1], math.sqrt(spread[1, 1] * (y @ y - y @ X @ mean) / 100))
    agrees(stanlite.Model(code=code, data={"X": X, "y": y}).hypothesis("b[2] > 0"), math.log(2 * after))


def test_what_always_holds_has_a_bayes_factor_of_one():
    test = CASE.model.hypothesis("s2 > -1")
    assert (test.log_bayes_factor, test.std_error, test.prior_probability) == (0, 0, 1)


def effect_factor(log_prior, conditions=False):
    """For no effect in `D`, with a Cauchy prior on the effect whose scale is 0.707 times the standard deviation."""
    s, delta = np.geomspace(0.2, 30, 500)[:, None], np.linspace(-6, 9, 1500)
    prior = np.exp(log_prior(s[:, 0]))
    likelihood = stats.norm.pdf(D, (s * delta)[..., None], s[..., None]).prod(-1)
    effect = integrate.simpson(
        prior * integrate.simpson(likelihood * stats.cauchy.pdf(delta, 0, 0.707), x=delta), x=s[:, 0]
    )
    if conditions:  # The density at zero goes as 1 / s, whose mean under this lognormal is known.
        prior = prior / s[:, 0] / math.exp(1.5**2 / 2)
    return math.log(integrate.simpson(prior * stats.norm.pdf(D, 0, s).prod(1), x=s[:, 0]) / effect)


def effect_model(prior, before="", after="", scale="s ~ lognormal(0, 1.5);"):
    code = f"""{before} data {{ int N; vector[N] d; }} parameters {{ real<lower=0> s; real mu; }} {after}
    model {{ {scale} {prior} d ~ normal(mu, s); }}"""
    return stanlite.Model(code=code, data={"d": D})


LOGNORMAL = stats.lognorm(1.5).logpdf
SPELLINGS = {
    "tilde": ("mu ~ cauchy(0, 0.707 * s);",),
    "transformed variate": ("mu / s ~ cauchy(0, 0.707); target += -log(s);",),
    "formula": ("target += -log1p(square(mu / (0.707 * s))); target += -log(s);",),
    "own density": (
        "mu ~ own(s);",
        "functions { real own_lpdf(real x, real s) { return cauchy_lpdf(x | 0, 0.707 * s); } }",
    ),
    "stored": (
        "target += lprior;",
        "",
        "transformed parameters { real lprior = cauchy_lpdf(mu | 0, 0.707 * s); }",
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_point_null_removes_its_own_prior_however_that_is_written(spelling):
    agrees(effect_model(*SPELLINGS[spelling]).hypothesis("mu == 0"), effect_factor(LOGNORMAL))


def test_restrict_conditions_and_says_so():
    model = effect_model(*SPELLINGS["tilde"])
    found = stanlite.compare({"null": model.restrict({"mu": 0.0}), "effect": model}, reference="effect")
    assert found["null"].log_bayes_factor == pytest.approx(effect_factor(LOGNORMAL, True), abs=0.02)
    assert "the prior is conditioned on the fixed `mu`" in str(found)
    assert "conditioned on the fixed `mu`" in str(found.results["null"])


def test_a_shared_improper_prior_cancels():
    model = effect_model(*SPELLINGS["tilde"], scale="target += -log(s);")
    agrees(model.hypothesis("mu == 0"), effect_factor(lambda s: -np.log(s)))
    assert model.hypothesis("abs(mu / s) < 0.2").prior_probability == pytest.approx(
        2 * math.atan(0.2 / 0.707) / math.pi
    )
    for text in ("s == 1", "s > 1", "abs(mu) < 0.2"):
        with pytest.raises(UsageError, match="`s` is improper"):
            model.hypothesis(text)


HIERARCHIES = {
    "centred": "parameters { real mu; real<lower=0> tau; vector[J] u; } model { u ~ normal(mu, tau);",
    "multiplier": """parameters { real mu; real<lower=0> tau; vector<offset=mu, multiplier=tau>[J] u; }
        model { for (j in 1:J) u[j] ~ normal(mu, tau);""",
    "non-centred": """parameters { real mu; real<lower=0> tau; vector[J] z; }
        transformed parameters { vector[J] u = mu + tau * z; } model { z ~ std_normal();""",
    "multivariate": """parameters { real mu; real<lower=0> tau; vector[J] u; }
        model { u ~ multi_normal(rep_vector(mu, J), tau^2 * identity_matrix(J));""",
}


def hierarchy_log_evidence(first_is_zero=False, tau=None):
    def at(tau):
        shared = np.append(not first_is_zero, np.ones(7))
        return stats.multivariate_normal.pdf(
            MEANS, cov=np.outer(shared, shared) * (25 + tau**2 * np.eye(8)) + np.diag(ERRORS**2)
        )

    return math.log(
        at(tau)
        if tau is not None
        else integrate.quad(lambda t: at(t) * stats.gamma.pdf(t, 2, scale=3), 0, 80, epsabs=0)[0]
    )


@pytest.mark.parametrize("form", HIERARCHIES)
def test_nulls_in_a_hierarchy_do_not_depend_on_its_form(form):
    """The scale's prior is zero at zero."""
    code = f"{GROUPS} {HIERARCHIES[form]} mu ~ normal(0, 5); tau ~ gamma(2, 1.0 / 3); y ~ normal(u, se); }}"
    tests = stanlite.Model(code=code, data={"y": MEANS, "se": ERRORS}).hypothesis(["tau == 0", "u[1] == 0"])
    agrees(tests[0], hierarchy_log_evidence(tau=0.0) - hierarchy_log_evidence())
    agrees(tests[1], hierarchy_log_evidence(True) - hierarchy_log_evidence())


@pytest.mark.parametrize(
    "prior",
    [
        "b ~ multi_normal(zeros_vector(3), S);",
        "target += multi_normal_cholesky_lpdf(b | zeros_vector(3), cholesky_decompose(S));",
        "b ~ multi_normal_prec(zeros_vector(3), inverse_spd(S));",
        "target += -0.5 * quad_form(inverse_spd(S), b);",
    ],
)
def test_a_joint_prior_leaves_its_marginal_and_an_equality_drops_the_left_prior(prior):
    X, y, spread = CASE.X[:, :3], CASE.y, np.array([[1.0, 0.6, 0.3], [0.6, 2.0, -0.5], [0.3, -0.5, 0.5]])

    def log_evidence(X, kept):
        return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + X @ spread[np.ix_(kept, kept)] @ X.T)

    code = """data { int N; matrix[N, 3] X; vector[N] y; matrix[3, 3] S; } parameters { vector[3] b; }
    model { PRIOR y ~ normal(X * b, 1); }""".replace("PRIOR", prior)
    model, full = stanlite.Model(code=code, data={"X": X, "y": y, "S": spread}), log_evidence(X, [0, 1, 2])
    merged = np.column_stack([X[:, 0], X[:, 1] + X[:, 2]])
    agrees(model.hypothesis("b[2] == 0"), log_evidence(X[:, [0, 2]], [0, 2]) - full)
    agrees(model.hypothesis("b[2] == b[3]"), log_evidence(merged, [0, 2]) - full)
    agrees(model.hypothesis("b[3] == b[2]"), log_evidence(merged, [0, 1]) - full)


def test_elements_of_a_matrix_with_truncated_priors():
    code = """data { matrix[2, 3] y; } parameters { matrix<lower=0>[2, 3] M; }
    model { for (j in 1:3) M[:, j] ~ normal([1, 2]', j) T[0, ]; to_vector(y) ~ normal(to_vector(M), 1); }"""
    y, prior = np.array([[0.2, 1.0, 2.5], [1.4, 0.3, 0.1]]), stats.truncnorm(-1, np.inf, 2, 2)
    own = integrate.quad(lambda m: prior.pdf(m) * stats.norm.pdf(0.3, m), 0, 20)[0]
    agrees(
        stanlite.Model(code=code, data={"y": y}).hypothesis("M[2, 2] == 0"),
        math.log(stats.norm.pdf(0.3) / own),
    )


def test_proportions():
    code = "data { array[2] int k; } parameters { vector<lower=0, upper=1>[2] p; } model { k ~ binomial(40, p); }"
    equal, less = stanlite.Model(code=code, data={"k": [10, 20]}).hypothesis(
        ["p[1] == p[2]", "p[1] / p[2] < 0.5"]
    )
    agrees(equal, special.betaln(31, 51) - special.betaln(11, 31) - special.betaln(21, 21))
    agrees(less, math.log(4 * stats.beta(21, 21).expect(lambda p: stats.beta.cdf(p / 2, 11, 31))))


def test_a_simplex_is_fixed_whole_or_ordered_behind_walls():
    k = np.array([4, 7, 9, 14, 20])
    code = "data { array[5] int k; } parameters { simplex[5] p; } model { k ~ multinomial(p); }"
    model = stanlite.Model(code=code, data={"k": k})
    dirichlet = special.gammaln(k + 1).sum() - special.gammaln(k.sum() + 5) + special.gammaln(5)
    agrees(model.hypothesis("p == 0.2"), k.sum() * math.log(0.2) - dirichlet)
    x, ordered = np.linspace(0, 80, 8001), 1.0
    for count in k:  # The elements are in the order of independent gamma variates.
        ordered = integrate.cumulative_trapezoid(ordered * stats.gamma.pdf(x, count + 1), x, initial=0)
    agrees(model.hypothesis("p[1:4] < p[2:5]", tolerance=0.01), math.log(120 * ordered[-1]))
    with pytest.raises(UsageError, match="depend on each other"):
        model.hypothesis("p[1] == p[2]")


def test_a_correlation():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 30)
    code = """data { array[30] vector[2] x; } parameters { cholesky_factor_corr[2] L; }
    transformed parameters { matrix[2, 2] R = multiply_lower_tri_self_transpose(L); }
    model { L ~ lkj_corr_cholesky(1); x ~ multi_normal_cholesky(zeros_vector(2), L); }"""

    def ratio(r):
        return math.exp(
            (stats.multivariate_normal.logpdf(x, cov=[[1, r], [r, 1]]) - stats.norm.logpdf(x).sum(1)).sum()
        )

    truth = -math.log(integrate.quad(ratio, -0.99, 0.99)[0] / 2)
    agrees(stanlite.Model(code=code, data={"x": x}).hypothesis("R[1, 2] == 0"), truth)


def test_bounds_that_are_computed_have_their_prior_mass():
    """It has no closed form, so it is written as a program."""
    code = "parameters { vector[3] b; } model { b ~ normal(0, 1); }"
    test = stanlite.Model(code=code).hypothesis("b[1] > b[2] + 0.1 && b[2] > 2 * b[3] && b[3] > 0")
    mass = integrate.quad(
        lambda b: stats.norm.pdf(b) * stats.norm.sf(b + 0.1) * (stats.norm.cdf(b / 2) - 0.5), 0, 9
    )[0]
    assert test.prior_probability == pytest.approx(mass, rel=0.015)
    agrees(test, 0.0)


def test_a_bound_that_another_parameter_s_may_cross():
    code = """parameters { real<lower=0, upper=1> a; real<lower=0, upper=1 - a> b; }
    model { a ~ beta(1, 1); 2 ~ binomial(3, b); // @likelihood
    }"""
    after = stats.beta.sf(0.3, 3, 3)  # The marginal prior of b is 2 (1 - b).
    agrees(stanlite.Model(code=code).hypothesis("b > 0.3"), math.log(after / 0.7**2))


def test_the_model_of_a_hypothesis_can_be_sampled():
    b = CASE.model.hypothesis("b[3] == 0 && b[1] < b[2]").model.sample(seed=1).stan_variable("b")
    assert (b[:, 2] == 0).all() and (b[:, 0] < b[:, 1]).all()


def test_an_executor_gives_the_same_numbers():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = CASE.model.hypothesis("b[3] == 0", executor=pool)
    assert remote == CASE.model.hypothesis("b[3] == 0")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("b[1] != 0", "reciprocal"),
        ("0 < b[1] < 1", "join the comparisons"),
        ("b[1] == 1 / 2", "divides whole numbers"),
        ("b[1] == 0 || b[2] == 0", "one of several alternatives"),
        ("b[1]", "not a comparison"),
        ("b[9] == 0", "out of range"),
        ("c == 0", "`c` is not declared"),
        ("b[1] = 0", "<hypothesis>:1:6"),
        ("scale > 0", "no parameter"),
        ("b == y", r"sizes \[4\] and \[100\]"),
        ("s2 == -1", "below its lower bound"),
        ("s2 == 0", "under `s2 == 0`.*must be positive"),
        ("b[1] > 0 && b[1] < 0", "holds nowhere"),
        ("b[1] == 0 && b[1] == 1", "cannot hold"),
        *(
            (text, "cannot be solved for one value")
            for text in ("abs(b[1]) == 1", "b[1]^2 == b[2]^2", "floor(b[1]) == 0")
        ),
        ("b[1] * b[2] == 0", "two hypotheses"),
        (0, "is text"),
        ([], "no hypothesis"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_the_reason(text, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        CASE.model.hypothesis(text)
