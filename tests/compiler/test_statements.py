"""Assignment, loops and calls. Values are derived by hand."""

import math
from functools import cache

import numpy as np
import pytest

import stanlite

FUNCTIONS = """
vector shifted(vector x) { return append_row(0, x[:3]); }
vector same(vector x) { return x; }
int first_above(vector x, real limit) {
  for (i in 1:size(x)) for (j in 1:2) if (x[i] * j > limit) return 10 * i + j;
  return 0;
}
int is_odd(int n) { return n == 0 ? 0 : is_even(n - 1); }
int is_even(int n) { return n == 0 ? 1 : is_odd(n - 1); }
real kind(real x) { return 1; }
real kind(int x) { return 2; }
real kind(array[] real x) { return 3; }
"""
# Each starts from v = [1, 2, 3, 4]'.
RESULTS = {
    "v[2:4] = v[1:3];": [1, 1, 2, 3],
    "v[1:3] = v[2:4];": [2, 3, 4, 4],
    "v[2:4] += v[1:3];": [1, 3, 5, 7],
    "v = reverse(v);": [4, 3, 2, 1],
    "v[{2, 1, 4, 3}] = v;": [2, 1, 4, 3],
    "v[{1, 1}] += [10, 20]';": [21, 2, 3, 4],
    "v = v / v[2];": [0.5, 1, 1.5, 2],
    "v -= mean(v);": [-1.5, -0.5, 0.5, 1.5],
    "v = shifted(v);": [0, 1, 2, 3],
    "vector[4] w = same(v); v[1] = 9; v += w;": [10, 4, 6, 8],
    "vector[4] w = v; w[1] = 9;": [1, 2, 3, 4],
    "matrix[2, 2] m = to_matrix(v, 2, 2); m = m'; v = to_vector(m);": [1, 3, 2, 4],
    "matrix[2, 2] m = to_matrix(v, 2, 2); m *= m; v = to_vector(m);": [7, 10, 15, 22],
    "matrix[2, 2] m = to_matrix(v, 2, 2); m[2] = m[:, 1]'; v = to_vector(m);": [1, 1, 3, 2],
    "array[2] vector[2] a = {v[:2], v[3:]}; a = {a[2], a[1]}; v = append_row(a[1], a[2]);": [3, 4, 1, 2],
    "real x = v[2]; (v[2], x) = (v[1], v[2]); v[1] = x;": [2, 1, 3, 4],
    "tuple(vector[2], vector[2]) t = (v[:2], v[3:]); t = (t.2, t.1); v = append_row(t.1, t.2);": [3, 4, 1, 2],
    "complex_vector[4] z = v; z *= 1i; z *= 1i; v = get_real(z);": [-1, -2, -3, -4],
    "real x; vector[2] w; int n; v[:3] = [x, w[2], n]';": [math.nan, math.nan, -(2**31), 4],
    "for (i in 1:2) { real x; if (i == 1) x = 7; v[i] = x; }": [7, math.nan, 3, 4],
    "for (i in 3:1) v[i] = 0;": [1, 2, 3, 4],
    "int n = 1; for (i in 1:n) { v[i] = 0; n = min(n + 1, 3); }": [0, 0, 0, 4],
    "for (i in 1:4) { if (i == 2) continue; if (i == 4) break; v[i] = 0; }": [0, 2, 0, 4],
    "int i = 0; while (1) { i += 1; if (v[i] > 2) break; v[i] *= -1; }": [-1, -2, 3, 4],
    "int i = 0; for (x in [[5, 6], [7, 8]]) { i += 1; v[i] = x; }": [5, 6, 7, 8],
    "for (x in [[5, 6], [7, 8]]) { v[1] += x; break; }": [13, 2, 3, 4],
    "for (x in v) v[4] += x;": [1, 2, 3, 20],
    "for (x in 2 * v) v[4] += x;": [1, 2, 3, 24],
    "for (x in v[2:]) v[4] += x;": [1, 2, 3, 13],
    "vector[0] none; array[0, 2] int empty; v[2:1] = none; for (x in empty) v[1] = 0;": [1, 2, 3, 4],
    "v = [first_above(v, 3), first_above(v, 9), is_odd(7), is_even(7)]';": [22, 0, 1, 0],
    "v[:3] = [kind(1.0), kind(1), kind({1})]';": [1, 2, 3, 4],
    'profile("part") { v[1] = 5; }': [5, 2, 3, 4],
}


@cache
def results():
    """As Python, and as machine code."""
    definitions = FUNCTIONS + "\n".join(
        f"vector case{i}(vector given) {{ vector[4] v = given; {text} return v; }}"
        for i, text in enumerate(RESULTS)
    )
    calls = ", ".join(f"case{i}(start)" for i in range(len(RESULTS)))
    code = f"""functions {{ {definitions} }} parameters {{ vector[4] start; }}
        generated quantities {{ array[{len(RESULTS)}] vector[4] found = {{{calls}}}; }}"""
    return stanlite.functions(code), stanlite.Model(code=code).constrain([1, 2, 3, 4], include_derived=True)[
        "found"
    ]


@pytest.mark.parametrize(("number", "text"), list(enumerate(RESULTS)))
def test_result(number, text):
    functions, compiled = results()
    np.testing.assert_array_equal(getattr(functions, f"case{number}")([1, 2, 3, 4]), RESULTS[text])
    np.testing.assert_array_equal(compiled[number], RESULTS[text])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("vector[3] v; v = [1, 2]';", "cannot assign a value of size 2 to `v`, which has size 3"),
        ("vector[3] v = [1, 2]';", "cannot assign a value of size 2 to `v`, which has size 3"),
        ("vector[3] v; v[4] = 1;", "index 4 is out of range for `v`"),
        ("array[2] vector[2] a; a[1] = [1, 2, 3]';", "size 3"),
        ("int n = -1; vector[n] v;", "a size of `v` is -1"),
        ('reject("x is ", 1.5, " in ", {1, 2});', r"x is 1.5 in \[1,2\]"),
        ('fatal_error("stop");', "stop"),
    ],
)
def test_a_failure_names_its_cause(text, words):
    with pytest.raises(stanlite.EvaluationError, match=words):
        stanlite.evaluate(text)


def test_print_has_stans_format(capsys):
    stanlite.evaluate(
        'print("a", 1, " ", 1.0 / 3, " ", 1e6, {1, 2}, [[1, 2.5], [3, 4]], 1 + 2i, (1, [2]), 1.0 / 0);'
    )
    assert capsys.readouterr().out == "a1 0.333333 1e+06[1,2][[1,2.5],[3,4]](1,2)(1,[2])inf\n"


def test_a_function_may_have_more_returns_than_python_has_levels():
    returns = " ".join(f"if (x < {i}) return {i} * x;" for i in range(120))
    functions = f"functions {{ real f(real x) {{ {returns} return -x; }} }}"
    model = stanlite.Model(code=f"{functions} parameters {{ real x; }} model {{ target += f(x); }}")
    values, slopes = model.log_density_gradient([[0.5], [49.5], [117.5], [200]])
    assert (values.tolist(), slopes[:, 0].tolist()) == ([0.5, 2475, 13865, -200], [1, 50, 118, -1])


def test_a_long_block_of_transformed_data_gives_the_same_bits_unoptimised():
    steps = "".join(f"for (n in 1:3) x[n] = 0.{k} * x[n] + exp(-x[4 - n]);" for k in range(1, 40))
    model = stanlite.Model(code=f"transformed data {{ vector[3] x = [1, 2, 3]'; {steps} }}")
    x = [1.0, 2.0, 3.0]
    for k in range(1, 40):
        for n in range(3):
            x[n] = float(f"0.{k}") * x[n] + math.exp(-x[2 - n])
    assert model._density.constants["x"].tolist() == x
    assert any(each.code.is_light for each in model._compiled._executables.values())
