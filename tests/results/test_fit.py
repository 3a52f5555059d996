import numpy as np
import pytest

from stanlite.errors import UsageError
from stanlite.inference.nuts.sampling import sample
from stanlite.numerics.columns import bracketed, scalar_columns
from tests.support import densities
from tests.support.cmdstan import read_by_cmdstanpy


@pytest.fixture(scope="module")
def fit():
    return sample(densities.log_gamma(4, 9), seed=3, chains=2, iter_sampling=400)


def test_variables_hold_one_chain_after_another(fit):
    assert np.array_equal(fit.stan_variable("x"), np.concatenate(fit.unconstrained_draws))
    assert fit.method_variables()["lp__"].shape == (400, 2)
    with pytest.raises(UsageError, match="noise"):
        fit.stan_variable("nose")


def test_generated_quantities_follow_the_seed_and_cannot_be_overwritten(fit):
    fit.stan_variable("noise")[:] = 0
    assert np.array_equal(fit.stan_variable("noise"), np.random.default_rng(3).normal(size=800))


def test_summary_agrees_with_arviz(fit):
    arviz = pytest.importorskip("arviz")
    data = fit.to_arviz()
    expected = arviz.summary(data, var_names="x", round_to="none").loc["x[1]"].copy()
    # ArviZ 1's summary has other quantiles than Stan's.
    expected["ess_tail"] = arviz.ess(data.posterior["x"].values[..., 1], method="tail", prob=(0.05, 0.95))
    ours = fit.summary().loc["x[2]", ["Mean", "StdDev", "MCSE", "ESS_bulk", "ESS_tail", "R_hat"]]
    theirs = expected[["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]]
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy())
    assert data.posterior["grid"].shape == (2, 400, 2, 3, 4)
    assert data.sample_stats["diverging"].dtype == bool


def test_summary_keeps_the_variables_that_are_named(fit):
    whole = fit.summary()
    assert fit.summary(vars="x").equals(whole.loc[["x[1]", "x[2]"]])
    assert fit.summary(vars=["noise", "lp__", "noise"]).equals(whole.loc[["noise", "lp__"]])
    assert list(fit.summary(vars=[]).columns) == list(whole.columns)
    with pytest.raises(UsageError, match=r"(?s)no variable `nose`.*noise"):
        fit.summary(vars=["x", "nose"])
    with pytest.raises(UsageError, match="a name or a list of names"):
        fit.summary(vars=3)


def test_columns_are_named_and_ordered_as_in_stan():
    names = list(scalar_columns({"m": np.zeros((1, 2, 2)), "t": (np.zeros(1), np.zeros((1, 1), complex))}))
    assert names == ["m.1.1", "m.2.1", "m.1.2", "m.2.2", "t:1", "t:2.1.real", "t:2.1.imag"]
    assert [bracketed(name) for name in names[2:6]] == ["m[1,2]", "m[2,2]", "t.1", "t.2[1].real"]


@pytest.mark.filterwarnings("ignore:from_csv is deprecated")
@pytest.mark.parametrize(
    "options", [{}, {"metric": "dense_e", "thin": 3}, {"metric": "unit_e"}, {"fixed_param": True}], ids=str
)
def test_cmdstanpy_reads_the_csv_files_exactly(tmp_path, options):
    fit = sample(densities.log_gamma(4, 9), seed=3, chains=2, iter_sampling=20, **options)
    read = read_by_cmdstanpy(fit.save_csvfiles(tmp_path / "out"), options)
    for name in ("x", "grid", "z"):
        assert np.array_equal(read.stan_variable(name), fit.stan_variable(name))
    assert np.array_equal(read.method_variables()["lp__"], fit.method_variables()["lp__"])
    with pytest.raises(UsageError, match="already exists"):
        fit.save_csvfiles(tmp_path / "out")


def test_chains_in_different_modes_are_reported():
    fit = sample(densities.mixture(12, 1.0), seed=1, chains=2, inits=[{"x": [-12, 0]}, {"x": [12, 0]}])
    assert any("R-hat" in warning and "x[1]" in warning for warning in fit.warnings)
