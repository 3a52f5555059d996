import json
import math

import pytest

from stanlite.errors import UsageError
from stanlite.evidence.estimate import estimate_evidence
from stanlite.results.evidence import PriorMass
from tests.support import densities

DENSITY = densities.log_gamma(3, 4)


def test_the_priors_mass_is_divided_out_and_its_error_added():
    result = estimate_evidence(DENSITY, PriorMass(-math.log(2), 0.002, ("the prior is truncated",)))
    assert result.log_evidence == pytest.approx(-400 + math.log(2), abs=0.012)
    assert 0.002 < result.std_error <= 0.003 and result.reliable and result.method == "bridge"
    assert "the prior is truncated" in str(result) and result.warnings == ()


def test_a_noisy_prior_mass_is_not_trusted():
    result = estimate_evidence(DENSITY, PriorMass(0.0, 0.05))
    assert not result.reliable and "prior's mass" in result.warnings[0]


def test_an_improper_prior_leaves_only_the_integral():
    result = estimate_evidence(DENSITY, PriorMass(None, notes=("x has no prior",)), method="ikde")
    assert result.log_evidence is None and result.log_prior_mass is None
    assert result.log_integral == pytest.approx(-400, abs=0.012)
    assert json.loads(json.dumps(result.to_dict()))["warnings"] == ["x has no prior"]
    assert "x has no prior" in str(result)


def test_a_model_without_parameters_is_exact():
    assert estimate_evidence(densities.log_gamma(), PriorMass(0.0)).log_evidence == -400


def test_inla_refuses_a_bare_density():
    with pytest.raises(UsageError, match="latent"):
        estimate_evidence(DENSITY, PriorMass(0.0), method="inla")


@pytest.mark.parametrize(
    "option",
    [
        {"method": "harmonic"},
        {"tolerance": 0},
        {"tolerance": float("nan")},
        {"max_seconds": -1},
        {"threads": 0},
        {"seed": "one"},
        {"iter_sampling": 3},
        {"estimator": "silverman"},
        {"estimator": "histogram", "method": "ikde"},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(UsageError, match=next(iter(option))):
        estimate_evidence(DENSITY, PriorMass(0.0), **option)


def test_a_tolerance_out_of_all_reach_spends_the_budget():
    result = estimate_evidence(DENSITY, PriorMass(0.0), tolerance=1e-300, max_seconds=0.3, threads=1)
    assert not result.reliable and "budget" in result.warnings[-1]
