"""Calls on values that are repeated, and so run as machine code, or that come as a batch."""

import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stanlite
from stanlite.compiler.callers import CALLS_AS_PYTHON

CODE = """
data { int N; vector[N] y; }
parameters {
  real mu;
  real<lower=mu> top;
  vector[N] z;
  array[2] matrix[2, 3] m;
  simplex[3] p;
  sum_to_zero_matrix[2, 2] s;
  ordered[1] o;
  vector[0] none; real<lower=0, upper=top - mu> share;
}
model {
  if (mu > 50) { print("far out"); reject("mu is too large"); }
  mu ~ normal(m[2, 1, 3], 2);
  y ~ normal(z, top - mu);
}
generated quantities { real noise = normal_rng(mu, 1); }
"""
Y = pd.Series([0.3, -1.0], index=["a", "b"])
DEFINITIONS = """
matrix scaled(array[] int k, matrix m, real x) { return diag_pre_multiply(to_vector(k), m) * x; }
real root(real x) { print("x = ", x); if (x < 0) reject("negative"); return sqrt(x); }
matrix ones(int n, int m) { return rep_matrix(1, n, m); }
int kind(real x) { return 1; }
int kind(array[] int x) { return 2; }
int either(vector x) { return 1; }
int either(array[] real x) { return 2; }
real late_rng(int n) { real u = uniform_rng(0, 1); print("drawn"); return sort_asc(rep_vector(u, n))[1]; }
tuple(real, complex) turned_lp(tuple(real, complex) t) { target += t.1; return (t.1, t.2 * 1i); }
real spin(real x) { real s = x; while (s > 0) s = abs(sin(s)) + 1; return s; }
"""


def often(call):
    for _ in range(CALLS_AS_PYTHON + 2):
        found = call()
    return found


@pytest.fixture(scope="module")
def model():
    return stanlite.Model(code=CODE, data={"y": Y})


@pytest.fixture(scope="module")
def points(model):
    return np.random.default_rng(1).normal(size=(4, model.dim))


@pytest.fixture(scope="module")
def lib():
    return stanlite.functions(DEFINITIONS)


def test_repeated_calls_and_batches_have_the_right_values(model, points):
    batch = model.constrain(points)
    prior = stats.norm.logpdf(batch["mu"], batch["m"][:, 1, 0, 2], 2)
    likelihood = stats.norm.logpdf(Y.values, batch["z"], np.exp(points[:, 1:2])).sum(1)
    assert batch["m"][0, 1] == pytest.approx(points[0, 10:16].reshape(3, 2).T)
    for call, expected in (
        (model.unconstrain, points),
        (model.log_prior, prior),
        (model.log_likelihood, likelihood),
    ):
        found = [
            call(model.constrain(u)) for u in np.tile(points, (4, 1))
        ]  # None is overwritten by the next.
        assert np.array(found) == pytest.approx(np.concatenate([expected] * 4))
        assert call(batch) == pytest.approx(expected)
        assert call({name: value[:1].tolist() for name, value in batch.items()}) == pytest.approx(
            expected[:1]
        )
        assert call(model.constrain(points[:0])).shape == expected[:0].shape
    kept = [model.constrain(u) for u in points]
    assert np.array([each["z"] for each in kept]) == pytest.approx(points[:, 2:4])


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("top", -90.0, "`top` is -90.0, but must be at least"),
        ("p", np.array([0.5, 0.5, 0.5]), "`p` sums to 1.5"),
        ("s", np.array([[1.0, -1.0], [1.0, -1.0]]), "`s` has a column"),
        ("s", np.array([[1.0, 1.0], [-1.0, -1.0]]), r"`s\[1\]` sums to 2"),
        ("o", np.array([np.nan]), "must be a number"),
    ],
)
def test_a_bad_value_is_refused_with_its_cause_and_its_row(model, points, name, value, words):
    batch, values = model.constrain(points), model.constrain(points[0])
    batch[name][2] = value
    for call in (model.unconstrain, model.log_likelihood):
        often(lambda: call(values))  # noqa: B023
        with pytest.raises(stanlite.DataError, match=rf"<string>:\d+.*{words}"):
            call(values | {name: value})
        with pytest.raises(stanlite.DataError, match=f"{words}.*at index 2 of the batch"):
            call(batch)


def test_a_rejection_keeps_its_place_and_prints_once(model, points, capsys):
    batch = model.constrain(points)
    batch["mu"][3], batch["top"][3] = 60, 61
    with pytest.raises(stanlite.EvaluationError, match=r":14:.*too large \(at index 3 of the batch"):
        model.log_prior(batch)
    with pytest.raises(stanlite.EvaluationError, match="too large\n"):
        model.log_prior({name: value[3] for name, value in batch.items()})
    assert capsys.readouterr().out == "far out\n" * 2
    with pytest.raises(stanlite.EvaluationError, match=r"at u\[1\]"):
        model.constrain([points[0], np.full(model.dim, -1e9)])


def test_what_is_not_wholly_a_batch_is_refused(model, points):
    batch = model.constrain(points)
    with pytest.raises(stanlite.DataError, match="declared with shape"):
        model.unconstrain(batch | {"mu": -9.0})
    with pytest.raises(stanlite.DataError, match="`mu` has 3, `top` has 4"):
        model.unconstrain(batch | {"mu": batch["mu"][:3]})
    with pytest.raises(stanlite.DataError, match="order"):
        model.log_likelihood(batch | {"z": pd.DataFrame(batch["z"], columns=["b", "a"])})


def test_a_list_of_one_number_stays_a_number_and_a_pair_a_complex_number():
    real = stanlite.Model(code="parameters { real x; }")
    assert real.unconstrain({"x": [2.0]}).tolist() == [2.0]
    assert real.unconstrain(pd.DataFrame({"x": [2.0, 3.0]})).tolist() == [[2.0], [3.0]]
    mixed = stanlite.Model(code="parameters { complex w; }")
    assert mixed.unconstrain({"w": [1.0, 2.0]}).tolist() == [1.0, 2.0]
    assert mixed.unconstrain({"w": [1j, 2.0]}).tolist() == [[0.0, 1.0], [2.0, 0.0]]
    tuples = stanlite.Model(code="parameters { array[2] tuple(real<lower=0>, vector[2]) t; }")
    u = np.arange(18.0).reshape(3, 6) / 9
    assert tuples.unconstrain(tuples.constrain(u)) == pytest.approx(u)


def test_generated_quantities_follow_the_seed(model, points):
    def noise(u, seed):
        return model.constrain(u, include_derived=True, seed=seed)["noise"]

    assert often(lambda: noise(points[0], 3)) == noise(points, 3)[0] != noise(points[0], 4)
    assert noise(points[0], None) != noise(points[0], None)


def test_threads_share_a_model_and_a_function(model, lib):
    points = np.random.default_rng(2).normal(size=(400, model.dim))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda u: model.unconstrain(model.constrain(u)), points))
        products = list(pool.map(lambda u: lib.scaled([2], u[None], 0.5), points))
    assert np.array(found) == pytest.approx(points)
    assert np.concatenate(products).tolist() == points.tolist()


def test_a_function_takes_a_batch(lib):
    k, m, x = np.arange(6).reshape(3, 2), np.arange(18.0).reshape(3, 2, 3), np.array([1.0, 2.0, -1.0])
    expected = k[:, :, None] * m * x[:, None, None]
    assert lib.scaled(k, m, x).tolist() == expected.tolist()
    assert often(lambda: lib.scaled(k[1], x=2.0, m=m[1])).tolist() == expected[1].tolist()
    assert pickle.loads(pickle.dumps(lib.scaled))(k[1], m[1], 2.0).tolist() == expected[1].tolist()
    (reals, turned), added = lib.turned_lp([(1.0, 1j), (2.0, 3.0)], return_target=True)
    assert (reals.tolist(), turned.tolist(), added.tolist()) == ([1, 2], [-1, 3j], [1, 2])
    assert lib.kind([1, 2]) == 2
    assert lib.either(np.ones((3, 2))).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda lib: lib.kind([1, 2.5]), "2.5, but is declared int"),
        (lambda lib: lib.ones([1, 2], 3), "`n` has 1 dimensions"),
        (lambda lib: lib.ones([1, 2], [3]), "they have 2, 1"),
        (lambda lib: lib.ones([1, 1, 2], [3, 3, 3]), "index 2 of the batch has another shape"),
        (lambda lib: lib.ones([2, 3], [3, 2]), "index 1 of the batch has another shape"),
        (lambda lib: (often(lambda: lib.ones(2.0, 1)), lib.ones(2.5, 1)), "2.5, but is declared int"),
        (lambda lib: (often(lambda: lib.ones(2, 1)), lib.ones(2**32 + 2, 1)), "beyond an int's range"),
    ],
)
def test_a_function_refuses_what_is_unclear(lib, call, words):
    with pytest.raises(stanlite.UsageError, match=words):
        call(lib)


def test_a_function_prints_each_line_once_and_in_order(lib, capsys):
    assert often(lambda: lib.root(4.0)) == 2
    with pytest.raises(stanlite.EvaluationError, match=r":3:.*negative\n"):
        lib.root(-1.0)
    with pytest.raises(stanlite.EvaluationError, match=r"negative \(at index 1 of the batch"):
        lib.root([1.0, -2.0])
    lines = ["x = 4"] * (CALLS_AS_PYTHON + 2) + ["x = -1", "x = 1", "x = -2"]
    assert capsys.readouterr().out.splitlines() == lines


def test_a_growing_work_space_changes_neither_draws_nor_lines(lib, capsys):
    first = lib.late_rng(1, seed=5)
    draws = lib.late_rng([100_000, 1, 1], seed=5)
    assert draws[0] == first == lib.late_rng(50_000, seed=5)
    assert len(set(draws)) == 3
    assert capsys.readouterr().out == "drawn\n" * 5


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
@pytest.mark.parametrize("endless", [1.0, [0.0, 1.0]])
def test_an_endless_call_after_quick_ones_can_be_interrupted(lib, endless):
    often(lambda: lib.spin(0.0))
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            lib.spin(endless)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert lib.spin(-1.0) == -1
