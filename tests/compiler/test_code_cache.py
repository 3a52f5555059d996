"""A program that was compiled before skips the compiler, and no other does."""

import pytest

import stanlite
from stanlite import programs
from stanlite.compiler import caching, pipeline

PROGRAM = 'parameters { real x; }\nmodel {\n#include "term.stan"\n}'


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """A list that grows whenever code is generated."""
    calls, generate = [], pipeline.generate
    monkeypatch.setattr(
        pipeline, "generate", lambda *args, **options: calls.append(1) or generate(*args, **options)
    )
    (tmp_path / "main.stan").write_text(PROGRAM)
    return calls


def model_with(folder, term):
    (folder / "term.stan").write_text(term)
    return stanlite.Model(folder / "main.stan")


def test_the_key_has_the_includes_the_options_and_the_version(tmp_path, compiles, monkeypatch):
    assert model_with(tmp_path, "x ~ normal(1, 2);").log_density([3.0], propto=True) == -0.5
    compiles.clear()
    again = model_with(tmp_path, "x ~ normal(1, 2);")
    assert again.log_density([3.0], propto=True) == -0.5 and not compiles
    assert again.log_density([3.0]) == pytest.approx(-0.5 - 1.612085713764618)  # log(2 sqrt(2 pi))
    assert model_with(tmp_path, "x ~ normal(1, 1);").log_density([3.0], propto=True) == -2.0
    compiles.clear()
    monkeypatch.setattr(caching, "_compiler_version", lambda: "another")
    assert model_with(tmp_path, "x ~ normal(1, 2);").log_density([3.0], propto=True) == -0.5 and compiles


def test_cached_code_prints_and_fails_with_its_own_place(tmp_path, compiles, capsys):
    term = 'if (x == 1) print("x is ", x); if (x < 0) reject("below: ", x);'
    for lines in (0, 2, 0):
        compiles.clear()
        model = model_with(tmp_path, "\n" * lines + term)
        model.log_density([1.0])
        assert capsys.readouterr().out == "x is 1\n"
        with pytest.raises(stanlite.EvaluationError, match=rf"term\.stan:{lines + 1}:\d+: below: -2"):
            model.log_density([-2.0])
    assert not compiles


def test_a_long_program_is_parsed_once_and_warns_each_time(tmp_path, compiles, monkeypatch):
    term = "# Older Stan.\n" + "target += 1 + 0 * x;" * 300
    for scale, is_new in ((2, True), (3, True), (2, False)):
        if not is_new:
            monkeypatch.setattr(programs, "program_of", None)
        with pytest.warns(stanlite.StanliteWarning, match="`#` for a comment"):
            model = model_with(tmp_path, f"{term} target += {scale} * x;")
        assert model.log_density([1.0]) == 300 + scale
