import math

import pytest
from scipy import stats

import stanlite
from stanlite.evidence.posterior import modes as mode_search

MIRRORED = "target += log_mix(0.5, normal_lpdf(9.0 | x, 0.3), normal_lpdf(-9.0 | x, 0.02));"


def mirrored(guard=""):
    return stanlite.Model(
        code=f"parameters {{ vector[8] x; }} model {{ {guard} x ~ normal(0, 9); {MIRRORED} }}"
    )


def test_a_failure_at_one_far_point_does_not_end_the_other_optimiser_runs():
    found = mirrored('if (x[1] > 40 && x[2] < -40) fatal_error("far");').evidence(tolerance=0.02)
    expected = math.log(sum(stats.norm(0, math.hypot(9, s)).pdf(9) ** 8 for s in (0.3, 0.02)) / 2)
    assert found.log_integral == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_optimiser_runs_that_are_given_up_leave_a_note(method, monkeypatch):
    model = stanlite.Model(code="parameters { real x; } model { x ~ normal(0, 1); }")
    assert not any("optimiser runs" in note for note in model.evidence(method).notes)
    monkeypatch.setattr(mode_search, "other_modes", lambda *_: None)
    assert sum("optimiser runs" in note for note in model.evidence(method).notes) == 1
