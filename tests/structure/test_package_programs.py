"""The programs of two R packages, in which flags among the data choose the model."""

import os
from pathlib import Path

import pytest
from scipy import stats

import stanlite
from tests.support.shared import SHARED, needs_shared


def model_of(variable, program, data):
    if variable not in os.environ:
        pytest.skip(f"{variable} names no checkout")
    return stanlite.Model(Path(os.environ[variable], "inst", "stan", program), SHARED / "slow" / data)


def assert_split(model, values, log_prior):
    structure = model._structure
    assert (structure.observed, structure.question, structure.mass.known) == (("y",), None, 0)
    assert model.log_prior(values) == pytest.approx(log_prior)


@needs_shared
def test_rstanarm_bernoulli():
    model = model_of("RSTANARM_DIR", "bernoulli.stan", "rstanarm_bernoulli.json")
    values, data = model.constrain([0.3] * model.dim), model.data
    intercept = stats.norm(data["prior_mean_for_intercept"], data["prior_scale_for_intercept"])
    assert_split(
        model, values, stats.norm.logpdf(values["z_beta"]).sum() + intercept.logpdf(values["gamma"][0])
    )


@needs_shared
def test_ubms_single_season():
    model = model_of("UBMS_DIR", "single_season.stan", "ubms_single_season.json")
    values, log_prior = model.constrain([0.3] * model.dim), 0
    for part in ("state", "det"):
        beta = values[f"beta_{part}"]
        centres, scales = (row[: len(beta)] for row in model.data[f"prior_pars_{part}"][:2])
        log_prior += stats.logistic.logpdf(beta, centres, scales).sum()
    assert_split(model, values, log_prior)
