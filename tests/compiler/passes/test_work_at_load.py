"""What is summarised at load gives what the program gives row by row, for data of every shape."""

import math
import tracemalloc
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from stanlite import EvaluationError, Model
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.pipeline import OPTIMISATIONS
from stanlite.compiler.program import CompiledProgram
from stanlite.protocols import Weights
from tests.support.random_programs.checks import assert_close, points_of, unjitted

HEAD = """
data { int N, T, J; vector[N] x, y, u; array[N] int g, k; array[N, T] int h; matrix[N, T] X; }
parameters { vector[J] a, c; vector[T] w; vector[3] b; real<lower=0> s; real<lower=0, upper=1> p; }
"""
CELLS = "for (n in 1:N) for (t in 1:T)"
# Each body, with the pass that it is for.
BODIES = {
    "y ~ normal(b[1] + b[2] * x + b[3] * u, s);": "statistics",
    "for (n in 1:N) target += -square(y[n] - b[1] * x[n]) / s - square((u[n] - b[1]) / s) * p;": "statistics",
    "y ~ normal(a[g] + c[g] .* x + b[1] * u, s);": "statistics",
    "y ~ normal(a[g] + X * w, s);": "statistics",
    "y ~ normal(b[1] * x + a[g], exp(c[g]));": "statistics",
    "matrix[J, 2] m = append_col(a, c); for (n in 1:N) y[n] ~ normal(m[g[n], 1] + m[g[n], 2] * x[n], s);": "statistics",
    "y ~ normal(a[g] + b[k] + w[1] * x, s);": "statistics",
    f"{CELLS} if (g[n] > 1) h[n, t] ~ bernoulli_logit(b[k[n]] + w[1] * t);": "nests",
    f"{CELLS} X[n, t] ~ normal(b[1] * h[n, t] + w[1] * x[n], s);": "nests",
    f"""matrix[N, T] m; for (t in 1:T) for (n in 1:N) m[n, t] = inv_logit(b[1] * k[n] + s * t);
        {CELLS} h[n, t] ~ bernoulli(m[n, t]);""": "recomputation",
    """for (n in (T + 1):N) { real m = b[1]; for (t in 1:T) m += w[t] * y[n - t]; y[n] ~ normal(m, s); }""": "designs",
    """for (n in 1:N) {
         real m = X[n] * w;
         for (t in 2:T) m += h[n, t] * exp(w[t]);
         y[n] ~ normal(m + a[g[n]], s);
       }""": "designs",
    """for (n in 1:N)
         if (k[n] > 1) h[n, 2:k[n]] ~ bernoulli_logit(w[2:k[n]]);
         else target += log_mix(p, bernoulli_logit_lpmf(h[n] | w), 0);""": "repeats",
    "exp(y) ~ gamma(s, p); k ~ binomial(3, p); for (n in 1:N) if (g[n] > 1) target += x[n] * log(s);": "totals",
}


@cache
def compiled(code, optimisations):
    return CompiledProgram(Model(code=code, data=observations(1))._program, optimisations)


def density(body, data, optimisations=OPTIMISATIONS):
    return ProgramDensity(compiled(f"{HEAD} model {{ {body} }}", optimisations), data, None)


def observations(count, groups=6, **changes):
    rng = np.random.default_rng(count)
    x, y, u = rng.normal(size=(3, count))
    ints = {"g": rng.integers(1, groups + 1, count), "k": rng.integers(1, 4, count)}
    tables = {"h": rng.integers(0, 2, (count, 3)), "X": rng.normal(size=(count, 3))}
    return {"N": count, "T": 3, "J": groups, "x": x, "y": y, "u": u} | ints | tables | changes


def shapes():
    usual = observations(90)
    yield from (usual, observations(0), observations(1), observations(9))
    yield observations(40, 40, g=np.arange(40, 0, -1))
    yield observations(
        90, 14, g=np.array([1, 2, 3, 5, 6, 7, 8, 12, 13]).repeat([30, 1, 20, 2, 9, 1, 1, 25, 1])
    )
    yield usual | {"x": 1.0 * (usual["g"] % 2) * usual["h"][:, 0], "u": 0.5 * usual["g"]}
    yield usual | {"x": np.zeros(90), "u": usual["y"], "g": np.ones(90, int)}
    yield usual | {"y": 2 * usual["x"], "u": usual["x"]}


def outcome(evaluate):
    try:
        return evaluate()
    except EvaluationError as error:
        return str(error)


def assert_same(body, data, point=None):
    def at(optimisations, evaluate):
        loaded = density(body, data, optimisations)
        return evaluate(loaded, points_of(loaded.dim)[0] if point is None else point)

    found = outcome(lambda: at(OPTIMISATIONS, lambda each, x: each.at(x, Weights(), True, False)))
    expected = outcome(lambda: at(frozenset(), unjitted))
    if isinstance(expected, str):
        assert found == expected
    elif math.isfinite(expected[0]):
        assert_close(found, expected, body, 1e-12)
    else:
        np.testing.assert_equal(found[0], expected[0])
    return expected


@pytest.mark.parametrize("body", BODIES)
def test_data_of_every_shape(body):
    usual = observations(90)
    for data in shapes():
        assert not isinstance(assert_same(body, data), str)
    full, without = (density(body, usual, each) for each in (OPTIMISATIONS, OPTIMISATIONS - {BODIES[body]}))
    assert full.executable(gradient=True).code.text != without.executable(gradient=True).code.text
    assert full.uses_sufficient_statistics or BODIES[body] == "totals"


@pytest.mark.parametrize("body", [list(BODIES)[at] for at in (0, 2, 7, 10, 12, 13)])
def test_a_bad_row_or_point_fails_alike(body):
    usual, failures = observations(90), 0
    for name, value in (("y", math.nan), ("y", -math.inf), ("x", math.inf), ("g", 7), ("k", 4), ("h", 2)):
        column = usual[name].copy()
        column[50:60] = value
        failures += isinstance(assert_same(body, usual | {name: column}), str)
    assert failures
    for place, value in ((15, math.inf), (12, math.nan), (18, -800.0), (18, 800.0), (19, 50.0), (19, -800.0)):
        point = points_of(20)[0]
        point[place] = value
        assert_same(body, usual, point)


def test_a_group_with_no_rows_may_have_any_value():
    body, data = list(BODIES)[2], observations(90, 6)
    data["g"][data["g"] == 3] = 4
    point = points_of(20)[0]
    point[[2, 8]] = math.nan, math.inf
    assert np.isfinite(np.hstack(assert_same(body, data, point))).all()


@pytest.mark.parametrize(
    "body",
    [
        f"matrix[N, T] m; for (t in 2:T) for (n in 1:N) m[n, t] = s * k[n]; {CELLS} target += fmax(m[n, t], 1);",
        f"real last = 0; {CELLS} {{ X[n, t] ~ normal(b[1] * last, s); last = X[n, t]; }}",
        f"{CELLS} h[n, t] ~ bernoulli_logit(w[t] * n);",
        "for (n in 1:N) if (k[n] > 3) target += k[n] * log(b[1] - 9); else target += (y[n] - mean(y)) * s;",
    ],
)
def test_unset_elements_carried_values_and_unused_factors(body):
    assert np.isfinite(np.hstack(assert_same(body, observations(30)))).all()


def test_a_sum_of_differences_is_not_multiplied_out():
    data = observations(90, y=np.full(90, 1e15 + 1))
    point = np.zeros(20)
    point[15] = 1e15
    found, _ = density("for (n in 1:N) target += (y[n] - b[1]) * s;", data).at(
        point, Weights(1, 1, 0), True, False
    )
    assert found == 90


@pytest.mark.parametrize("body", [list(BODIES)[at] for at in (0, 2, 13)])
def test_second_derivatives_and_zero_weights(body):
    data, (point, direction) = observations(90), points_of(20)
    full = density(body, data)
    ahead, behind = (full.at(point + step * direction, Weights(), True, False)[1] for step in (1e-6, -1e-6))
    found = full.derivatives_along(point[None], [direction[None]], Weights())[0, 0]
    assert_close([found], [(ahead - behind) / 2e-6], "the Hessian", 1e-7)
    point[[0, 16]] = 1e200
    value, gradient = full.at(point, Weights(0, 0, 1), True, False)
    chance = special.expit(point[19])
    assert_close(
        [value, gradient], [point[18] + math.log(chance * (1 - chance)), [0] * 18, 1, 1 - 2 * chance], body
    )


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_data_whose_squares_leave_the_range_of_floats(scale):
    data = observations(90)
    data["y"] *= scale
    point = np.zeros(20)
    point[18] = math.log(scale)
    for y in (data["y"], np.full(90, scale)):
        assert math.isfinite(assert_same(next(iter(BODIES)), data | {"y": y}, point)[0])


def test_collinear_predictors_keep_their_digits():
    data = observations(400)
    data["x"] += 1e7
    data["u"] = data["x"] + 1e-3 * data["u"]
    data["y"] += 1e3 * (data["x"] - data["u"])
    point = np.zeros(20)
    point[16:18] = 1e3, -1e3
    columns = (map(Fraction, data[name]) for name in "yxu")
    residuals = np.array([y - 1000 * (x - u) for y, x, u in zip(*columns, strict=True)], float)
    for body in list(BODIES)[0:3:2]:
        point[6:12] = 1e3
        point[15] = -1e3 * ("a[g]" in body)
        value, _ = density(body, data).at(point, Weights(1, 1, 0), True, False)
        # Row by row, each product would be off by 1e-6.
        assert value == pytest.approx(stats.norm.logpdf(residuals).sum(), abs=1e-4)


def test_memory_at_load_is_near_that_of_the_data():
    data = observations(50_000, 500)
    size = sum(np.asarray(value).nbytes for value in data.values())
    for at in (2, 12):
        assert density(list(BODIES)[at], observations(90)).uses_sufficient_statistics
        tracemalloc.start()
        try:
            assert density(list(BODIES)[at], data).uses_sufficient_statistics
            assert tracemalloc.get_traced_memory()[1] < 16 * size
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("odds", [-30.0, -1e-9, 0.0, 2.0, 30.0])
def test_logarithms_of_transformed_parameters(odds):
    loaded = density(
        "3 ~ binomial(1000, p); 1 ~ bernoulli(p); target += 2 * log(s) + inv(s);", observations(1)
    )
    text = loaded.executable(gradient=True).code.text.partition("def run")[2]
    assert text.count("log1p(") == 1 and text.count("c_log(") == 1 and "c_exp(" in text
    point = np.zeros(20)
    point[18:] = odds
    chance, rest = special.expit([odds, -odds])
    logs = special.log_expit([odds, -odds])
    failures = 997 * math.log1p(-1 / (1 + math.exp(-odds)))  # Of the rounded chance, as in Stan.
    value = math.log(math.comb(1000, 3)) + 5 * logs[0] + logs[1] + failures + 3 * odds + math.exp(-odds)
    found, gradient = loaded.at(point, Weights(), True, False)
    assert [found, *gradient[18:]] == pytest.approx(
        [value, 3 - math.exp(-odds), 5 * rest - 998 * chance], rel=1e-13
    )


def test_a_logarithm_that_is_inspected_rounds_as_written():
    point = np.zeros(20)
    point[18] = 1e-20
    assert (
        density("target += 1 / (log(s) + 1e-30);", observations(1)).at(point, Weights(1, 1, 0), True, False)[
            0
        ]
        == 1 / 1e-30
    )


def test_known_errors_keep_their_digits_far_from_zero():
    errors = np.linspace(1e-3, 2e-3, 90)
    data = observations(90, u=errors, y=1.7e9 + errors * observations(90)["y"])
    point = np.zeros(20)
    point[15] = 1.7e9
    value, gradient = density("y ~ normal(b[1], u);", data).at(point, Weights(1, 1, 0), True, False)
    assert value == pytest.approx(stats.norm.logpdf(data["y"] - 1.7e9, 0, errors).sum(), rel=1e-13)
    assert gradient[15] == pytest.approx(((data["y"] - 1.7e9) / errors**2).sum(), rel=1e-12)


@pytest.mark.parametrize(
    "body",
    [
        "for (n in 1:N) for (m in 1:N) y[1 + abs(n - m) %/% 2] ~ normal(b[1] * x[n] + b[2] * u[m], s);",
        "for (n in 1:N) { real t = 0; for (m in 1:N) t += a[g[m]] * x[1 + abs(n - m)]; y[n] ~ normal(t, s); }",
    ],
)
def test_no_table_is_made_that_would_be_far_larger_than_the_data(body):
    data, (point,) = observations(2100), points_of(20, 1)
    expected = density(body, data, frozenset()).at(point, Weights(), True, False)
    tracemalloc.start()
    try:
        assert_close(density(body, data).at(point, Weights(), True, False), expected, "the whole nest")
        assert tracemalloc.get_traced_memory()[1] < 2100**2 * 8
    finally:
        tracemalloc.stop()
