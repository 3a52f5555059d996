"""The short cuts for long recursions and large blocks, against the plain ways on the same programs."""

import numpy as np
import pytest

import stanlite
from stanlite.structure.tape import nodes, statements
from stanlite.structure.tape.nodes import DATA, VARIES
from tests.structure.test_tape import assert_terms_add_up

LINKED = {
    "autoregression": "vector[N] h = v; for (n in 2:N) h[n] = a * h[n - 1] + s * v[n]; y ~ normal(h, 1);",
    "two lags": "vector[N] h = v; for (n in 3:N) h[n] += a * h[n - 1] - h[n - 2] / 2; y ~ normal(h, s);",
    "scalar state": "real m = a; for (n in 1:N) { y[n] ~ normal(m, s); m = m / 2 + v[n]; } m ~ normal(0, 9);",
    "outcomes fed back": """vector[N] h = v; h[1] = 1;
        for (n in 2:N) h[n] = sqrt(s + square(y[n - 1] - a) / 4 + square(h[n - 1]) / 3); y ~ normal(a, h);""",
    "sum of terms": """real m = a; real lp = 0;
        for (n in 1:N) { m = tanh(m + v[n]); lp += normal_lpdf(y[n] | m, s); } target += lp;""",
    "branch on data": "real m = a; for (n in 1:N) { if (k[n]) m += v[n]; m /= 2; y[n] ~ normal(m, s); }",
    "branch on a parameter": "real m = a; for (n in 1:N) { if (v[n] > 0) m = m / 2 + s; y[n] ~ normal(m, 1); }",
    "vector state": """vector[2] m = [a, s]';
        for (n in 1:N) { m = [[0.5, a / 3], [0.1, 0.2]] * m + v[n]; y[n] ~ normal(sum(m), 1); }""",
    "inner loop": """array[N, 2] real f = rep_array(a, N, 2);
        for (n in 2:N) for (j in 1:2) f[n, j] = log_sum_exp(f[n - 1]) + normal_lpdf(y[n] | j * a, s);
        target += log_sum_exp(f[N]);""",
    "compiled call": """vector[2] m = [a, s]';
        for (n in 1:N) { m = cumulative_sum(m) / 3 + v[n]; y[n] ~ normal(m[2], 1); }""",
    "ragged lags": "vector[N] h = v; for (n in 4:N) h[n] += sum(h[n - 1 - k[n] : n - 1]) / 4; y ~ normal(h, s);",
    "places from data": "vector[3] m = v[1:3]; for (n in 1:N) { y[n] ~ normal(m[k[n] + 1], s); m[k[n] + 1] *= a; }",
    "over a container": "real m = a; for (u in v) m = m / 2 + u; y ~ normal(m, s);",
}
IN_TURNS = {
    "counter": "int at = 1; for (n in 1:N) { y[n] ~ normal(v[at], s); at += k[n] > 0; }",
    "branch on the state": "real m = a; for (n in 1:N) { if (m > 0) m -= s; m += v[n]; y[n] ~ normal(m, 1); }",
    "state that is reset": "real m = a; for (n in 1:N) { y[n] ~ normal(m, s); m = k[n] ? m + v[n] : 0; }",
}
PROGRAMS = LINKED | IN_TURNS


def model_of(body, size=24):
    rng = np.random.default_rng(0)
    code = f"""data {{ int N; vector[N] y; array[N] int k; }}
        parameters {{ real a; real<lower=0> s; vector[N] v; }}
        model {{ a ~ normal(0, 1); s ~ normal(0, 1); v ~ std_normal(); {body} }}"""
    return stanlite.Model(
        code=code, data={"N": size, "y": rng.normal(size=size), "k": rng.integers(3, size=size)}
    )


def reading_of(model):
    structure = model._structure
    factors = {(each.code, each.reason, each.of, frozenset(each.given)) for each in structure.factors}
    return factors, structure.observations, round(structure.mass.known, 8), structure.field().names


def flags_of_terms(model):
    graph = model._structure.graph
    return sorted(graph.tape.flags[graph.terms.value].tolist())


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_recursion_run_side_by_side_is_the_same_model(name, monkeypatch):
    plain = model_of(PROGRAMS[name])
    blocks, expected = len(plain._structure.graph.tape.blocks), reading_of(plain)
    monkeypatch.setattr(statements, "_LONG_RECURSION", 8)
    monkeypatch.setattr(statements, "_FIRST_PASSES", 3)
    model = model_of(PROGRAMS[name])
    tape = model._structure.graph.tape
    assert len(tape.blocks) < blocks if name in LINKED else len(tape.blocks) == blocks
    assert all((operand < block.start).all() for block in tape.blocks for operand in block.operands)
    assert flags_of_terms(model) == flags_of_terms(plain)
    assert reading_of(model) == expected
    assert_terms_add_up(model)


def test_a_long_recursion_knows_the_data_that_skip_its_passes():
    body = "real m = a; for (n in 1:N) { m /= 2; if (k[n] == 0) continue; m += v[n]; y[n] ~ normal(m, s); }"
    model = model_of(body, 600)
    assert "k" in model._structure.factors[-1].given
    assert_terms_add_up(model)


def test_a_long_recursion_has_blocks_only_for_what_it_carries():
    size = 2000
    assert len(model_of(LINKED["autoregression"], size)._structure.graph.tape.blocks) < 2.2 * size


@pytest.mark.parametrize("name", PROGRAMS)
def test_sweeps_over_blocks_find_what_searches_do(name, monkeypatch):
    def reached(model):
        graph = model._structure.graph
        tape, last = graph.tape, graph.terms.value[-5:]
        inner, data = (np.flatnonzero(tape.having(flag))[::7] for flag in (VARIES, DATA))
        return [
            *(tape.ancestors(last, control) for control in (False, True)),
            *(tape.descendants(data, control) for control in (False, True)),
            tape.ancestors_until(last, inner),
            *tape.edges(True, tape.ancestors(last)),
        ]

    plain = model_of(PROGRAMS[name])
    searched, expected = reached(plain), reading_of(plain)
    for setting, value in (("_NODES_FOR_A_SWEEP", 0), ("_LEAST_SWEPT", 0), ("_LEAST_RUN", 2)):
        monkeypatch.setattr(nodes, setting, value)
    model = model_of(PROGRAMS[name])
    for swept, wanted in zip(reached(model), searched, strict=True):
        np.testing.assert_array_equal(swept, wanted)
    assert reading_of(model) == expected


def test_a_call_tree_that_doubles_is_not_unfolded():
    levels = "".join(f"real f{k + 1}(real x) {{ return (f{k}(x) + f{k}(x + 2)) / 2; }}" for k in range(20))
    code = f"""functions {{ real f0(real x) {{ return x; }} {levels} }} data {{ real y; }} parameters {{ real a; }}
        model {{ a ~ normal(0, 1); y ~ normal(f20(a), 1); }}"""
    model = stanlite.Model(code=code, data={"y": 23.0})
    assert model.log_likelihood({"a": 1.0}) == pytest.approx(-0.5 * np.log(2 * np.pi) - 2)
    assert model._structure.graph.tape.size < 100
