"""Functions that are compiled once, and called."""

import math

import numpy as np
import pytest
from scipy import stats

import stanlite
from tests.support.compiling import compiled_as
from tests.support.random_programs.checks import check_calls
from tests.support.random_programs.generator import random_case

POINT = np.array([0.3, -0.7, 1.1, 0.5])


def called(functions, body, data=None, declared=""):
    """The model, with the code of its gradient, in which no function is inlined."""
    code = (
        f"functions {{ {functions} }} data {{ {declared} }} parameters {{ vector[4] p; }} model {{ {body} }}"
    )
    with compiled_as("calls"):
        model = stanlite.Model(code=code, data=data)
        assert "_frame" in model.python_code
    return model


def assert_quadratic(model, form):
    """That the density is p' form p / 2."""
    form = np.array(form, float)
    with compiled_as("calls"):
        value, gradient = model.log_density_gradient(POINT)
        hessian = model.log_density_hessian(POINT)[-1]
    assert value == pytest.approx(POINT @ form @ POINT / 2)
    assert gradient == pytest.approx(form @ POINT)
    assert hessian == pytest.approx(form)


def test_overlapping_arguments_each_get_their_adjoint():
    model = called("real f(vector a, vector b) { return dot_product(a, b); }", "target += f(p[1:3], p[2:4]);")
    assert_quadratic(model, np.eye(4, k=1) + np.eye(4, k=-1))


def test_an_argument_may_change_after_the_call():
    body = "vector[4] v = p; real t = 0; for (k in 1:3) { t += f(v); v *= 2; } target += t;"
    assert_quadratic(called("real f(vector a) { return dot_self(a); }", body), 2 * 21 * np.eye(4))


def test_a_result_has_memory_of_its_own():
    functions = "tuple(vector, vector, vector) f(vector a) { return (a, a, rep_vector(1, 4)); }"
    body = """vector[4] v = p; tuple(vector[4], vector[4], vector[4]) t = f(v); v = 3 * p;
        target += sum(t.1 .* v .* t.3) + dot_product(t.1[1:3], t.2[2:4]);"""
    assert_quadratic(called(functions, body), 6 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1))


def test_ints_and_matrices_pass_both_ways():
    functions = """array[] int back(int n) { return reverse(linspaced_int_array(n, 1, n)); }
        matrix picked(matrix m, array[] int at) { return m[at]'; }"""
    body = "matrix[2, 4] m = picked(append_col(p, 2 * p), back(4)); target += m[2] * p;"
    assert_quadratic(called(functions, body), 4 * np.eye(4)[::-1])


@pytest.mark.parametrize("n", [3**39, -(3**39), -1])
def test_an_int_keeps_all_its_bits(n):
    power = " * ".join(["k"] * 39) if n != -1 else "1"
    body = f"int n = {'-' * (n < 0)}({power}); target += (f(n, p[1]) % 1000) * square(p[1]) / 2;"
    model = called("int f(int n, real x) { return x > 0 ? n + 2 : 0; }", body, {"k": 3}, "int k;")
    assert_quadratic(model, np.diag([math.copysign(abs(n + 2) % 1000, n + 2), 0, 0, 0]))


def test_a_call_that_is_the_same_on_every_pass_leaves_its_loop():
    body = "for (n in 1:N) target += f(p)[n] * p[n];"
    model = called("vector f(vector a) { return 2 * a; }", body, {"N": 3}, "int N;")
    assert_quadratic(model, np.diag([4, 4, 4, 0]))
    run = model.python_code.partition("def run")[2]
    assert run.index("_forward") < run.index("\n        for n in")


def test_target_is_seen_and_changed_in_a_call():
    functions = "void twice_lp() { target += target(); } void four_lp() { twice_lp(); twice_lp(); }"
    assert_quadratic(called(functions, "target += dot_self(p); four_lp(); twice_lp();"), 16 * np.eye(4))


def test_a_call_on_data_runs_at_load():
    functions = "real f(real x) { return lgamma(x); } vector g(vector x) { return cumulative_sum(x); }"
    body = "vector[4] w = g(y); for (n in 1:4) target += f(y[n]) * w[n] * square(p[n]);"
    y = np.array([1.5, 3, 4, 0.2])
    model = called(functions, body, {"y": y}, "vector[4] y;")
    assert_quadratic(model, np.diag(2 * np.vectorize(math.lgamma)(y) * y.cumsum()))
    assert "call_" not in model.python_code.partition("def run")[2].partition("def ")[0]


def test_a_call_that_prints_runs_at_each_point(capsys):
    model = called('real f(int n) { print("n is ", n); return n; }', "target += f(2) * p[1];")
    with compiled_as("calls"):
        assert [model.log_density(POINT), model.log_density(-POINT)] == pytest.approx([0.6, -0.6])
    assert capsys.readouterr().out == "n is 2\n" * 2


def test_a_failure_in_a_call_is_explained():
    model = called("real f(real s) { return normal_lpdf(1 | 0, s); }", "target += f(p[1]) + f(p[2]);")
    with compiled_as("calls"):
        assert model.log_density(abs(POINT)) == pytest.approx(stats.norm(0, [0.3, 0.7]).logpdf(1).sum())
        with pytest.raises(stanlite.EvaluationError, match=r"normal_lpdf: sigma is -0\.7"):
            model.log_density(POINT)


@pytest.mark.parametrize(
    ("function", "test"), [("return exp(x);", "f(p[1]) == y"), ("return x == y;", "f(exp(p[1]), y)")]
)
def test_a_value_that_decides_a_branch_is_exact_across_a_call(function, test):
    functions = f"real f(real x{', real y' * ('y' in function)}) {{ {function} }}"
    model = called(functions, f"real y = p[2]; target += ({test}) != 0;")
    points = np.random.default_rng(1).normal(size=(2000, 4))
    points[:, 1] = [math.exp(x) for x in points[:, 0]]
    with compiled_as("calls"):
        assert (model.log_density(points) == 1).all()


def doubling(levels):
    lines = ["real f0(real x) { return x * x; }"]
    lines += [
        f"real f{k}(real x) {{ return (f{k - 1}(x + 1) + f{k - 1}(x - 1)) / 2; }}"
        for k in range(1, levels + 1)
    ]
    code = f"functions {{ {' '.join(lines)} }} parameters {{ real p; }} model {{ target += f{levels}(p); }}"
    return stanlite.Model(code=code)


def test_the_code_of_a_doubling_tree_grows_as_its_text():
    assert len(doubling(40).python_code) < 2.5 * len(doubling(20).python_code)
    value, gradient = doubling(16).log_density_gradient([0.5])  # The mean square of a random walk.
    assert (value, *gradient) == pytest.approx([0.25 + 16, 1.0])


def test_calls_agree_with_copies_in_a_random_program():
    assert check_calls(random_case(0))
