"""Which parameters form the field, and how sparse their form is."""

import numpy as np
import pytest

import stanlite
from stanlite.structure.field.choice import in_small_blocks


def chosen(parameters, model, size=36):
    code = f"""data {{ int N; vector[N] y; array[N] int k; vector[N] x; array[N] int g; }}
    parameters {{ vector[N] u; {parameters} }} model {{ {model} }}"""
    every = np.arange(size)
    data = {"N": size, "y": np.cos(every), "k": every % 2, "x": 2 + np.sin(every), "g": every % 6 + 1}
    return stanlite.Model(code=code, data=data)._structure.field()


WALK = "u[1] ~ std_normal(); u[2:N] ~ normal(u[1:N - 1], 1);"


@pytest.mark.parametrize(
    ("parameters", "model", "names", "kind"),
    [
        ("real m; real<lower=0> s;", "u ~ normal(m, s); y ~ normal(u, 1);", "u m", "normal"),
        ("real m; real s;", "u ~ std_normal(); y ~ normal(m + s * u, 1);", "u m", "normal"),
        ("real s;", "u ~ normal(0, exp(s)); y ~ normal(u, 1);", "u", "normal"),
        ("real s;", "target += -dot_self(u / s); y ~ normal(u, 1);", "u", "normal"),
        ("real m;", "m ~ cauchy(0, 1); u ~ normal(m, 1); y ~ normal(u, 1);", "u", "normal"),
        ("real r;", "for (i in 2:N) u[i] ~ normal(r * u[i - 1], 1); y ~ normal(u, 1);", "u", "normal"),
        ("vector[N] v;", "u ~ std_normal(); v ~ std_normal(); y ~ normal(u .* v, 1);", "u v", "blocks"),
        ("real s;", "u ~ std_normal(); if (N == 0) s ~ cauchy(0, 1); y ~ normal(u + s, 1);", "u s", "normal"),
        ("real s; vector<multiplier=s>[N] v;", "v ~ std_normal(); y ~ normal(u + v, 1);", "u v", "normal"),
        ("real b;", "u ~ std_normal(); k ~ poisson_log(b * x + u);", "u", "blocks"),
        ("real b;", "u ~ std_normal(); k ~ bernoulli_logit_glm(to_matrix(x), u, [b]');", "u", "blocks"),
        ("vector[6] a;", "u ~ std_normal(); a ~ std_normal(); k ~ poisson_log(a[g] + u);", "u", "blocks"),
        (
            "vector[6] a; real s;",
            "u ~ std_normal(); a ~ normal(0, s); k ~ poisson_log(a[g] + u);",
            "u a",
            "connected",
        ),
        ("", "u ~ std_normal(); target += dot_product(x, u) - sum(exp(u)); // @likelihood\n", "u", "blocks"),
        ("real b;", WALK + "k ~ poisson_log(b * x + u);", "u b", "connected"),
        ("real<lower=0> s;", "u ~ double_exponential(0, s); y ~ normal(u, 1);", "u", "blocks"),
        (
            "vector<lower=0>[N] f;",
            "u ~ std_normal(); f ~ gamma(2, 2); k ~ poisson(f + exp(u));",
            "u f",
            "blocks",
        ),
        (
            "vector[6] a;",
            "u ~ std_normal(); a ~ std_normal(); k ~ bernoulli_logit(a[g] .* u);",
            "u",
            "blocks",
        ),
        ("vector[6] a;", WALK + "a ~ student_t(3, 0, 1); y ~ normal(a[g] + u, 1);", "u a", "connected"),
        (
            "vector<lower=0>[6] s;",
            "u ~ std_normal(); s ~ exponential(1); y ~ normal(u, s[g]);",
            "u",
            "normal",
        ),
        ("real<upper=min(u)> m;", "u ~ normal(m, 1); y ~ normal(u, 1);", "m", "connected"),
    ],
)
def test_what_is_latent(parameters, model, names, kind):
    choice = chosen(parameters, model)
    found = "normal" if not choice.form.sites else "blocks" if in_small_blocks(choice.form) else "connected"
    assert (choice.names, found) == (tuple(names.split()), kind)


@pytest.mark.parametrize(
    "series",
    [
        "vector[N] h = cumulative_sum(s * u);",
        "vector[N] h = cumulative_sum(cumulative_sum(u)) * s;",
        "vector[N] h = s * u; for (t in 2:N) h[t] += r * h[t - 1];",
        "vector[N] h = u; for (t in 3:N) h[t] = r * h[t - 1] - 0.2 * h[t - 2] + s * u[t];",
        "vector[N] w = cumulative_sum(u); vector[N] h = s * (w - mean(w));",
    ],
)
def test_a_non_centred_recursion_has_a_form_of_linear_size(series):
    form = chosen("real r; real<lower=0> s;", f"{series} u ~ std_normal(); k ~ poisson_log(h);", 300).form
    assert len(form.quadratic.predictors.rows) + len(form.sites[0].predictors.rows) < 8 * 300


@pytest.mark.parametrize(
    "total", ["sum(u) ~ normal(0, 1);", "mean(u) ~ normal(0, 1);", "dot_product(x, u) ~ normal(0, 1);"]
)
def test_a_long_sum_is_a_variable_of_its_own(total):
    form = chosen("", WALK + "y ~ normal(u, 1);" + total, 300).form
    assert form.constraints.shape == (1, 301) and np.bincount(form.quadratic.predictors.rows).max() <= 2


def test_many_normal_outcomes_are_reduced_to_sufficient_statistics():
    model = "u ~ std_normal(); a ~ std_normal(); y ~ normal(a[g] + b * x, s);"
    form = chosen("vector[6] a; real b; real<lower=0> s;", model, 600).form
    assert form.quadratic.predictors.size == 600 + 6 + 6 * 3


def test_a_field_that_passes_through_a_solve_has_no_form():
    choice = chosen("", "u ~ std_normal(); y ~ normal((diag_matrix(x) + 0.1) \\ u, 1);")
    assert choice.names == ("u",) and choice.form is None and "long container" in choice.reason
