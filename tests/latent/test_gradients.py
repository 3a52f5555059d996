import numpy as np
import pytest

from stanlite import latent
from stanlite.latent.joint import Joint, named_terms
from stanlite.latent.posterior import ThetaPosterior


@pytest.mark.parametrize("likelihood", [latent.Gaussian(), latent.NegativeBinomial()])
def test_the_gradient_of_laplaces_approximation_is_its_slope(likelihood):
    y = np.random.default_rng(0).poisson(4, 30).astype(float)
    y[3] = np.nan
    terms = {"level": latent.Fixed(mean=1, sd=2), "trend": latent.RW1(30), "x": latent.AR1(30)}
    posterior = ThetaPosterior(Joint(y, named_terms(terms), likelihood, None))
    thetas = np.random.default_rng(1).normal(1, 0.5, (2, posterior.dim))
    rises = [
        posterior.laplace(thetas + h) - posterior.laplace(thetas - h) for h in 1e-3 * np.eye(posterior.dim)
    ]
    assert posterior.laplace_and_gradients(thetas)[1] == pytest.approx(np.transpose(rises) / 2e-3, abs=1e-3)
