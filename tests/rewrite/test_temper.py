import numpy as np
import pytest
from scipy import stats

from stanlite import DataError, Model, UnsupportedError, UsageError
from stanlite.protocols import Weights
from tests.support.stanc import needs_stanc, stanc_accepts

# A truncation, a function that adds both roles, containers, `_lupdf`, and the name that tempering would take.
CODE = """
functions {
  void both_lp(real y, real mu) {
    mu ~ normal(0, 2);
    y ~ student_t(4, mu, 1);
  }
}
data {
  vector[3] y;
  real z;
  real temperature;
}
parameters {
  real mu;
  real<lower=0> sigma;
}
model {
  sigma ~ normal(0, temperature);
  both_lp(z, mu);
  y ~ normal(mu, sigma) T[-4, 5];
  target += normal_lupdf(z | mu, 3) + exponential_lpdf(sigma | 1);
  target += -square(y - mu);
  target += {-abs(y - mu), -square(y * sigma)};
}
"""


@pytest.fixture(scope="module")
def model():
    return Model(code=CODE, data={"y": [0.3, -1.2, 2.0], "z": 0.7, "temperature": 1.5})


@pytest.mark.parametrize("t", [0, 0.3, 1])
def test_the_tempered_program_is_the_weighted_density(model, t):
    u = np.random.default_rng(1).normal(size=(5, 2))
    terms, gradients = model._density.split.terms_and_gradients(u, Weights(likelihood=t))
    tempered = model.temper(t)
    for each in (tempered, Model(code=tempered.stan_code, data=tempered.data)):
        values, slopes = each.log_density_gradient(u)
        assert values == pytest.approx(terms[:, 0]) and slopes == pytest.approx(gradients)
    point = {"mu": 0.2, "sigma": 0.9}
    assert tempered.log_prior(point) == pytest.approx(model.log_prior(point))
    assert tempered.log_likelihood(point) == pytest.approx(t * model.log_likelihood(point))


def test_the_temperature_is_data(model):
    cold, hot = model.temper(0.1), model.temper(0.8)
    assert cold.stan_code == hot.stan_code and (cold.data["temperature"], cold.data["temperature_2"]) == (
        1.5,
        0.1,
    )
    assert cold.with_data(hot.data).log_density([0.1, 0.2]) == hot.log_density([0.1, 0.2])
    with pytest.raises(DataError, match="temperature"):
        model.temper(-1)


@needs_stanc
def test_stanc_accepts_the_tempered_program(model, tmp_path):
    (tmp_path / "tempered.stan").write_text(model.temper(0.5).stan_code)
    assert stanc_accepts(tmp_path / "tempered.stan")


def test_at_zero_an_impossible_observation_is_left_out():
    code = "data { real y; } parameters { real x; } model { x ~ normal(0, 1); y ~ uniform(x, 9); }"
    model = Model(code=code, data={"y": 0.0})
    assert model.temper(0).log_density([1.0]) == pytest.approx(stats.norm.logpdf(1))
    assert model.temper(0.5).log_density([1.0]) == -np.inf


def test_reading_the_target_is_refused():
    code = "parameters { real x; } model { 1 ~ normal(x, 1); target += 0.1 * target(); }"
    with pytest.raises((UnsupportedError, UsageError), match="cannot be tempered"):
        Model(code=code).temper(0.5)
