"""Each kind of proposal has the density that it claims, and fits the posteriors that it is meant for."""

import numpy as np
import pytest

from stanlite.numerics.logs import log_density
from stanlite.numerics.proposals.conditional import ConditionalProposal
from stanlite.numerics.proposals.selection import suitable_proposal
from stanlite.numerics.proposals.skewed import SkewedProposal
from tests.support import densities

SHAPES = np.linspace(1, 4, 40)


def funnel_without_its_neck(random):
    v = random.normal(0, 2, 3000)
    v = v[v > -1.5]
    return np.column_stack([v, np.exp(v)[:, None] * random.normal(size=(len(v), 7))])


@pytest.mark.parametrize(
    ("density", "draws", "kind"),
    [
        (densities.log_gamma(*SHAPES), lambda r: np.log(r.gamma(SHAPES, size=(2000, 40))), SkewedProposal),
        (densities.funnel(2.0, 8), funnel_without_its_neck, ConditionalProposal),
    ],
    ids=["skewed", "funnel"],
)
def test_weights_are_even_and_have_the_right_mean(density, draws, kind):
    random = np.random.default_rng(3)
    proposal = suitable_proposal(density, draws(random), random)
    assert isinstance(proposal, kind)
    pairs = proposal.draw(random, 4000)
    for points, own in ((pairs.points, pairs.own), (pairs.mirrored, pairs.own_at_mirrored)):
        weights = np.exp(log_density(density, points) - own - density.log_integral)
        assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(4000) < 0.04
    again = proposal.pair(pairs.points[:50])
    assert again.own == pytest.approx(pairs.own[:50]) and again.mirrored == pytest.approx(pairs.mirrored[:50])
