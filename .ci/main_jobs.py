"""What `.ci/versions` asks of an installed stanlite, in a folder that holds `examples`. The argument is the checkout.

The expected values are sums over a grid of the parameters.
"""

import json
import platform
import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import arviz
import numba
import numpy as np
import pandas
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import stanlite
from stanlite.inference.remote.fingerprint import CODE_VERSION, fingerprint

CHECKOUT = Path(sys.argv[1])
PROGRAM, DATA = "examples/dose_smoker.stan", "examples/trial.csv"
TRIAL = pandas.read_csv(DATA).assign(one=1.0)
COLUMNS = {"dose": ["one", "dose"], "dose_smoker": ["one", "dose", "smoker"]}


def pointwise(model, coefficients):
    return special.log_ndtr(
        (2 * TRIAL.responded.to_numpy() - 1) * (coefficients @ TRIAL[COLUMNS[model]].to_numpy().T)
    )


def exact(model):
    """The log evidence, and each point's log density given the others."""
    axis, step = np.linspace(-3, 3, 61, retstep=True)
    size = len(COLUMNS[model])
    grid = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    table = pointwise(model, grid)
    logs = table.sum(axis=1) + stats.norm.logpdf(grid).sum(axis=1) + size * np.log(step)
    evidence = special.logsumexp(logs)
    return evidence, evidence - special.logsumexp(logs[:, None] - table, axis=0)


def command(*words):
    return json.loads(subprocess.run([*words, "--json"], check=True, stdout=subprocess.PIPE).stdout)


def check_installation():
    names = sorted({re.match(r"[\w-]+", line)[0] for line in metadata.requires("stanlite")})
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    print(
        f"python {platform.python_version()}",
        *(f"{n} {installed[n]}" for n in names if n in installed),
        sep=", ",
    )
    assert CHECKOUT not in Path(stanlite.__file__).parents
    own = fingerprint(CHECKOUT / "stanlite", CHECKOUT / "runtime" / "stanlite_runtime")
    assert CODE_VERSION.endswith(own), "the wheel's code is not the checkout's: is `build` stale?"


def check_main_job():
    line = re.search(
        r"^pip install \. && (stanlite .*)$", (CHECKOUT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    rows = command(*shlex.split(line[1]), "--report", "report.html")["models"]
    for model in COLUMNS:
        assert_allclose(rows[model]["log_evidence"], exact(model)[0], atol=0.01)
        assert rows[model]["reliable"]
    assert "<img" in Path("report.html").read_text("utf-8")


def check_validate():
    assert command("stanlite", "validate", PROGRAM, DATA)["passed"]


def check_loo_and_to_arviz():
    fit = stanlite.Model(PROGRAM, DATA).sample(seed=1)
    loo, expected = fit.loo(), exact("dose_smoker")[1]
    assert_allclose(loo.loo_i, expected, atol=0.05)
    assert_allclose(loo.elpd_loo, expected.sum(), atol=0.3)
    data = fit.to_arviz()
    drawn = np.stack([data.posterior[name] for name in ("intercept", "slope", "smoking")], axis=-1)
    assert_array_equal(drawn, fit.unconstrained_draws)
    assert_allclose(data.log_likelihood["responded"], pointwise("dose_smoker", drawn), atol=1e-9)
    assert_array_equal(data.observed_data["responded"], TRIAL.responded)
    assert_allclose(arviz.summary(data, round_to="none")["mean"], drawn.mean(axis=(0, 1)))


def check_numba_backend():
    result = command("stanlite", "evidence", PROGRAM, DATA, "--backend", "numba")
    assert_allclose(result["log_evidence"], exact("dose_smoker")[0], atol=0.01)
    model, u = stanlite.Model(PROGRAM, DATA, backend="numba"), np.array([0.3, -0.2, 0.5])
    expected = pointwise("dose_smoker", u).sum() + stats.norm.logpdf(u).sum()
    gradient = stanlite.Model(PROGRAM, DATA).log_density_gradient(u)[1]
    _, compiled = model.numba_functions()
    for found in (model.log_density_gradient(u), numba.njit(lambda u: compiled(u))(u)):
        assert_allclose(np.hstack(found), [expected, *gradient], rtol=1e-12)


for check in (
    check_installation,
    check_main_job,
    check_validate,
    check_loo_and_to_arviz,
    check_numba_backend,
):
    check()
    print(f"{check.__name__.removeprefix('check_')}: right", flush=True)
