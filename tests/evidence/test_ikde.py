import numpy as np
import pytest
from scipy import special, stats

from stanlite.errors import InferenceError, UsageError
from stanlite.evidence.estimate import estimate_integral
from stanlite.evidence.methods.ikde.line_integral import log_line_integral
from stanlite.evidence.methods.ikde.ordinates import local_quadratic, silverman
from stanlite.evidence.methods.ikde.runners import Run
from tests.support import densities

SHAPES = (1.5, 2.0, 3.0, 4.0)
SKEWED = densities.log_gamma(*SHAPES)


def ikde(density, tolerance=0.025, runner=None, **options):
    return estimate_integral(density, runner, method="ikde", tolerance=tolerance, **options)


@pytest.mark.parametrize("estimator", ["reweighted", "local_quadratic", "silverman"])
def test_each_ordinate_and_their_sum_are_right(estimator):
    found = ikde(SKEWED, estimator=estimator)
    assert found.reliable and found.std_error <= 0.025
    assert abs(found.value - SKEWED.log_integral) < 4 * found.std_error
    assert [ordinate.estimator for ordinate in found.ordinates] == [estimator] * 3 + ["quadrature"]
    for ordinate, shape in zip(found.ordinates, SHAPES, strict=True):
        assert (
            abs(ordinate.log_density - stats.loggamma.logpdf(ordinate.value, shape)) < 4 * ordinate.std_error
        )
    assert len(found.ordinates[0].trace) == found.ordinates[0].draws


@pytest.mark.parametrize("density", [densities.student(4, 3), densities.funnel(0.5, 3), SKEWED])
def test_no_bias_shows_at_a_small_tolerance(density):
    found = ikde(density, 0.004)
    assert found.reliable and abs(found.value - density.log_integral) < 4 * found.std_error <= 0.016


def test_error_bars_hold_over_seeds():
    runs = [ikde(SKEWED, seed=seed) for seed in range(30)]
    scores = np.array([(run.value - SKEWED.log_integral) / run.std_error for run in runs])
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35


def test_an_edge_of_the_support_adds_no_bias():
    density = densities.wedge(0.0)
    found = ikde(density, 0.015, adapt_delta=0.8)
    assert abs(found.value - density.log_integral) < 4 * found.std_error


def test_works_at_a_given_point():
    found = ikde(SKEWED, point={"x": [0.0, 1.0, 0.5, 2.0]}, keep_traces=False)
    assert [ordinate.value for ordinate in found.ordinates] == [0.0, 1.0, 0.5, 2.0]
    assert found.ordinates[0].trace is None
    assert abs(found.value - SKEWED.log_integral) < 4 * found.std_error


def test_a_point_beyond_the_draws_or_of_the_wrong_size_is_refused():
    with pytest.raises(InferenceError, match="near the point"):
        ikde(densities.standard_normal(2), point={"x": [9.0, 0.0]}, estimator="silverman")
    with pytest.raises(UsageError, match="point"):
        ikde(SKEWED, point=[1.0])


def test_several_modes_are_not_trusted():
    assert any("several modes" in problem for problem in ikde(densities.mixture(8, 1.0)).problems)


def test_a_runner_supplies_every_run():
    calls = set()

    def exact(free, point, draws, seed):
        calls.add(tuple(free))
        return Run(
            np.log(np.random.default_rng(seed).gamma(np.array(SHAPES)[free], size=(draws, free.sum())))
        )

    found = ikde(SKEWED, runner=exact)
    assert calls == {(True,) * 4, (False, True, True, True), (False, False, True, True)}
    assert found.reliable and abs(found.value - SKEWED.log_integral) < 4 * found.std_error
    assert not ikde(SKEWED, runner=lambda *call: exact(*call)._replace(divergent=9)).reliable


def test_one_seed_gives_one_answer_on_any_number_of_threads():
    assert ikde(SKEWED, threads=1) == ikde(SKEWED, threads=3)


def test_progress_goes_to_standard_error(capsys):
    ikde(SKEWED, show_progress=True)
    printed = capsys.readouterr()
    assert "x[3]" in printed.err and not printed.out


@pytest.mark.parametrize("scale", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize("density", [densities.log_gamma(0.1), densities.student(1, 1)])
def test_quadrature_needs_only_a_rough_scale(density, scale):
    value, error = log_line_integral(density, np.array([0.3]), 0, scale)
    assert value == pytest.approx(density.log_integral, abs=1e-7) and 0 < error < 1e-6


def test_quadrature_owns_up_to_an_edge():
    density = densities.wedge(0.0)
    value, error = log_line_integral(density, np.array([0.0, 0.7]), 1, 1.0)
    assert abs(value - (density.log_integral - 0.5 * np.log(2 * np.pi))) < 2 * error < 1e-2


def test_silverman_is_the_textbook_estimate():
    x = np.random.default_rng(1).standard_t(3, 500)
    bandwidth = 0.9 * min(x.std(), stats.iqr(x) / 1.34) * 500**-0.2
    pilot = stats.norm.pdf(x[:, None], x, bandwidth).mean(axis=1)
    expected = stats.norm.pdf(0.4, x, bandwidth * (pilot / stats.gmean(pilot)) ** -0.5).mean()
    assert silverman(x, 0.4).value == pytest.approx(np.log(expected), abs=1e-3)


def test_local_quadratic_has_no_smoothing_bias_on_a_normal():
    x = np.random.default_rng(1).permutation(special.ndtri((np.arange(2000) + 0.5) / 2000))
    assert local_quadratic(x, 0.8).value == pytest.approx(stats.norm.logpdf(0.8), abs=1e-4)
