"""Small models with known evidence, and their results, shared by the tests of saving and plotting."""

import functools

import numpy as np
import pandas
from scipy import stats
from scipy.special import logsumexp

import stanlite
from stanlite import latent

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
    return model().sample(seed=5, chains=2, iter_sampling=2000, adapt_delta=0.95)


@functools.cache
def evidence(method="auto", scale=1.0):
    return model(scale).evidence(method, tolerance=0.02, seed=7)


X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
Z = np.eye(3)[np.arange(12) % 3]
RESPONSES = X @ [1.0, 2.0] + Z @ [-1.0, 0.0, 1.0] + np.cos(np.arange(12) ** 2) / 2
SPECIAL = ("linear_gibbs", "probit_gibbs", "mixed_gibbs", "mixed_draws", "mixed_variational", "latent")


@functools.cache
def special(kind):
    """The result of a model that is not a Stan program."""
    if kind == "linear_gibbs":
        return stanlite.gibbs_linear(X, RESPONSES, iter_sampling=500, seed=3)
    if kind == "probit_gibbs":
        return stanlite.gibbs_probit(
            X, RESPONSES > 1, prior_covariance=1.0, chains=2, iter_sampling=500, seed=3
        )
    if kind == "latent":
        fixed = latent.Fixed(pandas.DataFrame(X, columns=["one", "dose"]), sd=10.0)
        effects = latent.Term(latent.IID(3, precision=1.0), np.arange(12) % 3)
        return latent.fit(
            RESPONSES, {"beta": fixed, "u": effects}, latent.Gaussian(precision=latent.Gamma(2, 1)), seed=3
        )
    mixed = stanlite.MixedModel(
        X, RESPONSES, Z, prior_covariance=100.0, prior_tau_u=(2, 2), prior_tau_e=(2, 1)
    )
    if kind == "mixed_gibbs":
        return mixed.sample(chains=2, iter_sampling=300, seed=3)
    return mixed.variational() if kind == "mixed_variational" else mixed.variational().sample(200, seed=3)


def true_special_log_evidence(kind):
    """With the effects integrated out exactly, and the precisions or the probit's coefficients on a grid."""
    steps = np.linspace(-7, 5, 61)
    if kind == "probit_gibbs":
        beta = np.stack(np.meshgrid(steps, steps), axis=-1)
        logs = stats.norm.logcdf(np.where(RESPONSES > 1, 1, -1) * (beta @ X.T)).sum(-1) + stats.norm.logpdf(
            beta
        ).sum(-1)
        return logsumexp(logs) + 2 * np.log(0.2)

    def rule(shape, rate):
        return list(
            zip(
                np.exp(-steps),
                stats.gamma.logpdf(np.exp(steps), shape, scale=1 / rate) + steps + np.log(0.2),
                strict=True,
            )
        )

    errors = rule(1 if kind == "linear_gibbs" else 2, 1)
    effects = rule(2, 2) if kind == "mixed_gibbs" else [(float(kind == "latent"), 0.0)]
    logs = []
    for of_u, weight in effects:
        values, vectors = np.linalg.eigh(100 * X @ X.T + of_u * Z @ Z.T)
        variances, weights = np.array(errors).T
        logs.append(
            stats.norm.logpdf(RESPONSES @ vectors, 0, np.sqrt(values + variances[:, None])).sum(1)
            + weights
            + weight
        )
    return logsumexp(logs)
