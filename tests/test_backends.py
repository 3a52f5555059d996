"""A model whose generated code numba compiles."""

import json
import pickle

import numpy as np
import pytest
from numba.core import event
from scipy import stats

import stanlite
from stanlite.cli.main import main
from stanlite_runtime.jit import modules
from tests.support.backends import TOLERANCE, agreement
from tests.support.random_programs.ties import check_ties

X = np.linspace(-2, 2, 9)
PROGRAMS = {
    "ode": """
        functions { vector f(real t, vector z, real k) { return [z[2], -k * sin(z[1])]'; } }
        data { vector[9] x; }
        parameters { real<lower=0> k; vector[2] start; }
        model { target += normal_lpdf(x | ode_rk45(f, start, -3, to_array_1d(x), k)[:, 1], 1); }""",
    "gp": """
        data { vector[9] x; }
        parameters { vector<lower=0>[3] s; }
        model { sin(x) ~ multi_normal(0 * x, add_diag(gp_exp_quad_cov(to_array_1d(x), s[1], s[2]), s[3])); }""",
    "recursion": """
        functions {
          real odd(real a, int n) { return n == 0 ? a : 0.9 * even(sin(a), n - 1); }
          real even(real a, int n) { return n == 0 ? -a : a + odd(a, n - 1); }
        }
        data { vector[9] x; }
        parameters { real a; }
        model { if (a > 0.8) reject("far"); x ~ normal(even(a, 4 * rows(x)), 1); }""",
}
CONJUGATE = """
functions { real part(array[] real y, int first, int last, real mu) { return normal_lpdf(y | mu, 1); } }
data { int N; array[N] real x; }
transformed data { array[N] real y; for (n in 1:N) y[n] = 2 * x[n]; }
parameters { real mu; real other; }
model { mu ~ std_normal(); other ~ std_normal(); target += reduce_sum(part, y, 1, mu); }
generated quantities { real twice = 2 * mu; real noise = normal_rng(0, 1); }
"""


@pytest.fixture(scope="module")
def model():
    return stanlite.Model(code=CONJUGATE, data={"N": 3, "x": [0.5, 1, 0]}, backend="numba")


def joint(mu, other, y=(1, 2, 0), temperature=1):
    return stats.norm.logpdf([mu, other]).sum() + temperature * stats.norm.logpdf(y, mu).sum()


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_back_ends_agree(name):
    found = agreement(code=PROGRAMS[name], data={"x": X})
    assert found.difference <= TOLERANCE and found.accepted >= 4


def test_ties_fall_as_in_plain_python():
    check_ties(1, backend="numba")


@pytest.mark.parametrize("backend", ["llvm", "numba"])
def test_it_is_numba_that_compiles_the_generated_code(backend, monkeypatch, tmp_path):
    monkeypatch.setenv("STANLITE_CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(modules, "translate_source")
    model = stanlite.Model(
        code=f"parameters {{ real {backend}; }} model {{ target += {backend}; }}", backend=backend
    )
    with event.install_recorder("numba:compile") as compiles:
        function = model.log_density_gradient if backend == "numba" else model.numba_functions()[1]
        assert function(np.array([1.5]))[0] == 1.5
    compiled = {each.data["dispatcher"].py_func.__name__ for _, each in compiles.buffer}
    assert {"prepare", "run", "kernel"} <= compiled


def test_models_made_from_it_keep_the_back_end(model):
    made = [
        (model.with_data({"N": 1, "x": [3]}), [0.3, 0.1], joint(0.3, 0.1, [6])),
        (model.restrict({"other": 0.1}), [0.3], joint(0.3, 0.1)),
        (model.temper(0.25), [0.3, 0.1], joint(0.3, 0.1, temperature=0.25)),
        (pickle.loads(pickle.dumps(model)), [0.3, 0.1], joint(0.3, 0.1)),
    ]
    for other, point, expected in made:
        assert other.backend == "numba" and other.log_density(point) == pytest.approx(expected, rel=1e-13)
    assert (
        stanlite.define(parameters={"a": "real"}, priors=["a ~ std_normal();"], backend="numba").backend
        == "numba"
    )


def test_it_samples_on_threads_and_generates_quantities(model):
    fit = model.sample(chains=2, threads_per_chain=2, seed=1)
    mu, twice, noise = map(fit.stan_variable, ("mu", "twice", "noise"))
    assert (mu.mean(), mu.std(), noise.std()) == pytest.approx((0.75, 0.5, 1), abs=0.06)
    assert (twice == 2 * mu).all()


def test_its_evidence(model):
    exact = stats.multivariate_normal.logpdf([1, 2, 0], cov=np.eye(3) + 1)
    assert model.evidence().log_evidence == pytest.approx(exact, abs=0.01)


def test_it_prints_and_explains_a_rejection(capsys):
    code = 'parameters { real a; }\nmodel { print("a is ", a); if (a > 1) reject("too large: ", a); }'
    model = stanlite.Model(code=code, backend="numba")
    assert model.log_density([0.5]) == 0 and capsys.readouterr().out == "a is 0.5\n"
    with pytest.raises(stanlite.EvaluationError, match=r"2:\d+: too large: 2"):
        model.log_density([2.0])


def test_an_unknown_back_end_is_refused():
    with pytest.raises(stanlite.UsageError, match="`backend` must be one of llvm, numba, not 'jax'"):
        stanlite.Model(code="", backend="jax")


def test_the_flag(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(modules, "translate_source")
    (path := tmp_path / "m.stan").write_text("parameters { real flagged; } model { flagged ~ normal(3, 1); }")
    assert main(["optimize", str(path), "--backend", "numba", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unconstrained"] == pytest.approx([3])
