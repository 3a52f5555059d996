import math

import numpy as np
import pytest
from scipy.signal import lfilter

from stanlite.results import diagnostics
from stanlite.results.summaries import summary_frame


def figures(block):
    return [block.r_hat(), block.ess_bulk(), block.ess_tail(), block.ess_mean()]


def autoregressive(correlation, shape):
    return lfilter([1.0], [1.0, -correlation], np.random.default_rng(1).normal(size=shape))


CASES = {
    "independent": autoregressive(0.0, (4, 500)),
    "sticky": autoregressive(0.98, (4, 501)),
    "antithetic": autoregressive(-0.7, (2, 400)),
    "apart": autoregressive(0.3, (3, 200)) + np.arange(3)[:, None],
    "unequal scales": autoregressive(0.3, (2, 300)) * [[1], [5]],
    "ties": np.round(autoregressive(0.5, (4, 300))),
    "short": autoregressive(0.5, (2, 11)),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_arviz(name):
    arviz = pytest.importorskip("arviz")
    draws = CASES[name]
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    expected = [arviz.rhat(draws), arviz.ess(draws, method="bulk"), tail, arviz.ess(draws, method="mean")]
    assert diagnostics.by_blocks([draws], figures, 4)[0] == pytest.approx(np.array(expected), rel=1e-9)


def test_variance_of_the_mean_of_an_autoregression():
    draws = autoregressive(0.8, (4, 50_000))
    assert diagnostics.variance_of_mean(draws) == pytest.approx(25 / draws.size, rel=0.1)


@pytest.mark.parametrize("draws", [np.ones((2, 50)), np.eye(3), np.full((2, 50), np.inf)])
def test_degenerate_draws_give_nan(draws):
    assert np.isnan(diagnostics.by_blocks([draws], figures, 4)).all()
    assert math.isnan(diagnostics.r_hat(draws))


@pytest.mark.parametrize("length", [60, 101])
def test_a_wide_summary_is_that_of_each_column(length, monkeypatch):
    arviz = pytest.importorskip("arviz")
    monkeypatch.setattr(diagnostics, "_BLOCK", 2000)
    random, columns = np.random.default_rng(2), {}
    for k, correlation in enumerate(random.uniform(-0.9, 1, 40)):
        x = lfilter([1.0], [1.0, -correlation], random.normal(size=(3, length)))
        columns[f"x{k}"] = [x, np.round(3 * x).astype(int), 100 + x, np.exp(x)][k % 4]
        if k % 9 == 0:
            columns[f"none{k}"] = np.where(x > x.min(), 1.0, [1.0, np.nan, -np.inf][k // 9 % 3])
    for name, row in summary_frame(columns, [0, 2.5, 50, 100]).iterrows():
        x = columns[name]
        if name.startswith("none"):
            assert row[["MCSE", "ESS_bulk", "ESS_tail", "R_hat"]].isna().all()
            assert row["50%"] == pytest.approx(np.median(x), nan_ok=True)
            continue
        expected = [
            x.mean(),
            x.std(ddof=1) / np.sqrt(arviz.ess(x, method="mean")),
            x.std(ddof=1),
            1.4826 * np.median(np.abs(x - np.median(x))),
            *np.percentile(x, [0, 2.5, 50, 100]),
            arviz.ess(x, method="bulk"),
            arviz.ess(x, method="tail", prob=(0.05, 0.95)),
            arviz.rhat(x),
        ]
        assert row.to_numpy() == pytest.approx(np.array(expected), rel=1e-6), name
