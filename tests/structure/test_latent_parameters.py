import pytest

import stanlite
from stanlite.structure.latent_parameters import choose_latent

DATA = {"N": 9, "y": [0.5] * 9, "k": [1] * 9, "x": [2.0] * 9}


def chosen(parameters, model):
    code = f"""data {{ int N; vector[9] y; array[9] int k; vector[9] x; }}
    parameters {{ vector[9] u; {parameters} }} model {{ {model} }}"""
    structure = stanlite.Model(code=code, data=DATA)._structure
    return choose_latent(structure, {each.name: each.ids.size for each in structure.graph.parameters})


@pytest.mark.parametrize(
    ("parameters", "model", "names", "is_concave"),
    [
        ("real m; real<lower=0> s;", "u ~ normal(m, s); y ~ normal(u, 1);", "u m", True),
        ("real m; real s;", "u ~ std_normal(); y ~ normal(m + s * u, 1);", "u m", True),
        ("real s;", "u ~ normal(0, exp(s)); y ~ normal(u, 1);", "u", True),
        ("real m;", "m ~ cauchy(0, 1); u ~ normal(m, 1); y ~ normal(u, 1);", "u", True),
        ("real r;", "for (i in 2:9) u[i] ~ normal(r * u[i - 1], 1); y ~ normal(u, 1);", "u", True),
        ("real b;", "u ~ std_normal(); k ~ poisson_log(b * x + u);", "u b", True),
        ("", "u ~ std_normal(); k ~ bernoulli(Phi(u));", "u", True),
        ("", "u ~ std_normal(); y ~ normal(0, exp(u / 2));", "u", True),
        ("", "u ~ std_normal(); y ~ student_t(3, u, 1);", "u", False),
        ("", "u ~ std_normal(); y ~ normal(square(u), 1);", "u", False),
        ("vector[9] v;", "u ~ std_normal(); v ~ std_normal(); y ~ normal(u .* v, 1);", "u", True),
        ("", "u ~ std_normal(); target += dot_product(x, u) - sum(exp(u)); // @likelihood\n", "u", True),
        ("", "u ~ std_normal(); target += -2 * poisson_log_lpmf(k | u); // @likelihood\n", "u", False),
        ("real b;", "u ~ std_normal(); k ~ bernoulli_logit_glm(to_matrix(x), u, [b]');", "u b", True),
        ("real s;", "u ~ std_normal(); if (N == 0) s ~ cauchy(0, 1); y ~ normal(u + s, 1);", "u s", True),
        ("real s; vector<multiplier=s>[9] v;", "v ~ std_normal(); y ~ normal(u + v, 1);", "u v", True),
    ],
)
def test_what_is_latent(parameters, model, names, is_concave):
    choice = chosen(parameters, model)
    assert (choice.names, choice.is_concave) == (tuple(names.split()), is_concave)


def test_each_other_parameter_has_its_reason():
    choice = chosen("real<lower=0> s; simplex[2] p;", "u ~ double_exponential(0, s); y ~ normal(u, p[1]);")
    assert not choice.names and choice.reasons["s"] == "is bounded" and "`simplex`" in choice.reasons["p"]
    assert "not normal" in choice.reasons["u"] and "line 2" in choice.reasons["u"]
