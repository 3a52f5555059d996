"""Recursion within the limit needs no more of a thread's stack than one call does."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import stanlite

TERMS = " + ".join(f"student_t_lpdf(x + n * 1e-3 | {k} + s, {k}, s)" for k in range(1, 13))
DEEP = f"""
functions {{ real f(real x, real s, int n) {{ if (n == 0) return 0; return f(x, s, n - 1) + {TERMS}; }} }}
parameters {{ real x; real s; }}
model {{ target += f(x, s, 4990); }}
"""
ON_A_SMALL_STACK = """
import sys, threading, stanlite
model = stanlite.Model(code=sys.argv[1])
model.log_density_gradient([0.5, 2.0])
threading.stack_size(2**18)
thread = threading.Thread(target=lambda: print(*(lambda v, g: [v, *g])(*model.log_density_gradient([0.5, 2.0]))))
thread.start()
thread.join()
"""


def test_a_large_body_at_the_limit():
    def exact(x, s):
        k = np.arange(1, 13)[:, None]
        return stats.t.logpdf(x + np.arange(1, 4991) * 1e-3, k + s, k, s).sum()

    script = [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path}\n{ON_A_SMALL_STACK}", DEEP]
    done = subprocess.run(script, capture_output=True, text=True, check=True)
    slopes = [(exact(0.5 + dx, 2 + ds) - exact(0.5 - dx, 2 - ds)) / 2e-5 for dx, ds in 1e-5 * np.eye(2)]
    assert list(map(float, done.stdout.split())) == pytest.approx([exact(0.5, 2.0), *slopes], rel=1e-7)


def test_calls_in_loops_and_branches_of_mutual_recursion():
    code = """
    functions {
      real odd(vector v, int n) {
        real s = v[1];
        int k = 0;
        while (k < n) { k += 1; if (k % 2) s += k * even(v * 0.5, n - k); else s *= even(reverse(v), n - k); }
        return s;
      }
      real even(vector v, int n) {
        real s = v[2];
        for (i in 1:min(n, 2)) for (j in 1:2) s = s * v[j] + odd(v + i, n - 1) / 9;
        return s;
      }
    }
    parameters { vector[2] v; }
    model { for (n in 3:4) target += odd(v, n); }"""

    def odd(v, n):
        s = v[0]
        for k in range(1, n + 1):
            s = s + k * even(v * 0.5, n - k) if k % 2 else s * even(v[::-1], n - k)
        return s

    def even(v, n):
        s = v[1]
        for i in range(1, min(n, 2) + 1):
            for j in range(2):
                s = s * v[j] + odd(v + i, n - 1) / 9
        return s

    model, point = stanlite.Model(code=code), np.array([0.3, -0.4])
    moved = [odd(point + step, 3) + odd(point + step, 4) for step in 1e-30j * np.eye(2)]  # Complex steps.
    value, gradient = model.log_density_gradient(point)
    assert value == model.log_density(point) == pytest.approx(moved[0].real, rel=1e-13)
    assert gradient == pytest.approx(np.imag(moved) * 1e30, rel=1e-12)


def test_recursion_through_solvers_has_a_limit():
    code = """
    functions {
      vector flow(real t, vector y, int n) { return [level(n - 1)]'; }
      real level(int n) { return n == 0 ? 1 : 2 * ode_rk45(flow, [0]', 0, {1.0}, n)[1, 1]; }
    }
    data { int n; } parameters { real x; } model { target += x * level(n); }"""
    model = stanlite.Model(code=code, data={"n": 3})
    assert model.log_density([1.0]) == pytest.approx(8)
    with pytest.raises(stanlite.EvaluationError, match="more than 16 solvers"):
        model.with_data({"n": 2000}).log_density([1.0])
