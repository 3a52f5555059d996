"""Mixtures of skew normals, against SciPy's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.latent import Marginals
from tests.support.shared import ROOT

WEIGHTS = np.array([0.2, 0.5, 0.3])


def mixtures(count, spread):
    """Marginals, and SciPy's distribution of their parts."""
    random, size = np.random.default_rng(1), (count, len(WEIGHTS))
    shapes = random.uniform(-8, 8, size) * random.choice([0, 0.1, 1], size)
    parts = stats.skewnorm(shapes, random.normal(3, spread, size), random.lognormal(0, 0.5, size))
    means, variances, skews = parts.stats("mvs")
    return Marginals(WEIGHTS, means, variances, skews=skews), parts


@pytest.mark.parametrize("spread", [0.3, 30])
@pytest.mark.parametrize("level", [1e-6, 0.025, 0.2, 0.5, 0.9, 1 - 1e-6])
def test_quantiles_invert_the_mixtures_cdf(level, spread):
    marginals, parts = mixtures(100, spread)
    reached = parts.cdf(marginals.quantile(level)[:, None]) @ WEIGHTS
    assert reached == pytest.approx(level, abs=1e-6 * min(level, 1 - level))


def test_an_element_has_the_mixtures_density_and_summary():
    marginals, parts = mixtures(12, 0.5)
    table, x = marginals.summary(), marginals.quantile(0.3)
    for k, density in enumerate(parts.pdf(x[:, None]) @ WEIGHTS):
        assert marginals[k].pdf(x[k]) == pytest.approx(density, rel=1e-3)
        assert marginals[k].summary().to_numpy() == pytest.approx(table.loc[k].to_numpy(), abs=2e-3)
    assert marginals[3:5].quantile(0.3) == pytest.approx(x[3:5])


@pytest.mark.parametrize("skew", [-5.0, -0.4, 0.0, 0.9, 5.0])
def test_skew_is_clipped_and_the_mean_and_variance_kept(skew):
    one = Marginals(np.ones(1), np.array([[2.0]]), np.array([[9.0]]), skews=np.array([[skew]]))[0]
    found = one.mean, one.sd, one.expect(lambda x: ((x - 2) / 3) ** 3)
    assert found == pytest.approx((2, 3, np.clip(skew, -0.99, 0.99)), abs=2e-3)


def test_fixed_elements_and_the_ends_have_finite_quantiles():
    means, variances = np.array([[1.0, 1, 1], [0, 1, 2], [0, 1, 2]]), np.outer([0, 0, 1], np.ones(3))
    marginals = Marginals(WEIGHTS, means, variances, skews=np.full((3, 3), 0.5))
    assert marginals.quantile(0.5)[:2] == pytest.approx([1, 1])
    table = marginals.summary([0, 1, 99, 100]).to_numpy()[:, 2:]
    assert np.isfinite(table).all()
    assert (np.diff(table) >= -1e-9).all()


def test_skews_are_saved(tmp_path):
    marginals, _ = mixtures(5, 1)
    fit = stanlite.load(ROOT / "tests/storage/version_1/latent.stanlite")
    replace(fit, predictor=marginals, _joint=None).save(tmp_path / "skewed.stanlite")
    assert stanlite.load(tmp_path / "skewed.stanlite").predictor.summary().equals(marginals.summary())
