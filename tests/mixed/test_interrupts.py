import numpy as np
import pytest

import stanlite
from stanlite.mixed.gibbs import Sampler


@pytest.fixture
def model():
    random = np.random.default_rng(1)
    return stanlite.MixedModel(
        np.ones((200, 1)), random.normal(size=200), np.tile(np.eye(40), (5, 1)), prior_covariance=4
    )


def interrupt_after(monkeypatch, sweeps):
    plain = Sampler._sweep

    def sweep(sampler, *arguments):
        if sampler.done > sweeps:
            raise KeyboardInterrupt
        return plain(sampler, *arguments)

    monkeypatch.setattr(Sampler, "_sweep", sweep)


def test_ctrl_c_keeps_the_draws_that_every_chain_has_made(model, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(stanlite.StanliteWarning, match="interrupted"):
        interrupt_after(patch, 20_000)
        fit = model.sample(iter_sampling=10**5, thin=7)
    assert fit.interrupted and "interrupted" in fit.warnings[0]
    count = len(fit.u) // 4
    whole = model.sample(iter_sampling=7 * count, thin=7)
    assert count > 300 and not whole.interrupted
    for name in ("beta", "u", "sigma_u", "sigma_e"):
        np.testing.assert_allclose(getattr(fit, name), getattr(whole, name), rtol=0, atol=1e-12)
    assert fit.evidence.log_evidence == pytest.approx(whole.evidence.log_evidence, abs=0.05)


@pytest.mark.parametrize("sweeps", [100, 4000], ids=["warm-up", "first batch"])
def test_with_no_draws_it_is_raised(model, monkeypatch, sweeps):
    interrupt_after(monkeypatch, sweeps)
    with pytest.raises(KeyboardInterrupt):
        model.sample()
