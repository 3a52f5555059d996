"""The generator of multimodal posteriors, and how it judges a result."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.evidence.modes import FORMS, MISSED, PRIOR_SCALE, Posterior, generate, outcome
from stanlite.results.evidence import EvidenceResult


def axis_through_modes(posterior, coordinate):
    """Nodes and weights of a Gauss-Legendre rule whose panels narrow towards each mode."""
    offsets = np.geomspace(posterior.widths.min(), 12 * PRIOR_SCALE, 24)
    edges = np.unique(posterior.places[:, coordinate, None] + np.concatenate([-offsets, offsets]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_is_the_programs_integral_by_quadrature(seed, form):
    posterior = generate(seed, dim=2)
    (x, x_weights), (y, y_weights) = (axis_through_modes(posterior, j) for j in range(2))
    heights = posterior.model(form).log_density(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    integral = special.logsumexp(heights, b=np.outer(y_weights, x_weights).ravel())
    assert integral == pytest.approx(posterior.log_evidence, abs=1e-4)


def test_posteriors_are_seeded_and_cover_the_stated_ranges():
    posteriors = [generate(seed) for seed in range(200)]
    assert generate(7).log_evidence == posteriors[7].log_evidence
    counts, dims = zip(*(each.places.shape for each in posteriors), strict=True)
    assert set(counts) == set(range(2, 7)) and set(dims) == set(range(2, 21))
    assert min(each.shares.min() for each in posteriors) >= 0.02
    assert 90 < max(each.widths.max() / each.widths.min() for each in posteriors) <= 100 + 1e-9


def test_only_the_sealed_form_hides_its_arithmetic_from_the_tape():
    def operations(form):
        return [block.op for block in generate(0).model(form)._structure.graph.tape.blocks]

    assert "call" not in operations("function") and "exp" in operations("function")
    assert operations("sealed").count("call") == 1 and not {"exp", "multiply"} & set(operations("sealed"))


def spike_in_slab(dim, ratio):
    """Both are at the origin with equal weights, so the spike's basin is a ball."""
    widths = np.array([[1.0], [1 / ratio]]) * np.ones(dim)
    return Posterior(
        np.zeros(dim), np.log([0.5, 0.5]), np.zeros((2, dim)), np.tile(np.eye(dim), (2, 1, 1)), widths
    )


@pytest.mark.parametrize("dim", [2, 20])
def test_a_basin_that_is_a_ball_has_a_chi_square_probability(dim):
    squared_radius = 2 * dim * math.log(50) / (50**2 - 1)
    expected = stats.chi2(dim).cdf(squared_radius / PRIOR_SCALE**2)
    posterior = spike_in_slab(dim, 50)
    assert posterior.basin_share(1) / expected == pytest.approx(1, rel=0.1)
    assert posterior.basin_share(0) == pytest.approx(1 - expected, rel=0.1)


def test_a_deficit_is_excused_only_by_modes_below_the_searched_volume():
    posterior = spike_in_slab(2, 50)  # The spike's basin holds 1.3e-4 of the prior.

    def judged(error, **fields):
        value = posterior.log_evidence + error
        return outcome(posterior, replace(EvidenceResult(value, 0.01, value, 0.0, "bridge", True), **fields))

    deficit = math.log(posterior.shares[0])
    assert judged(0.04) == "right" and judged(deficit, reliable=False) == "flagged"
    assert judged(deficit, searched_volume=1e-3) == MISSED
    assert {judged(deficit, searched_volume=volume) for volume in (None, 0.0, 1e-5)} == {"WRONG"}
    assert {judged(error, searched_volume=1e-3) for error in (deficit / 2, -deficit)} == {"WRONG"}
