"""The parts of the benchmark that need no peer."""

import json

import numpy as np
import pytest
from scipy import stats

import stanlite
from benchmarks.hierarchies import runs, simulated
from benchmarks.hierarchies.scale import PROGRAMS
from tests.support.shared import ROOT


def test_the_grid_filter_finds_a_known_evidence():
    case = ROOT / "tests/cases/evidence-large/poisson_series"
    cases = np.array(json.loads((case / "data.json").read_text())["cases"])
    assert simulated.series_evidence(cases) == pytest.approx(runs.known_evidence(case), abs=1e-3)


def test_the_spellings_of_bym2_differ_only_in_the_constraint():
    data = simulated.disease_map(30)
    soft, exact = (stanlite.Model(PROGRAMS / f"bym2_{name}.stan", data) for name in ("soft", "sum_to_zero"))
    point = np.random.default_rng(1).normal(size=exact.dim)
    difference = soft.log_density(soft.unconstrain(exact.constrain(point))) - exact.log_density(point)
    assert difference == pytest.approx(stats.norm.logpdf(0, 0, 0.001 * 30))
