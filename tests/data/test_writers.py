import json
import math

import numpy as np
import pytest

from stanlite.data.checks import check_values
from stanlite.data.writers import write_json
from stanlite.errors import DataError
from stanlite.syntax.parser import parse_statements


def test_checked_values_are_written_as_cmdstan_reads_them(tmp_path):
    declarations = parse_statements("""
        int N; vector[4] y; matrix[2, 0] e; complex_vector[1] z;
        tuple(array[2] int, array[2] real) a; array[2] tuple(int, array[1] tuple(real, int)) b;""")
    stored = {
        "N": 3,
        "y": [0.1 + 0.2, "NaN", "Inf", "-Inf"],
        "e": [],
        "z": [[1, -2]],
        "a": {"1": [1, 2], "2": [3, 4]},
        "b": [{"1": 1, "2": [{"1": 0.5, "2": 7}]}, {"1": 2, "2": [{"1": 1.5, "2": 8}]}],
    }
    write_json(tmp_path / "data.json", check_values(declarations, stored), declarations)
    text = (tmp_path / "data.json").read_text()
    assert json.loads(text) == stored
    assert '"N": 3,' in text


def test_plain_values_need_no_declarations(tmp_path):
    write_json(tmp_path / "data.json", {"k": np.array([True]), "t": (1, [math.inf]), "x": np.float32(0.5)})
    assert json.loads((tmp_path / "data.json").read_text()) == {
        "k": [1],
        "t": {"1": 1, "2": ["Inf"]},
        "x": 0.5,
    }


def test_a_failed_write_leaves_things_as_they_were(tmp_path):
    (tmp_path / "data.json").write_text("old")
    (tmp_path / "folder").mkdir()
    with pytest.raises(DataError, match="`b`"):
        write_json(tmp_path / "data.json", {"a": 1, "b": "text"})
    with pytest.raises(DataError, match="cannot write"):
        write_json(tmp_path / "folder", {"a": 1})
    assert (tmp_path / "data.json").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.json", "folder"]
