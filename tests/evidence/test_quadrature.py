import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from stanlite import InferenceError, Model, UsageError, laplace, quadrature
from stanlite.evidence.estimate import estimate_integral
from tests.support import densities
from tests.support.shared import evidence_case

MEAN = np.array([300.0, -2.0, 0.001])
SCALES = np.array([20.0, 1.0, 1e-4])
COVARIANCE = np.array([[1, 0.9, -0.3], [0.9, 1, 0], [-0.3, 0, 1]]) * np.outer(SCALES, SCALES)
ALGORITHMS = ["product", "sparse", "componentwise"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("start", ["mode", "near", "far"])
def test_the_moments_of_a_gaussian_are_exact(algorithm, start):
    covariance = np.diag(SCALES**2) if algorithm == "componentwise" else COVARIANCE
    given = {
        "mode": {},
        "near": {"inits": {"x": MEAN + 0.1 * SCALES}, "covariance": 0.8 * covariance},
        "far": {"inits": {"x": np.zeros(3)}, "covariance": 1.0},
    }[start]
    density = densities.normal(MEAN, covariance)
    found = estimate_integral(density, method="quadrature", algorithm=algorithm, **given)
    fit = found.details
    assert found.reliable and fit.converged and 0 < found.std_error < 0.003
    assert found.value == pytest.approx(density.log_integral, abs=1e-6)
    assert (fit.mean - MEAN) / SCALES == pytest.approx(0, abs=1e-7)
    assert (fit.covariance - covariance) / np.outer(SCALES, SCALES) == pytest.approx(0, abs=1e-7)
    assert len(fit.mean_history) == len(fit.deviance_history) == fit.iterations + 1
    assert fit.masses.sum(axis=0) == pytest.approx(1) and len(fit.nodes) == len(fit.weights)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_skewed_density_is_within_its_error(algorithm):
    density = densities.log_gamma(2, 3, 5)
    found = estimate_integral(density, method="quadrature", algorithm=algorithm)
    assert found.reliable and abs(found.value - density.log_integral) < 3 * found.std_error <= 0.009
    assert found.details.mean == pytest.approx(special.digamma([2, 3, 5]), abs=0.005)
    assert found.details.draws["x"].mean(axis=0) == pytest.approx(special.digamma([2, 3, 5]), abs=0.1)


def test_componentwise_evidence_allows_for_correlation():
    density = densities.normal(MEAN, COVARIANCE)
    found = estimate_integral(density, method="quadrature", algorithm="componentwise")
    assert found.details.covariance.diagonal() == pytest.approx(1 / np.linalg.inv(COVARIANCE).diagonal())
    assert found.value == pytest.approx(density.log_integral, abs=1e-4)
    alone = estimate_integral(density, method="quadrature", algorithm="componentwise", resample=False)
    assert alone.std_error is None and not alone.reliable


@pytest.mark.parametrize(
    "name, algorithm",
    [
        *((name, grid) for name in ("half_normal_bound", "nodal_probit_4") for grid in ALGORITHMS[:2]),
        ("demonsnacks", "auto"),
        ("demonsnacks", "componentwise"),
    ],
)
def test_known_evidences(name, algorithm):
    program, data, truth = evidence_case(name)
    found = Model(program, data).evidence("quadrature", algorithm=algorithm)
    assert found.reliable and found.log_evidence == pytest.approx(truth["log_evidence"], abs=0.01)


@pytest.mark.parametrize("method", ["quadrature", "laplace"])
@pytest.mark.parametrize(
    "density",
    [densities.mixture(8, 1.0), densities.funnel(3.0, 4), densities.student(1, 2)],
    ids=["modes", "funnel", "tails"],
)
def test_a_hard_posterior_is_right_or_not_trusted(method, density):
    found = estimate_integral(density, method=method, max_seconds=5, tolerance=0.01)
    assert not found.reliable or found.value == pytest.approx(density.log_integral, abs=0.04)


@pytest.mark.parametrize("limit", [{"iter": 2}, {"max_order": 4}], ids=str)
def test_stopping_early_is_not_trusted(limit):
    found = estimate_integral(densities.log_gamma(1, 2), method="quadrature", **limit)
    assert not found.details.converged and f"`{next(iter(limit))}`" in found.problems[0]


@pytest.mark.parametrize("dim, algorithm, other", [(20, "product", "sparse"), (200, "auto", "componentwise")])
def test_a_grid_too_large_is_refused_with_the_alternative(dim, algorithm, other):
    with pytest.raises(UsageError, match=f'(?s)nodes.*algorithm="{other}"'):
        estimate_integral(densities.log_gamma(*[2] * dim), method="quadrature", algorithm=algorithm)


def test_laplace_gives_stirlings_formula_and_importance_sampling_corrects_it():
    density, shapes = densities.log_gamma(2, 3), np.array([2.0, 3.0])
    stirling = np.sum((shapes - 0.5) * np.log(shapes) - shapes + 0.5 * math.log(2 * math.pi))
    plain = estimate_integral(density, method="laplace")
    assert plain.value == pytest.approx(-400 + stirling - special.gammaln(shapes).sum(), abs=1e-5)
    assert plain.std_error is None and "`importance`" in plain.problems[0]
    corrected = estimate_integral(density, method="laplace", importance=True)
    assert corrected.reliable and abs(corrected.value + 400) < 4 * corrected.std_error <= 0.012
    assert estimate_integral(densities.normal(MEAN, COVARIANCE), method="laplace").reliable


def test_the_draws_have_generated_quantities_and_survive_pickling():
    y = np.array([0.5, -1.0, 2.0, 0.1])
    code = """data { vector[4] y; } parameters { real mu; } model { mu ~ std_normal(); y ~ normal(mu, 1); }
    generated quantities { array[4] real y_rep = normal_rng(rep_vector(mu, 4), 1); }"""
    fit = pickle.loads(
        pickle.dumps(Model(code=code, data={"y": y}).evidence("quadrature", samples=4000))
    ).details
    posterior = stats.norm(y.sum() / 5, 5**-0.5)
    expected = [posterior.mean(), posterior.std(), *posterior.interval(0.95)]
    assert list(fit.normal_summary().loc["mu"]) == pytest.approx(expected)
    assert list(fit.summary().loc["mu"]) == pytest.approx(expected, abs=0.08)
    assert fit.deviance_history[-1] == pytest.approx(-2 * stats.norm(y.sum() / 5).logpdf(y).sum())
    check = fit.predictive_check("y_rep", y)
    assert check.chi_square == pytest.approx(np.sum((y - y.sum() / 5) ** 2) / 1.2, rel=0.1)
    assert 0.3 < check.p_value < 0.6 and fit.predictive_check("y_rep", y + 9).p_value == 0
    pytest.importorskip("arviz")
    assert fit.to_arviz({"y_rep": y}).posterior_predictive["y_rep"].shape == (1, 4000, 4)


def bounded(x):
    return 2 * math.log(x[0]) + 8 * math.log(1 - x[0]) + 3 * math.log(x[1] - 1) - x[1] + x[2]


@pytest.mark.parametrize(
    "run, more", [(quadrature, {"algorithm": "sparse"}), (laplace, {"importance": True})]
)
def test_a_python_function_with_bounds(run, more):
    about = {"lower": [0, 1, -np.inf], "upper": [1, np.inf, 2], "names": ["p", "g", "e"]}
    with ThreadPoolExecutor(1) as executor:
        more = more | {"executor": executor, "monitor": lambda x: {"odds": x[0] / (1 - x[0])}}
        found = run(bounded, [0.5, 2, 0], tolerance=0.01, **about, **more)
    expected = special.betaln(3, 9) + math.log(6) - 1 + 2
    assert found.reliable and abs(found.log_evidence - expected) < 4 * found.std_error
    means = found.details.summary()["Mean"]
    assert means.to_dict() == pytest.approx({"p": 0.25, "g": 5, "e": 1, "odds": 3 / 8}, rel=0.1)


def test_laplace_is_exact_for_a_vectorized_gaussian():
    def gaussian(x):
        return -0.5 * np.einsum("ij,ij->i", x - MEAN, np.linalg.solve(COVARIANCE, (x - MEAN).T).T)

    found = laplace(gaussian, np.zeros(3), vectorized=True)
    assert found.reliable and found.std_error is None and "approximation" in str(found)
    assert found.log_evidence == pytest.approx(0.5 * np.linalg.slogdet(2 * np.pi * COVARIANCE)[1], abs=1e-6)


def test_a_function_with_two_modes_or_none_is_not_trusted():
    found = quadrature(lambda x: np.logaddexp(-((x[0] - 9) ** 2), -((x[0] + 9) ** 2)), [8.0])
    assert not found.reliable and "another mode, at [-9." in found.warnings[0]
    with pytest.raises(InferenceError, match="mode"):
        laplace(lambda x: -(x[0] ** 2), [0.0, 0.0])
    assert not quadrature(lambda x: 0 * x[:, 0], [0.0], vectorized=True, tolerance=0.05).reliable


@pytest.mark.parametrize(
    "option",
    [
        {"lower": 1},
        {"covariance": -1},
        {"order": 1},
        {"algorithm": "AGH"},
        {"names": ["a", "b"]},
        {"threads": 2},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises(UsageError, match=f"`{next(iter(option))}`"):
        quadrature(lambda x: -(x[0] ** 2), [0.0], **option)
