"""`simulate` and `predict` as users meet them: results, new data, executors, files, commands and plots."""

import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.cli.main import main

CODE = """
data { int N; vector[N] x; vector[N] y; }
parameters { real b; }
transformed parameters { real twice = 2 * b; }
model { b ~ normal(0, 1); y ~ normal(b * x, 1); }
"""
DATA = {"x": [-1.0, 0.0, 1.0, 2.0, 0.5], "y": [-0.5, 0.3, 1.5, 2.0, 0.0]}
PRECISION = 1 + np.dot(DATA["x"], DATA["x"])
MEAN = np.dot(DATA["x"], DATA["y"]) / PRECISION


@pytest.fixture(scope="module")
def model():
    return stanlite.Model(code=CODE, data=DATA)


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(seed=1, iter_sampling=500)


def short_fit(code, **data):
    return stanlite.Model(code=code, data=data).sample(seed=1, chains=2, iter_sampling=200)


def test_a_simulation_is_a_mapping_with_a_table(model):
    found = model.simulate(draws=100, seed=1)
    assert {name: x.shape for name, x in dict(found).items()} == {"b": (100,), "twice": (100,), "y": (100, 5)}
    assert (found["twice"] == 2 * found["b"]).all() and found.outcomes == ("y",)
    assert found.summary(vars="y").loc["y[4]", "Mean"] == pytest.approx(found["y"][:, 3].mean())
    assert found.draws_pd().shape == (100, 7)
    assert "100 draws from the prior" in str(found) and "<table>" in found._repr_html_()


@pytest.mark.parametrize("data", [None, {"x": [3.0]}, {"x": [3.0] * 5}, {"x": [3.0, 3.0], "y": [0.0, 0.0]}])
def test_predictions_follow_the_closed_form(fit, data):
    x, found = np.array((data or DATA)["x"]), fit.predict(data, seed=1)
    assert list(found) == ["y"] and found["y"].shape == (2000, len(x))
    assert (
        stats.kstest(
            found["y"][::4, 0], stats.norm(MEAN * x[0], (1 + x[0] ** 2 / PRECISION) ** 0.5).cdf
        ).pvalue
        > 1e-4
    )
    assert stats.kstest((found["y"] - fit.stan_variable("b")[:, None] * x).ravel(), "norm").pvalue > 1e-4
    assert ("y" in found.observed) == (data is None or "y" in data)


def test_a_seed_gives_the_same_draws_on_any_executor(model, fit):
    expected = model.simulate(2500, 3), fit.predict({"x": [1.0, 2.0]}, 3)
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))):
        with executor:
            found = (
                model.simulate(2500, 3, executor=executor),
                fit.predict({"x": [1.0, 2.0]}, 3, executor=executor),
            )
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_equal(dict(one), dict(other))
    assert len(np.unique(expected[0]["b"])) == 2500


def test_an_improper_prior_is_named_and_still_predicts():
    fit = short_fit(CODE.replace("b ~ normal(0, 1);", ""), **DATA)
    with pytest.raises(stanlite.UnsupportedError, match="the prior of `b` is improper"):
        fit.model.simulate()
    assert fit.predict(seed=1)["y"].shape == (400, 5)
    pytest.importorskip("arviz")
    assert not hasattr(fit.to_arviz(), "prior") and fit.to_arviz().posterior_predictive["y"].shape == (
        2,
        200,
        5,
    )
    with pytest.raises(stanlite.UnsupportedError, match="improper"):
        fit.to_arviz(predictive=True)


def test_arviz_groups(fit):
    pytest.importorskip("arviz")
    data = fit.to_arviz()
    assert set(data.prior.data_vars) == {"b", "twice"}
    assert data.prior_predictive["y"].shape == (1, 1000, 5) and data.posterior_predictive["y"].shape == (
        4,
        500,
        5,
    )
    assert not hasattr(fit.to_arviz(predictive=False), "posterior_predictive")


def test_new_data_that_do_not_fit():
    fit = short_fit(
        "data { int N; vector[N] y; } parameters { vector[N] m; } model { m ~ std_normal(); y ~ normal(m, 1); }",
        y=[1, 2],
    )
    with pytest.raises(stanlite.UsageError, match=r"`m` has the size \[3\], but it was fitted with \[2\]"):
        fit.predict({"N": 3})
    with pytest.raises(stanlite.DataError, match="no data `z`"):
        fit.predict({"z": 3})
    with pytest.raises(stanlite.UsageError, match="no option `draws`"):
        fit.predict(draws=3)


def test_a_series_needs_its_start():
    code = """data { int T; vector[T] y; } parameters { real a; }
        model { a ~ std_normal(); y[2:] ~ normal(a * y[:T - 1], 1); }"""
    fit = short_fit(code, y=[1, 2, 1, 0.5])
    with pytest.raises(stanlite.UsageError, match="the new data must have `y`"):
        fit.predict({"T": 6})
    found = fit.predict({"y": [7, 0, 0, 0, 0, 0]}, seed=1)
    assert (found["y"][:, 0] == 7).all() and "stay as they were given" in found.notes[-1]


def test_counts_left_out_with_new_bounds():
    code = """data { int n; int<lower=0, upper=n> k; } parameters { real<lower=0, upper=1> p; }
        model { k ~ binomial(n, p); }"""
    found = short_fit(code, n=100, k=90).predict({"n": 3}, seed=1)["k"]
    assert found.dtype == np.int64 and found.mean() == pytest.approx(3 * 91 / 102, abs=0.12)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            "b ~ normal(0, 1); y ~ normal(b * x, 1); b ~ normal(mean(y), 9); // @prior\n",
            "written in terms of `y`",
        ),
        (
            "b ~ normal(0, 1000); y ~ lognormal(exp(b) * x, 1);",
            "draws its arguments are not valid, or overflow",
        ),
    ],
)
def test_doubts_are_warned_of(model, words):
    code = f"data {{ vector[2] x; vector[2] y; }} parameters {{ real b; }} model {{ {model} }}"
    with pytest.warns(stanlite.StanliteWarning, match=words):
        stanlite.Model(code=code, data={"x": [1, 2], "y": [1, 2]}).simulate(200, 1)


def test_a_prior_beyond_the_doubles_is_warned_of():
    with pytest.warns(stanlite.StanliteWarning, match="`t` is too large or too near zero"):
        stanlite.Model(code="parameters { real<lower=0> t; } model { t ~ gamma(0.001, 0.001); }").simulate(
            50, 1
        )


def test_tuples_complex_values_and_empty_data():
    code = """data { int N; vector[N] y; } parameters { tuple(real, vector[2]) t; complex z; }
        model { t.1 ~ std_normal(); t.2 ~ normal(t.1, 1); get_real(z) ~ std_normal(); get_imag(z) ~ normal(9, 1);
                y ~ normal(t.1, 1); }"""
    found = stanlite.Model(code=code, data={"y": []}).simulate(500, 1)
    assert found["t.2"].shape == (500, 2) and found["z"].mean() == pytest.approx(9j, abs=0.3)
    assert "z.imag" in str(found) and "t.2[1]" in str(found)


def test_saving(model, fit, tmp_path):
    for found in (model.simulate(20, 1), fit.predict(seed=1)):
        found.save(tmp_path / "draws.stanlite")
        loaded = stanlite.load(tmp_path / "draws.stanlite")
        np.testing.assert_equal((dict(loaded), loaded.observed), (dict(found), found.observed))
        assert str(loaded) == str(found)


def test_commands(model, fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.stan").write_text(CODE)
    (tmp_path / "d.json").write_text(json.dumps(DATA))
    words = ["simulate", "m.stan", "d.json", "--draws", "20", "--seed", "1", "--output", "out"]
    assert main([*words, "--json", "--save", "out/s.stanlite"]) == 0
    assert json.loads(capsys.readouterr().out)["outcomes"] == ["y"]
    table = np.loadtxt("out/simulation.csv", delimiter=",", skiprows=2)
    assert (table[:, 2:] == model.simulate(20, 1)["y"]).all()
    assert main(words) == 0 and main(["show", "out/s.stanlite", "--vars", "b"]) == 0
    (tmp_path / "out/simulation.csv").write_text("mine")
    assert main(words) == 2 and (tmp_path / "out/simulation.csv").read_text() == "mine"
    fit.save("fit.stanlite")
    capsys.readouterr()
    assert main(["predict", "fit.stanlite", "--set", "x=[1, 2]", "--json", "--output", "out"]) == 0
    assert list(json.loads(capsys.readouterr().out)["summary"]) == ["y[1]", "y[2]"]
    assert main(["predict", "out/s.stanlite"]) == 2


def test_plots(model, fit):
    pytest.importorskip("matplotlib")
    from stanlite.plots.canvas import detached

    code = "data { array[6] int y; } parameters { real m; } model { m ~ std_normal(); y ~ poisson_log(m); }"
    counts = stanlite.Model(code=code, data={"y": [0, 1, 1, 2, 5, 0]}).simulate(200, 1)
    with detached():
        title = stanlite.plots.predictive(fit, statistic="max").axes[1].get_title("left")
        assert f"{(fit.predict(seed=1)['y'].max(1) >= 2).mean():.1%}" in title
        assert stanlite.plots.predictive(counts, statistic=lambda y: y.sum()).axes[0].patches
        assert len(stanlite.plots.predictive(fit.predict({"x": [1.0]}, 1)).axes) == 2
        with pytest.raises(stanlite.UsageError, match="not of a Model"):
            stanlite.plots.predictive(model)
