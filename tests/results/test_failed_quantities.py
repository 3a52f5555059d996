"""A block that fails at a draw costs only itself and what follows, as in Stan."""

import numpy as np
import pytest

import stanlite
from stanlite.cli.main import main

PROGRAM = """
transformed data { vector[2] v = [1, 2]'; int far = 3; }
parameters { real x; }
transformed parameters { vector[2] twice = [2 * x, 2]'; }
model { x ~ normal(0, 1); }
generated quantities { array[2] int signs = {x > 0, 1}; real risky; %s }
"""
FAILURES = {
    "risky = v[x > 1 ? 3 : 1];": ("out of range", 1),
    "risky = normal_rng(0, 1 - x);": ("normal_rng", 1),
    'risky = 1; if (x > 1) fatal_error("too far");': ("too far", 1),
    "risky = v[far];": ("out of range", -np.inf),
}
pytestmark = pytest.mark.filterwarnings("ignore::stanlite.StanliteWarning")


@pytest.mark.parametrize("statement", FAILURES)
def test_draws_are_kept(statement, tmp_path):
    cause, edge = FAILURES[statement]
    fit = stanlite.Model(code=PROGRAM % statement).sample(seed=1, chains=2, iter_sampling=200)
    fit.save(tmp_path / "fit.stanlite")
    for each in (fit, stanlite.load(tmp_path / "fit.stanlite")):
        x = each.stan_variable("x")
        lost = x > edge
        assert lost.any()
        assert np.array_equal(each.stan_variable("twice")[:, 0], 2 * x)
        assert np.array_equal(np.isnan(each.stan_variable("risky")), lost)
        assert np.array_equal(
            each.stan_variable("signs")[:, 0], np.where(lost, np.nan, x > 0), equal_nan=True
        )
        assert any(f"NaN in {lost.sum()} of 400 draws" in text and cause in text for text in each.warnings)
        assert each.summary().loc["x", "Mean"] == pytest.approx(x.mean())


@pytest.mark.parametrize("command", ["sample", "optimize"])
def test_a_command_saves_its_result(command, tmp_path, capsys):
    (tmp_path / "m.stan").write_text(PROGRAM % "risky = v[x > -1 ? 3 : 1];")
    assert main([command, str(tmp_path / "m.stan"), "--seed", "1", "--save", str(tmp_path / "kept")]) == 0
    assert capsys.readouterr().err.count("generated quantities are NaN") == 1
    assert np.isfinite(stanlite.load(tmp_path / "kept").stan_variable("twice")).all()


def test_constrain_blanks_only_from_the_block_that_failed():
    model = stanlite.Model(
        code=PROGRAM.replace("vector[2] twice", "vector<lower=-4>[2] twice") % "risky = normal_rng(0, 1 - x);"
    )
    with pytest.warns(
        stanlite.StanliteWarning, match="parameters are NaN in 1 of 3 draws, and generated .* 2 of 3"
    ):
        found = model.constrain([[0.5], [2.0], [-3.0]], include_derived=True)
    assert np.array_equal(found["twice"][:, 0], [1, 4, np.nan], equal_nan=True)
    assert np.isnan(found["risky"]).tolist() == [False, True, True]
    with pytest.raises(stanlite.EvaluationError, match="normal_rng"):
        model.constrain([2.0], include_derived=True)
