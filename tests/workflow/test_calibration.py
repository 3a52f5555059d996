"""`calibrate`, and its tests against counts and closed forms."""

import itertools
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.cli.main import main
from stanlite.numerics.calibration_tests import Uniformity, frequency_p_value

EFFECT = "data { vector[4] y; real s; } parameters { real m; } model { m ~ normal(0, s); y ~ normal(m, 1); }"
DATA = {"y": [0.0] * 4, "s": 2.0}
SHORT = {"chains": 2, "iter_warmup": 100, "iter_sampling": 300}


@pytest.fixture(scope="module")
def effect():
    return stanlite.Model(code=EFFECT, data=DATA)


@pytest.fixture(scope="module")
def pair(effect):
    return {"narrow": effect.update_data({"s": 0.1}), "wide": effect}


@pytest.fixture(scope="module")
def posterior(effect):
    return stanlite.calibrate(effect, 100, **SHORT)


@pytest.fixture(scope="module")
def bayes_factors(pair):
    return stanlite.calibrate(pair, 200)


def test_uniformity_p_values_are_exact():
    test = Uniformity(5, 3)
    values = np.array([test.p_value(np.array(ranks)) for ranks in itertools.product(range(4), repeat=5)])
    for value in np.unique(values):
        assert (values <= value + 1e-12).mean() == pytest.approx(value)


def test_frequency_p_value_is_binomial_for_equal_chances():
    assert frequency_p_value(np.full(20, 0.3), 11) == pytest.approx(2 * stats.binom.sf(10, 20, 0.3))


def test_a_right_posterior_passes(posterior):
    assert posterior.passed and list(posterior.ranks) == ["m", "log likelihood"] and not posterior.failures
    assert stats.kstest((posterior.ranks["m"] + 0.5) / 100, "uniform").pvalue > 1e-3
    assert "passed" in str(posterior) and json.loads(json.dumps(posterior.to_dict()))["passed"]


def test_a_density_that_differs_from_the_simulation_is_caught(effect):
    def noisier(random):
        m = random.normal(0, 2)
        return {"m": m, "y": random.normal(m, 2, 4)}

    found = stanlite.calibrate(effect, 100, simulator=noisier, **SHORT)
    assert not found.passed and found.p_value < 1e-4 and "NO" in str(found)


def test_a_posterior_that_ignores_the_data_is_caught_by_the_likelihood(effect):
    found = stanlite.calibrate(
        effect, 60, simulator=lambda r: {"m": r.normal(0, 2), "y": r.normal(0, 2, 4)}, **SHORT
    )
    assert found.p_values["log likelihood"] < 1e-6


def test_bayes_factors_and_design_agree_with_the_closed_form(bayes_factors):
    assert bayes_factors.passed and bayes_factors.notes
    narrow, wide = 0.25 + 0.1**2, 0.25 + 2**2  # The variances of the mean.
    edge = np.sqrt(np.log(100 * wide / narrow) / (1 / narrow - 1 / wide))
    for name, variance in (("narrow", narrow), ("wide", wide)):
        share = bayes_factors.design[name]["wide"]
        assert abs(share.value - 2 * stats.norm.sf(edge / variance**0.5)) < 4 * share.std_error
        assert bayes_factors.design[name]["narrow"].value == 0
    log_factors = np.diff(bayes_factors.log_evidence)
    assert log_factors.min() == pytest.approx(np.log(narrow / wide) / 2, abs=0.1)


def test_a_wrong_bayes_factor_is_caught(pair):
    found = stanlite.calibrate(pair, 200, simulator={"wide": pair["wide"].update_data({"s": 0.3})})
    assert not found.passed and found.p_value < 1e-4


def test_failed_replicates_are_counted():
    bounded = stanlite.Model(code=EFFECT.replace("vector[4]", "vector<lower=-2>[4]"), data=DATA)
    found = stanlite.calibrate(bounded, 30, **SHORT)
    assert found.failures and len(found.ranks["m"]) + len(found.failures) == 30 and not found.passed
    assert f"{len(found.failures)} of 30 replicates failed" in str(found) and "`y" in found.warnings[0]


def test_a_seed_gives_one_result_on_an_executor(effect, pair):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        for models, settings in ((effect, SHORT), (pair, {})):
            here, there = (
                stanlite.calibrate(models, 14, executor=each, **settings) for each in (None, executor)
            )
            assert here.to_dict() == there.to_dict()


def test_wrong_calls(effect, pair):
    other = stanlite.Model(code=EFFECT.replace("y", "z"), data={"z": DATA["y"], "s": 1})
    circular = stanlite.Model(code=EFFECT.replace("0, s", "mean(y), s"), data=DATA)
    for models, settings, words in [
        ({"only": effect}, {}, "two or more"),
        (effect, {"threshold": 3}, "is for Bayes factors"),
        (effect, {"replicates": 0}, "replicates"),
        (effect, {"replicates": 2, "chain": 1}, "no option `chain`"),
        (effect, {"simulator": lambda _: {"m": 0}}, "no values of `y`"),
        (pair, {"simulator": {"absent": effect}}, "simulator"),
        ({"a": effect, "b": other}, {}, r"`a` observes `y\[4\]`, and `b` `z\[4\]`"),
        (circular, {}, "in terms of the outcomes `y`"),
    ]:
        with pytest.raises(stanlite.StanliteError, match=words):
            stanlite.calibrate(models, **settings)


def test_saving_and_plots(posterior, bayes_factors, tmp_path):
    for name, found in (("a", posterior), ("b", bayes_factors)):
        found.save(tmp_path / name)
        loaded = stanlite.load(tmp_path / name)
        assert loaded.to_dict() == found.to_dict() and loaded._repr_html_() == found._repr_html_()
    pytest.importorskip("matplotlib")
    from stanlite.plots.canvas import detached

    with detached():
        assert [len(stanlite.plots.calibration(each).axes) for each in (posterior, bayes_factors)] == [2, 2]


def test_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, code in (("a", EFFECT), ("b", EFFECT.replace("0, s", "9, s"))):
        (tmp_path / f"{name}.stan").write_text(code)
    data = ["--set", "y=[0, 0, 0, 0]", "--set", "s=0.3", "--replicates", "10"]
    assert main(["calibrate", "a.stan", *data, "--save", "a.stanlite"]) == 0
    assert main(["show", "a.stanlite"]) == 0
    assert main(["calibrate", "a.stan", *data, "--simulator", "b.stan"]) == 1
    capsys.readouterr()
    assert main(["calibrate", "a.stan", "b.stan", *data, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["design"]["a"]["a"]["value"] == 1


def test_the_table_of_bayes_factors_has_exact_intervals():
    from stanlite.results.calibration import _with_interval

    for times in (0, 3, 24):
        low, high = stats.binomtest(times, 24).proportion_ci()
        assert _with_interval(times / 24, 24) == f"{times / 24:.1%} ({low:.1%} to {high:.1%})"
