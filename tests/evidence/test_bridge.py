import numpy as np
import pytest

from stanlite.errors import UsageError
from stanlite.evidence.estimate import estimate_integral
from stanlite.evidence.methods.bridge.meng_wong import bridge_ratios
from stanlite.inference.nuts.sampling import sample
from tests.support import densities

pytestmark = pytest.mark.filterwarnings("ignore::stanlite.errors.StanliteWarning")


def random_normal(dim):
    random = np.random.default_rng(dim)
    root = (np.eye(dim) + 0.1 * random.normal(size=(dim, dim))) * np.geomspace(0.1, 10, dim)[:, None]
    return densities.normal(random.normal(size=dim), root @ root.T)


CASES = {
    "skewed": densities.log_gamma(1, 2, 3, 4),
    "heavy tails": densities.student(3, 4),
    "correlated": random_normal(30),
    "mild funnel": densities.funnel(0.4, 4),
    "modes that chains cross": densities.mixture(3, 0.2),
    "modes that they don't": densities.mixture(8, 3.0),
}


@pytest.mark.parametrize("name", CASES)
def test_reaches_the_tolerance_and_the_truth(name):
    found = estimate_integral(CASES[name])
    assert found.problems == ()
    assert 0 < found.std_error <= 0.003
    assert abs(found.value - CASES[name].log_integral) < 4 * found.std_error


def test_error_bars_hold_over_seeds():
    density = CASES["skewed"]
    runs = [estimate_integral(density, seed=seed, tolerance=0.02) for seed in range(30)]
    scores = np.array([(run.value - density.log_integral) / run.std_error for run in runs])
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35


def test_finds_a_mode_that_no_default_start_reaches():
    density = densities.mixture(12, 0.25, centre=6.0)
    for seed in range(3):
        found = estimate_integral(density, method="bridge", seed=seed)
        assert found.value == pytest.approx(density.log_integral, abs=0.01)
        assert any("2 modes" in note for note in found.notes)


def test_zero_density_at_a_proposal_is_legal():
    density = densities.wedge(0.0)
    found = estimate_integral(density, adapt_delta=0.8)
    assert abs(found.value - density.log_integral) < 4 * found.std_error


def test_a_sharp_funnel_is_not_trusted():
    found = estimate_integral(densities.funnel(3.0, 6), tolerance=0.1, adapt_delta=0.8)
    assert any("diverge" in problem for problem in found.problems)


def test_a_spent_budget_is_reported():
    found = estimate_integral(CASES["skewed"], tolerance=1e-6, max_seconds=1e-6)
    assert any("tolerance" in problem and "max_seconds" in problem for problem in found.problems)
    assert found.value == pytest.approx(-400, abs=0.2)


def test_one_seed_gives_one_answer_on_any_number_of_threads():
    density = CASES["modes that they don't"]
    assert estimate_integral(density, threads=1) == estimate_integral(density, threads=3)
    assert estimate_integral(density, seed=1) != estimate_integral(density, seed=2)


def test_uses_the_draws_of_a_fit():
    density = densities.log_gamma(5, 6, 7)
    found = estimate_integral(density, draws=sample(density, seed=1, adapt_delta=0.9))
    assert found.reliable and found.std_error <= 0.003
    assert abs(found.value - density.log_integral) < 4 * found.std_error


def test_a_fit_that_is_too_short_or_misses_a_mode_is_not_trusted():
    skewed, modal = densities.log_gamma(5, 6, 7), densities.mixture(8, 1.0)
    short = estimate_integral(skewed, draws=sample(skewed, seed=1, iter_sampling=60), tolerance=1e-5)
    assert any("give more" in problem for problem in short.problems)
    stuck = estimate_integral(modal, draws=sample(modal, seed=1, inits={"x": [8, 0]}))
    assert any("mode that these draws miss" in problem for problem in stuck.problems)


@pytest.mark.parametrize(
    "other, words",
    [
        (densities.standard_normal(3), "coordinates"),
        (densities.log_gamma(2, 2), "other data"),
        (densities.wedge(0.0), "density is zero"),
    ],
)
def test_draws_of_another_model_are_refused(other, words):
    with pytest.raises(UsageError, match=words):
        estimate_integral(other, draws=sample(densities.standard_normal(2), seed=1))


def test_notices_mass_that_the_draws_never_reach():
    random = np.random.default_rng(1)
    proposals, draws = random.normal(size=100_000), random.normal(0.5, size=5000)

    def problems(draws):  # The log ratio of normal(0.5, 1) to normal(0, 1) is x / 2 and a constant.
        return bridge_ratios([draws / 2], [proposals / 2]).problems

    assert not problems(draws)
    assert "never went" in problems(draws[draws < 2])[0]
