import numpy as np
import pytest
from scipy import stats

import stanlite

Y, X = np.array([0.5, 1.5, -1.0]), np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
POINT = {"beta": [0.2, 0.4], "sigma_sq": 4.0}
PRIORS = ["beta ~ normal(0, 10)", "sigma_sq ~ inv_gamma(1, 1);"]
FORMS = {
    "pairs": {
        "data": {"X": ("matrix[N, k]", X), "y": ("vector[N]", Y), "N": ("int<lower=1>", 3), "k": 2},
        "parameters": {"beta": "vector[k]", "sigma_sq": "real<lower=0>"},
        "transformed_parameters": {"sigma": ("real", "sqrt(sigma_sq)")},
        "likelihood": ["y ~ normal(X * beta, sigma) // the data"],
    },
    "bare values": {
        "data": {"X": X, "y": Y.tolist()},
        "transformed_data": {"N": ("int", "N = rows(X)")},
        "parameters": ["vector[cols(X)] beta", "real<lower=0> sigma_sq;"],
        "likelihood": ["for (n in 1:N)", "y[n] ~ normal(X[n] * beta, sqrt(sigma_sq))"],
    },
    "text": {
        "data": "int N; matrix[N, 2] X; vector[N] y",
        "values": {"N": 3, "X": X, "y": Y},
        "parameters": "vector[2] beta; real<lower=0> sigma_sq;",
        "likelihood": ["for (n in 1:N) {", "y[n] ~ normal(X[n] * beta, sqrt(sigma_sq))", "}"],
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_regression(form):
    model = stanlite.define(priors=PRIORS, **FORMS[form])
    prior = stats.norm.logpdf(POINT["beta"], 0, 10).sum() + stats.invgamma.logpdf(4, 1)
    assert model.log_prior(POINT) == pytest.approx(prior)
    assert model.log_likelihood(POINT) == pytest.approx(stats.norm.logpdf(Y, X @ POINT["beta"], 2).sum())
    assert "log prior mass: 0" in model.explain()


def test_the_lists_decide_the_split():
    model = stanlite.define(
        data={"old": 1.0, "new": 2.0},
        parameters={"m": "real"},
        functions="void add_lp(real v, real m) { v ~ normal(m, 1); }",
        priors=["add_lp(old, m)"],
        likelihood=["add_lp(new, m)", "target += -square(m)"],
    )
    assert model.log_prior({"m": 0.5}) == pytest.approx(stats.norm.logpdf(1, 0.5))
    assert model.log_likelihood({"m": 0.5}) == pytest.approx(stats.norm.logpdf(2, 0.5) - 0.25)
    assert "doubt" not in model.explain()


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"data": {"y": "text"}}, "type of the data variable `y`"),
        ({"data": {"y": [[1], [1, 2]]}}, "type of the data variable `y`"),
        ({"parameters": {"m": 3}}, "`m` in the parameters"),
        ({"parameters": {"m": "vectr[2]"}}, "<parameters>"),
        ({"parameters": {"m": "real"}, "priors": ["m ~ normal(0)"]}, "<priors>:1"),
        ({"priors": [3]}, "list of Stan statements"),
        ({"data": {"y": 1}, "values": {"y": 2}}, "`values`"),
    ],
)
def test_bad_parts_are_named(parts, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        stanlite.define(**parts)
