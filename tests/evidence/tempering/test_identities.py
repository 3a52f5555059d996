import json
import math

import numpy as np
import pytest
from scipy import stats

from stanlite import UsageError
from stanlite.tempering import (
    Kernel,
    Polynomial,
    expand_temperatures,
    expectation,
    smc_evidence,
    stein_gram,
    thermodynamic_integration,
)
from tests.support.shared import SHARED, needs_shared

PLAIN, QUADRATIC = Polynomial(0), Polynomial(2, regul_reg=False)


@pytest.fixture(scope="module")
def zvcv():
    """ZVCV's results, and its inputs for a normal-gamma model on (mu, log tau)."""
    reference = json.loads((SHARED / "reference" / "control-variates.json").read_text())
    samples = np.array(reference["samples_draw_parameter_temperature"])
    mu, tau, y = samples[:, 0], np.exp(samples[:, 1]), np.array(reference["y"])[:, None, None]
    loglike = stats.norm.logpdf(y, mu, tau**-0.5).sum(axis=0)
    of_likelihood = [tau * (y - mu).sum(axis=0), (1 - tau * (y - mu) ** 2).sum(axis=0) / 2]
    of_prior = [-tau * mu, 3.5 - 3 * tau - tau * mu**2 / 2]
    gradients = (np.stack(parts, axis=1) for parts in (of_likelihood, of_prior))
    return reference, (samples, loglike, *gradients, reference["temperatures"])


@needs_shared
def test_the_ladder_is_zvcvs(zvcv):
    reference, run = zvcv
    expected = reference["expanded"]
    ladder = expand_temperatures(run[4], run[1], expected["rho"])
    assert ladder.temperatures_all == pytest.approx(expected["temperatures_all"], abs=1e-6)
    assert (ladder.most_recent + 1).tolist() == expected["most_recent"]


@needs_shared
def test_polynomial_estimates_are_zvcvs(zvcv):
    reference, run = zvcv
    expanded = expand_temperatures(run[4], run[1], reference["expanded"]["rho"])[:2]
    assert len(reference["polynomial"]) == 6
    for case in reference["polynomial"]:
        arguments = (*run, *(expanded if case["ladder"] == "expanded" else ()))
        options = Polynomial(case["polyorder"], regul_reg=False)
        integral = thermodynamic_integration(*arguments, options=options)
        assert integral.log_evidence_ps1 == pytest.approx(case["PS1"], abs=1e-6)
        assert integral.log_evidence_ps2 == pytest.approx(case["PS2"], abs=1e-6)
        assert smc_evidence(*arguments, options=options).log_evidence == pytest.approx(case["SMC"], abs=1e-6)


@needs_shared
def test_kernel_estimates_are_zvcvs(zvcv):
    reference, (samples, loglike, of_likelihood, of_prior, _) = zvcv
    draws = samples[..., -1], (of_likelihood + of_prior)[..., -1]
    assert len(reference["kernels"]) == 8
    for case in reference["kernels"]:
        kernel = Kernel(case["kernel"], case["stein_order"], case["sigma"])
        assert stein_gram(*draws, kernel)[0, :3] == pytest.approx(case["K0_first_row_first_3"], abs=1e-6)
        tolerance = 1e-6 if case["kernel"] in ("matern", "RQ") else 0.01
        found = expectation(loglike[:, -1], *draws, options=kernel)
        assert found.estimate == pytest.approx(case["mean_log_likelihood"], abs=tolerance), case


def normal_run(temperatures, count=200, seed=1):
    """Exact draws for x ~ normal(0, 1) and 2 ~ normal(x, 0.5)."""
    t = np.asarray(temperatures)
    x = np.random.default_rng(seed).normal(8 * t / (1 + 4 * t), (1 + 4 * t) ** -0.5, (count, len(t)))
    return x, stats.norm.logpdf(2, x, 0.5), 4 * (2 - x), -x, t


LOG_EVIDENCE = stats.norm.logpdf(2, 0, math.sqrt(1.25))


def test_quadrature_errors_fall_at_their_orders():
    # The moments are exact at order 4, so only the quadrature errs.
    exact = Polynomial(4, regul_reg=False)
    coarse, fine = (
        thermodynamic_integration(*normal_run(np.linspace(0, 1, n)), options=exact) for n in (21, 41)
    )
    first = (coarse.log_evidence_ps1 - LOG_EVIDENCE) / (fine.log_evidence_ps1 - LOG_EVIDENCE)
    second = (coarse.log_evidence_ps2 - LOG_EVIDENCE) / (fine.log_evidence_ps2 - LOG_EVIDENCE)
    assert (first, second) == pytest.approx((4, 16), rel=0.05)


@pytest.mark.parametrize(
    "options", [QUADRATIC, Polynomial(nfolds=3), Kernel("gaussian"), Kernel("RQ", 1, 2.0)]
)
def test_controls_find_the_evidence_on_an_expanded_ladder(options):
    run = normal_run([0, 0.1, 0.4], count=120)
    ladder = expand_temperatures(run[4], run[1], 0.95)[:2]
    integral = thermodynamic_integration(*run, *ladder, options=options)
    assert integral.log_evidence_ps2 == pytest.approx(LOG_EVIDENCE, abs=0.02)
    assert smc_evidence(*run, *ladder, options=options).log_evidence == pytest.approx(LOG_EVIDENCE, abs=0.02)
    assert len(integral.means) == len(integral.variances) == len(ladder[0])


def test_each_step_of_a_ladder_keeps_the_share_asked_for():
    _, loglike, _, _, sampled = normal_run([0, 0.2, 1])
    rungs, sources, log_weights = expand_temperatures(sampled, loglike, 0.8)
    weights, ratios = np.exp(log_weights[:, :-1]), np.exp(np.diff(rungs) * loglike[:, sources[:-1]])
    shares = (weights * ratios).sum(axis=0) ** 2 / (weights * ratios**2).sum(axis=0)
    assert shares[:-1] == pytest.approx(0.8) and shares[-1] >= 0.8 and rungs[-1] == 1
    assert (sampled[sources] <= rungs).all()


def test_a_negative_controlled_ratio_falls_back_to_the_plain_one():
    x = np.array([[1.0], [2.0], [3.0], [4.0]])  # The line through them is negative at a score of zero.
    found = smc_evidence(x, np.log(x - 0.9), 0 * x, -x, [0], [0, 1], options=Polynomial(1, regul_reg=False))
    assert found.fallbacks == (0,) and "plain" in found.warnings[0]
    assert found.log_evidence == pytest.approx(math.log(1.6))


def test_a_heavy_tailed_prior_is_noticed():
    x, loglike, *rest = normal_run([0, 1], count=2000)
    assert not thermodynamic_integration(x, loglike, *rest, options=PLAIN).warnings
    loglike[:, 0] = stats.norm.logpdf(2, np.random.default_rng(1).standard_cauchy(2000), 0.5)
    assert "heavy-tailed" in thermodynamic_integration(x, loglike, *rest, options=PLAIN).warnings[0]


def test_zero_likelihoods_suit_smc_but_not_integration():
    x, loglike, *rest = normal_run([0, 1])
    loglike[:50, 0] = -np.inf
    expected = math.log(np.exp(loglike[:, 0]).mean())
    assert smc_evidence(x, loglike, *rest, options=PLAIN).log_evidence == pytest.approx(expected)
    with pytest.raises(UsageError, match="no mean"):
        thermodynamic_integration(x, loglike, *rest)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperatures": [0, 0.7, 0.5]}, "rise strictly"),
        ({"temperatures": [0, 0.5, 0.9]}, "from 0 to 1"),
        ({"loglike": np.zeros((3, 200))}, r"`loglike` must have shape \(200, 3\)"),
        ({"der_logprior": np.full((200, 3), np.nan)}, "`der_logprior` must be finite"),
        ({"samples": "draws"}, "array of real numbers"),
        ({"most_recent": [1, 2, 3]}, "counts from 0 to 2"),
        ({"most_recent": [1, 1, 2]}, "not above it"),
        ({"est_inds": range(200)}, "no draws to evaluate"),
        ({"options": {"polyorder": 2}}, "must be a Polynomial"),
    ],
)
def test_bad_input_is_named(change, message):
    names = ("samples", "loglike", "der_loglike", "der_logprior", "temperatures")
    with pytest.raises(UsageError, match=message):
        smc_evidence(**dict(zip(names, normal_run([0, 0.5, 1]), strict=True)) | change)
