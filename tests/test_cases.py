"""The cases in tests/cases are well formed, and the command that scores them tells right from wrong."""

import json
import shutil
from types import SimpleNamespace

import pytest

from tests.support.shared import CASES
from tests.sweeps import accuracy

TRUTH = {"log_evidence": -1.0, "log_integral": -2.0, "uncertainty": 0.0}


def test_every_case_is_whole_and_has_the_projects_own_data():
    folders = {path.parent for pattern in ("*.stan", "*.json") for path in CASES.glob(f"*/*/{pattern}")}
    assert folders
    for folder in folders:
        assert {path.name for path in folder.iterdir()} == {"model.stan", "data.json", "truth.json"}
        truth = json.loads((folder / "truth.json").read_text())
        assert truth["data_credit"] in ("Simulated for this project.", "Made up for this project."), folder
        if truth["log_evidence"] is not None:
            difference = truth["log_integral"] - truth["log_prior_mass"]
            assert truth["log_evidence"] == pytest.approx(difference, abs=1e-3), folder


@pytest.mark.parametrize(
    ("value", "reliable", "more", "outcome"),
    [
        (-1.04, True, {}, "right"),
        (-1.05, True, {}, "WRONG"),
        (float("nan"), True, {}, "WRONG"),
        (-1.05, True, {"uncertainty": 0.01}, "right"),
        (-1.0, False, {}, "flagged"),
        (None, True, {}, "refused"),
        (None, True, {"arguable": "a power prior"}, "asked"),
        (None, True, {"log_evidence": None}, "right"),
    ],
)
def test_outcomes(value, reliable, more, outcome):
    result = SimpleNamespace(log_evidence=value, log_integral=-2.0, std_error=0.01, reliable=reliable)
    assert accuracy.outcome_of(result, TRUTH | more) == outcome


def test_a_wrong_answer_fails_the_command(tmp_path, capsys):
    for name in ("true", "false"):
        shutil.copytree(CASES / "evidence" / "literal_outcome", tmp_path / name)
    (tmp_path / "false" / "truth.json").write_text(json.dumps(TRUTH))
    assert accuracy.main([str(tmp_path / "true")]) == 0
    assert accuracy.main([str(tmp_path), "--seeds", "2"]) == 1
    assert "of 4: 2 right, 0 asked, 0 flagged, 0 refused, 2 WRONG" in capsys.readouterr().out


def test_pairs_are_scored_against_what_is_expected(tmp_path, capsys):
    pair = json.loads((CASES / "comparisons.json").read_text())["a mass against a density"]
    (tmp_path / "pairs.json").write_text(json.dumps({"true": pair, "false": pair | {"expect": "sound"}}))
    assert accuracy.main([str(tmp_path / "pairs.json")]) == 1
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[:2]] == ["right", "WRONG"]
