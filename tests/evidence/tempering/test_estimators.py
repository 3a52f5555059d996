import json
import math
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special, stats

from stanlite import Model, UsageError
from stanlite.cli.main import main
from stanlite.evidence.methods.tempering.particles import resampled
from stanlite.evidence.methods.tempering.reference_path import ReferencePath
from stanlite.numerics.proposals.funnel import FunnelProposal, best_proposal
from stanlite.protocols import Weights
from stanlite.tempering import Polynomial

both_methods = pytest.mark.parametrize("method", ["smc", "ti"])
Y = np.array([1.2, -0.4, 2.1, 0.7, 1.6, 0.1])
NORMAL_GAMMA = """
parameters { real mu; real<lower=0> tau; }
model { tau ~ gamma(3, 3); mu ~ normal(0, inv_sqrt(tau)); y ~ normal(mu, inv_sqrt(tau)); }
"""
LOG_EVIDENCE = stats.multivariate_t(np.zeros(6), np.eye(6) + 1, df=6).logpdf(Y)
CENTRED = """
parameters { real<lower=0> tau; vector[6] effect; }
model { tau ~ normal(0, 2); effect ~ normal(0, tau); y ~ normal(effect, 1); }
"""


@cache
def model_of(code):
    return Model(code="data { vector[6] y; }" + code, data={"y": Y})


def scalar_model(statements):
    return model_of(f"parameters {{ real x; }} model {{ {statements} }}")


def evidence(model, method, **options):
    return model.evidence(method, **{"tolerance": 0.02, "threads": 1, "max_seconds": 600} | options)


def log_integral(function, low=-30, high=30):
    return math.log(integrate.quad(function, low, high, epsabs=0, limit=200)[0])


def assert_right(result, truth):
    assert result.reliable, result.warnings
    assert abs(result.log_evidence - truth) < 4 * result.std_error


@both_methods
@pytest.mark.parametrize("path", ["reference", "prior"])
def test_the_tolerance_is_reached_alike_on_any_threads(method, path):
    one, three = (
        evidence(model_of(NORMAL_GAMMA), method, path=path, tolerance=0.003, threads=n) for n in (1, 3)
    )
    assert_right(one, LOG_EVIDENCE)
    assert one == three and one.std_error <= 0.003 and one.method == method
    assert one.details.log_ratios.sum() == pytest.approx(one.log_evidence)


@both_methods
def test_errors_are_calibrated(method):
    results = [evidence(model_of(NORMAL_GAMMA), method, seed=seed) for seed in range(20)]
    z = np.array([(result.log_evidence - LOG_EVIDENCE) / result.std_error for result in results])
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.5


def test_the_curve_and_its_bias_are_the_exact_ones():
    model, t = scalar_model("x ~ normal(0, 1); y[3] ~ normal(x, 1);"), np.array([0, 0.4, 1])
    result = evidence(model, "ti", path="prior", temperatures=t, order=1)
    means = -(math.log(2 * math.pi) + (Y[2] / (1 + t)) ** 2 + 1 / (1 + t)) / 2
    assert result.details.means == pytest.approx(means)  # The default controls are exact here.
    bias = np.trapezoid(means, t) - stats.norm.logpdf(Y[2], 0, math.sqrt(2))
    assert result.details.discretisation_bias == pytest.approx(bias, rel=0.3)
    assert result.std_error >= abs(result.details.discretisation_bias)
    assert not result.reliable and "more `temperatures`" in result.warnings[0]

    refined = evidence(model, "ti", path="prior", order=1, tolerance=0.001)
    assert_right(refined, stats.norm.logpdf(Y[2], 0, math.sqrt(2)))


@pytest.mark.parametrize(
    "controls", ["least_squares", "lasso", "ridge", "gaussian", ["none", Polynomial(3, regul_reg=False)]]
)
def test_control_variates_lower_the_error(controls):
    options = {"path": "prior", "temperatures": [0, 0.1, 0.4, 1], "tolerance": 0.1}
    plain, controlled = (
        evidence(model_of(NORMAL_GAMMA), "smc", control_variates=each, **options)
        for each in ("none", controls)
    )
    assert_right(controlled, LOG_EVIDENCE)
    assert controlled.details.particles == plain.details.particles
    assert controlled.std_error < 0.7 * plain.std_error


@both_methods
def test_a_jump_in_the_density_turns_control_variates_off(method):
    model = scalar_model("x ~ normal(0, 1); y[1] ~ normal(x > 0 ? x + 1 : x, 1);")
    result = evidence(model, method, path="prior")
    assert_right(result, log_integral(lambda x: stats.norm.pdf(x) * stats.norm.pdf(Y[0], x + (x > 0))))
    assert any("discontinuous" in note for note in result.notes)


@both_methods
def test_the_prior_has_no_support_where_the_model_is_undefined(method):
    result = evidence(scalar_model("x ~ normal(1, 1); y[1] ~ exponential(x);"), method, path="prior")
    integral = log_integral(lambda x: stats.norm.pdf(x, 1) * x * math.exp(-x * Y[0]), low=0)
    assert_right(result, integral - stats.norm.logcdf(1))


@both_methods
def test_the_prior_keeps_what_the_outcomes_rule_out(method):
    code = (
        "parameters { real<lower=0, upper=y[1]> x; } model { x ~ exponential(1); y[1] - x ~ exponential(2); }"
    )
    integral = log_integral(lambda x: math.exp(-x) * 2 * math.exp(-2 * (Y[0] - x)), 0, Y[0])
    assert_right(evidence(model_of(code), method, path="prior"), integral)


def test_a_heavy_tailed_prior_starts_with_a_ratio():
    result = evidence(scalar_model("x ~ student_t(2, 0, 1); y[3] ~ normal(x, 1);"), "ti", path="prior")
    assert_right(result, log_integral(lambda x: stats.t.pdf(x, 2) * stats.norm.pdf(Y[2], x)))
    assert any("heavy-tailed" in note for note in result.notes)


@both_methods
def test_a_funnel_is_followed_to_its_neck(method):
    truth = log_integral(
        lambda tau: stats.halfnorm.pdf(tau, 0, 2) * stats.norm.pdf(Y, 0, math.hypot(tau, 1)).prod(), 0
    )
    assert_right(evidence(model_of(CENTRED), method, tolerance=0.005), truth)


def test_the_scores_of_a_straightened_funnel_are_its_gradients():
    density, random = model_of(CENTRED)._density, np.random.default_rng(1)
    log_tau = random.normal(-1, 0.8, (2000, 1))
    points = np.hstack([log_tau, np.exp(log_tau) * random.normal(size=(2000, 6))])
    terms, gradients = density.terms_and_gradients(points, Weights())
    fit = best_proposal(points, terms[:, 0], gradients)
    assert isinstance(fit, FunnelProposal)
    path = ReferencePath(density, None, fit)
    z = path.draw(random, 5)
    differences = [path.at(z + h, 0.6).heights - path.at(z - h, 0.6).heights for h in 1e-5 * np.eye(7)]
    assert path.at(z, 0.6).scores == pytest.approx(np.transpose(differences) / 2e-5, abs=1e-5)
    determinants = np.linalg.det(
        np.stack([path.unconstrained(z + h) - path.unconstrained(z - h) for h in 1e-5 * np.eye(7)], -1) / 2e-5
    )
    volumes = path.at(z, 1).heights - density.terms(path.unconstrained(z), Weights())[:, 0]
    assert volumes == pytest.approx(np.log(abs(determinants)), abs=1e-6)


@both_methods
def test_both_paths_cover_two_modes(method):
    model = scalar_model("x ~ normal(0, 2); y[3] ~ normal(abs(x), 0.2);")
    truth = special.logsumexp([stats.norm.logpdf(Y[2], 0, math.hypot(2, 0.2))] * 2)
    assert_right(evidence(model, method), truth)
    assert_right(evidence(model, method, path="prior"), truth)


def test_particles_that_cannot_cross_between_unlike_modes_are_not_trusted():
    model = scalar_model(
        "x ~ normal(0, 3); target += log_mix(0.5, normal_lpdf(y[1] | x - 5, 0.01), normal_lpdf(y[1] | x + 5, 1));"
    )
    result = evidence(model, "smc", path="prior", tolerance=0.1)
    assert any("mix poorly" in warning or "miss a mode" in warning for warning in result.warnings)


def test_a_funnel_shaped_prior_is_not_trusted():
    deep = model_of(CENTRED.replace("normal(0, 2)", "lognormal(0, 3)"))
    result = evidence(deep, "smc", path="prior", tolerance=0.1, max_treedepth=5)
    assert any("under the prior" in warning for warning in result.warnings)


def test_a_heavy_tailed_posterior_is_not_trusted():
    result = evidence(scalar_model("x ~ cauchy(0, 1);"), "smc")
    assert not result.reliable and any("heavier tails" in warning for warning in result.warnings)


@both_methods
@pytest.mark.parametrize("path", ["reference", "prior"])
def test_a_spent_budget_is_reported(method, path):
    result = evidence(model_of(NORMAL_GAMMA), method, path=path, max_seconds=1e-6)
    assert result.std_error is None and "max_seconds" in result.warnings[-1]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("parameters { real x; } model { y ~ normal(x, 1); }", "improper in `x`"),
        (
            "parameters { real x; real lost; } model { x ~ normal(0, 1); append_row(y, lost) ~ normal(x, 1); }",
            "`lost` stands for unseen",
        ),
    ],
)
def test_no_path_starts_from_what_is_no_prior(code, message):
    with pytest.raises(UsageError, match=message):
        evidence(model_of(code), "ti", path="prior")


@pytest.mark.parametrize(
    "options",
    [
        {"path": "posterior"},
        {"rho": 1},
        {"order": 3},
        {"temperatures": [0, 0.5]},
        {"temperatures": [0, 1], "rho": 0.5},
        {"control_variates": "cubic"},
        {"control_variates": []},
        {"stein_order": 2},
        {"polyorder": 2, "control_variates": "RQ"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        evidence(model_of(NORMAL_GAMMA), "ti", **options)


def test_the_options_are_flags(tmp_path, capsys):
    model = model_of(NORMAL_GAMMA)
    (tmp_path / "m.stan").write_text(model.stan_code)
    (tmp_path / "m.json").write_text(json.dumps({"y": Y.tolist()}))
    flags = "--method ti --path prior --rho 0.8 --order 1 --control-variates none least_squares --polyorder 1"
    files = [str(tmp_path / name) for name in ("m.stan", "m.json")]
    assert main(["evidence", *files, *flags.split(), "--tolerance", "0.05", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["log_evidence"] - LOG_EVIDENCE) < 4 * found["std_error"] and found["method"] == "ti"


def test_resampling_stays_within_rows_and_in_proportion():
    weights = np.array([[0, 3, 1, 0], [0, 0, 0, 0], [0, 0, 0, 1e-300]])
    assert resampled(weights, np.random.default_rng(1)).tolist() == [1, 1, 1, 2, 4, 5, 6, 7, 11, 11, 11, 11]
