"""Tests, curves, inclusion and averages as files, commands, plots and a report."""

import functools
import html
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite import plots
from stanlite.cli.main import main

VERSION_1 = Path(__file__).parents[1] / "storage" / "version_1"
CODE = """data { vector[2] y; real<lower=0> scale; }
parameters { vector[2] b; }
model {
  b ~ normal(0, scale);
  y ~ normal(b, 1);
}
"""
DATA = {"y": [3.0, 0.2], "scale": 1.0}


def for_zero(scale=1.0):
    """Each element's log Bayes factor."""
    return stats.norm.logpdf(DATA["y"]) - stats.norm.logpdf(DATA["y"], 0, np.hypot(1, scale))


@functools.cache
def results():
    model = stanlite.Model(code=CODE, data=DATA)
    fit, found = model.sample(seed=7), model.inclusion("b", seed=5)
    tests = model.hypothesis(["b[1] == 0", "b[1] > 0"], seed=3)
    return {
        "fit": fit,
        "hypothesis": tests[0],
        "hypotheses": tests,
        "sensitivity": model.sensitivity("b", [0.5, 1, 2], "b[1] == 0", seed=4),
        "power_scaling": fit.power_scaling(),
        "inclusion": found,
        "average": found.average(200),
        "comparison": stanlite.compare({"null": tests[0].model, "effect": model}, reference="null"),
    }


@pytest.mark.parametrize(
    "kind", ["hypothesis", "hypotheses", "sensitivity", "power_scaling", "inclusion", "average", "comparison"]
)
def test_each_comes_back_whole(kind, tmp_path):
    results()[kind].save(tmp_path / "a")
    loaded = stanlite.load(tmp_path / "a")
    assert type(loaded) is type(results()[kind]) and str(loaded) == str(results()[kind])
    assert loaded.to_dict() == results()[kind].to_dict() and "<table>" in loaded._repr_html_()


def test_files_of_version_1_have_their_numbers():
    test, curve, found = (
        stanlite.load(VERSION_1 / f"{kind}.stanlite") for kind in ("hypothesis", "sensitivity", "inclusion")
    )
    assert test.log_bayes_factor == pytest.approx(for_zero()[0], abs=0.02)
    assert curve.log_bayes_factor == pytest.approx([for_zero(each)[0] for each in curve.values], abs=0.03)
    assert found.log_bayes_factor == pytest.approx(-for_zero(), abs=0.03)
    assert found.average()["b"].mean(0) == pytest.approx(found.probability * DATA["y"] / 2, abs=0.04)
    with pytest.raises(stanlite.UsageError, match="does not keep the data"):
        _ = test.model


def test_a_saved_fit_of_a_restricted_model_still_says_that_it_conditions(tmp_path):
    results()["fit"].model.restrict({"b[1]": 0.0}).sample(seed=1).save(tmp_path / "a")
    assert "conditioned on the fixed `b[1]`" in str(stanlite.load(tmp_path / "a").evidence(tolerance=0.05))


def test_the_commands_make_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.stan").write_text(CODE)
    Path("d.json").write_text(json.dumps(DATA))

    def run(*words, status=0):
        assert main(words) == status, capsys.readouterr().err
        return capsys.readouterr()

    def record(*words):
        printed = run(*words, "--json", "--save", words[0]).out
        assert run("show", words[0], "--json").out == printed
        return json.loads(printed)

    model = ("m.stan", "d.json")
    assert record("hypothesis", *model, "--test", "b[2] == 0")["log_bayes_factor"] == pytest.approx(
        for_zero()[1], abs=0.02
    )
    curve = record("sensitivity", *model, "--vary", "scale", "--values", "1", "3", "--test", "b == 0")
    assert curve["log_bayes_factor"] == pytest.approx([for_zero(each).sum() for each in (1, 3)], abs=0.03)
    assert record("inclusion", *model, "--of", "b")["log_bayes_factor"] == pytest.approx(
        -for_zero(), abs=0.03
    )
    assert sum(record("average", "inclusion", "--draws", "50")["draws"].values()) == 50
    Path("null.stan").write_text(CODE.replace("normal(b, 1)", "normal(0, 1)"))
    counts = json.loads(run("average", "null.stan", "m.stan", "--data", "d.json", "--json").out)["draws"]
    assert np.log(counts["null"] / counts["m"]) == pytest.approx(for_zero().sum(), abs=0.02)
    record("sample", *model, "--seed", "1")
    assert record("power-scaling", "sample")["diagnoses"][0] == "prior-data conflict"
    several = run("hypothesis", *model, "--test", "b == 0", "b > 0", "--json", "--report", "tests.html").out
    assert [each["hypothesis"] for each in json.loads(several)["tests"]] == ["b == 0", "b > 0"]
    run("report", "sample", "hypothesis", "sensitivity", "inclusion", "average", "--output", "tests.html")
    assert "<h2>Sensitivity</h2>" in Path("tests.html").read_text("utf-8")
    assert "is not a saved fit" in run("power-scaling", "hypothesis", status=2).err
    assert (
        "saved result of the kind" in run("inclusion", *model, "--of", "b", "--save", "sample", status=2).err
    )


def test_plots_show_the_numbers():
    found = results()
    (line, *_) = plots.sensitivity(found["sensitivity"]).axes[0].lines
    assert line.get_ydata() == pytest.approx([for_zero(each)[0] for each in (0.5, 1, 2)], abs=0.03)
    assert [bar.get_width() for bar in plots.inclusion(found["inclusion"]).axes[1].patches] == list(
        found["inclusion"].probability
    )
    assert [each.get_text() for each in plots.hypotheses(found["hypotheses"]).axes[0].get_yticklabels()] == [
        "b[1] == 0",
        "b[1] > 0",
    ]
    assert (
        plots.power_scaling(found["power_scaling"]).axes[0].patches[0].get_width()
        == found["power_scaling"].prior[0]
    )
    with pytest.raises(stanlite.UsageError, match="result of `sensitivity`, not of a Fit"):
        plots.sensitivity(found["fit"])


def test_a_report_has_every_part_and_its_seeds(tmp_path):
    plots.report(
        [results()[k] for k in results() if k not in ("hypothesis", "power_scaling")],
        tmp_path / "a.html",
        title="<b>&",
    )
    page = (tmp_path / "a.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Model",
        "Estimates",
        "Checks",
        "Hypotheses",
        "Sensitivity",
        "Methods",
    ]
    assert "<h1>&lt;b&gt;&amp;</h1>" in page and "b[1] > 0" not in page and 'class="graph"' in page
    text = html.unescape(re.sub("<[^>]*>", "", page))
    for pattern in ("the model as written as under b", "“effect” as under “null”"):
        assert float(re.search(rf"are (\S+) times as probable under {pattern}", text)[1]) == pytest.approx(
            np.exp(-for_zero()[0]), rel=0.02
        )
    methods = text[text.index("The analysis used") :]
    assert (
        all(f"(seed {seed})" in methods for seed in (3, 4, 5, 7))
        and f"stanlite {stanlite.__version__}" in methods
    )
    assert "posterior predictive" in methods and "power-scaling" in methods


def test_a_report_is_of_one_model(tmp_path):
    other = results()["fit"].model.update_data({"scale": 2.0}).sample(seed=1)
    with pytest.raises(stanlite.UsageError, match="different data"):
        plots.report([other, results()["hypothesis"]], tmp_path / "a.html")
    with pytest.raises(stanlite.UsageError, match="not of nothing"):
        plots.report([], tmp_path / "a.html")
