"""Weights for the groups of terms, set at load. Values are derived by hand."""

import math
import pickle

import numpy as np
import pytest

import stanlite
from stanlite.compiler import execution
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.data.checks import check_values
from stanlite.errors import InternalError
from stanlite.protocols import Status, Weights
from stanlite.syntax import ast
from stanlite.syntax.groups import grouped, groups_in
from stanlite.syntax.walk import walk

CODE = """
functions {
  void leaf_lp(real x) { target += 3 * x; }
  void tree_lp(real x, int n) { if (n > 0) { target += x ^ 2; leaf_lp(x); tree_lp(x, n - 1); } }
}
data { vector[40] y; }
parameters { real<lower=0> s; }
model {
  tree_lp(s, 2);
  s ~ exponential(2) T[1, ];
  for (value in y) target += -abs(s * value);
  target += 7;
}"""
DATA = {"y": np.arange(40.0) / 78}
U = np.log([2.0])
SUMS, SLOPES = np.array([12, 8, math.log(2) - 2, -20, 7]), np.array([12, 16, -4, -20, 0])
PRIOR, LIKELIHOOD = np.array([0.5, 0, 1, 0, 2]), np.array([0, 0, 3, 1, -1])
WEIGHTS = Weights(0.25, 4, 3)


def density_of(code, data=None, backend="llvm"):
    program, _ = grouped(stanlite.check(code))
    return ProgramDensity(CompiledProgram(program, backend=backend), data or {}, check_values)


@pytest.fixture(scope="module")
def plain():
    return density_of(CODE, DATA)


def assert_weighted(density, prior=PRIOR, likelihood=LIKELIHOOD):
    terms, gradients = density.terms_and_gradients(U[None], WEIGHTS)
    each = 0.25 * prior + 4 * likelihood
    assert terms[0] == pytest.approx([each @ SUMS + 3 * U[0], prior @ SUMS, likelihood @ SUMS, U[0]])
    assert gradients[0] == pytest.approx([each @ SLOPES + 3])


def test_statements_are_numbered_in_source_order():
    program, count = grouped(stanlite.check(CODE))
    for each in (program, grouped(program)[0]):
        terms = [node for node in walk(each) if isinstance(node, ast.Tilde | ast.TargetAdd)]
        assert [term.group for term in terms] == list(range(count)) == [0, 1, 2, 3, 4]
    assert groups_in(CompiledProgram(program).program.model[1]) == {2}


def test_new_weights_compile_nothing_and_leave_the_old_density_alone(plain, monkeypatch):
    assert_weighted(plain, np.ones(5), np.zeros(5))
    monkeypatch.setattr(execution.Executable, "_generate", None)
    assert_weighted(plain.weighted(PRIOR, LIKELIHOOD))
    assert_weighted(plain, np.ones(5), np.zeros(5))


def test_weights_hold_on_every_route(plain):
    density = plain.weighted(PRIOR, LIKELIHOOD)
    parts = PRIOR @ SUMS, LIKELIHOOD @ SUMS
    assert density.terms_at_values({"s": 2}) == pytest.approx(parts)
    assert density.terms(U[None], WEIGHTS)[0, 1:3] == pytest.approx(parts)
    assert_weighted(pickle.loads(pickle.dumps(density)))
    assert density.on_threads(3) is not density
    assert_weighted(density.on_threads(3))
    _, outcome = density.loaded(gradient=True, native=False).run(U)
    assert outcome.terms[1:3] == pytest.approx(parts)
    assert outcome.gradient == pytest.approx([(PRIOR + LIKELIHOOD) @ SLOPES + 1])


def test_weights_hold_under_numba():
    pytest.importorskip("numba")
    density = density_of("parameters { real x; } model { target += x; target += x ^ 2; }", backend="numba")
    density = density.weighted(np.array([2, 0]), np.array([0, 5]))
    value, gradient = density.at(np.array([3.0]), Weights(), True, False)
    assert (value, *gradient) == (51, 32)


def test_weights_outlast_the_growth_of_the_work_space():
    code = """parameters { real x; }
    model { vector[300000] v = cumulative_sum(rep_vector(x, 300000)); target += v[2] + max(v); }"""
    density = density_of(code).weighted(np.zeros(1), np.full(1, 2))
    assert density.terms(np.ones((1, 1)), Weights())[0].tolist() == [600_004, 0, 600_004, 0]


def test_target_gives_the_weighted_total_so_far():
    density = density_of("parameters { real x; } model { target += x; target += x * target(); }")
    density = density.weighted(np.array([3, 0]), np.array([0, 1]))
    value, gradient = density.at(np.array([2.0]), Weights(), True, False)
    assert (value, *gradient) == (18, 15)


NOT_FINITE = [
    "target += negative_infinity();",
    "target += sqrt(-x);",
    "target += x * log(x - 2);",
    "target += rate * x;",
    "for (i in 1:50) target += -exp(500 * x + i) * b[1 + i % 2];",
    "for (i in 1:2) target += -exp(1000 * b[i]);",
    "target += -dot_self(exp(rep_matrix(400, 30, 2) * b));",
    "{ real m = x; for (i in 1:20) { m = m * m * b[1]; } target += m; }",
]


@pytest.fixture(scope="module")
def troubled():
    return density_of(
        f"""parameters {{ real x; vector[2] b; }}
        model {{
          real rate = exp(1000 * x);
          target += -x ^ 2 + sum(b);
          target += -rate;
          {" ".join(NOT_FINITE)}
          1 ~ normal(0, x);
        }}"""
    )


def test_a_group_of_weight_zero_adds_nothing_even_if_it_is_not_finite(troubled):
    only_first = np.eye(troubled.compiled.group_count)[0]
    terms, gradients = troubled.weighted(only_first, 2 * only_first).terms_and_gradients(
        np.array([[2.0, 1, 1]]), Weights()
    )
    assert terms[0].tolist() == [-6, -2, -4, 0]
    assert gradients[0].tolist() == [-12, 3, 3]


def test_a_group_of_weight_zero_still_rejects(troubled):
    zeros = np.zeros(troubled.compiled.group_count)
    _, _, statuses = troubled.weighted(zeros, zeros).evaluate(-np.ones((1, 3)), Weights(), gradient=True)
    assert statuses[0] == Status.REJECTED


def test_each_group_needs_its_weights(plain):
    with pytest.raises(InternalError, match="5 groups"):
        plain.weighted(np.ones(4), np.ones(4))
