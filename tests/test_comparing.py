import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from stanlite import Model, UsageError, compare
from stanlite.evidence.seeds import own_seed
from stanlite.observations import fingerprint
from stanlite.results.evidence import EvidenceResult
from tests.support import densities

Y = np.array([0.3, 1.9, 1.1, 2.4, 0.7])


def result(log_evidence, std_error=0.01, values=Y, **more):
    plain = EvidenceResult(log_evidence, std_error, log_evidence, 0.0, "bridge", True)
    return replace(plain, observations=fingerprint([values]), **more)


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
    assert model(likelihood, functions=functions)._observations() == fingerprint([values])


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
    assert found.results["wide"].observations == fingerprint([Y])


def test_one_seed_gives_each_density_its_own_stream():
    def first(density):
        return own_seed(density, 1)

    assert first(densities.log_gamma(3, 4)) == first(densities.log_gamma(3, 4))
    assert first(densities.log_gamma(3, 4)) != first(densities.log_gamma(3, 4.01))
