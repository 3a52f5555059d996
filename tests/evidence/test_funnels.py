"""Centred effects whose scale may well be zero, where much of the evidence lies down the funnel's neck."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import stanlite

COUNTS = np.array([3, 5, 2, 4, 2, 2, 3, 4, 1, 3, 3, 6, 2, 3, 0, 4, 3, 2, 5, 3])
MU, LOG_TAU = np.linspace(-2, 4, 121)[:, None], np.linspace(-8, 2, 51)
TAU, STRETCHED = np.exp(LOG_TAU), np.linspace(-4, 4, 161)
FAMILIES = {
    "normal(mu, tau)": stats.norm(),
    "student_t(5, mu, tau)": stats.t(5),
    "logistic(mu, tau)": stats.logistic(),
    "double_exponential(mu, tau)": stats.laplace(),
}
GAMMA = "gamma(tau ^ -2, tau ^ -2 / exp(mu))"


def marginal(prior, count):
    """One count's probability at each mu and tau."""
    if prior == GAMMA:
        return stats.nbinom.pmf(count, TAU**-2, 1 / (1 + np.exp(MU) * TAU**2))
    z = np.sinh(STRETCHED)
    weights = special.softmax(FAMILIES[prior].logpdf(z) + np.log(np.cosh(STRETCHED)))
    return stats.poisson.pmf(count, np.exp(np.minimum(MU[..., None] + TAU[:, None] * z, 30))) @ weights


@functools.cache
def case(prior, size):
    bound, outcome = ("<lower=0>", "poisson") if prior == GAMMA else ("", "poisson_log")
    code = f"""data {{ int J; array[J] int y; }} parameters {{ real mu; real<lower=0> tau; vector{bound}[J] u; }}
    model {{ mu ~ normal(0, 2); tau ~ std_normal(); u ~ {prior}; y ~ {outcome}(u); }}"""
    logs = stats.norm(0, 2).logpdf(MU) + stats.halfnorm.logpdf(TAU) + LOG_TAU
    for count, times in zip(*np.unique(COUNTS[:size], return_counts=True), strict=True):
        logs = logs + special.xlogy(times, marginal(prior, count))
    model = stanlite.Model(code=code, data={"J": size, "y": COUNTS[:size]})
    return model, special.logsumexp(logs) + np.log(0.05 * 0.2)


@pytest.mark.parametrize(
    ("prior", "size", "method", "seeds"),
    [
        ("normal(mu, tau)", 3, "auto", 4),
        ("normal(mu, tau)", 20, "smc", 4),
        ("normal(mu, tau)", 20, "ti", 4),
        ("logistic(mu, tau)", 6, "auto", 4),
        ("double_exponential(mu, tau)", 8, "bridge", 4),
        ("student_t(5, mu, tau)", 8, "auto", 12),
        (GAMMA, 5, "auto", 6),
        (GAMMA, 20, "inla", 12),
    ],
)
def test_the_neck_is_counted(prior, size, method, seeds):
    model, truth = case(prior, size)
    results = [model.evidence(method, 0.02, seed) for seed in range(seeds)]
    scores = np.array([(each.log_evidence - truth) / np.hypot(each.std_error, 0.001) for each in results])
    assert sum(each.reliable for each in results) >= seeds - 1
    assert max(each.std_error for each in results) < 0.1
    assert np.abs(scores).max() < 4 and abs(scores.mean()) < 3.3 / np.sqrt(seeds)
