"""The work on many modes."""

import numpy as np
import pytest
from scipy import special

import stanlite
from stanlite.evidence.methods.bridge.partition import Partition
from stanlite.evidence.plan import make_plan
from stanlite.evidence.posterior.modes import describe
from stanlite.evidence.posterior.search import follow_up
from stanlite.evidence.posterior.survey import Survey
from stanlite.inference.modes.symmetry import Symmetry

COUNT = 40
CENTRES = 20.0 * np.arange(COUNT)
COMB = """
data { int K; vector[K] centres; }
parameters { real x; }
model { target += log_sum_exp(-square(x - centres) / 2); }
"""


@pytest.fixture(scope="module")
def comb():
    density = stanlite.Model(code=COMB, data={"centres": CENTRES})._density
    random = np.random.default_rng(1)
    return density, [describe(density, random.normal(at, 1, (200, 1)), []) for at in CENTRES]


def test_small_regions_share_their_passes_over_the_modes(comb, monkeypatch):
    random = np.random.default_rng(2)
    partition, passes = Partition(*comb, Symmetry(), random), []
    owners = partition._owners
    monkeypatch.setattr(partition, "_owners", lambda points: passes.append(1) or owners(points))
    ratios = partition.at_proposals(random, 200 * COUNT)
    assert len(passes) == 2
    masses = [special.logsumexp(each) - np.log(len(each)) for each in ratios]
    assert masses == pytest.approx([np.log(2 * np.pi) / 2] * COUNT, abs=0.1)


def test_a_search_that_ran_out_of_time_keeps_few_modes_and_says_so(comb):
    density, modes = comb
    found = follow_up(Survey(density, modes, modes[0].points), make_plan(0.01, 1, 1e-6, 1))
    assert len(found.modes) < COUNT and any("many modes" in problem for problem in found.survey.problems)
