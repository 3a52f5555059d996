"""What cannot run is refused by name at once, though `strict` still gives stanc's verdict."""

import pytest

import stanlite
from stanlite.cli.main import main
from stanlite.errors import ProgramError, UnsupportedError

KERNEL = "matrix kernel(real s, int n) { return s * identity_matrix(n); }"
ARGUMENTS = "{1, 2}, [0, 0]', 1, kernel, (s, 2)"
DRAW = f"vector draw_rng(real s) {{ return laplace_latent_poisson_log_rng({{3, 4}}, {ARGUMENTS}); }}"
PROGRAMS = {
    "`laplace_marginal_poisson_log_lpmf`": f"""functions {{ {KERNEL} }} parameters {{ real<lower=0> s; }}
        model {{ {{3, 4}} ~ laplace_marginal_poisson_log({ARGUMENTS}); }}""",
    "`laplace_latent_poisson_log_rng`": f"""functions {{ {KERNEL} {DRAW} }}
        generated quantities {{ vector[2] theta = draw_rng(1); }}""",
    "recursive function `down_lp`": """
        functions { real down_lp(int n) { return n == 0 ? target() : down_lp(n - 1); } }
        model { target += down_lp(2); }""",
}


@pytest.mark.parametrize("words", PROGRAMS)
def test_refused_when_checked(words, tmp_path, capsys):
    path = tmp_path / "model.stan"
    path.write_text(PROGRAMS[words])
    for act in (stanlite.check, lambda code: stanlite.Model(code=code)):
        with pytest.raises(UnsupportedError, match=words):
            act(PROGRAMS[words])
    assert main(["check", str(path)]) == 1
    assert words in capsys.readouterr().err
    assert main(["check", str(path), "--strict"]) == 0


def test_an_unused_function_is_not_refused():
    assert stanlite.Model(code=f"functions {{ {KERNEL} {DRAW} }} parameters {{ real x; }}").dim == 1


def test_a_function_without_a_body_is_refused():
    with pytest.raises(ProgramError, match="`outside` is declared, but never defined"):
        stanlite.Model(code="functions { real outside(real x); } model { target += outside(1); }")
