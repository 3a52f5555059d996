"""`stanlite.functions`."""

import math

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite_runtime.jit import native

DEFINITIONS = """
real shifted(real x, vector v) { return x + sum(v); }
int kind(int x) { return 1; }
int kind(real x) { return 2; }
int kind(complex x) { return 3; }
int kind(vector x) { return 4; }
int kind(row_vector x) { return 5; }
int kind(array[] int x) { return 6; }
int kind(array[] real x) { return 7; }
int kind(matrix x) { return 8; }
int kind(array[] vector x) { return 9; }
int either(int a, real b) { return 1; }
int either(real a, int b) { return 2; }
matrix second(array[] matrix m) { return m[2]'; }
tuple(vector, int) swapped(tuple(int, vector) t) { return (t.2, t.1); }
real weighted(array[] tuple(int, real) pairs) { real s = 0; for (p in pairs) s += p.1 * p.2; return s; }
complex_vector turned(complex_vector z) { return z * 1i; }
int depth(int n) { return n == 0 ? 0 : 1 + depth(n - 1); }
real harmonic(int n) { real s = 0; for (i in 1:n) s += 1.0 / i; return s; }
vector noise_rng(int n, real mu) { return to_vector(normal_rng(rep_vector(mu, n), 1)); }
void prior_lp(real x) { x ~ normal(0, 2) T[0, ]; }
real doubled_lp(real x) { target += -x; return 2 * x; }
real positive_jacobian(real x) { jacobian += x; return exp(x); }
real wide_lpdf(real y, real mu) { return normal_lupdf(y | mu, 3); }
void say(vector v) { print("v = ", v); }
real checked(real x) { if (x < 0) reject("negative: ", x); return x; }
real third(vector v) { return v[3]; }
real half() { return 0.5; }
"""


@pytest.fixture(scope="module")
def lib():
    return stanlite.functions(DEFINITIONS)


def test_a_small_call_compiles_nothing(monkeypatch):
    monkeypatch.setattr(native, "compile_source", None)
    assert stanlite.functions(DEFINITIONS).shifted(1.0, np.array([2.0, 3.5])) == 6.5


def test_arguments_go_by_position_or_by_name(lib):
    assert lib.shifted(1, [2, 3]) == lib.shifted(1, v=(2, 3)) == lib.shifted(v=[5], x=1) == 6
    assert (lib.shifted(1, []), lib.half()) == (1, 0.5)


def test_the_overload_with_the_fewest_promotions_is_chosen(lib):
    values = [1, np.int32(1), 1.0, 1j, [1.0], [1], np.ones((2, 2))]
    assert [lib.kind(value) for value in values] == [1, 1, 2, 3, 4, 6, 8]
    assert lib.kind.overload("row_vector")([1.0]) == 5
    assert lib.kind.overload("array[] vector")(np.ones((2, 2))) == 9
    assert (lib.either(1, 1.0), lib.either(1.0, 1)) == (1, 2)


def test_containers_tuples_and_complex_values(lib):
    stack = np.arange(12.0).reshape(2, 2, 3)
    np.testing.assert_array_equal(lib.second(stack), stack[1].T)
    vector, number = lib.swapped((3, [1.5, 2]))
    assert (vector.tolist(), number, type(number)) == ([1.5, 2], 3, int)
    assert lib.weighted([(1, 0.5), (2, 4.0), (3, 1.0)]) == lib.weighted(([1, 2, 3], [0.5, 4, 1])) == 11.5
    assert lib.turned([1 + 2j, 3]).tolist() == [-2 + 1j, 3j]


def test_long_loops_and_deep_recursion_finish(lib):
    n = 10**8
    assert lib.harmonic(n) == pytest.approx(math.log(n) + np.euler_gamma + 0.5 / n, rel=1e-11)
    assert lib.depth(3000) == 3000


def test_generators_follow_the_seed(lib):
    first, second = (stanlite.functions(DEFINITIONS, seed=5) for _ in range(2))
    draws = [first.noise_rng(3, 0).tolist() for _ in range(2)]
    assert draws == [second.noise_rng(3, 0).tolist() for _ in range(2)]
    assert draws[0] != draws[1]
    sample = lib.noise_rng(500, 4, seed=1)
    assert sample.tolist() == first.noise_rng(500, 4, seed=1).tolist()
    assert stats.kstest(sample, stats.norm(4).cdf).pvalue > 0.001


def test_terms_keep_their_constants(lib):
    assert lib.prior_lp(1) == pytest.approx(stats.halfnorm(scale=2).logpdf(1))
    assert lib.wide_lpdf(1, 0) == pytest.approx(stats.norm(scale=3).logpdf(1))
    assert (lib.doubled_lp(3), lib.doubled_lp(3, return_target=True)) == (6, (6, -3))
    assert lib.positive_jacobian(2, return_target=True) == pytest.approx((math.exp(2), 2))


def test_print(lib, capsys):
    assert lib.say([1, 2.5]) is None
    assert capsys.readouterr().out == "v = [1,2.5]\n"


def test_files_programs_and_includes(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "twice.stanfunctions").write_text("real twice(real x) { return 2 * x; }")
    (tmp_path / "model.stan").write_text("functions {\n#include twice.stanfunctions\n}\ndata { int N; }")
    assert stanlite.functions(tmp_path / "parts" / "twice.stanfunctions").twice(2) == 4
    assert stanlite.functions(str(tmp_path / "model.stan"), include_paths=[tmp_path / "parts"]).twice(2) == 4
    assert stanlite.functions("#include twice.stanfunctions", tmp_path / "parts").twice(2) == 4
    assert "twice" in dir(stanlite.functions("functions { real twice(real x) { return 2 * x; } }"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda lib: lib.shiftd, r"no function `shiftd`\nhint: there is shifted"),
        (lambda lib: lib.shifted(1), r"given 1 by position\n.*real shifted\(real x, vector v\)"),
        (lambda lib: lib.shifted(1, [1], w=2), "given 2 by position, `w`"),
        (lambda lib: lib.shifted(1, 2), "`v` has 0 dimensions"),
        (lambda lib: lib.shifted("one", [2]), "`x` is the text 'one'"),
        (lambda lib: lib.shifted(1j, [2]), "`x` is complex"),
        (lambda lib: lib.depth(1.5), "`n` is 1.5, but is declared int"),
        (lambda lib: lib.swapped(3), "`t` is not a tuple"),
        (lambda lib: lib.weighted(([1, 2], [0.5])), "members differ in length"),
        (lambda lib: lib.either(1, 1), "fit equally well"),
        (lambda lib: lib.kind.overload("real", "real"), r"no `kind` takes \(real, real\)"),
        (lambda lib: lib.noise_rng(1, 0, seed=-1), "seed"),
        (lambda lib: lib.checked(-2), r":\d+:\d+: negative: -2"),
        (lambda lib: lib.third([1, 2]), "index 3 is out of range for `v`"),
        (lambda lib: lib.depth(10**6), "calls deep"),
        (lambda _: stanlite.functions("absent.stan"), "absent.stan"),
        (lambda _: stanlite.functions(3), "a path or Stan text"),
        (lambda _: stanlite.functions("data { int N; }"), "defines no functions"),
        (lambda _: stanlite.functions("real f() {\n return 1 +; }"), "<string>:2:"),
        (lambda _: stanlite.functions("functions { real f() {\n return 1 +; } }"), "<string>:2:"),
        (lambda _: stanlite.functions("real f() { return y; }"), "`y` is not declared"),
    ],
)
def test_errors_name_their_cause(lib, call, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        call(lib)
