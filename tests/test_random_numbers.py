"""Which calls draw afresh, and which follow a seed."""

import numpy as np
import pytest
from scipy import stats

import stanlite

PREDICTIVE = """
parameters { real mu; }
model { mu ~ normal(0, 1); }
generated quantities { real y = normal_rng(mu, 1); }
"""
SIMULATED = """
transformed data { real y = normal_rng(0, 5); }
parameters { real mu; }
model { mu ~ normal(0, 1); y ~ normal(mu, 1); }
generated quantities { real used = y; real fresh = normal_rng(0, 5); }
"""
SHORT = {"chains": 2, "iter_warmup": 150, "iter_sampling": 300}


def used(result):
    return np.ravel(result.stan_variable("used"))[0]


def test_constrain_draws_afresh_unless_seeded():
    model = stanlite.Model(code=PREDICTIVE)
    draws = [model.constrain([0.0], include_derived=True)["y"] for _ in range(200)]
    assert len(set(draws)) == 200
    assert stats.kstest(draws, "norm").pvalue > 1e-9
    assert len({model.constrain([0.0], include_derived=True, seed=3)["y"] for _ in range(3)}) == 1


def test_a_run_reseeds_transformed_data():
    model = stanlite.Model(code=SIMULATED)
    before = model.log_density([0.3])
    first, again, other = (model.sample(seed=seed, **SHORT) for seed in (1, 1, 2))
    assert used(first) == used(again) == used(model.optimize(seed=1)) != used(other)
    assert used(model.sample(**SHORT)) != used(model.sample(**SHORT))
    assert first.stan_variable("mu").mean() == pytest.approx(used(first) / 2, abs=0.25)
    assert model.log_density([0.3]) == before


def test_a_seeded_model_keeps_its_transformed_data():
    for seed in (0, 7):
        model = stanlite.Model(code=SIMULATED, seed=seed)
        models = model, model.with_data({}), model.temper(1.0)
        assert len({used(each.sample(seed=k, **SHORT)) for k, each in enumerate(models, 1)}) == 1


def test_generated_quantities_do_not_repeat_transformed_data():
    fit = stanlite.Model(code=SIMULATED).sample(seed=4, **SHORT)
    assert used(fit) not in fit.stan_variable("fresh")


def test_a_saved_fit_rebuilds_its_density_and_evidence(tmp_path):
    model = stanlite.Model(code=SIMULATED)
    model.sample(seed=5, **SHORT).save(tmp_path / "fit.stanlite")
    fit = stanlite.load(tmp_path / "fit.stanlite")
    y = used(fit)
    assert fit.model.log_density([0.3]) == pytest.approx(stats.norm.logpdf(0.3) + stats.norm.logpdf(y, 0.3))
    for result in (fit.evidence(tolerance=0.02), model.evidence(draws=fit, tolerance=0.02)):
        assert result.log_integral == pytest.approx(stats.norm.logpdf(y, 0, 2**0.5), abs=0.08)
