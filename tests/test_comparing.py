import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from stanlite import Model, UsageError, compare, load
from stanlite.evidence.seeds import own_seed
from stanlite.observations import ImproperPrior, independent
from stanlite.results.evidence import EvidenceResult
from tests.support import densities
from tests.support.priors import log_mass_of
from tests.support.results import Y as SAVED_Y
from tests.support.shared import ROOT

Y = np.array([0.3, 1.9, 1.1, 2.4, 0.7])


def result(log_evidence, std_error=0.01, values=Y, **more):
    plain = EvidenceResult(log_evidence, std_error, log_evidence, 0.0, "bridge", True)
    return replace(plain, observations=independent(values, "density"), **more)


def test_probabilities_and_their_errors_agree_with_simulation():
    logs, errors, odds = np.array([-1001.0, -1000.0, -1002.5]), np.array([0.01, 0.03, 0.02]), [4, 1, 5]
    found = compare(dict(zip("abc", map(result, logs, errors), strict=True)), odds)
    weights = odds * np.exp(np.random.default_rng(1).normal(logs + 1000, errors, (100_000, 3)))
    shares, rows = weights / weights.sum(axis=1, keepdims=True), found.models.values()
    assert [row.probability for row in rows] == pytest.approx(shares.mean(axis=0), abs=2e-4)
    assert [row.probability_error for row in rows] == pytest.approx(shares.std(axis=0), rel=0.02)
    assert found.best == "b" and found["c"].log_bayes_factor == -2.5 and found.reliable and not found.warnings
    factor = found.bayes_factor("a", "c")
    assert (factor.bayes_factor, factor.std_error) == pytest.approx((math.exp(1.5), math.hypot(0.01, 0.02)))


def test_flags_are_kept_and_no_model_is_dropped():
    shaky, improper = result(-2.0, reliable=False, warnings=("diverged",)), result(None, warnings=("flat",))
    found = compare({"a": result(-1.0), "b": result(-1.5), "shaky": shaky, "improper": improper})
    assert not found.reliable and found["improper"].probability is None
    assert "`shaky` is not reliable: diverged" in str(found) and "`improper` has no evidence" in str(found)
    assert found.bayes_factor("a", "b").reliable and not found.bayes_factor("a", "shaky").reliable
    with pytest.raises(UsageError, match="flat"):
        found.bayes_factor("a", "improper")


def test_an_approximation_leaves_the_errors_unknown():
    found = compare({"a": result(-1.0), "b": result(-2000.0, None)})
    assert found["a"].probability_error is None and found["b"].log_bayes_factor_error is None
    assert found.bayes_factor("a", "b").bayes_factor == math.inf and "approximation" in str(found)


def test_different_observations_are_a_warning_and_another_order_a_note():
    other = compare({"a": result(-1.0), "b": result(-1.0, values=Y[1:])})
    assert not other.reliable and "different observations" in other.bayes_factor("a", "b").warnings[0]
    turned = compare({"a": result(-1.0), "b": result(-1.0, values=Y[::-1])})
    assert turned.reliable and not turned.warnings and "orders" in turned.notes[0]


@pytest.mark.parametrize(
    "option", [{"prior_odds": [1]}, {"prior_odds": {"a": 1, "b": 0}}, {"seed": 2}], ids=str
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(UsageError, match=next(iter(option))):
        compare({"a": result(-1.0), "b": result(-2.0)}, **option)


def model(likelihood, prior="mu ~ normal(0, 1);", functions=""):
    code = f"""functions {{ {functions} }} data {{ int N; vector[N] y; vector[N] x; }}
    transformed data {{ vector[N] z = log(y); vector[N] copy = y; }}
    parameters {{ real mu; }} model {{ {prior} {likelihood} }}"""
    return Model(code=code, data={"N": 5, "y": Y, "x": np.arange(5.0)})


@pytest.mark.parametrize(
    "likelihood, values",
    [
        ("y ~ lognormal(mu * x, 1);", Y),
        ("copy ~ normal(mu, 1) T[0, ];", Y),
        ("z ~ normal(mu, 1);", np.log(Y)),
        ("for (n in 1:N) log(y[n]) ~ normal(mu, 1);", np.log(Y)),
        ("z ~ normal(mu, 1); target += -sum(z);", Y),
        ("for (n in 3:N) y[n] ~ normal(mu * y[n - 2], 1);", Y[2:]),
        ("y[1] ~ normal(0, 1); tail(y, N - 1) ~ normal(mu, 1);", Y),
        ("for (n in 1:N) target += log_mix(0.5, normal_lpdf(y[n] | mu, 1), normal_lpdf(y[n] | 0, 1));", Y),
        ("y - mu * x ~ std_normal();", Y),
        ("for (value in z) value ~ normal(mu, 1);", np.log(Y)),
        ("target += score_lp(z, mu);", np.log(Y)),
        ("2 ~ binomial_logit(10, mu);", 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_observations_are_what_the_likelihood_scores(likelihood, values):
    functions = "real score_lp(vector v, real m) { return normal_lpdf(v | m, 1); }"
    found, wanted = (
        model(likelihood, functions=functions)._structure.observations,
        independent(values, "mass" if np.ndim(values) == 0 else "density"),
    )
    assert [(each.how, each.digest) for each in found.scored] == [
        (wanted.scored[0].how, wanted.scored[0].digest)
    ]
    assert (found.digest_in_order, found.log_excess, found.code) == (wanted.digest_in_order, 0, None)


def test_models_are_estimated_and_a_failure_is_named():
    models = {
        "narrow": model("y ~ normal(mu, 1);"),
        "wide": model("y ~ normal(mu, 1);", "mu ~ normal(0, 10);"),
        "broken": model("y ~ normal(mu, -1);"),
    }
    with ThreadPoolExecutor(1) as executor:
        found = compare(models, tolerance=0.01, executor=executor)
    narrow, wide = (stats.multivariate_normal(cov=np.eye(5) + v).logpdf(Y) for v in (1, 100))
    factor = found.bayes_factor("narrow", "wide")
    assert factor.reliable and abs(factor.log_bayes_factor - (narrow - wide)) < 4 * factor.std_error + 1e-9
    assert "`broken` has no evidence" in found.warnings[0]
    assert found.results["wide"].observations == independent(Y, "density")


def test_one_seed_gives_each_density_its_own_stream():
    def first(density):
        return own_seed(density, 1)

    assert first(densities.log_gamma(3, 4)) == first(densities.log_gamma(3, 4))
    assert first(densities.log_gamma(3, 4)) != first(densities.log_gamma(3, 4.01))


PAIRS = {
    name: pair
    for path in sorted((ROOT / "tests/cases").glob("*comparisons.json"))
    for name, pair in json.loads(path.read_text()).items()
}


def recorded(model):
    """A result with the model's records, and made-up numbers."""
    structure = model._structure
    improper = ImproperPrior(structure.improper, 0.0) if structure.improper else None
    return replace(
        result(None if improper else -1.0),
        log_integral=-1.0,
        observations=structure.observations,
        improper_prior=improper,
    )


@pytest.mark.parametrize("name", PAIRS)
def test_each_pair_is_judged_rightly(name):
    found = compare({side: recorded(Model(**PAIRS[name][side])) for side in "ab"})
    assert found.reliable == (PAIRS[name]["expect"] != "unsound") == (not found.warnings)


def test_an_unsound_comparison_says_what_differs_and_takes_the_users_word(tmp_path):
    code = "data {{ array[3] int k; }} parameters {{ real<lower=0, upper=9> m; }} model {{ k ~ {}(m); }}"
    results = {
        name: recorded(Model(code=code.format(name), data={"k": [1, 0, 2]}))
        for name in ("poisson", "exponential")
    }
    assert (
        "`poisson` scores 3 values of `k` by mass, and `exponential` 3 values of `k` by density"
        in compare(results).warnings[0]
    )
    compare(results, same_observations=True).save(tmp_path / "word.stanlite")
    found = load(tmp_path / "word.stanlite")
    assert (
        found.reliable
        and found.bayes_factor("poisson", "exponential").reliable
        and "user's word" in found.notes[0]
    )
    assert found.results["poisson"].observations == results["poisson"].observations


def test_a_result_of_version_1_compares_by_its_values():
    old = load(ROOT / "tests/storage/version_1/evidence.stanlite")
    code = "data { int N; vector[N] y; } parameters { real m; } model { m ~ normal(0, 1); y ~ cauchy(m, 1); }"
    same, fewer = (recorded(Model(code=code, data={"y": y})) for y in (SAVED_Y, SAVED_Y[1:]))
    assert old.observations.version == 1 and compare({"old": old, "new": same}).reliable
    assert not compare({"old": old, "new": fewer}).reliable


T_TEST = """data {{ int n; vector[n] d; real r; }} parameters {{ real<lower=0> s2; {} }}
model {{ target += -log(s2); {} }}"""


def test_the_default_t_test_has_its_published_bayes_factors(tmp_path):
    d, r = np.array([0.4, 1.9, -0.3, 1.2, 0.8, 2.2, 0.1, 1.0]), 2**-0.5
    n, effect = len(d), "delta ~ cauchy(0, r); d ~ normal(delta * sqrt(s2), sqrt(s2));"
    parts = {
        "null": ("", "d ~ normal(0, sqrt(s2));"),
        "effect": ("real delta;", effect),
        "positive": ("real<lower=0> delta;", effect),
    }
    models = {
        name: Model(code=T_TEST.format(*own), data={"n": n, "d": d, "r": r}) for name, own in parts.items()
    }
    compare(models, tolerance=0.005, threads=1).save(tmp_path / "t.stanlite")
    found, t = load(tmp_path / "t.stanlite"), stats.ttest_1samp(d, 0).statistic

    def ratio(low):  # Rouder and others (2009), by the law of the t statistic.
        weighted = lambda delta: stats.nct.pdf(t, n - 1, delta * n**0.5) * stats.cauchy.pdf(delta, 0, r)  # noqa: E731
        return (
            integrate.quad(weighted, low, 8, points=[1])[0]
            / stats.cauchy.sf(0 if low == 0 else -np.inf)
            / stats.t.pdf(t, n - 1)
        )

    assert found.reliable and not found.warnings and found["null"].log_evidence is None
    for name, low in (("effect", -3), ("positive", 0)):
        assert found.bayes_factor(name, "null").log_bayes_factor == pytest.approx(
            math.log(ratio(low)), abs=0.02
        )


@pytest.mark.parametrize(
    ("other", "cancels"),
    [
        ("real b; real c; } model { c ~ normal(0, 1); y ~ normal(b * x + c * z, 1);", True),
        ("real slope; } model { for (n in 1:5) y[n] ~ normal(x[n] * slope, 2);", True),
        ("real b; } model { y ~ normal(b * z, 1);", False),
        ("real b; } model { y ~ normal(2 * b * x, 1);", False),
        ("real b; } model { y ~ normal(b * reverse(x), 1);", False),
        ("real<lower=0> b; } model { y ~ normal(b * x, 1);", False),
        ("real b; } model { y ~ student_t(4, b * x, 1);", False),
        ("real b; } model { b ~ normal(0, 1); y ~ normal(b * x, 1);", False),
        ("real b; real c; } model { y ~ normal(b * x + c * z, 1);", False),
    ],
)
def test_an_improper_prior_cancels_only_on_a_parameter_that_enters_alike(other, cancels):
    data = {"y": Y, "x": [0.1, 0.5, -1.0, 2.0, 1.1], "z": [1.0, -0.4, 0.3, 0.2, 0.9]}
    texts = {"a": "real b; } model { y ~ normal(b * x, 1);", "b": other}
    code = "data { vector[5] y; vector[5] x; vector[5] z; } parameters { %s }"
    found = compare({name: recorded(Model(code=code % text, data=data)) for name, text in texts.items()})
    assert found.reliable == cancels == (found["a"].log_bayes_factor is not None)
    assert cancels or "cancels only if" in found.warnings[-1]


DATA = {
    "t": [0.6, 1.4, 2.1, 0.9],
    "late": [1.0, 2.0, 2.5, 1.5],
    "y": [0.3, -1.2, 0.8, 1.9],
    "k": [2, 0, 5, 1],
}
DATA |= {
    "d": [1, 0, 1, 1],
    "zeros": [0] * 4,
    "W": np.roll(np.eye(4), 1, 1) / 2 + np.roll(np.eye(4), -1, 1) / 2,
}
DATA |= {"seen": [[0, 1, 1], [0, 0, 0], [1, 0, 0], [0, 0, 0]]}
NORMAL, WEIBULL = (
    "y ~ normal(m, s);",
    "for (n in 1:4) target += d[n] ? weibull_lpdf(t[n] | s, p) : weibull_lccdf(t[n] | s, p);",
)
TRICK = "for (n in 1:4) zeros[n] ~ poisson(-normal_lpdf(y[n] | m, s) + {});"
WINDOWS = "for (n in 1:4) target += log_diff_exp(weibull_lcdf(late[n] | 2, s), weibull_lcdf(t[n] | 2, s));"
HURDLE = "for (j in k) if (j == 0) 1 ~ bernoulli(p); else { 0 ~ bernoulli(p); j ~ poisson(s) T[1, ]; }"
OCCUPANCY = """for (n in 1:4) {{
  real there = log(p) + bernoulli_logit_lpmf(seen[n] | {});
  target += sum(seen[n]) > 0 ? there : log_sum_exp(there, log1m(p));
}}"""


@pytest.mark.parametrize(
    ("first", "second", "is_sound"),
    [
        (
            NORMAL,
            "matrix[4, 4] A = identity_matrix(4) - p * W; A * y ~ normal(m, s); target += log_determinant(A);",
            True,
        ),
        (NORMAL, "y ~ normal(p * W * y, s);", False),
        (NORMAL, "y / sd(y) ~ normal(m, s); target += -4 * log(sd(y));", True),
        (NORMAL, "y / sd(y) ~ normal(m, s);", False),
        (NORMAL, "for (n in 1:4) y[n] ~ normal(y[n] > 0 ? m : -m, s);", False),
        (
            "k ~ poisson(s);",
            "for (n in 1:4) if (k[n] == 0) k[n] ~ poisson(p); else k[n] ~ poisson(s);",
            False,
        ),
        (
            "k[2:] ~ poisson(s);",
            "for (n in 2:4) if (k[n - 1]) k[n] ~ poisson(p); else k[n] ~ poisson(s);",
            True,
        ),
        ("k ~ poisson(s);", HURDLE, True),
        (NORMAL, "abs(y) ~ normal(0, s);", False),
        (NORMAL, "y ~ normal(m, s + square(y));", False),
        (NORMAL, "y ~ normal(m, s); target += 0 * normal_lpdf(t | m, s);", True),
        (TRICK.format(100), TRICK.format(1000), False),
        (TRICK.format(100), TRICK.format(100).replace("| m,", "| m * t[n],"), True),
        ("k ~ poisson(s);", "for (n in 1:4) (k[n] > 0) ~ bernoulli(p);", False),
        ("k ~ poisson(s);", "k ~ multinomial(softmax(m * t));", False),
        ("k ~ poisson(s);", "for (n in 1:4) 9 - k[n] ~ binomial(9, p);", True),
        ("k ~ poisson(s);", "k ~ poisson(s); target += -4 * poisson_lccdf(0 | s);", False),
        ("d ~ bernoulli(p);", "for (n in 1:4) d[n] ~ bernoulli_logit(m * (W[n] * to_vector(d)));", False),
        ("t ~ normal(m, s) T[0, ];", "t ~ normal(m, s); target += -4 * normal_lccdf(0 | m, s);", True),
        ("t ~ normal(m, s) T[0, ];", "t ~ normal(m, s); target += -normal_lccdf(0 | m, s);", False),
        ("t ~ wiener(s, 0.1, p, m);", "for (n in 1:4) t[n] ~ wiener(s, 0.1, p, d[n] ? m : -m);", False),
        (WEIBULL, "for (n in 1:4) target += d[n] * log(s) - s * t[n];", True),
        (WEIBULL, "target += 4 * log(s) - s * sum(t);", False),
        (WINDOWS, "t + u .* (late - t) ~ weibull(2, s); target += sum(log(late - t));", True),
        (WINDOWS, "t + u .* (late - t) ~ weibull(2, s);", False),
        (OCCUPANCY.format("m"), "for (n in 1:4) seen[n] ~ bernoulli(p);", True),
    ],
)
def test_only_probabilities_of_one_event_compare(first, second, is_sound):
    code = """data { vector<lower=0>[4] t; vector[4] late; vector[4] y; array[4] int k; array[4] int d;
      array[4] int zeros; matrix[4, 4] W; array[4, 3] int seen; }
    parameters { real m; real<lower=0> s; real<lower=0, upper=1> p; vector<lower=0, upper=1>[4] u; }
    model { m ~ normal(0, 1); s ~ gamma(2, 2); %s }"""
    models = {name: Model(code=code % text, data=DATA) for name, text in (("a", first), ("b", second))}
    assert [log_mass_of(each._structure) for each in models.values()] == [0, 0]
    assert compare({name: recorded(each) for name, each in models.items()}).reliable == is_sound
