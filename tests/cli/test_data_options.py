"""`--data`, `--shared-data` and `--set`."""

import json

import numpy as np
import pytest
from scipy import stats

from stanlite.cli.main import main

PROGRAM = """data { int N; vector[N] y; real s; } parameters { real mu; }
model { mu ~ normal(0, s); y ~ normal(mu, 1); }"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.stan").write_text(PROGRAM)
    (tmp_path / "fixed.stan").write_text(PROGRAM.replace("real s;", "").replace("0, s", "0, 1"))
    (tmp_path / "y.csv").write_text("who;y\na;1,5\nb;2,5\nc;2\n")
    (tmp_path / "s.json").write_text('{"s": 1}')

    def run(line, status=0):
        found = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else json.loads(out)

    return run


def test_files_merge_and_settings_replace_their_values(run):
    assert run("eval sum(y)*s --data y.csv --data s.json")["value"] == 6
    assert run("eval sum(y)*s --data y.csv --data s.json --set s=.5")["value"] == 3
    assert run("check m.stan --set y=[1,2] --set s=2") == {"dim": 1}
    assert "declared with shape [4]" in run("check m.stan y.csv --set N=4 --set s=1", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check m.stan y.csv --data s.json --set S=2", "no data have that name"),
        ("eval 1+s --set s=1 --set t=2", "no data have that name"),
        ("compare m.stan fixed.stan --data y.csv --set s=1 --set t=2", "no data have that name"),
        ("check m.stan y.csv --set s", "write a name and a value"),
        ("check m.stan y.csv --set s=1 --set s=2", "`s` twice"),
    ],
)
def test_a_setting_is_honoured_or_refused(run, line, message):
    assert message in run(line, 2)


def test_compare_merges_shared_data(run):
    assert "--shared-data" in run("compare m.stan fixed.stan --data y.csv --data s.json", 1)
    found = run("compare m.stan fixed.stan --data y.csv --shared-data s.json --set s=3 --method quadrature")
    wide, narrow = (stats.multivariate_normal(cov=np.eye(3) + s**2).logpdf([1.5, 2.5, 2]) for s in (3, 1))
    assert [row["log_evidence"] for row in found["models"].values()] == pytest.approx(
        [wide, narrow], abs=0.005
    )
