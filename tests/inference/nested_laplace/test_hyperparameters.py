"""The search for modes and the integral over θ, on marginal densities whose integrals are known."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special

from stanlite.errors import EvaluationError, InferenceError
from stanlite.inference.nested_laplace.hyperparameters import find_modes, integrate
from stanlite.inference.nested_laplace.hyperparameters.bends import Bend
from stanlite.inference.nested_laplace.protocols import Estimates
from stanlite.inference.workers import Workers
from stanlite.numerics.deadlines import Deadline


@dataclass
class Known:
    """Laplace's value is off by `tilt` times the first coordinate, and the log estimates have this `noise`."""

    log_density: object
    dim: int
    truth: float = 0.0
    cost: float = 1e-3
    noise: float = 0.0
    tilt: float = 0.0
    fails_above: float = math.inf
    evaluations: int = 0

    def laplace(self, thetas):
        self.evaluations += len(thetas)
        return self._laplace(thetas)

    def _laplace(self, thetas):
        return self.log_density(thetas) - self.tilt * thetas[:, :1].sum(axis=1)

    def laplace_and_gradients(self, thetas):
        self.evaluations += 3 * len(thetas)
        rises = [self._laplace(thetas + h) - self._laplace(thetas - h) for h in 1e-5 * np.eye(self.dim)]
        return self._laplace(thetas), np.transpose(rises) / 2e-5

    def tune(self, modes, random, deadline=None):
        pass

    def estimates(self, thetas, random):
        first = thetas[:, :1].sum(axis=1)
        corrections = self.tilt * first + random.normal(-(self.noise**2) / 2, self.noise, len(thetas))
        failed = first > self.fails_above
        return Estimates(np.where(failed, -np.inf, self.laplace(thetas) + corrections), corrections, failed)


def modes_of(marginal, seed=0, **settings):
    start = np.full((1, marginal.dim), 0.5)
    return find_modes(marginal, start, np.random.default_rng(seed), Deadline(600), **settings)


def integral_of(marginal, target=0.02, seed=0, seconds=600, threads=1, **settings):
    return integrate(
        marginal,
        modes_of(marginal, seed),
        np.random.default_rng([1, seed]),
        target=target,
        deadline=Deadline(seconds),
        workers=Workers(None, threads),
        **settings,
    )


def normal(x, mean=0.0, sd=1.0):
    return (-np.square((x - mean) / sd) / 2 - np.log(sd * math.sqrt(math.tau))).sum(axis=1)


def log_gammas(thetas):
    return (thetas - np.exp(thetas)).sum(axis=1)


def log_scale(s):
    """The likelihood levels off as the scale goes to zero, at about a hundredth of its peak."""
    variance = np.exp(2 * s) + 0.15
    return -12 * np.log(variance) - 4.8 / variance + s - variance / 8


def vanishing_scale(thetas):
    """As the scale goes, three coordinates widen and a fourth shifts."""
    width = (1 + 40 * np.exp(2 * thetas[:, :1])) ** -0.5
    return log_scale(thetas[:, 0]) + normal(thetas[:, 1:4], width, width) + normal(thetas[:, 4:], width, 0.1)


def shared_variance(thetas):
    """The data fix only the sum of two variances. It has a gamma prior, and their shares are uniform."""
    total = np.exp(thetas).sum(axis=1)
    return thetas.sum(axis=1) + 48 * np.log(total) - 50 * total + 50 * math.log(50) - math.lgamma(50)


def low_ridge(thetas):
    """Along the first axis, 5% of the mass lies in a band eight times as wide."""
    along = np.logaddexp(math.log(0.95) + normal(thetas[:, :1]), math.log(0.05) + normal(thetas[:, :1], sd=8))
    return along + normal(thetas[:, 1:])


def far_and_narrow(thetas):
    return np.logaddexp(math.log(0.7) + normal(thetas), math.log(0.3) + normal(thetas, [9, 0], 0.4))


def collinear(thetas):
    return log_gammas(thetas[:, :2]) + normal(thetas[:, 2:], thetas[:, :1] - thetas[:, 1:2], 0.01)


def centred(thetas):
    """Thirty well measured effects and their log scale. Down the funnel the density has no bound, and no mass."""
    scale, effects = thetas[:, 0], thetas[:, 1:]
    return scale - np.exp(scale) + normal(effects, 0, np.exp(thetas[:, :1])) + normal(Y, effects, 0.25)


def mirrored(thetas):
    return normal(np.abs(thetas[:, :2]), 3, 0.1) + normal(thetas[:, 2:]) - math.log(4)


Y = special.ndtri((np.arange(30) + 0.5) / 30)
SHAPES = {
    "vanishing scale": Known(
        vanishing_scale, 5, special.logsumexp(log_scale(np.arange(-30, 5, 0.01))) + math.log(0.01)
    ),
    "shared variance": Known(shared_variance, 2),
    "collinear": Known(collinear, 3),
    "low ridge": Known(low_ridge, 5),
    "banana": Known(lambda t: normal(t[:, :1]) + normal(t[:, 1:], t[:, :1] ** 2, 0.5), 2),
    "Cauchy": Known(lambda t: -np.log(math.pi * (1 + t**2)).sum(axis=1), 2),
    "far and narrow": Known(far_and_narrow, 2),
    "mirrored": Known(mirrored, 3),
    "noisy and shifted": Known(lambda t: normal(t, sd=0.1), 3, noise=0.7, tilt=20),
    "no hyperparameters": Known(lambda t: np.zeros(len(t)), 0, noise=0.5),
}


@pytest.mark.parametrize("name", SHAPES)
def test_error_bars_hold(name):
    marginal = SHAPES[name]
    found = [integral_of(marginal, seed=seed) for seed in range(20)]
    scores = np.array([(each.value - marginal.truth) / each.std_error for each in found])
    assert all(each.std_error <= 0.02 and not each.problems for each in found)
    assert (np.abs(scores) < 2).sum() >= 17 and np.abs(scores).max() < 4 and abs(scores.mean()) < 0.7


@pytest.mark.parametrize("name", ["vanishing scale", "shared variance", "low ridge"])
def test_error_bars_hold_at_a_small_target(name):
    marginal = replace(SHAPES[name], cost=3e-5)
    for seed in range(3):
        found = integral_of(marginal, 0.003, seed)
        assert abs(found.value - marginal.truth) < 3.5 * found.std_error <= 3.5 * 0.003


@pytest.mark.parametrize(("dim", "most"), [(3, 1000), (40, 4000), (120, 10_000)])
def test_skewed_hyperparameters_take_few_evaluations(dim, most):
    marginal = Known(lambda t: (5 * t - np.exp(t) - math.lgamma(5)).sum(axis=1), dim)
    found = integral_of(marginal)
    assert abs(found.value) < 3.5 * found.std_error < 0.07 and marginal.evaluations < most


def test_the_neck_of_a_funnel_is_not_taken_for_a_mode():
    s = np.arange(-5, 3, 0.01)
    truth = special.logsumexp(s - np.exp(s) + normal(Y, 0, np.hypot(np.exp(s), 0.25)[:, None])) + math.log(
        0.01
    )
    marginal, random = Known(centred, 31), np.random.default_rng(0)
    modes = find_modes(marginal, np.append(-4.0, np.zeros(30))[None], random, Deadline(600))
    found = integrate(marginal, modes, random, target=0.02, deadline=Deadline(600), workers=Workers())
    assert len(modes) == 1 and not found.problems and abs(found.value - truth) < 3.5 * found.std_error


def test_many_curved_pairs_take_few_evaluations():
    def log_density(thetas):
        first, second = thetas[:, :30], thetas[:, 30:]
        return normal(first) + normal(second, 0, np.exp(0.12 * first))

    found = integral_of(marginal := Known(log_density, 60))
    assert abs(found.value) < 3.5 * found.std_error and marginal.evaluations < 5000


def test_a_bend_knows_its_inverse_and_jacobian():
    random = np.random.default_rng(0)
    bend, normals = Bend(random.normal(0, 0.3, (5, 5))), random.normal(0, 2, (20, 5))
    back, log_jacobians = bend.straightened(bend.bent(normals))
    np.testing.assert_allclose(back, normals, atol=1e-9)
    slopes = [(bend.bent(normals + h) - bend.bent(normals - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(log_jacobians, np.linalg.slogdet(np.stack(slopes, axis=1))[1], atol=1e-5)


def test_a_mode_has_the_mean_and_covariance_of_a_normal():
    root = np.tril(np.random.default_rng(0).normal(size=(12, 12))) + 4 * np.eye(12)
    root *= np.geomspace(1e-3, 1e2, 12)[:, None]
    (mode,) = modes_of(Known(lambda t: normal(np.linalg.solve(root, (t - 1).T).T), 12))
    assert mode.log_mass == pytest.approx(np.linalg.slogdet(root)[1], abs=0.01)
    standard = np.linalg.solve(root, mode.normal.factor)
    np.testing.assert_allclose(standard @ standard.T, np.eye(12), atol=0.01)


def test_modes_come_heaviest_first():
    masses = [math.exp(mode.log_mass) for mode in modes_of(SHAPES["far and narrow"])]
    assert masses == pytest.approx([0.7, 0.3], abs=0.01)


def test_a_mode_at_the_priors_is_found():
    marginal = Known(
        lambda t: np.logaddexp(normal(t, 0.5, 0.01), normal(t, [10, 0.5], np.array([1, 0.01]))), 2, cost=1.0
    )
    assert len(modes_of(marginal, prior_mode=np.array([10.0, 10.0]))) == 2


def test_a_failure_far_from_the_mass_is_harmless():
    def log_density(thetas):
        if (thetas > 4).any():
            raise EvaluationError("far")
        return normal(np.abs(thetas), 2, 0.02)

    assert len(modes_of(Known(log_density, 1, cost=1e-5))) == 2


def test_no_mode_of_many_is_starved_of_draws():
    marginal = Known(lambda t: normal(np.abs(t), 3, 0.1), 5, cost=1e-2)
    for seed in range(2):
        found = integral_of(marginal, seed=seed)
        assert abs(found.value - math.log(32)) < 3.5 * found.std_error and not found.problems


def test_too_many_modes_are_reported():
    found = integral_of(Known(lambda t: normal(np.abs(t), 3, 0.1), 6), 0.1)
    assert "may have been missed" in found.problems[0]


@pytest.mark.parametrize(
    ("log_density", "words"),
    [(lambda t: normal(t[:, :1]), "no clear peak"), (lambda t: np.full(len(t), -np.inf), "is zero")],
)
def test_a_density_with_no_mode_is_refused(log_density, words):
    with pytest.raises(InferenceError, match=words):
        modes_of(Known(log_density, 2))


def test_a_low_plateau_that_never_ends_is_reported():
    marginal = Known(lambda t: np.logaddexp(normal(t[:, :1]), -8.0) + normal(t[:, 1:]), 2)
    assert "may be improper" in integral_of(marginal, most_points=2000).problems[0]


@pytest.mark.parametrize(("limit", "is_reported"), [(1.5, True), (4.5, False)])
def test_mass_where_the_fields_integral_failed_is_reported(limit, is_reported):
    problems = integral_of(Known(normal, 2, fails_above=limit)).problems
    assert any("no usable mode" in problem for problem in problems) == is_reported


def test_heavy_weights_are_reported():
    assert "Pareto k" in integral_of(Known(normal, 2, noise=4.0), most_points=4000).problems[0]


def test_a_seed_gives_one_result_on_any_number_of_threads():
    one, three = (integral_of(Known(log_gammas, 3, noise=0.3), threads=threads) for threads in (1, 3))
    assert (one.value, one.std_error) == (three.value, three.std_error)


def test_a_spent_deadline_gives_the_estimate_so_far():
    found = integral_of(Known(log_gammas, 3), 0.003, seconds=0)
    assert abs(found.value) < 4 * found.std_error < 1 and "budget ran out" in found.problems[0]


def test_the_curve_ends_at_the_estimate():
    found = integral_of(Known(log_gammas, 3, noise=0.5))
    assert found.early(1.0)[0] == found.value and found.early(0.25)[1] > found.std_error


def test_it_gives_up_only_on_a_target_that_is_out_of_reach():
    def noisy():
        return Known(lambda thetas: -np.square(thetas).sum(axis=1) / 2, 2, cost=0.01, noise=1.0)

    assert integral_of(noisy(), 0.02, may_give_up=True).std_error <= 0.02
    found = integral_of(noisy(), 0.0005, may_give_up=True)
    assert len(found.thetas) < 10_000
    assert abs(found.value - math.log(math.tau)) < 4 * found.std_error


def test_with_no_time_for_a_sample_the_value_is_laplaces_and_says_so():
    marginal = Known(normal, 2, cost=1.0)
    modes, random = modes_of(marginal), np.random.default_rng(0)
    marginal.evaluations = 0
    found = integrate(marginal, modes, random, target=0.02, deadline=Deadline(5), workers=Workers())
    assert found.value == pytest.approx(0, abs=1e-3) and found.std_error == math.inf
    assert marginal.evaluations <= 5 and "Laplace's approximation" in found.problems[-1]
