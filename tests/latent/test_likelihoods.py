import numpy as np
import pytest
from scipy import signal, special, stats

import stanlite
from stanlite import latent
from tests.support.shared import ROOT

GROUP = np.arange(24) % 8
Z, Z_WEIGHTS = special.roots_hermitenorm(120)


def test_a_poisson_field_agrees_with_nuts_and_bridge():
    random = np.random.default_rng(0)
    y = random.poisson(np.exp(1.2 + signal.lfilter([0.45], [1, -0.8], random.normal(size=60))))
    field = latent.AR1(60, precision=latent.Gamma(2, 1), correlation=latent.Normal(1, 1))
    fit = latent.fit(y, {"level": latent.Fixed(sd=3), "x": field}, latent.Poisson())
    model = stanlite.Model(ROOT / "examples" / "latent_counts.stan", {"n": 60, "y": y})
    draws = model.sample(iter_sampling=4000, seed=1, parallel_chains=1, metric="dense_e", adapt_delta=0.9)
    marginals = fit.latent | {"logit_correlation": fit.hyperparameters["x.logit_correlation"]}
    for name, marginal in (marginals | {"precision": fit.natural()["x.precision"]}).items():
        values = draws.stan_variable(name)
        assert (abs(marginal.mean - values.mean(axis=0)) < 0.1 * values.std(axis=0)).all()
        np.testing.assert_allclose(marginal.sd, values.std(axis=0), rtol=0.1)
    bridge = model.evidence(method="bridge", draws=draws, tolerance=0.02)
    error = np.hypot(fit.evidence.std_error, bridge.std_error)
    assert fit.evidence.log_evidence == pytest.approx(bridge.log_evidence, abs=min(0.1, 4 * error))
    assert fit.evidence.reliable


def by_quadrature(log_pmf, y, offset):
    """Of independent effects with a gamma(3, 2) precision: the evidence, θ's mean and the effects' means."""
    theta = np.linspace(-4, 4, 81)
    x = np.exp(-theta / 2)[:, None] * Z
    terms = np.nan_to_num(log_pmf(y, x[..., None] + offset), neginf=-1e9)
    joint = np.exp(terms @ np.eye(8)[GROUP]) * Z_WEIGHTS[:, None] / Z_WEIGHTS.sum()
    posterior = joint.sum(axis=1).prod(axis=1) * stats.loggamma.pdf(theta, 3, -np.log(2))
    means = (joint * x[..., None]).sum(axis=1) / joint.sum(axis=1)
    return np.log(np.trapezoid(posterior, theta)), *(np.average(v, 0, posterior) for v in (theta, means))


TRIALS = 1 + np.arange(24) % 3
FAMILIES = {
    "poisson": (latent.Poisson(), lambda eta: stats.poisson(np.exp(np.minimum(eta, 40)))),
    "binomial": (latent.Binomial(TRIALS), lambda eta: stats.binom(TRIALS, special.expit(eta))),
    "negative binomial": (
        latent.NegativeBinomial(size=2.5),
        lambda eta: stats.nbinom(2.5, 1 / (1 + np.exp(eta) / 2.5)),
    ),
    "weighted gaussian": (
        latent.Gaussian(precision=0.5, weights=TRIALS),
        lambda eta: stats.norm(eta, (2 / TRIALS) ** 0.5),
    ),
    "student": (
        latent.StanLikelihood(
            "real log_likelihood(real y, real eta) { return student_t_lpdf(y | 5, eta, 1); }"
        ),
        lambda eta: stats.t(5, eta),
    ),
}
EFFECTS = {"x": latent.Term(latent.IID(8, precision=latent.Gamma(3, 2)), GROUP)}


def simulated(family):
    random = np.random.default_rng(4)
    offset = random.normal(0.3, 0.3, 24)
    y = family(offset + random.normal(size=8)[GROUP]).rvs(random_state=random).astype(float)
    y[5] = np.nan
    return y, offset


@pytest.mark.parametrize("name", FAMILIES)
def test_the_corrected_evidence_and_means_agree_with_quadrature(name):
    likelihood, family = FAMILIES[name]
    y, offset = simulated(family)
    density = (
        "logpmf"
        if hasattr(family(offset), "logpmf") and name not in ("student", "weighted gaussian")
        else "logpdf"
    )
    evidence, theta, means = by_quadrature(lambda y, eta: getattr(family(eta), density)(y), y, offset)
    fit = latent.fit(y, EFFECTS, likelihood, offset=offset, tolerance=0.004)
    assert fit.evidence.reliable
    assert abs(fit.evidence.log_evidence - evidence) < 4 * fit.evidence.std_error < 0.03
    assert fit.hyperparameters["x.log_precision"].mean == pytest.approx(theta, abs=0.01)
    assert (abs(fit.latent["x"].mean - means) < 0.1 * fit.latent["x"].sd).all()


def test_the_correction_mends_the_spread_of_a_precision_under_rare_counts():
    y, prior = np.repeat(range(4), [44, 14, 1, 1]), latent.PenalisedSd(3)
    theta, z = np.arange(-5, 30, 0.1), np.linspace(-6, 6, 601)
    masses = stats.poisson.pmf(np.arange(4)[:, None, None], np.exp(np.exp(-theta / 2)[:, None] * z - 2))
    weights = special.softmax(np.log(masses @ stats.norm.pdf(z))[y].sum(axis=0) + list(map(prior, theta)))
    mean, sd = weights @ theta, np.cov(theta, aweights=weights, ddof=0) ** 0.5
    fit = latent.fit(y, {"x": latent.IID(60, precision=prior)}, latent.Poisson(), offset=-2)
    marginal = fit.hyperparameters["x.log_precision"]
    assert (marginal.mean, marginal.sd) == pytest.approx((mean, sd), abs=0.05 * sd)


def test_without_the_correction_the_error_is_unknown():
    y, offset = simulated(FAMILIES["poisson"][1])
    result = latent.fit(y, EFFECTS, latent.Poisson(), offset=offset, correct=False).evidence
    assert result.std_error is None
    assert not result.reliable and "the error of the Laplace approximation is unknown" in result.warnings[0]


def test_a_large_field_is_corrected():
    y = np.random.default_rng(0).random(5000) < 0.3
    result = latent.fit(y, {"x": latent.IID(5000, precision=0.1)}, latent.Binomial()).evidence
    assert result.reliable and abs(result.log_evidence + 5000 * np.log(2)) < 4 * result.std_error < 0.04


@pytest.mark.parametrize("size", [12, 1200])
def test_the_marginals_have_their_skew(size):
    """With more sites than solves too. Each effect has its own count."""
    y, u = np.arange(size) % 3, np.linspace(-9, 5, 2801)
    fit = latent.fit(y, {"x": latent.IID(size, precision=1)}, latent.Poisson())
    weights = special.softmax(stats.poisson.logpmf(y[:3, None], np.exp(u)) - u**2 / 2, axis=1)
    for level in (0.025, 0.5, 0.975):
        exact = np.array([np.interp(level, np.cumsum(row) - row / 2, u) for row in weights])
        assert np.abs(fit.latent["x"].quantile(level) - exact[y]).max() < 0.06


OVERDISPERSED = """
real log_likelihood(int y, real eta, vector theta, real exposure, row_vector x, vector slopes) {
  return neg_binomial_2_log_lpmf(y | eta + log(exposure) + x * slopes, exp(theta[1]));
}
real log_prior(vector theta, real rate) { return gamma_lpdf(exp(theta[1]) | 2, rate) + theta[1]; }
vector initial() { return [2]'; }
"""


def test_a_stan_likelihood_with_data_and_a_hyperparameter_matches_the_built_in():
    y, offset = simulated(FAMILIES["negative binomial"][1])
    x = np.random.default_rng(0).normal(size=(24, 2))
    data = {"exposure": np.exp(offset - x @ [0.1, 0.2]), "x": x, "slopes": [0.1, 0.2], "rate": 0.5}
    own = latent.fit(y, EFFECTS, latent.StanLikelihood(OVERDISPERSED, data, names=["log_size"]))
    built_in = latent.fit(y, EFFECTS, latent.NegativeBinomial(size=latent.Gamma(2, 0.5)), offset=offset)
    assert own.evidence.log_evidence == pytest.approx(built_in.evidence.log_evidence, abs=1e-5)
    np.testing.assert_allclose(own.latent["x"].mean, built_in.latent["x"].mean, atol=1e-5)
    np.testing.assert_allclose(own.summary(), built_in.summary(), atol=1e-4)


def test_draws_under_constraints_correct_an_intrinsic_field():
    y, differences = np.array([0, 4, 1]), np.diff(np.eye(3), axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    z = np.stack(np.meshgrid(Z, Z), axis=-1)
    likelihood = stats.poisson.pmf(y, np.exp(z @ (vectors[:, 1:] / np.sqrt(0.5 * values[1:])).T)).prod(
        axis=-1
    )
    exact = np.log(Z_WEIGHTS @ likelihood @ Z_WEIGHTS / (2 * np.pi))
    result = latent.fit(y, {"x": latent.RW1(3, precision=0.5)}, latent.Poisson(), tolerance=0.001).evidence
    assert abs(result.log_evidence - exact) < 4 * result.std_error < 0.008


def test_a_very_skewed_marginal_is_flagged():
    fit = latent.fit([0, 0, 0], {"level": latent.Fixed()}, latent.Poisson())
    assert any("marginals of the latent field are rough" in warning for warning in fit.warnings)
    assert -32 < fit.latent["level"].mean[0] < -15  # Nearly half a normal, with mean -26 and sd 19.


def test_huge_counts_converge():
    y = np.random.default_rng(0).poisson(1e9, 10)
    fit = latent.fit(y, {"level": latent.Fixed()}, latent.Poisson())
    assert fit.latent["level"].mean == pytest.approx(np.log(y.mean()), abs=1e-8)
    assert fit.latent["level"].sd == pytest.approx(1e-5, rel=1e-3)


@pytest.mark.parametrize(("shift", "has_two"), [(0.1, True), (15, False)])
def test_a_second_mode_of_the_field_is_flagged_if_it_has_mass(shift, has_two):
    """The modes are at -shift ± 2, and the prior weighs them."""
    source = "real log_likelihood(real y, real eta, real shift) { return normal_lpdf(y | square(eta + shift), 0.3); }"
    fit = latent.fit(
        [4, 4.1, 3.8], {"b": latent.Fixed(sd=2)}, latent.StanLikelihood(source, {"shift": shift})
    )
    assert fit.evidence.reliable != has_two
    assert any("several modes" in warning for warning in fit.warnings) == has_two
