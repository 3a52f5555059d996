"""A value that reaches no term at a point leaves the gradient there alone, even if it has overflowed."""

import numpy as np
import pytest

import stanlite

FUNCTIONS = """
real soft(real x) { real e = exp(x); if (is_inf(e)) return x; return log1p(e); }
real deep(real x, int n) { real e = exp(x) * x; if (n > 0) return deep(x, n - 1); return is_inf(e) ? x : e; }
vector flow(real t, vector y, real a) { return [fmin(exp(a), 1) * a]'; }
"""
# Each is a + 2 b near a = 800.
BODIES = {
    "tested": "target += soft(a) + 2 * b;",
    "chosen": "real e = b * exp(a); target += (is_inf(e) ? a : e) + 2 * b;",
    "divided": "real e = b / (a - a); if (e < 5) target += e; target += a + 2 * b;",
    "clipped": "target += fmin(b * exp(a), a) + 2 * b;",
    "overwritten": "real e = exp(a) * b; if (a > 0) e = a; target += e + 2 * b;",
    "in a vector": "vector[3] e = exp([a, log(a), log(2 * b)]'); for (i in 1:3) if (!is_inf(e[i])) target += e[i];",
    "missing data": "for (i in 1:3) { real m = X[i, 1] * a + X[i, 2] * b; if (!is_nan(m)) target += m; }",
    "rows of a product": "vector[3] m = X * [a, b]'; for (i in 1:3) if (!is_nan(m[i])) target += m[i];",
    "of matrices": "matrix[3, 2] m = X * [[a, 1], [b, a]]; for (i in 1:3) if (!is_nan(m[i, 1])) target += m[i, 1];",
    "an infinite literal": "target += fmin(a, positive_infinity() * b) + fmin(2 * b, a / 0.0);",
    "sparse rows": "vector[3] m = csr_matrix_times_vector(3, 2, to_vector(X'), {1, 2, 1, 2, 1, 2}, {1, 3, 5, 7},"
    "[a, b]'); target += m[1] + m[3];",
    "squares": "target += sqrt(tcrossprod(X * a)[1, 1]) + sqrt(crossprod(X' * b)[3, 3]);",
    "a solve": "matrix[3, 2] m = X / [[1 / a, 0], [0, 1 / b]]; target += m[1, 1] + m[3, 2];",
    "triangular solves": "matrix[2, 2] L = [[1 / a, 0], [0, 1 / b]];"
    "target += mdivide_left_tri_low(L, X')[1, 1] + mdivide_right_tri_low(X, L)[3, 2];",
    "a primitive": "real s = log_sum_exp([exp(a), b]'); target += (s < 1e9 ? s : a) + 2 * b;",
    "in a loop": "real s = b; real kept = 0; for (i in 1:9) { s *= exp(a); if (is_inf(s)) kept = a; else kept = s; }"
    "target += kept + 2 * b;",
    "recursive": "target += deep(a, 3) + 2 * b;",
    "in a solver": "target += ode_rk45(flow, [2 * b]', 0, {1.0}, a)[1, 1];",
}


@pytest.mark.parametrize("name", BODIES)
def test_gradient(name):
    model = stanlite.Model(
        code=f"""functions {{ {FUNCTIONS} }} data {{ matrix[3, 2] X; }} parameters {{ real a; real b; }}
        model {{ {BODIES[name]} }}""",
        data={"X": [[1, 0], [np.nan, 1], [0, 2]]},
    )
    value, gradient = model.log_density_gradient([800.0, 3.0])
    assert value == pytest.approx(806)
    assert gradient == pytest.approx([1, 2])
