"""Curves of evidence and of Bayes factors, power-scaling, and `update_data`."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from benchmarks.workflow import conjugate

CASE = conjugate.simulated()
FACTORS = np.geomspace(0.1, 30, 20)


def agrees(curve, found, truth):
    assert curve.verdict == "reliable", curve.warnings
    assert (np.abs(found - truth) < np.minimum(4.5 * curve.std_error + 1e-6, 0.035)).all()


@pytest.mark.parametrize("name", ["scale", "b"])
def test_the_evidence_follows_a_datum_or_a_scale(name):
    curve = CASE.model.sensitivity(name, FACTORS)
    agrees(curve, curve.log_evidence, [replace(CASE, scale=each).log_evidence for each in FACTORS])
    assert curve.log_bayes_factor is None and curve.methods.count("reweighted") >= 8


def test_one_element_s_prior_is_scaled_alone_and_values_keep_their_order():
    curve = CASE.model.sensitivity("b[2]", [4, 0.25, 1, 4])
    agrees(
        curve,
        curve.log_evidence,
        [replace(CASE, scale=np.array([1, k, 1, 1])).log_evidence for k in (4, 0.25, 1, 4)],
    )


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("b == 0", lambda case: case.without(0, 1, 2, 3)),
        ("b[1] == 0", lambda case: case.without(0)),
        ("abs(b[3]) < 0.1", lambda case: case.between([0, 0, 1], -0.1, 0.1)),
        ("b[3] > 0.1 * scale", lambda case: case.between([0, 0, 1], 0.1 * case.scale, math.inf)),
    ],
)
def test_a_bayes_factor_follows_the_scale(text, exact):
    values = [0.2, 0.5, 0.7, 1, 2]
    curve = CASE.model.sensitivity("scale", values, hypothesis=text)
    agrees(curve, curve.log_bayes_factor, [exact(replace(CASE, scale=each)) for each in values])


ONE = "data {{ real y; real c; }} parameters {{ real{} x; }} model {{ {} y ~ normal(x, 1); }}"


@pytest.mark.parametrize(("y", "values"), [(5.0, np.geomspace(1e-7, 1, 8)), (4.5, [0.001, 0.01, 0.1, 1, 5])])
def test_a_narrow_heavy_tailed_prior_has_a_mode_that_no_draw_shows(y, values):
    curve = stanlite.Model(code=ONE.format("", "x ~ cauchy(0, 1);"), data={"y": y, "c": 0}).sensitivity(
        "x", values
    )
    agrees(curve, curve.log_evidence, np.log(special.voigt_profile(y, 1, values)))


@pytest.mark.parametrize(
    ("bounds", "prior", "name", "law"),
    [
        ("<lower=0>", "x ~ normal(1, 1);", "x", lambda k: stats.truncnorm(-1 / k, np.inf, 1, k)),
        ("<lower=0>", "x ~ normal(c, 1);", "c", lambda k: stats.truncnorm(-k, np.inf, k, 1)),
        ("<lower=0, upper=c>", "", "c", lambda k: stats.uniform(0, k)),
        ("<lower=0>", "x ~ exponential(2);", "x", lambda k: stats.expon(0, k / 2)),
        ("<lower=0>", "x ~ inv_gamma(3, 2);", "x", lambda k: stats.invgamma(3, 0, 2 * k)),
        ("", "target += std_normal_lpdf(x);", "x", lambda k: stats.norm(0, k)),
        (
            "",
            "if (c > 1) x ~ normal(0, 3); else x ~ logistic(0, 1);",
            "c",
            lambda k: stats.norm(0, 3) if k > 1 else stats.logistic(),
        ),
    ],
)
def test_every_prior_is_normalised_again(bounds, prior, name, law):
    values = [0.3, 0.6, 1, 2, 5]
    curve = stanlite.Model(code=ONE.format(bounds, prior), data={"y": 1.2, "c": 1}).sensitivity(name, values)
    truth = [math.log(law(k).expect(lambda x: stats.norm.pdf(1.2, x))) for k in values]
    agrees(curve, curve.log_evidence, truth)


def test_a_large_hierarchy_is_reweighted_from_chains():
    y, values = np.random.default_rng(2).normal(0.3, 1.5, 100), [0.3, 0.5, 1, 2, 5]
    code = """data { vector[100] y; } parameters { real mu; real<lower=0> tau; vector[100] u; }
    model { mu ~ normal(0, 0.5); tau ~ lognormal(0, 0.5); u ~ normal(mu, tau); y ~ normal(u, 1); }"""

    def exact(k):
        tau = np.linspace(0.3, 3, 200)
        logs = [
            stats.multivariate_normal.logpdf(y, cov=(k / 2) ** 2 + (1 + t * t) * np.eye(100)) for t in tau
        ]
        return special.logsumexp(logs + stats.lognorm.logpdf(tau, 0.5)) + math.log(tau[1] - tau[0])

    with ThreadPoolExecutor(1) as pool:
        curve = stanlite.Model(code=code, data={"y": y}).sensitivity("mu", values, executor=pool)
    agrees(curve, curve.log_evidence, list(map(exact, values)))
    assert curve.methods.count("reweighted") >= 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("c", [1]), "neither a parameter nor a datum"),
        (("b", [0, 1]), "must be positive"),
        (("b", []), "finite numbers"),
        (("b", ["wide"]), "finite numbers"),
        (("y", [1]), "vary one element"),
        (("y[0]", [1]), "indexes are numbers from 1"),
        (("scale", [-1, 1]), "with `scale` at -1"),
        (("gap", [1]), "vary the prior of `b`"),
    ],
)
def test_a_wrong_call_is_refused(arguments, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        CASE.model.sensitivity(*arguments)


def test_a_family_with_no_scale_is_named():
    model = stanlite.Model(code=ONE.format("<lower=0, upper=1>", "x ~ beta(2, 2);"), data={"y": 0.5, "c": 0})
    with pytest.raises(stanlite.UsageError, match="`beta`, which has no scale"):
        model.sensitivity("x")


def test_update_data_keeps_the_rest_and_lets_sizes_follow():
    model = CASE.model.update_data({"scale": 0.3})
    assert (
        model.data["scale"] == 0.3
        and CASE.model.data["scale"] == 1
        and model._compiled is CASE.model._compiled
    )
    fewer = model.update_data({"X": CASE.X[:7, :2], "y": CASE.y[:7]}).data
    assert (fewer["N"], fewer["K"], fewer["scale"]) == (7, 2, 0.3)
    with pytest.raises(stanlite.DataError, match="no data `scales`"):
        model.update_data({"scales": 1})
    with pytest.raises(stanlite.DataError, match="`X`"):
        model.update_data({"y": CASE.y[:7]})


def normal_sensitivity(before, after):
    """The cumulative Jensen-Shannon distance between two laws, over the range of 20,000 draws."""
    x, found = np.linspace(*before.ppf([1 / 40_000, 1 - 1 / 40_000]), 4001), []
    for p, q in ((before.cdf(x), after.cdf(x)), (before.sf(x), after.sf(x))):
        found.append(
            math.sqrt((p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q))).sum() / (p + q).sum())
        )
    return max(found) / abs(math.log2(1.01))


@pytest.mark.parametrize(
    ("scale", "diagnosis"), [(10, "-"), (0.8, "prior-data conflict"), (0.1, "strong prior, weak likelihood")]
)
def test_power_scaling_is_that_of_the_exact_posteriors(scale, diagnosis):
    def posterior(prior=1.0, likelihood=1.0):
        precision = prior / scale**2 + likelihood
        return stats.norm(2 * likelihood / precision, precision**-0.5)

    model = stanlite.Model(code=ONE.format("", "x ~ normal(0, c);"), data={"y": 2.0, "c": scale})
    found = model.sample(seed=1, iter_sampling=5000).power_scaling()
    assert found.prior[0] == pytest.approx(normal_sensitivity(posterior(), posterior(prior=1.01)), rel=0.12)
    assert found.likelihood[0] == pytest.approx(
        normal_sensitivity(posterior(), posterior(likelihood=1.01)), rel=0.12
    )
    assert found.diagnoses == (diagnosis,) and found.priors["x"] == pytest.approx(found.prior)


@pytest.mark.parametrize(
    "effects",
    ["u ~ normal(0, tau); y ~ normal(mu + u, 1);", "u ~ std_normal(); y ~ normal(mu + tau * u, 1);"],
)
def test_power_scaling_leaves_out_the_priors_of_random_effects(effects):
    code = f"""data {{ vector[20] y; }} parameters {{ real mu; real<lower=0> tau; vector[20] u; }}
    model {{ mu ~ normal(0, 5); tau ~ gamma(4, 2); {effects} }}"""
    found = stanlite.Model(code=code, data={"y": np.linspace(-4, 4, 20)}).sample(seed=1).power_scaling()
    assert found.together == found.names == ("mu", "tau") and list(found.priors) == ["mu", "tau", "u"]


def test_power_scaling_keeps_scales_that_are_declared_as_a_vector():
    code = """data { vector[20] y; } parameters { vector<lower=0>[1] sd; array[1] vector[20] z; }
    model { sd ~ normal(0, 0.5); z[1] ~ std_normal(); y ~ normal(sd[1] * z[1], 1); }"""
    found = stanlite.Model(code=code, data={"y": np.linspace(-9, 9, 20)}).sample(seed=1).power_scaling()
    assert (found.together, found.names, found.diagnoses) == (("sd",), ("sd[1]",), ("prior-data conflict",))
