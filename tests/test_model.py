"""A model from its text to its evidence."""

import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import stanlite
from stanlite_runtime.jit import machine
from tests.support.examples import EXAMPLES
from tests.support.shared import evidence_case

COUNTS = """
data { int N; array[N] int y; }
parameters { real<lower=0> rate; }
model { rate ~ gamma(2, 3); y ~ poisson(rate); }
generated quantities { int replicate = poisson_rng(rate); }
"""
Y = [3, 0, 4, 2]


@pytest.fixture(scope="module")
def counts():
    return stanlite.Model(code=COUNTS, data={"N": 4, "y": Y})


def test_densities_with_and_without_constants_and_jacobian(counts):
    full = stats.gamma(2, scale=1 / 3).logpdf(math.e) + stats.poisson(math.e).logpmf(Y).sum()
    assert counts.log_density([1.0], jacobian=False) == pytest.approx(full, rel=1e-14)
    assert counts.log_density([1.0], propto=True) == pytest.approx(11 - 7 * math.e, rel=1e-14)
    values, gradients = counts.log_density_gradient([[1.0], [0.0]])
    assert values[0] == pytest.approx(full + 1) and gradients[:, 0] == pytest.approx([11 - 7 * math.e, 4])
    assert counts.unconstrain(counts.constrain([0.7])) == pytest.approx([0.7])
    assert pickle.loads(pickle.dumps(counts)).log_density([1.0]) == pytest.approx(full + 1)


def test_draws_and_generated_quantities_follow_the_posterior(counts):
    fit = counts.sample(seed=1, iter_sampling=5000)
    assert stats.kstest(fit.stan_variable("rate")[::10], stats.gamma(11, scale=1 / 7).cdf).pvalue > 0.001
    assert fit.stan_variable("replicate").var() == pytest.approx(11 / 7 + 11 / 49, rel=0.05)


@pytest.mark.parametrize("rate", [1.5, 40.0])
def test_the_log_posterior_is_on_the_constrained_scale_and_holds_far_out(counts, rate):
    found = counts.log_posterior({"rate": rate})
    assert abs(found.log_density - stats.gamma(11, scale=1 / 7).logpdf(rate)) < 4 * found.std_error < 0.02


def test_new_data_and_ikde_compile_nothing(monkeypatch):
    model = stanlite.Model(EXAMPLES / "regression.stan", EXAMPLES / "regression.json")
    model.evidence(tolerance=0.05)
    monkeypatch.setattr(machine, "load", lambda _: pytest.fail("more machine code was loaded"))
    smaller = model.with_data({"N": 30, "k": 2, "X": model.data["X"][:30, :2], "y": model.data["y"][:30]})
    assert len(smaller.evidence("ikde", 0.05).ordinates) == 3


def test_ikde_on_structured_types():
    code = """
    parameters { simplex[3] p; ordered[2] c; corr_matrix[2] R; unit_vector[2] v; }
    model { p ~ dirichlet([1, 2, 3]'); c ~ normal(0, 1); R ~ lkj_corr(2); {2, 0, 1} ~ multinomial(p); }
    """
    expected = math.log(3) + special.gammaln([3, 2, 4, 6]).sum() - special.gammaln([1, 2, 3, 9]).sum()
    result = stanlite.Model(code=code).evidence("ikde", 0.03)
    assert result.log_prior_mass == pytest.approx(math.log(2 * math.pi / 2))
    assert abs(result.log_evidence - expected) < 4 * result.std_error <= 0.12


def test_the_values_that_ikde_documents():
    model = stanlite.Model(*evidence_case("lm_generated")[:2])
    point = {"beta": [1, 2, 3, 4], "sigma_sq": 5}
    assert model.log_prior(point) == pytest.approx(-16.45497, abs=5e-6)
    assert model.log_likelihood(point) == pytest.approx(-4178.641, abs=5e-4)
    mean = {"beta": [3.203, 1.628, 4.487, 1.219], "sigma_sq": 97.39}
    assert model.log_posterior(mean).log_density == pytest.approx(-2.053, abs=0.005)


def test_the_expression_that_ikde_documents():
    X = np.arange(1.0, 10.0).reshape(3, 3).T
    assert stanlite.evaluate("(3 + 2) * X * (5 * b)", X=X, b=[4, 5, 6]).tolist() == [1650, 2025, 2400]


@pytest.mark.parametrize("name", ["lm_generated", "nodal_probit_2", "nodal_probit_4", "nodal_probit_5"])
def test_ikde_reaches_its_tolerance_on_the_originals_examples(name):
    program, data, truth = evidence_case(name)
    result = stanlite.Model(program, data).evidence("ikde", 0.025)
    assert abs(result.log_evidence - truth["log_evidence"]) < 4 * result.std_error <= 0.1 and result.reliable
