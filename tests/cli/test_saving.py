"""`--save`, `--report`, `show`, and saved files as arguments."""

import json
import sys
from pathlib import Path

import pytest

import stanlite
from stanlite.cli.main import main
from tests.support import results

MODEL = ("m.stan", "d.json")
LOOSE = ("--tolerance", "0.03")


@pytest.fixture
def stanlite_says(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.stan").write_text(results.CODE)
    (tmp_path / "d.json").write_text(json.dumps({"N": 3, "y": results.Y, "scale": 1}))

    def call(*words, status=0):
        assert main(words) == status, capsys.readouterr().err
        return capsys.readouterr()

    return call


@pytest.mark.parametrize("command", [("evidence", *LOOSE), ("sample",), ("optimize", "--jacobian")])
def test_show_prints_what_the_command_printed(stanlite_says, command):
    printed = stanlite_says(*command, *MODEL, "--seed", "1", "--save", "a.stanlite", "--json").out
    assert stanlite_says("show", "a.stanlite", "--json").out == printed


def test_a_saved_fit_gives_an_evidence_and_a_report(stanlite_says, tmp_path):
    stanlite_says("sample", *MODEL, "--seed", "1", "--save", "fit", "--report", "fit.html")
    assert (tmp_path / "fit.html").read_text("utf-8").count("<img") == 3
    found = json.loads(stanlite_says("evidence", *MODEL, *LOOSE, "--draws", "fit", "--json").out)
    assert found["log_evidence"] == pytest.approx(results.true_log_evidence(), abs=0.1)
    other = stanlite_says("evidence", *MODEL, "--set", "scale=3", "--draws", "fit", status=2)
    assert "another program or other data" in other.err


def test_compare_takes_saved_results_fits_and_programs(stanlite_says):
    results.evidence(scale=3.0).save("wide.stanlite")
    results.fit().save("fit.stanlite")
    words = ("wide.stanlite", "fit.stanlite", "m.stan", "--data", "d.json", *LOOSE, "--save", "all", "--json")
    found = json.loads(stanlite_says("compare", *words).out)
    expected = {"wide": 3.0, "fit": 1.0, "m": 1.0}
    assert {name: row["log_evidence"] for name, row in found["models"].items()} == pytest.approx(
        {name: results.true_log_evidence(scale) for name, scale in expected.items()}, abs=0.1
    )
    assert stanlite.load("all").to_dict() == found
    assert "for programs" in stanlite_says("compare", *words[:2], *words[3:5], status=2).err
    assert "neither" in stanlite_says("compare", "all", "wide.stanlite", status=2).err


def test_a_report_that_cannot_be_written_loses_nothing(stanlite_says):
    said = stanlite_says(
        "evidence", *MODEL, *LOOSE, "--save", "a", "--report", "no/a.html", "--json", status=1
    )
    assert json.loads(said.out) == stanlite.load("a").to_dict()
    assert "error: cannot write no/a.html" in said.err.replace("\\", "/")


def test_what_cannot_end_well_is_refused_before_the_work(stanlite_says, monkeypatch):
    monkeypatch.setattr(stanlite.Model, "evidence", None)
    assert "no folder" in stanlite_says("evidence", *MODEL, "--save", "no/a", status=1).err
    assert "not be overwritten" in stanlite_says("evidence", *MODEL, "--save", "./d.json", status=2).err
    assert (
        "file of `--save`" in stanlite_says("evidence", *MODEL, "--save", "a", "--report", "a", status=2).err
    )
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "stanlite[plot]" in stanlite_says("evidence", *MODEL, "--report", "a.html", status=2).err


def files_here():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("flag", ["--save", "--report"])
@pytest.mark.parametrize(
    "command", [("evidence", *MODEL), ("sample", *MODEL), ("compare", "m.stan", "n.stan")]
)
def test_no_file_of_another_kind_is_replaced_and_no_work_is_begun(stanlite_says, monkeypatch, command, flag):
    Path("mine.csv").write_text("y\n1\n")
    Path("mine.html").write_text("<!DOCTYPE html>\n<title>Evidence</title>")
    results.model().optimize().save("optimum")
    before = files_here()
    monkeypatch.setattr("stanlite.model.Model", None)
    for name in ("mine.csv", "mine.html", "optimum", "m.stan"):
        assert f"{name} already exists" in stanlite_says(*command, flag, name, status=2).err
    assert files_here() == before


def test_a_command_replaces_only_its_own_kind(stanlite_says):
    for seed in (1, 2):
        stanlite_says("evidence", *MODEL, *LOOSE, "--seed", str(seed), "--save", "a", "--report", "a.html")
        assert stanlite.load("a").provenance.seed == seed
    results.fit().save("fit")
    before = files_here()
    stanlite_says("evidence", *MODEL, "--save", "fit", status=2)
    stanlite_says("optimize", *MODEL, "--save", "a", status=2)
    stanlite_says("sample", *MODEL, "--report", "a.html", status=2)
    stanlite_says("show", "a", "--report", "a", status=2)
    assert files_here() == before


@pytest.mark.parametrize("name", ["model.stan", "data.json"])
def test_restrict_replaces_only_what_it_wrote(stanlite_says, name):
    call = ("restrict", *MODEL, "--output", "out", "--fix")
    for value in (1, 2):
        stanlite_says(*call, f"mu={value}")
        assert stanlite.Model("out/model.stan", "out/data.json").data["mu"] == value
    edited = Path("out", name)
    edited.write_text(edited.read_text().replace("scale", "width"))
    before = files_here()
    assert f"{name} already exists" in stanlite_says(*call, "mu=3", status=2).err
    assert files_here() == before
    next(path for path in Path("out").iterdir() if path != edited).unlink()
    stanlite_says(*call, "mu=3", status=2)


def test_sample_replaces_only_its_own_json_files(stanlite_says, monkeypatch):
    for _ in range(2):
        stanlite_says("sample", *MODEL, "--chains", "1", "--output", "out")
        Path("out/stanlite_model-1.csv").unlink()
    Path("out/stanlite_model-1_metric.json").write_text('{"inv_metric": [1, 2, 3]}')
    monkeypatch.setattr(stanlite.Model, "sample", None)
    assert "already exists" in stanlite_says("sample", *MODEL, "--output", "out", status=2).err


def test_chains_that_appear_during_the_run_cost_neither_run(stanlite_says, monkeypatch):
    fit = results.fit()

    def sample_beside_another(_):
        Path("out/stanlite_model-1.csv").write_text("theirs")
        return fit

    monkeypatch.setattr(stanlite.Model, "sample", sample_beside_another)
    assert "no chains" in stanlite_says("sample", *MODEL, "--output", "out", "--save", "fit", status=1).err
    assert Path("out/stanlite_model-1.csv").read_text() == "theirs"
    assert (stanlite.load("fit").draws() == fit.draws()).all()


def test_a_fit_may_be_saved_in_the_new_folder_of_its_chains(stanlite_says):
    stanlite_says("sample", *MODEL, "--chains", "1", "--output", "new", "--save", "new/fit.stanlite")
    assert stanlite.load("new/fit.stanlite").chains == 1
