"""Statements that add both prior and likelihood."""

import math

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.protocols import Weights
from stanlite.syntax import ast
from stanlite.syntax.walk import walk

DATA = """data { int N; int M; vector[N] y; array[N] int k; vector[N] x; array[M] int gaps;
    real limit; real m0; real s0; int prior_only; }"""


def program(model, parameters="", functions="", derived="", constants=""):
    return f"""functions {{ {functions} }} {DATA} transformed data {{ {constants} }}
    parameters {{ real mu; real<lower=0> sigma; {parameters} }} transformed parameters {{ {derived} }}
    model {{ {model} }}"""


A, B = "normal_lpdf(mu | 0, 2)", "normal_lpdf(y | mu, sigma)"
MIXED = {
    "sum": {"model": f"target += {A} + {B};"},
    "scaled": {"model": f"target += -(-2 * ({B} + {A})) / 2;"},
    "choice": {"model": f"target += prior_only ? {A} : {A} + {B};"},
    "accumulator": {
        "model": f"real lp = {A}; for (n in 1:N) lp += normal_lpdf(y[n] | mu, sigma); target += lp;"
    },
    "reused": {"model": f"real lp = {A}; target += lp; lp = {B}; target += lp;"},
    "elements": {"model": f"vector[2] lp; lp[1] = {A}; lp[2] = {B}; target += sum(lp);"},
    "broadcast": {
        "model": f"""vector[N] lp; for (n in 1:N) lp[n] = normal_lpdf(y[n] | mu, sigma);
        target += lp + {A} / N;"""
    },
    "output": {
        "derived": f"real s = sigma; real lp = {A}; lp += normal_lpdf(y | mu, s); s = 2 * s;",
        "model": "target += lp;",
    },
    "function": {
        "functions": f"real joint(vector y, real mu, real sigma) {{ real lp = {A}; lp += {B}; return lp; }}",
        "model": "target += joint(y, mu, sigma);",
    },
    "density": {
        "functions": """real joint_lpdf(vector y, real mu, real sigma) {
            return normal_lupdf(mu | 0, 2) + normal_lupdf(y | mu, sigma); }""",
        "model": "y ~ joint(mu, sigma);",
    },
    "lp twice": {
        "functions": """void inner_lp(vector v, real m, real s) { v ~ normal(m, s); }
            void add_lp(vector v, real m, real s) { inner_lp(v, m, s); }
            void unused_lp(real v) { v ~ normal(0, 1); }""",
        "model": "add_lp([mu]', 0, 2); add_lp(y, mu, sigma);",
    },
    "lp mixed": {
        "functions": f"real all_lp(vector y, real mu, real sigma) {{ target += {A} + {B}; return mu; }}",
        "derived": "real copy = all_lp(y, mu, sigma);",
        "model": "",
    },
}
VALUES = {"N": 3, "M": 0, "y": [0.5, 1.0, 2.5], "k": [1, 2, 3], "x": [0, 0, 0], "gaps": []}
VALUES |= {"limit": 0, "m0": 0, "s0": 1, "prior_only": 0}


@pytest.mark.parametrize("name", MIXED)
def test_mixed_sums_are_taken_apart(name):
    text = program(**MIXED[name])
    model = stanlite.Model(code=text, data=VALUES)
    point = {"mu": 0.3, "sigma": 1.7}
    assert model.log_prior(point) == pytest.approx(stats.norm.logpdf(0.3, 0, 2))
    assert model.log_likelihood(point) == pytest.approx(stats.norm.logpdf(VALUES["y"], 0.3, 1.7).sum())
    assert model.temper(0.5).log_likelihood(point) == pytest.approx(model.log_likelihood(point) / 2)
    before, after = stanlite.check(text), stanlite.check(model.temper(1).stan_code, strict=True)
    assert [s.name for s in after.transformed_parameters if isinstance(s, ast.Declare)] == [
        s.name for s in before.transformed_parameters if isinstance(s, ast.Declare)
    ]


def test_taking_apart_keeps_the_constants_that_stan_drops():
    model = stanlite.Model(code=program(**MIXED["density"]), data=VALUES)
    kernel = -0.5 * (0.3 / 2) ** 2 - 0.5 * np.sum((np.array(VALUES["y"]) - 0.3) ** 2)
    assert model._density.split.at([0.3, 0.0], Weights(), False, True)[0] == pytest.approx(kernel)


def test_an_accumulator_is_not_worked_out_twice():
    model = stanlite.Model(code=program(**MIXED["accumulator"]), data=VALUES)
    assert str(model._with_roles()).count("normal_lpdf") == 2


def test_a_partial_sum_with_both_parts_is_copied():
    functions = """real part_lpdf(array[] real a, int first, int last, vector y) {
        return std_normal_lupdf(a) + normal_lupdf(y[first:last] | a, 1); }"""
    code = program("target += reduce_sum(part_lupdf, a, 1, y);", "array[N] real a;", functions)
    prior = next(
        f
        for f in stanlite.Model(code=code, data=VALUES)._with_roles().functions
        if f.name == "part_prior_lpdf"
    )
    assert [node.name for node in walk(prior) if isinstance(node, ast.Call)] == ["std_normal_lupdf"]


def test_the_parts_still_add_up_with_data_that_take_another_branch():
    model = stanlite.Model(code=program(**MIXED["choice"]), data=VALUES).temper(1)
    other = model.with_data({**model.data, "prior_only": 1})
    assert other.log_density([0.3, 0.0]) == pytest.approx(stats.norm.logpdf(0.3, 0, 2))


LAST_SEEN = """data { array[4] int last, y, z; }
parameters { real<lower=0, upper=1> p; }
transformed parameters { vector[2] chi = [1 - p, 0.9]'; }
model { y ~ bernoulli(p); %s }"""
HISTORIES = {"last": [1, 1, 1, 2], "y": [1, 1, 1, 0], "z": [1, 1, 1, 1]}


@pytest.mark.parametrize(
    "statement", ["for (n in 1:4) 1 ~ bernoulli(chi[last[n]]);", "1 ~ bernoulli(chi[last]);"]
)
def test_a_literal_outcome_with_a_fixed_chance_is_likelihood_as_its_fellows_are(statement):
    model = stanlite.Model(code=LAST_SEEN % statement, data=HISTORIES)
    assert model.log_prior({"p": 0.3}) == 0
    assert model.log_likelihood({"p": 0.3}) == pytest.approx(math.log(0.3**3 * 0.7**4 * 0.9))


def test_an_expression_whose_role_changes_by_pass_is_refused_and_not_miscounted():
    model = stanlite.Model(
        code=LAST_SEEN % "for (n in 1:4) target += z[n] * log(chi[last[n]]);", data=HISTORIES
    )
    with pytest.raises(stanlite.UnsupportedError, match="cannot be taken apart"):
        model.log_prior({"p": 0.3})
