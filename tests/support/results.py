"""Small models with known evidence, and their results, shared by the tests of saving and plotting."""

import functools

import numpy as np
from scipy import stats

import stanlite

Y = [1.0, 2.0, 3.5]
CODE = """data {
  int N;
  vector[N] y;
  real<lower=0> scale;
}
parameters {
  real mu;
  vector<lower=0>[2] free;
}
model {
  mu ~ normal(0, scale);
  free ~ normal(0, 1);
  y ~ normal(mu, 1);
}
generated quantities {
  int heads = binomial_rng(10, 0.5);
  tuple(real, complex) pair = (mu, to_complex(1, mu));
}
"""


def true_log_evidence(scale=1.0):
    return stats.multivariate_normal(np.zeros(len(Y)), np.eye(len(Y)) + scale**2).logpdf(Y)


@functools.cache
def model(scale=1.0):
    data = {"N": len(Y), "y": Y, "scale": scale}
    return stanlite.Model(code=CODE, data=data) if scale == 1.0 else model().with_data(data)


@functools.cache
def fit():
    return model().sample(seed=5, chains=2, iter_sampling=2000)


@functools.cache
def evidence(method="auto", scale=1.0):
    return model(scale).evidence(method, tolerance=0.02, seed=7)
