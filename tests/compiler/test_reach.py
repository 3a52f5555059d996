"""Only what the data can reach is compiled."""

import pickle

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.compiler.reach import pruning
from stanlite.compiler.reach.survey import Survey
from stanlite.syntax import ast
from stanlite.syntax.walk import walk
from tests.support.random_programs.checks import check_pruned
from tests.support.random_programs.generator import random_case

GENERAL = """
functions {
  real family_lpdf(real y, real mu, int family) {
    if (family == 1) return normal_lpdf(y | mu, 1);
    if (family == 2) return cauchy_lpdf(y | mu, 1);
    if (family == 3) return logistic_lpdf(y | mu, 1);
    if (family == 4) return gumbel_lpdf(y | mu, 1);
    if (family == 5) return student_t_lpdf(y | 4, mu, 1);
    if (family == 6) return double_exponential_lpdf(y | mu, 1);
    reject("no such family: ", family);
  }
}
data { int N; vector[N] y; array[N] int family; }
parameters { real mu; }
model { for (n in 1:N) y[n] ~ family(mu, family[n]); }
"""
LAWS = {1: stats.norm, 2: stats.cauchy, 3: stats.logistic, 4: stats.gumbel_r, 5: stats.t(4), 6: stats.laplace}


def data_of(*families):
    return {"N": len(families), "y": np.linspace(-1, 2, len(families)), "family": np.array(families)}


def assert_right(model):
    pairs = zip(model.data["family"], model.data["y"], strict=True)
    assert model.log_density([0.3]) == pytest.approx(sum(LAWS[k].logpdf(y - 0.3) for k, y in pairs))


def test_other_data_get_the_code_that_they_need():
    model = stanlite.Model(code=GENERAL, data=data_of(1, 3, 1))
    assert len(model.python_code) < 0.7 * len(model.with_data(data_of(*LAWS)).python_code)
    for families in ((2, 2), (1, 2, 3, 4, 5, 6), (6,), (3, 1)):
        other = model.with_data(data_of(*families))
        assert_right(other)
    assert_right(model)
    assert other._density.executable(gradient=True) is model._density.executable(gradient=True)
    assert_right(pickle.loads(pickle.dumps(other)))


def test_a_rejection_that_the_data_reach_keeps_its_words():
    with pytest.raises(stanlite.EvaluationError, match="no such family: 9"):
        stanlite.Model(code=GENERAL, data=data_of(9, 9)).log_density([0.3])


def test_a_fault_in_the_survey_is_an_error_and_no_number(monkeypatch):
    monkeypatch.setattr(pruning, "Survey", lambda functions, roots, _: Survey(functions, roots, data_of(1)))
    with pytest.raises(stanlite.EvaluationError, match="left this out as unreachable"):
        stanlite.Model(code=GENERAL, data=data_of(1, 2)).log_density([0.3])


FUNCTIONS = """
  int twice(int n) { return 2 * n; }
  int down(int n) { if (n == 0) return 0; return down(n - 1) + 1; }
  int first(array[] int a) { for (x in a) if (x > 1) return x; return 0; }
  real part(array[] int a, int start, int end, int flag) {
    if (flag) print("flag"); if (start) print("start"); return 0;
  }
"""
DECLARED = (
    "int off; int K; array[3] int a; array[2, 2] int b; real cap; vector[off] none; matrix[off, 3] flat;"
)
DATA = {"off": 0, "K": 3, "a": np.array([1, 3, 1]), "b": np.array([[0, 1], [0, 2]]), "cap": np.inf}
DATA |= {"none": np.zeros(0), "flat": np.zeros((0, 3))}


# Each `NO` cannot run on those data, and each `YES` can.
@pytest.mark.parametrize(
    "body",
    [
        "if (off) NO; else YES; if (off && p > 0) NO; if (K || p > 0) YES; else NO; if (K && p > 0) YES; else YES;",
        "for (i in 1:off) NO; for (i in 1:K) { if (a[i] == 2) NO; if (a[i] == 3) YES; if (b[i % 2 + 1, 1]) NO; }",
        "if (is_inf(cap)) YES; else NO; if (rows(none) + size(a) != 3) NO; if (cols(flat) == 3) YES;",
        "if (-7 %/% 2 == -3 && -7 % 2 == -1) YES; else NO; if (sum(a) > 5 || max(b[2]) != 2) NO;",
        "int n = 0; if (n) NO; n = K; if (n == 3) YES; else NO; n += 1; if (n == 4) YES;",
        "int n = 0; if (p > 0) n = 1; if (n == 1) YES; if (n == 0) YES; if (n == 2) NO;",
        "int n = 0; for (i in 1:K) { if (n == 1) YES; n = 1; if (i == 2) break; n = 5; } if (n == 1) YES;",
        "int n = 0; while (n < 2) { if (n == 1) YES; n += 1; } while (off) NO;",
        "array[3] int c = a; if (c[2] == 1) NO; c[2] = 1; if (c[2] == 1) YES; if (size(c) != 3) NO;",
        "int n = 1; int m = 1; (n, m) = (2, 3); if (m == 3) YES; for (i in 1:n) { if (i == 2) YES; n = 3; }",
        "for (i in 1:K) { if (!off) continue; NO; } YES;",
        "if (twice(K) == 6) YES; else NO; if (down(20) == 20) YES; if (first(a) == 3) YES;",
        "if (a[2:3][1] == 3) YES; if (a[{2, 2}][1] == 2) NO; if (b[:, 2][2] == 2) YES; if ((off ? 1 : 2) == 1) NO;",
    ],
)
def test_the_survey_notes_all_that_can_run_and_spares_what_it_can_tell(body):
    body = body.replace("YES", 'print("yes")').replace("NO", 'print("no")')
    program = stanlite.check(
        f"functions {{ {FUNCTIONS} }} data {{ {DECLARED} }} parameters {{ real p; }} model {{ {body} }}"
    )
    reached = Survey(program.functions, [*program.parameters, *program.model], DATA).reached
    prints = [node for node in walk(*program.model) if isinstance(node, ast.Message)]
    assert [id(each) in reached for each in prints] == [each.parts[0].value == "yes" for each in prints]


def test_what_reduce_sum_forwards_is_known_to_its_function():
    body = "target += reduce_sum(part, a, 1, off);"
    program = stanlite.check(f"functions {{ {FUNCTIONS} }} data {{ {DECLARED} }} model {{ {body} }}")
    reached = Survey(program.functions, program.model, DATA).reached
    prints = [node for node in walk(*program.functions) if isinstance(node, ast.Message)]
    assert [each.parts[0].value for each in prints if id(each) in reached] == ["start"]


def test_a_random_program_agrees_with_itself_pruned():
    assert check_pruned(random_case(0))
