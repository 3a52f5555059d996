import pytest

import stanlite
from tests.support.cmdstan import needs_cmdstan
from tests.support.examples import EXAMPLES, regression_log_evidence


@pytest.fixture
def model():
    return stanlite.Model(EXAMPLES / "regression.stan", EXAMPLES / "regression.json")


@needs_cmdstan
def test_cmdstan_samples_the_restricted_models(model):
    result = model.evidence("ikde", 0.025, engine="cmdstan")
    assert abs(result.log_evidence - regression_log_evidence()) < 4 * result.std_error <= 0.1


@pytest.mark.parametrize(("method", "engine"), [("bridge", "cmdstan"), ("ikde", "rstan")])
def test_an_engine_that_cannot_be_used_is_refused(model, method, engine):
    with pytest.raises(stanlite.UsageError, match=engine):
        model.evidence(method, engine=engine)
