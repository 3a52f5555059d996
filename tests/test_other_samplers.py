"""What an outside sampler needs: numba functions, -inf at a rejected point, and the coordinates' names."""

import gc
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite import EvaluationError, StanliteWarning, UsageError
from tests.support.shared import ROOT

# It rejects above 1, has a bad index below -1, and outgrows its first work space above 0.9.
CODE = """
data { vector[2] y; }
parameters { real mu; real<lower=0> sigma; }
model {
  int size = mu > 0.9 ? 100000 : 2;
  if (mu > 1) reject("too large");
  y[mu < -1 ? 3 : 1] ~ normal(sort_asc(rep_vector(mu, size))[size], sigma);
}
"""
GOOD, REJECTED, FATAL = np.array([[0.5, 0.2], [1.5, 0.2], [-1.5, 0.2]])


def new_model():
    return stanlite.Model(code=CODE, data={"y": [2, 0]})


@pytest.fixture(scope="module")
def model():
    return new_model()


@pytest.fixture(scope="module")
def in_parallel(model):
    function = model.numba_functions()[1]

    @numba.njit(parallel=True)
    def run(points):
        results = np.zeros((len(points), 3))
        for row in numba.prange(len(points)):
            value, gradient = function(points[row])
            results[row, 0], results[row, 1], results[row, 2] = value, gradient[0], gradient[1]
        return results

    return run


def exact(points):
    """The value and the gradient, side by side."""
    mu, log_sigma = np.transpose(points)
    z = (2 - mu) / np.exp(log_sigma)
    return np.transpose([stats.norm.logpdf(z), z / np.exp(log_sigma), z**2])


def test_they_run_from_python_and_from_numba_after_the_model_is_gone():
    log_density, log_density_gradient = new_model().numba_functions()

    @numba.njit
    def both(u):
        return log_density(u), log_density_gradient(u)

    both(GOOD)
    assert np.hstack(log_density_gradient(GOOD)) == pytest.approx(exact(GOOD), rel=1e-13)
    log_density = log_density_gradient = None
    gc.collect()
    value, pair = both(GOOD)
    assert np.hstack([value, *pair]) == pytest.approx(exact(GOOD)[[0, 0, 1, 2]], rel=1e-13)
    value, pair = both(REJECTED)
    assert np.hstack([value, *pair]).tolist() == [-np.inf, -np.inf, 0, 0]
    with pytest.raises(EvaluationError, match=r"7:\d+: .*3"):
        both(FATAL)
    assert both(GOOD)[0] == pytest.approx(exact(GOOD)[0])


def test_jacobian_and_propto(model):
    value, _ = model.numba_functions(jacobian=False, propto=True)
    assert value(GOOD) == pytest.approx(exact(GOOD)[0] - GOOD[1] + np.log(2 * np.pi) / 2, rel=1e-13)


def test_a_point_may_be_any_array_of_the_right_shape(model):
    value, _ = model.numba_functions()
    assert value(np.array([0, 9, 1, 9])[::2]) == pytest.approx(exact([0, 1])[0], rel=1e-13)
    for wrong in (np.zeros(1), np.zeros(3), np.zeros((1, 2))):
        with pytest.raises(UsageError, match=r"must have shape \(2,\)"):
            value(wrong)


def test_threads_do_not_share_a_work_space(model, in_parallel):
    points = np.random.default_rng(1).uniform(-1, 0.901, (20_000, 2))
    np.testing.assert_allclose(in_parallel(points), exact(points), rtol=1e-12)
    function = model.numba_functions()[0]

    @numba.njit(nogil=True)
    def values(rows):
        return [function(row) for row in rows]

    with ThreadPoolExecutor(4) as pool:
        found = np.hstack(list(pool.map(values, np.split(points, 4))))
    np.testing.assert_allclose(found, exact(points)[:, 0], rtol=1e-12)


def test_a_fatal_error_under_prange_is_no_number(in_parallel, monkeypatch):
    points = np.array([FATAL, GOOD, GOOD, FATAL])
    expected = np.where(points[:, :1] < 0, np.nan, exact(points))
    with pytest.warns(StanliteWarning, match=r"NaN.*7:\d+"):
        np.testing.assert_allclose(in_parallel(points), expected)
    monkeypatch.setattr(sys, "unraisablehook", (unraised := []).append)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(in_parallel(points), expected)
    assert len(unraised) == 2


def test_they_can_be_sent_to_another_process(model):
    function = model.numba_functions()[0]
    function(GOOD)
    script = (
        f"import pickle, sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'runtime')]}\n"
        "function, u = pickle.load(sys.stdin.buffer); print(function(u))"
    )
    said = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps((function, GOOD)))
    assert float(said) == pytest.approx(exact(GOOD)[0], rel=1e-13)


def test_numba_does_not_cache_a_caller_with_this_process_s_addresses(model, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    function = model.numba_functions()[0]
    with pytest.warns(numba.NumbaWarning, match="Cannot cache"):
        numba.njit(cache=True)(lambda u: function(u))(GOOD)


def test_on_reject(model):
    assert model.log_density(REJECTED, on_reject="-inf") == -np.inf
    assert np.hstack(model.log_density_gradient(REJECTED, on_reject="-inf")).tolist() == [-np.inf, 0, 0]
    expected = np.array([[-np.inf, 0, 0], exact(GOOD)])
    np.testing.assert_allclose(model.log_density([REJECTED, GOOD], on_reject="-inf"), expected[:, 0])
    found = model.log_density_gradient([REJECTED, GOOD], on_reject="-inf")
    np.testing.assert_allclose(np.column_stack(found), expected)
    with pytest.raises(EvaluationError, match="too large"):
        model.log_density(REJECTED)
    with pytest.raises(UsageError, match="`on_reject` must be one of raise, -inf"):
        model.log_density(GOOD, on_reject=-np.inf)


def test_on_reject_does_not_hide_a_fatal_error(model):
    with pytest.raises(EvaluationError, match=r"7:\d+"):
        model.log_density(FATAL, on_reject="-inf")
    with pytest.raises(EvaluationError, match=r"at u\[2\]"):
        model.log_density_gradient([REJECTED, GOOD, FATAL], on_reject="-inf")


def test_coordinate_names_follow_stan_s_order():
    code = "parameters { real a; matrix[2, 2] m; array[2] vector[2] v; simplex[3] p; complex z; }"
    model = stanlite.Model(code=code)
    assert model.coordinate_names == [
        *("a", "m[1,1]", "m[2,1]", "m[1,2]", "m[2,2]", "v[1,1]", "v[1,2]", "v[2,1]", "v[2,2]"),
        *("p.free[1]", "p.free[2]", "z.real", "z.imag"),
    ]
