"""A fit as other tools take it, and starts as they give them."""

import csv
import json
import pickle
import subprocess

import numpy as np
import pytest
from scipy import stats

import stanlite
from tests.support import results
from tests.support.cmdstan import needs_cmdstan, read_by_cmdstanpy

# Each element's value spells its own indexes.
SHAPES = """
parameters { real x; }
model { x ~ std_normal(); }
generated quantities {
  array[2] matrix[3, 4] grid;
  array[2, 3] tuple(int, vector[2], array[2] tuple(real, complex)) nest;
  tuple(array[2] real, complex_vector[2]) flat = ({1, 2}, [to_complex(3, 4), to_complex(5, 6)]');
  vector[0] none;
  vector[3] odd = [not_a_number(), positive_infinity(), 1e-300]';
  for (i in 1:2) for (j in 1:3) {
    for (k in 1:4) grid[i, j, k] = 100 * i + 10 * j + k;
    int n = 10 * i + j;
    nest[i, j] = (n, [n + 0.1, n + 0.2]', {(n + 0.3, to_complex(n, 1)), (n + 0.4, to_complex(n, 2))});
  }
}
"""
RUNS = [{}, {"thin": 7, "metric": "dense_e", "seed": 2**63}, {"fixed_param": True, "thin": 3}]


@pytest.fixture(scope="module")
def shapes():
    return stanlite.Model(code=SHAPES)


@pytest.mark.filterwarnings("ignore:from_csv is deprecated")
@pytest.mark.parametrize("options", RUNS, ids=str)
def test_cmdstanpy_reads_every_shape(shapes, tmp_path, options):
    fit = shapes.sample(chains=2, iter_sampling=20, **options)
    read = read_by_cmdstanpy(fit.save_csvfiles(tmp_path), options)
    np.testing.assert_array_equal(read.draws(), fit.draws())
    np.testing.assert_array_equal(read.draws_pd(), fit.draws_pd())
    grid = read.draws_pd(["grid"]).filter(like="grid")  # CmdStanPy 1.2 adds its counters unasked.
    assert ["iter__", *grid] == list(fit.draws_pd(["iter__", "grid"]))
    assert read.stan_variable("grid")[0, 1, 2, 0] == 231
    whole, vector, pairs = read.stan_variable("nest")[0, 1, 2]
    assert (whole, list(vector), tuple(pairs[1])) == (23, [23.1, 23.2], (23.4, 23 + 2j))
    assert list(read.stan_variable("flat")[0][1]) == [3 + 4j, 5 + 6j]


@needs_cmdstan
@pytest.mark.parametrize("options", RUNS, ids=str)
def test_stansummary_reads_the_files(tmp_path, options):
    from stanlite.cmdstan.installation import find_cmdstan

    # stansummary 2.39 never ends on a complex variable, even in CmdStan's own files.
    code = "\n".join(line for line in SHAPES.splitlines() if "flat" not in line)
    fit = stanlite.Model(code=code).sample(chains=2, iter_sampling=200, **options)
    call = [find_cmdstan().path / "bin" / "stansummary", "-s", "12", "-c", tmp_path / "summary"]
    subprocess.run([*call, *fit.save_csvfiles(tmp_path)], check=True, capture_output=True, timeout=10)
    lines = [line for line in (tmp_path / "summary").read_text().splitlines() if not line.startswith("#")]
    theirs = {row["name"]: row for row in csv.DictReader(lines)}
    assert float(theirs["grid[2,3,1]"]["Mean"]) == 231 and float(theirs["nest[2,3].1"]["Mean"]) == 23
    for column in ("Mean", "StdDev"):
        assert float(theirs["x"][column]) == pytest.approx(fit.summary().loc["x", column])


def test_an_array_of_tuples_has_stans_names_and_keeps_them_when_saved(shapes, tmp_path):
    shapes.sample(fixed_param=True, chains=1, iter_sampling=2).save(tmp_path / "fit")
    frame = stanlite.load(tmp_path / "fit").draws_pd("nest")
    assert list(frame)[:4] == ["nest[1,1].1", "nest[1,1].2[1]", "nest[1,1].2[2]", "nest[1,1].3[1].1"]
    assert frame.loc[0, "nest[2,3].3[2].2.real"] == 23


def test_frames_hold_the_draws():
    fit = results.fit()
    frame = fit.draws_pd(["chain__", "mu", "lp__"])
    np.testing.assert_array_equal(frame[frame.chain__ == 2].mu, fit.unconstrained_draws[1, :, 0])
    np.testing.assert_array_equal(fit.draws(concat_chains=True)[:, fit.column_names.index("mu")], frame.mu)
    np.testing.assert_allclose(
        fit.draws_xr("free").free.sel(chain=2), np.exp(fit.unconstrained_draws[1, :, 1:])
    )
    with pytest.raises(stanlite.UsageError, match="no variable `nu`"):
        fit.draws_pd("nu")


def test_inits_are_numbers_mappings_files_or_lists_of_them(tmp_path):
    def starts(inits):
        settings = {"chains": 2, "iter_sampling": 1, "fixed_param": True, "seed": 1}
        return results.model().sample(inits=inits, **settings).stan_variable("mu").tolist()

    (file := tmp_path / "inits.json").write_text(json.dumps({"mu": 7}))
    assert starts(0) == [0, 0] and all(0 < abs(mu) < 0.01 for mu in starts(0.01))
    assert starts({"mu": 3}) == [3, 3] and starts(file) == [7, 7] and starts([str(file), {"mu": 3}]) == [7, 3]
    file.write_text(json.dumps({"nu": 7}))
    with pytest.raises(stanlite.UsageError, match="names no parameter"):
        starts(file)
    with pytest.raises(stanlite.DataError, match=r"absent\.json"):
        starts("absent.json")


def test_a_failed_start_names_the_statement_and_the_values():
    code = "parameters { vector[9] z; real s; }\nmodel {\n z ~ std_normal();\n cbrt(s) ~ normal(0, s + 1);\n}"
    model = stanlite.Model(code=code)
    with pytest.raises(stanlite.InferenceError, match=r"the values: s = -4, z\[1\] = 2, ") as caught:
        model.sample(inits={"s": -4, "z": np.full(9, 2)})
    assert caught.value.location.line == 4
    with pytest.raises(stanlite.InferenceError, match=r"gradient .* not finite in s\n"):
        model.sample(inits=0)


def test_cmdstanpys_other_options_are_refused_with_the_way_round():
    with pytest.raises(stanlite.UsageError, match=r"no option `data`\n.*with_data"):
        results.model().sample(data={"N": 1})


def test_a_loaded_fit_has_its_log_likelihood_and_can_be_sent_to_a_worker(tmp_path):
    results.fit().save(tmp_path / "fit")
    loaded = pickle.loads(pickle.dumps(stanlite.load(tmp_path / "fit")))
    expected = stats.norm.logpdf(results.Y, results.fit().stan_variable("mu")[:, None])
    np.testing.assert_allclose(loaded.to_arviz().log_likelihood.y.values.reshape(-1, 3), expected)
