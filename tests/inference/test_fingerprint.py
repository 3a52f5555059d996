import pytest

from stanlite.inference.remote.fingerprint import fingerprint

CHECKOUT = {
    "stanlite/model.py": "x = 1\n",
    "runtime/stanlite_runtime/jit/native.py": "y = 1\n",
    "grammar/stan.lark": "start: X\n",
}


def fingerprint_of(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())
    return fingerprint(folder / "stanlite", next(folder.rglob("stanlite_runtime")))


@pytest.mark.parametrize("name", [*CHECKOUT, "stanlite/new.py"])
def test_a_change_in_any_source_shows(tmp_path, name):
    assert fingerprint_of(tmp_path / "a", CHECKOUT) != fingerprint_of(
        tmp_path / "b", CHECKOUT | {name: "z = 2\n"}
    )


def test_a_wheel_with_other_line_endings_is_the_same_code(tmp_path):
    wheel = {
        "stanlite/model.py": "x = 1\r\n",
        "stanlite/.ipynb_checkpoints/model-checkpoint.py": "x = 0\r\n",
        "stanlite_runtime/jit/native.py": "y = 1\r\n",
        "stanlite/grammar/__init__.py": "",
        "stanlite/grammar/stan.lark": "start: X\r\n",
    }
    assert fingerprint_of(tmp_path / "a", CHECKOUT) == fingerprint_of(tmp_path / "b", wheel)
