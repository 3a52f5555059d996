"""What is shown of a comparison that rests on improper priors that cancel, or on the user's word."""

import json
import math
import re

import pytest
from scipy import integrate, stats

import stanlite
from stanlite import plots
from stanlite.cli.main import main
from stanlite.plots import canvas

D = [1.1, -0.3, 2.0, 0.9, 1.6, 0.2, 1.4, 0.7]
T_TEST = """data { vector[8] d; } parameters { %s real<lower=0> s2; }
model { %s target += -log(s2); d ~ normal(%s, sqrt(s2)); }"""
COUNTS = "data { array[4] int y; } parameters { real<lower=0> r; } model { r ~ exponential(1); y ~ %s(r); }"
FILES = {
    "effect.stan": T_TEST % ("real delta;", "delta ~ cauchy(0, 1);", "delta * sqrt(s2)"),
    "null.stan": T_TEST % ("", "", "0"),
    "flat.stan": T_TEST % ("real mu;", "", "mu"),
    "mass.stan": COUNTS % "poisson",
    "density.stan": COUNTS % "exponential",
    "data.json": json.dumps({"d": D, "y": [0, 1, 0, 2]}),
}


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    """Gives what the command prints, its warnings, the report's verdicts, and the plot's axis of Bayes factors."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(words):
        assert main(f"compare {words} --data data.json --tolerance 0.02 --save saved".split()) == 0
        printed = capsys.readouterr()
        assert main(["show", "saved", "--report", "a.html"]) == 0 and capsys.readouterr().out == printed.out
        verdicts = re.findall(r'<p class="verdict(.*?)</p>', (tmp_path / "a.html").read_text("utf-8"))
        with canvas.detached():
            return printed.out, printed.err, verdicts, plots.comparison(stanlite.load("saved")).axes[0]

    return run


def test_priors_that_cancel_give_a_bayes_factor_and_no_alarm(compare, tmp_path):
    printed, warned, verdicts, axes = compare("effect.stan null.stan")
    t = stats.ttest_1samp(D, 0).statistic
    marginal = integrate.quad(lambda x: stats.nct.pdf(t, 7, x * math.sqrt(8)) * stats.cauchy.pdf(x), -3, 6)[0]
    expected = pytest.approx(math.log(stats.t.pdf(t, 7) / marginal), abs=0.05)
    row = printed.splitlines()[2].split()
    assert (row[:2], float(row[2]), row[-1]) == (["null", "none"], expected, "reliable")
    assert "cancels" in printed and not warned
    assert len(verdicts) == 3 and all("cancel" in each and "doubtful" not in each for each in verdicts)
    assert "Warning" not in (tmp_path / "a.html").read_text("utf-8")
    assert axes.containers[1].lines[0].get_xdata()[0] == expected and "priors cancel" in axes.get_xlabel()


def test_priors_that_do_not_cancel_give_none(compare):
    _, warned, verdicts, axes = compare("flat.stan null.stan")
    assert "`mu` of `flat`" in warned and all("doubtful" in each for each in verdicts)
    assert not axes.containers and "cancel" not in axes.get_xlabel()


def test_the_users_word_is_asked_for_and_shown(compare):
    _, warned, verdicts, axes = compare("mass.stan density.stan")
    assert "`--same-observations`" in warned and "doubtful" in verdicts[0] and "word" not in axes.get_xlabel()
    printed, warned, verdicts, axes = compare("mass.stan density.stan --same-observations")
    assert "`--same-observations`" in printed and not warned and "doubtful" not in verdicts[0]
    assert "was not checked" in verdicts[0] and "the user's word" in axes.get_xlabel()
