"""Integrals over θ, and what is flagged about them."""

import math

import numpy as np
import pytest
from scipy import special, stats

from stanlite import latent
from stanlite.inference.nested_laplace.hyperparameters.designs import factorial

KNOWN_NOISE = latent.Gaussian(precision=1)


class Shaped(latent.Component):
    """θ touches only the prior, which is then the posterior too."""

    def __init__(self, log_prior, initial):
        self.log_prior, self.initial, self.graph = log_prior, initial, np.eye(1)

    def Q(self, theta):
        return np.ones(1)

    def log_norm_const(self, theta):
        return -math.log(2 * math.pi) / 2


def shaped(log_prior, initial=(0.5,), **settings):
    return latent.fit([0.3], {"x": Shaped(log_prior, initial)}, KNOWN_NOISE, **settings)


EXACT = stats.norm.logpdf(0.3, scale=math.sqrt(2))


def log_gamma(theta, shape=1.0):
    return float(np.sum(shape * theta - np.exp(theta) - math.lgamma(shape)))


def two_modes(theta):
    near, far = -(theta @ theta) / 2, -((theta - [9, 0]) @ (theta - [9, 0])) * 2 + math.log(4)
    return np.logaddexp(math.log(0.7) + near, math.log(0.3) + far) - math.log(2 * math.pi)


def banana(theta):
    return -(theta[0] ** 2) / 2 - 2 * (theta[1] - theta[0] ** 2) ** 2 - math.log(math.pi)


SHAPES = {
    "skewed": (log_gamma, 3, -np.euler_gamma, math.pi / math.sqrt(6)),
    "very skewed": (
        lambda theta: log_gamma(theta, 0.1),
        1,
        special.digamma(0.1),
        special.polygamma(1, 0.1) ** 0.5,
    ),
    "banana": (banana, 2, 0, 1),
    "two modes": (two_modes, 2, 2.7, math.sqrt(0.775 + 0.21 * 81)),
    "tiny": (lambda theta: latent.Normal(3, 1e-4)(theta[0]), 1, 3, 1e-4),
    "huge": (lambda theta: latent.Normal(3e4, 1e4)(theta[0]), 1, 3e4, 1e4),
    "many": (log_gamma, 6, -np.euler_gamma, math.pi / math.sqrt(6)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_awkward_posteriors_are_integrated_within_their_error(name):
    log_prior, d, mean, sd = SHAPES[name]
    fit = shaped(log_prior, [0.5] * d, tolerance=0.01 if d < 4 else 0.02)
    assert abs(fit.evidence.log_evidence - EXACT) < 3 * fit.evidence.std_error < 0.06
    assert fit.evidence.reliable and fit.evidence.log_prior_mass == 0
    assert any("2 modes" in warning for warning in fit.warnings) == (name == "two modes")
    marginal = fit.hyperparameters["x.theta[0]"]
    assert (marginal.mean, marginal.sd) == pytest.approx((mean, sd), abs=(0.02 if d < 4 else 0.06) * sd)


def shouldered(theta):
    """Of five dimensions, with 8% of its mass too wide for a design to see."""
    narrow, wide = math.log(0.92) - theta @ theta / 2, math.log(0.08 / 2**5) - theta @ theta / 8
    return np.logaddexp(narrow, wide) - 2.5 * math.log(2 * math.pi)


def test_a_design_that_seems_to_fit_is_checked_by_a_sample():
    bare, checked = (shaped(shouldered, [0.5] * 5, integration=each).evidence for each in ("ccd", "auto"))
    assert not bare.reliable and "nothing has checked" in bare.warnings[0]
    assert checked.reliable and "marginals on a central composite design" in checked.notes[0]
    assert abs(checked.log_evidence - EXACT) < 3 * checked.std_error < abs(bare.log_evidence - EXACT)


def test_the_composite_design_is_exact_for_a_normal():
    root = np.tril(np.random.default_rng(0).normal(size=(5, 5))) + 3 * np.eye(5)
    normal = stats.multivariate_normal(np.arange(5), root @ root.T)
    precision, top = np.linalg.inv(normal.cov), normal.logpdf(normal.mean)
    fit = shaped(
        lambda theta: top - (theta - normal.mean) @ precision @ (theta - normal.mean) / 2,
        np.zeros(5),
        integration="ccd",
    )
    assert fit.evidence.log_evidence == pytest.approx(EXACT, abs=1e-4)
    assert fit.evidence.std_error is None and "central composite design" in fit.evidence.notes[0]
    np.testing.assert_allclose(fit.summary()["StdDev"], np.sqrt(normal.cov.diagonal()), rtol=0.01)


@pytest.mark.parametrize("d", [1, 2, 5, 6, 9, 12])
def test_the_factorial_has_resolution_five(d):
    corners = factorial(d)
    pairs = np.einsum("ri,rj->rij", corners, corners)[:, *np.triu_indices(d, 1)]
    effects = np.hstack([np.ones((len(corners), 1)), corners, pairs])
    np.testing.assert_array_equal(effects.T @ effects, len(corners) * np.eye(effects.shape[1]))


@pytest.mark.parametrize(("log_prior", "words"), [(two_modes, "only one mode"), (banana, "far from normal")])
def test_a_design_that_does_not_fit_is_flagged_and_refined(log_prior, words):
    rough = shaped(log_prior, [0.5, 0.5], integration="ccd")
    assert not rough.evidence.reliable and words in rough.warnings[0]
    fine = shaped(log_prior, [0.5, 0.5], integration="ccd", refine=True, tolerance=0.03).evidence
    assert fine.reliable and abs(fine.log_evidence - EXACT) < 4 * fine.std_error


def test_a_grid_that_is_cut_short_is_flagged():
    fit = shaped(log_gamma, [0.5] * 3, max_points=60)
    assert not fit.evidence.reliable and "misses mass" in fit.warnings[0]


def test_a_variance_that_the_data_can_do_without_gives_a_second_mode():
    group = np.arange(60) % 10
    random = np.random.default_rng(3)
    y = random.normal(0, 0.6, 10)[group] + random.normal(size=60)
    theta, means = np.linspace(-6, 14, 2001), np.bincount(group, y) / 6
    logs = stats.norm.logpdf(means[:, None], 0, np.sqrt(np.exp(-theta) + 1 / 6)).sum(axis=0)
    logs += stats.norm.logpdf(y).sum() - stats.norm.logpdf(means, 0, math.sqrt(1 / 6)).sum()
    logs += stats.loggamma.logpdf(theta, 1, -math.log(5e-5))
    fit = latent.fit(y, {"x": latent.Term(latent.IID(10), group)}, KNOWN_NOISE)
    assert fit.evidence.log_evidence == pytest.approx(special.logsumexp(logs) + math.log(0.01), abs=0.005)
    assert "2 modes" in fit.warnings[0]
    assert fit.hyperparameters["x.log_precision"].cdf(4) == pytest.approx(
        special.softmax(logs)[:1000].sum(), abs=0.01
    )


class Scaled(Shaped):
    log_norm_const = latent.Component.log_norm_const

    def Q(self, theta):
        return np.exp(theta[:1]) * np.eye(1)

    def mu(self, theta):
        return theta[1:].sum()


def with_prior(log_prior, initial=(0.0,)):
    term = latent.Term(Scaled(log_prior, initial), np.zeros(4), replicate=np.arange(4))
    return latent.fit([30, -20, 10, 15], {"x": term}, KNOWN_NOISE).evidence


@pytest.mark.parametrize(
    ("log_prior", "initial"),
    [
        (lambda theta: 0.0, [0]),
        (lambda theta: -math.exp(theta[0]), [0]),  # A gamma density with no Jacobian.
        (lambda theta: -math.log1p(abs(theta[0])), [0]),
        (lambda theta: -((theta[0] - theta[1]) ** 2), [0, 0]),
    ],
)
def test_an_improper_prior_gives_no_evidence(log_prior, initial):
    result = with_prior(log_prior, initial)
    assert result.log_evidence is None and math.isfinite(result.log_integral)
    assert "`log_prior` of component `x`" in result.warnings[0]


def test_a_prior_without_its_constant_is_normalised():
    whole, bare = (
        with_prior(lambda theta: latent.Normal(0, 3)(theta[0])),
        with_prior(lambda t: -(t[0] ** 2) / 18),
    )
    assert bare.log_evidence == pytest.approx(whole.log_evidence, abs=1e-6)
    assert "integrates to 7.52" in bare.warnings[0] and not whole.warnings


@pytest.mark.parametrize(
    "log_prior",
    [
        lambda theta: stats.gamma.logpdf(np.exp(theta[0]), 0.001, scale=1000) + theta[0],
        lambda theta: -math.log(math.pi * (1 + theta[0] ** 2)),
        lambda theta: -math.log(40) if abs(theta[0]) < 20 else -math.inf,
        lambda theta: latent.PenalisedSd(10, 0.05)(theta[0]),
        lambda theta: latent.Gamma(0.5, 3)(theta[0]),
    ],
)
def test_wide_priors_are_known_to_be_proper(log_prior):
    assert with_prior(log_prior).log_prior_mass == 0


def test_a_search_that_starts_between_two_like_modes_finds_both():
    y = np.random.default_rng(0).normal(size=30)
    theta = np.arange(-3, 14, 0.05)
    prior, variances = stats.loggamma.logpdf(theta, 1, -math.log(5e-5)), np.add.outer(*[np.exp(-theta)] * 2)
    logs = prior[:, None] + prior - (y @ y / variances + 30 * np.log(2 * np.pi * variances)) / 2
    fit = latent.fit(y, {"x": latent.IID(30)})
    assert fit.evidence.log_evidence == pytest.approx(special.logsumexp(logs) + 2 * math.log(0.05), abs=0.005)
    assert "2 modes" in fit.warnings[0]


def test_a_peak_with_no_curvature_is_integrated():
    result = shaped(lambda theta: -(theta[0] ** 4) - math.log(2 * math.gamma(1.25)), [0.5]).evidence
    assert result.log_integral == pytest.approx(EXACT, abs=0.005)


def test_a_mode_where_two_variances_change_places_is_found():
    random, n = np.random.default_rng(8), 20
    y = random.normal(size=n) + 0.5 * random.normal(size=n).cumsum()
    values, vectors = np.linalg.eigh(np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0))
    theta, y = np.arange(-5, 14, 0.1), y - y.mean()
    variances = np.exp(-theta)[:, None, None] * np.append(0, 1 / values[1:]) + np.exp(-theta)[:, None]
    logs = -(np.square(y @ vectors) / variances + np.log(2 * np.pi * variances)).sum(axis=2) / 2
    prior = stats.loggamma.logpdf(theta, 1, -math.log(5e-5)) + math.log(0.1)
    result = latent.fit(y, {"x": latent.RW1(n)}).evidence
    assert abs(result.log_evidence - special.logsumexp(logs + prior[:, None] + prior)) < 3 * result.std_error
