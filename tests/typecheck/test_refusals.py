"""What cannot run is refused by name at once, though `strict` still gives stanc's verdict."""

import pytest

import stanlite
from stanlite.cli.main import main
from stanlite.errors import ProgramError, UnsupportedError

DOWN = "real down_lp(int n) { return n == 0 ? target() : down_lp(n - 1); }"


def test_refused_when_checked(tmp_path, capsys):
    code, words = f"functions {{ {DOWN} }} model {{ target += down_lp(2); }}", "recursive function `down_lp`"
    path = tmp_path / "model.stan"
    path.write_text(code)
    for act in (stanlite.check, lambda code: stanlite.Model(code=code)):
        with pytest.raises(UnsupportedError, match=words):
            act(code)
    assert main(["check", str(path)]) == 1
    assert words in capsys.readouterr().err
    assert main(["check", str(path), "--strict"]) == 0


@pytest.mark.parametrize("block", ["data", "parameters", "model", "generated quantities"])
def test_a_huge_literal_size_is_refused_with_no_data(block):
    with pytest.raises(UnsupportedError, match="a size of `v` is 2000000000"):
        stanlite.check(f"{block} {{ vector[2000000000] v; }}")
    assert stanlite.check(f"{block} {{ vector[1000000000] v; }}")
    assert stanlite.check(f"{block} {{ vector[2000000000] v; }}", strict=True)


def test_an_unused_function_is_not_refused():
    assert stanlite.Model(code=f"functions {{ {DOWN} }} parameters {{ real x; }}").dim == 1


def test_a_function_without_a_body_is_refused():
    with pytest.raises(ProgramError, match="`outside` is declared, but never defined"):
        stanlite.Model(code="functions { real outside(real x); } model { target += outside(1); }")
