"""Programs whose evidence, taken as written, is not the one that their authors want."""

import math

import pytest
from scipy import stats
from stanlite.rewrite.cautions import cautions
from stanlite.rewrite.prior_mass import MassStatus

import stanlite
from tests.support.priors import mass_of, split_of

DATA = {"N": 2, "y": [0.5, 1.5], "z": [0.2, -0.4], "wins": 3}
SEEN = "y ~ normal(a, 1);"


def program(model, parameters=""):
    return f"""data {{ int N; vector[N] y; vector[N] z; int wins; }} parameters {{ real a; {parameters} }}
    model {{ a ~ normal(0, 1); {model} }}"""


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("a ~ normal(y, 1);", ""),
        ("b ~ normal(a * z, 1);", "vector<lower=0>[N] b;"),
        (f"{SEEN} b ~ normal(a, 1); b ~ normal(z, 1);", "vector[N] b;"),
        (f"{SEEN} p ~ beta(2, 2); p ~ beta(wins + 1, 1);", "real<lower=0, upper=1> p;"),
        (f"{SEEN} target += normal_lcdf(a * z | 0, 1);", ""),
        (f"{SEEN} target += wins * normal_lcdf(a | 0, 1);", ""),
    ],
)
def test_what_may_be_a_likelihood_is_not_divided_out(model, parameters):
    found = mass_of(program(model, parameters), DATA)
    assert found.status is MassStatus.IN_DOUBT and "`observed`" in found.notes[-1]


@pytest.mark.parametrize(
    "model",
    [
        "b ~ normal(0, wins); sum(b) ~ normal(0, 0.001 * N);",
        "b[1] ~ normal(a, wins); b[2] ~ normal(0, 1); a ~ normal(1, 1);",
        "if (wins) b ~ normal(z, 1); else b ~ cauchy(z, 1); a ~ normal(1, 1);",
    ],
)
def test_settings_of_a_prior_raise_no_doubt(model):
    assert mass_of(program(SEEN + model, "vector[N] b;"), DATA).status is MassStatus.NO_CLOSED_FORM


def test_an_observed_centre_makes_a_likelihood():
    model = stanlite.Model(
        code=program("b ~ normal(a, 1); b ~ normal(y, 1);", "vector[N] b;"), data=DATA, observed=["y"]
    )
    found = model.evidence(tolerance=0.01, threads=1)
    truth = stats.multivariate_normal.logpdf(DATA["y"], cov=[[3, 1], [1, 3]])
    assert found.log_evidence == pytest.approx(truth, abs=0.02) and not found.warnings


def test_an_observed_centre_does_not_make_a_flat_prior_proper():
    found = mass_of(program("b ~ normal(y, 1);", "vector[N] b;"), DATA, ["y"])
    assert found.improper == ("b",)


@pytest.mark.parametrize(("model", "is_warned"), [("", False), ("target += -a ^ 4;", True)])
def test_a_program_that_may_lack_its_likelihood_says_so(model, is_warned):
    found = mass_of(f"parameters {{ real a; }} model {{ a ~ normal(0, 1); {model} }}", observed=[])
    assert any("no term is a likelihood" in warning for warning in found.warnings) == is_warned


@pytest.mark.parametrize(
    ("declared", "prior", "is_warned"),
    [
        ("real s;", "s ~ cauchy(0, 1);", True),
        ("real<lower=0> s;", "s ~ cauchy(0, 1);", False),
        ("real s;", "s ~ cauchy(0, 1) T[0, ];", False),
        ("real s;", "s ~ gamma(2, 1);", False),
    ],
)
def test_a_scale_that_may_be_negative_is_pointed_out(declared, prior, is_warned):
    split = split_of(program(f"{prior} y ~ normal(a, s);", declared))
    assert any("negative `s`" in warning for warning in cautions(split)) == is_warned


def test_a_cdf_at_a_bound_that_is_a_parameter_still_normalises():
    model = f"{SEEN} b ~ normal(0, 1); target += -normal_lccdf(a | 0, 1);"
    assert math.isclose(mass_of(program(model, "real<lower=a> b;"), DATA).log_mass, 0, abs_tol=1e-12)


def test_roles_given_to_define_are_not_doubted():
    model = stanlite.define(
        data={"z": 0.5},
        parameters={"a": "real"},
        priors=["a ~ normal(0, 1)", "a ~ normal(z, 1)"],
        likelihood=["1 ~ normal(a, 1)"],
    )
    assert "no closed form" in model.explain()
