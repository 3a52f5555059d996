"""Inclusion Bayes factors and averaged draws, against sums of closed forms."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from benchmarks.workflow import conjugate
from stanlite.numerics.deadlines import Deadline
from stanlite.workflow.evidences import LogEvidence
from stanlite.workflow.inclusion.search import Search

CASE = conjugate.simulated()
SUBSETS = np.array(list(product([False, True], repeat=4)))


def agrees(found, truth):
    assert found.verdict == "reliable", found.warnings
    assert (np.abs(found.log_bayes_factor - truth) < np.minimum(4.5 * found.std_error, 0.03)).all()


def factors(logs, subsets=SUBSETS):
    return np.array([special.logsumexp(logs[own]) - special.logsumexp(logs[~own]) for own in subsets.T])


def test_every_subset_is_summed_and_the_draws_are_averaged():
    agrees(found := CASE.model.inclusion("b"), CASE.inclusion())
    assert found.probability == pytest.approx(special.expit(CASE.inclusion()), abs=0.005)
    parts = [replace(CASE, X=CASE.X[:, subset]) for subset in SUBSETS]
    means = np.zeros(SUBSETS.shape)
    means[SUBSETS] = np.concatenate([part.posterior[0] for part in parts])
    b = found.average(20_000)["b"]
    assert b.mean(0) == pytest.approx(
        special.softmax([part.log_evidence for part in parts]) @ means, abs=0.005
    )
    assert (b != 0).mean(0) == pytest.approx(found.probability, abs=0.002)


def test_some_elements_with_their_own_prior_probabilities():
    chances, own = np.array([0.2, 0.9]), SUBSETS[SUBSETS[:, [0, 2]].all(1)]
    logs = np.array([replace(CASE, X=CASE.X[:, subset]).log_evidence for subset in own]) + own[
        :, [1, 3]
    ] @ special.logit(chances)
    found = CASE.model.inclusion(["b[2]", "b[4]"], chances)
    agrees(found, factors(logs, own[:, [1, 3]]) - special.logit(chances))
    assert found.names == ("b[2]", "b[4]")


KNOWN_NOISE = (
    "data {{ matrix[100, 4] X; vector[100] y; }} parameters {{ {} }} {} model {{ {} y ~ normal(X * b, 1); }}"
)


@pytest.mark.parametrize(
    ("parts", "spread"),
    [
        (
            ("vector[4] z;", "transformed parameters { vector[4] b = 0.5 * z; }", "z ~ std_normal();"),
            0.25 * np.eye(4),
        ),
        (
            ("vector[4] b;", "", "b ~ multi_normal(zeros_vector(4), 0.3 + 0.5 * identity_matrix(4));"),
            0.3 + 0.5 * np.eye(4),
        ),
    ],
)
def test_a_scaled_parameter_and_a_joint_prior(parts, spread):
    designs = [CASE.X * subset for subset in SUBSETS]
    logs = np.array(
        [stats.multivariate_normal.logpdf(CASE.y, cov=np.eye(100) + X @ spread @ X.T) for X in designs]
    )
    agrees(
        stanlite.Model(code=KNOWN_NOISE.format(*parts), data={"X": CASE.X, "y": CASE.y}).inclusion("b"),
        factors(logs),
    )


def test_a_truncated_prior_is_normalised_in_each_subset():
    y = np.array([0.3, 2.0, -1.0])
    code = """data { vector[3] y; } parameters { vector<lower=0>[3] b; }
    model { b ~ normal([0, 1, -1]', 1); y ~ normal(b, 1); }"""
    laws = [stats.truncnorm(-centre, np.inf, centre) for centre in (0, 1, -1)]
    truth = [
        math.log(law.expect(lambda b, x=x: stats.norm.pdf(x, b)) / stats.norm.pdf(x))
        for law, x in zip(laws, y, strict=True)
    ]
    agrees(stanlite.Model(code=code, data={"y": y}).inclusion("b"), truth)


def test_a_search_has_errors_that_hold():
    """On exact evidences, with a strong effect, and two predictors that can stand for each other."""
    case = conjugate.simulated(14)
    case.X[:, 5] = 0.95 * case.X[:, 0] + 0.3 * case.X[:, 5]
    truth, z = case.inclusion(), []

    def evaluate(subsets, _):
        return [
            LogEvidence(replace(case, X=case.X[:, each]).log_evidence, 0.0, 0.0, "exact") for each in subsets
        ]

    for seed in range(6):
        found = Search(evaluate, np.zeros(14), 0.01, Deadline(600)).sampled(np.random.default_rng(seed))
        assert len(found.subsets) < 2**14 / 4 and found.std_errors.max() <= 0.01
        z += list((np.diff(found.log_totals, axis=0)[0] - truth) / found.std_errors)
    assert np.abs(z).max() < 4.5 and np.mean(np.abs(z) < 2) > 0.88


def test_an_executor_gives_the_same_numbers():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = CASE.model.inclusion("b[2:3]", executor=pool)
        drawn = remote.average(500, executor=pool)
    local = CASE.model.inclusion("b[2:3]")
    assert (remote.log_bayes_factor == local.log_bayes_factor).all() and (
        drawn["b"] == local.average(500)["b"]
    ).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("b + 1",), "not a variable"),
        (("y",), "no parameter"),
        (("b", 1), "between 0 and 1"),
        ((["b", "b[1]"],), "by itself"),
        (("gap",), "by itself"),
    ],
)
def test_a_wrong_call_is_refused(arguments, words):
    with pytest.raises(stanlite.UsageError, match=words):
        CASE.model.inclusion(*arguments)


def test_a_comparison_has_a_reference_and_averages_over_models_fits_and_evidences():
    null, smaller = CASE.model.hypothesis("b[4] == 0").model, replace(CASE, X=CASE.X[:, :3])
    chance = special.expit(CASE.without(3))
    for entries in (
        {"null": null, "full": CASE.model},
        {"null": null.evidence(), "full": CASE.model.sample(seed=1)},
    ):
        found = stanlite.compare(entries, reference="null")
        assert found["null"].log_bayes_factor == 0 and "against null" in str(found)
        assert found["full"].log_bayes_factor == pytest.approx(-CASE.without(3), abs=0.03)
        b = found.average()["b"]
        assert np.mean(b[:, 3] == 0) == pytest.approx(chance, abs=0.01)
        assert b.mean(0) == pytest.approx(
            chance * np.append(smaller.posterior[0], 0) + (1 - chance) * CASE.posterior[0], abs=0.012
        )
    stored = pickle.loads(pickle.dumps(found))
    with pytest.raises(stanlite.UsageError, match="no model to draw from"):
        stored.average()
    with pytest.raises(stanlite.UsageError, match="another program"):
        stored.average(models={"null": CASE.model, "full": CASE.model})
    assert stored.average(100, models={"null": null, "full": CASE.model})["b"].shape == (100, 4)
    with pytest.raises(stanlite.UsageError, match="`reference`"):
        stanlite.compare(entries, reference="none")


def test_mixed_models_and_gibbs_fits_are_averaged_too():
    fits = {
        name: stanlite.gibbs_linear(CASE.X[:, columns], CASE.y)
        for name, columns in {"a": [0, 1], "b": [0, 3]}.items()
    }
    found = stanlite.compare(fits)
    means = sum(found[name].probability * fit.beta.mean(0) for name, fit in fits.items())
    assert found.average()["beta"].mean(0) == pytest.approx(means, abs=0.02)
    Z = np.eye(5)[np.arange(100) % 5]
    mixed = {
        name: stanlite.MixedModel(CASE.X[:, :size], CASE.y, Z, prior_covariance=4)
        for name, size in (("small", 1), ("large", 4))
    }
    assert "beta" not in (averaged := stanlite.compare(mixed, tolerance=0.05).average(100)) and averaged[
        "u"
    ].shape == (100, 5)
