"""An AR(1) series three ways, independent effects, and a regression line as a mean."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import sparse, stats

import stanlite
from stanlite import latent
from tests.support.shared import ROOT, SHARED, needs_shared


class PythonAR1(latent.Component):
    initial = (1, 1)

    def __init__(self, n):
        self.n = n

    def graph(self):
        return self.Q(np.ones(2))

    def Q(self, theta):
        rho = 2 / (1 + math.exp(-theta[1])) - 1
        diagonal = np.r_[1, np.full(self.n - 2, 1 + rho**2), 1]
        upper = sparse.diags_array([diagonal, np.full(self.n - 1, -rho)], offsets=[0, 1])
        return math.exp(theta[0]) / (1 - rho**2) * upper

    def log_prior(self, theta):
        return theta[0] - math.exp(theta[0]) - (theta[1] ** 2 + math.log(2 * math.pi)) / 2


def table(fit):
    x = fit.latent["x"]
    theta = fit.hyperparameters.values()
    return np.r_[[m.mean for m in theta], x.mean[[0, 49, 99]]], np.r_[
        [m.sd for m in theta], x.sd[[0, 49, 99]]
    ]


@needs_shared
@pytest.mark.parametrize("number", [0, 1])
def test_ar1_agrees_three_ways_and_with_the_exact_answers(number):
    reference = json.loads((SHARED / "reference" / "ar1.json").read_text())
    case = reference["cases"][number]
    noise = latent.Gaussian(precision=latent.Gamma(**case["noise_precision_prior"]))
    components = [
        latent.AR1(100, precision=latent.Gamma(1, 1), correlation=latent.Normal(0, 1)),
        PythonAR1(100),
        latent.StanComponent(ROOT / "examples" / "latent_ar1.stan", {"n": 100}),
    ]
    first, *others = (latent.fit(reference["y"], {"x": each}, noise) for each in components)
    for fit in others:
        assert fit.evidence.log_evidence == pytest.approx(first.evidence.log_evidence, abs=1e-6)
        np.testing.assert_allclose(table(fit), table(first), rtol=0, atol=1e-6)
    for fit in (first, *others):
        miss = abs(fit.evidence.log_evidence - case["log_marginal_likelihood"])
        assert miss < min(0.01, 3 * fit.evidence.std_error + 1e-4)
        assert fit.evidence.reliable
        means, sds = table(fit)
        exact_sds = np.r_[case["theta_sd"], case["x_1_50_100_sd"]]
        assert (abs(means - np.r_[case["theta_mean"], case["x_1_50_100_mean"]]) < 0.05 * exact_sds).all()
        np.testing.assert_allclose(sds, exact_sds, rtol=0.05)


class Independent(latent.Component):
    def graph(self):
        return sparse.eye_array(20)

    def Q(self, theta):
        return np.full(20, math.exp(theta[0]))

    def initial(self):
        return [4.0]

    def log_prior(self, theta):
        return stats.gamma.logpdf(math.exp(theta[0]), 2, scale=2) + theta[0]


def test_iid_agrees_with_quadrature():
    y = np.random.default_rng(0).normal(0, 1.2, 20)
    theta = np.linspace(-6, 6, 2401)
    variances = np.exp(-theta)
    joint = stats.gamma.pdf(1 / variances, 2, scale=2) / variances
    joint *= stats.norm.pdf(y[:, None], 0, np.sqrt(variances + 0.25)).prod(axis=0)
    weights, shrinkage = joint / joint.sum(), variances / (variances + 0.25)
    for component in (Independent(), latent.IID(20, precision=latent.Gamma(2, 0.5))):
        fit = latent.fit(y, {"x": component}, latent.Gaussian(precision=4))
        assert fit.evidence.log_evidence == pytest.approx(math.log(np.trapezoid(joint, theta)), abs=1e-3)
        (marginal,) = fit.hyperparameters.values()
        assert marginal.pdf(theta) == pytest.approx(weights / 0.005, abs=0.005)
        assert marginal.transform(np.exp).mean == pytest.approx(weights @ np.exp(theta), rel=2e-3)
        assert fit.latent["x"].mean == pytest.approx(y * (weights @ shrinkage), abs=1e-3)
        density = (
            stats.norm.pdf(fit.latent["x"][3].x[:, None], y[3] * shrinkage, np.sqrt(shrinkage) / 2) @ weights
        )
        assert fit.latent["x"][3].density == pytest.approx(density, abs=1e-3)


LINE = """
matrix graph(vector x) { return identity_matrix(size(x)); }
vector Q(vector x) { return rep_vector(exp(15), size(x)); }
vector mu(vector theta, vector x) { return theta[1] + theta[2] * x; }
real log_prior(vector theta) { return std_normal_lpdf(theta); }
vector initial() { return [0, 0]'; }
"""


def test_a_line_as_a_mean_matches_fixed_effects():
    random = np.random.default_rng(1)
    x = random.normal(size=50)
    y = 1 + 2 * x + random.normal(0, 0.25, 50)
    fixed = latent.fit(y, {"beta": latent.Fixed({"a": 1, "b": x}, sd=1)}, refine=True)
    line = pickle.loads(pickle.dumps(latent.StanComponent(LINE, {"x": x}, names=["a", "b"])))
    gaps = []
    for refine in (False, True):
        fit = latent.fit(y, {"line": line}, refine=refine)
        assert fit.evidence.log_evidence == pytest.approx(fixed.evidence.log_evidence, abs=2e-3)
        pairs = [(fit.hyperparameters[f"line.{name}"], fixed.latent["beta"][name]) for name in "ab"]
        gaps.append(max(abs(one.pdf(other.x) - other.density).max() * other.sd for one, other in pairs))
    assert gaps[1] < gaps[0] < 0.005


def test_evidences_compare_with_each_other_and_with_a_program():
    y = np.random.default_rng(2).normal(0.5, 1, 12)
    code = "data { vector[12] y; } parameters { real m; } model { m ~ normal(0, 2); y ~ normal(m, 1); }"
    program = stanlite.Model(code=code, data={"y": y}).evidence(method="quadrature")
    fit = stanlite.latent.fit(y, {"m": latent.Fixed(sd=2)}, latent.Gaussian(precision=1))
    comparison = stanlite.compare({"program": program, "latent": fit.evidence})
    assert comparison.reliable and comparison["latent"].method == "inla"
    assert comparison.bayes_factor("program", "latent").log_bayes_factor == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("centre", "spread"), [(1e4, 500), (200, 1)])
def test_a_default_prior_that_is_not_vague_for_the_data_is_flagged(centre, spread):
    y = np.random.default_rng(0).normal(centre, spread, 50)
    assert "default prior of `level`" in latent.fit(y, {"level": latent.Fixed()}).warnings[-1]
    assert not latent.fit(y, {"level": latent.Fixed(sd=1e5)}).warnings
    assert not latent.fit((y - centre) / spread, {"level": latent.Fixed()}).warnings
