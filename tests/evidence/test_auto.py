import math

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.evidence.estimate import estimate_integral
from stanlite.evidence.methods.bridge.ratios import Ratios
from stanlite.evidence.methods.importance import by_importance
from stanlite.evidence.methods.surveyed import cross_checked
from stanlite.evidence.plan import make_plan
from tests.support import densities
from tests.support.shared import evidence_case


def ratios_of(shift, draws_from=-math.inf, draws=4000):
    """A unit normal posterior at `shift` under a standard normal proposal. The draws stay above `draws_from`."""
    random = np.random.default_rng(0)
    x = random.normal(shift, 1, 4 * draws)
    at_draws, at_proposals = (
        shift * z - shift**2 / 2 for z in (x[x > draws_from][:draws], random.normal(size=50_000))
    )
    return Ratios([at_draws], [at_proposals])


def judged(ratios):
    return cross_checked(ratios, make_plan(0.01, 1, None, 1))


def test_a_second_estimator_agrees():
    found = judged(ratios_of(0.7))
    assert found.reliable and abs(found.value) < 4 * found.std_error and "agrees" in found.notes[0]


def test_chains_that_miss_a_part_are_caught_by_disagreement():
    found = judged(ratios_of(0.7, draws_from=0.0))
    assert not found.reliable and "differs" in found.problems[0] and abs(found.value) < found.std_error


def test_importance_sampling_takes_over_from_troubled_chains():
    ratios = ratios_of(0.3)
    ratios.problems.append("transitions diverged")
    found = judged(ratios)
    assert found.method == "importance" and not found.reliable


def test_heavy_weights_are_not_trusted():
    assert any("Pareto k" in problem for problem in by_importance(ratios_of(4.0)).problems)


def test_one_large_weight_among_equal_ones_does_not_raise_the_rest():
    random = np.random.default_rng(0)
    weights = np.append(1 + 1e-4 * random.pareto(0.5, 20_000).clip(max=1e3), 15.0)
    found = by_importance(Ratios([np.zeros(100)], [np.log(weights)]))
    assert found.reliable and -0.001 < found.value - math.log(weights.mean()) <= 1e-12


def test_importance_sampling_notices_draws_where_no_proposal_goes():
    ratios = ratios_of(0.1)
    ratios.at_draws[0][:200] = 30.0
    assert any("5.0%" in problem for problem in by_importance(ratios).problems)


@pytest.mark.parametrize("seed", [6, 7])
def test_a_distant_mode_is_found(seed):
    density = densities.mixture(12, 0.25, centre=6.0)
    found = estimate_integral(density, tolerance=0.02, seed=seed)
    assert abs(found.value - density.log_integral) < 0.02


def test_a_spike_inside_a_broad_mode_is_found():
    term = "log_mix(0.5, normal_lpdf(0.0 | x, 1), normal_lpdf(0.0 | x, 0.05))"
    model = stanlite.Model(
        code=f"parameters {{ vector[6] x; }} model {{ x ~ std_normal(); target += {term}; // @likelihood\n}}"
    )
    expected = math.log(sum((math.tau * (1 + s**2)) ** -3 for s in (1, 0.05)) / 2)
    result = model.evidence(tolerance=0.02)
    assert abs(result.log_evidence - expected) < 4 * result.std_error <= 0.08


def test_a_mirrored_mode_with_a_tiny_basin_is_found():
    term = "log_mix(0.5, normal_lpdf(9.0 | x, 0.3), normal_lpdf(-9.0 | x, 0.02))"
    model = stanlite.Model(
        code=f"parameters {{ vector[8] x; }} model {{ x ~ normal(0, 9); target += {term}; }}"
    )
    expected = math.log(sum(stats.norm(0, math.hypot(9, s)).pdf(9) ** 8 for s in (0.3, 0.02)) / 2)
    assert model.evidence(tolerance=0.02).log_evidence == pytest.approx(expected, abs=0.01)


def test_cauchy_tails_lose_no_mass():
    result = stanlite.Model(code="parameters { vector[4] x; } model { x ~ cauchy(0, 1); }").evidence()
    assert abs(result.log_integral) < 4 * result.std_error <= 0.012


@pytest.mark.parametrize("name", ["eight_schools_centred", "dependent_bound", "user_lpdf", "normal_mixture"])
def test_known_evidence(name):
    program, data, truth = evidence_case(name)
    result = stanlite.Model(program, data).evidence(tolerance=0.01)
    assert (
        abs(result.log_evidence - truth["log_evidence"]) < 4 * result.std_error + truth["uncertainty"] < 0.05
    )


def test_a_spike_at_the_centre_is_found_though_the_program_fails_at_zero():
    term = "log_mix(0.5, normal_lpdf(1.0 | x, 1), normal_lpdf(1.0 | x, 0.05))"
    body = f'if (x[1] == 0) fatal_error("zero"); x ~ normal(1, 1); target += {term};'
    model = stanlite.Model(code=f"parameters {{ vector[6] x; }} model {{ {body} }}")
    expected = math.log(sum((math.tau * (1 + s**2)) ** -3 for s in (1, 0.05)) / 2)
    result = model.evidence("bridge", 0.02, seed=1)
    assert abs(result.log_evidence - expected) < 4 * result.std_error <= 0.08
