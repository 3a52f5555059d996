import numpy as np
import pytest

from stanlite.numerics.optimiser.batched import Iterates, maximise_each
from stanlite.numerics.optimiser.objective import Objective
from stanlite.numerics.optimiser.single import WITH_DIFFERENCES, ascend, maximise


def from_values(function):
    return Objective(lambda points: np.array([function(point) for point in points]))


def test_values_alone_find_a_badly_scaled_maximum():
    scales = np.array([1e-6, 1.0, 1e6])
    found = maximise(from_values(lambda x: -np.square(x / scales - 3).sum() / 2), np.zeros(3))
    assert found.converged and found.point / scales == pytest.approx(3, abs=1e-3)


def test_values_alone_back_away_from_zero_density():
    found = maximise(from_values(lambda x: np.log(x[0]) - 50 * x[0] if x[0] > 0 else -np.inf), np.ones(1))
    assert found.converged and found.point == pytest.approx(0.02, abs=1e-4)


@pytest.mark.parametrize("function", [lambda x: x[0], lambda x: -np.inf], ids=["unbounded", "no density"])
def test_with_no_maximum_it_does_not_converge(function):
    assert not maximise(from_values(function), np.ones(1)).converged


def test_a_run_ends_where_it_is_told_to():
    objective = from_values(lambda x: -(x[0] ** 4))
    found = ascend(objective, np.array([10.0]), WITH_DIFFERENCES, np.ones(1), lambda x: x[0] < 5)
    assert 2 < found.point[0] < 5


def run_batch(function, starts, is_wanted=lambda _, at: np.ones(len(at.points), bool)):
    def evaluate(_, points, before):
        return Iterates(points, *function(points), before.scales)

    return maximise_each(evaluate, starts, np.ones(starts.shape[1]), steps=40, history=5, is_wanted=is_wanted)


def double_well(points):
    x, y = points.T
    values = np.where(x < 50, -((x**2 - 25) ** 2) / 100 - 50 * (y - x) ** 2, -np.inf)
    return values, np.column_stack([-x * (x**2 - 25) / 25 + 100 * (y - x), -100 * (y - x)])


def test_each_start_of_a_batch_reaches_its_own_maximum():
    ends, recent_gains = run_batch(double_well, np.array([[9.0, 12.0], [-4.0, -3.0], [60.0, 0.0]]))
    assert ends.points == pytest.approx(np.array([[5, 5], [-5, -5], [60, 0]]), abs=0.05)
    assert ends.values[2] == -np.inf and not recent_gains.any()


def test_a_start_that_is_not_wanted_stays_where_it_is():
    ends, _ = run_batch(double_well, np.array([[9.0, 12.0], [-4.0, -3.0]]), lambda _, at: at.points[:, 0] > 0)
    assert ends.points == pytest.approx(np.array([[5, 5], [-4, -3]]), abs=0.05)


def test_a_start_that_gains_without_end_shows_it():
    _, recent_gains = run_batch(lambda points: (points[:, 0], np.ones_like(points)), np.zeros((1, 1)))
    assert recent_gains[0] > 1
