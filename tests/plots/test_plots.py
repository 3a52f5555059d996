"""What each plot draws is read back from its artists."""

import base64
import math
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite import plots
from stanlite.evidence.comparison import compare_results
from stanlite.plots import canvas
from tests.support import results

AWKWARD = r"_<script>alert(1)</script> $\frac{$ & 日本"


@pytest.fixture(autouse=True)
def _without_pyplot():
    with canvas.detached():
        yield


def compared(**entries):
    return compare_results(entries, dict.fromkeys(entries, 1.0))


def texts(figure):
    return [text.get_text() for text in figure.findobj(matplotlib.text.Text)]


def test_a_comparison_has_bars_of_two_errors_and_marks_what_failed():
    best = replace(results.evidence(), log_evidence=-1.0, std_error=0.3)
    poor = replace(best, log_evidence=-4.0, std_error=0.4, reliable=False)
    figure = plots.comparison(compared(poor=poor, failed=stanlite.InferenceError("flat"), good=best))
    factors, probabilities = figure.axes
    assert [label.get_text() for label in factors.get_yticklabels()] == ["good", "poor", "failed"]
    np.testing.assert_allclose(factors.containers[1].lines[2][0].get_segments()[0], [[-4, 1], [-2, 1]])
    assert probabilities.patches[1].get_width() == pytest.approx(1 / (1 + math.exp(3)))
    assert "no evidence" in texts(figure) and "Not reliable: see the warnings" in texts(figure)


@pytest.mark.parametrize("method", ["auto", "importance", "ikde", "smc", "ti"])
def test_an_estimate_converges_on_the_truth_within_its_band(method):
    result = results.evidence(method)
    record = result.convergence
    assert len(record.work) > 2 and (np.diff(record.work) > 0).all()
    assert (record.values[-1], record.std_errors[-1]) == (result.log_evidence, result.std_error)
    assert (abs(record.values - results.true_log_evidence()) < 4 * record.std_errors).all()
    assert record.std_errors[0] > record.std_errors[-1]
    np.testing.assert_array_equal(plots.convergence(result).axes[0].lines[1].get_ydata(), record.values)


def test_the_first_ordinate_lies_on_the_normal_posterior():
    result = results.evidence("ikde")
    x, height = plots.ordinates(result).axes[0].containers[0].lines[0].get_xydata()[0]
    assert height == pytest.approx(stats.norm(sum(results.Y) / 4, 0.5).pdf(x), rel=0.05)
    untraced = replace(result, ordinates=tuple(replace(o, trace=None) for o in result.ordinates))
    assert {"free[1]", "free[2]"} <= set(texts(plots.ordinates(untraced, "free")))


def test_the_tempering_curves_area_is_the_log_integral():
    ladder = np.linspace(0, 1, 21) ** 2  # The trapezium rule needs more rungs than the estimator does.
    result = results.model().evidence("ti", tolerance=0.05, temperatures=ladder)
    t, means = plots.tempering(result).axes[0].lines[0].get_data()
    assert np.trapezoid(means, t) == pytest.approx(results.true_log_evidence() + math.log(1 / 4), abs=0.15)


def test_quadrature_ends_at_the_deviance_of_the_posterior_mean():
    figure = plots.quadrature(results.evidence("quadrature"))
    expected = -2 * stats.norm(sum(results.Y) / 4).logpdf(results.Y).sum()
    assert figure.axes[1].lines[0].get_ydata()[-1] == pytest.approx(expected, abs=0.01)
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == [
        "mu",
        "free[1]",
        "free[2]",
    ]


def test_intervals_of_draws_and_of_a_curve_are_the_normals():
    x = np.linspace(-3, 7, 400)
    law = stats.norm(sum(results.Y) / 4, 0.5)
    for source, error in ((results.fit(), 0.08), ({"mu": SimpleNamespace(x=x, density=law.pdf(x))}, 0.002)):
        (outer,) = plots.intervals(source, "mu", probability=0.8).axes[0].collections[0].get_segments()
        np.testing.assert_allclose(outer[:, 0], law.interval(0.8), atol=error)


def test_unlike_scales_get_their_own_axes_and_omissions_are_said():
    z = np.random.default_rng(1).normal(size=(500, 50))
    assert len(plots.intervals({"a": z[:, :2], "b": z[:, 2], "c": 1000 * z[:, 3]}).axes) == 2
    shown = set(texts(plots.intervals({"z": z, "last": z[:, 0]})))
    assert {"40 of 51: the first of each variable", "z[39]", "last"} <= shown and "z[40]" not in shown


def test_a_marginal_keeps_to_its_support():
    draws = np.abs(np.random.default_rng(1).normal(size=20_000))
    x, density = plots.marginals({"s": draws}).axes[0].lines[0].get_data()
    assert x.min() >= 0
    np.testing.assert_allclose(density, stats.halfnorm.pdf(x), atol=0.04)


def test_counts_constants_and_missing_draws_are_drawn():
    draws = {"count": [1, 2, 2, 5], "constant": [0.3] * 4, "lost": [np.nan] * 4}
    figure = plots.marginals(draws)
    assert [bar[1].tolist() for bar in figure.axes[0].collections[0].get_segments()] == [
        [1, 0.25],
        [2, 0.5],
        [5, 0.25],
    ]
    assert "no finite draws" in texts(figure) and "lost" in texts(plots.intervals(draws))


def test_traces_go_on_the_callers_axes():
    ax = matplotlib.figure.Figure().subplots()
    assert plots.traces(results.fit(), "mu", ax=ax) is ax.figure
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), results.fit().unconstrained_draws[1, ::2, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.ordinates(results.evidence()), "ikde"),
        (lambda: plots.tempering(results.evidence()), "smc"),
        (lambda: plots.marginals(results.evidence()), "keeps no draws"),
        (lambda: plots.convergence(results.fit()), "not of a Fit"),
        (lambda: plots.intervals(results.fit(), "nu"), "no `nu`"),
        (lambda: plots.marginals(results.fit(), ax=3), "3 matplotlib Axes"),
    ],
)
def test_a_plot_of_the_wrong_thing_is_refused(call, message):
    with pytest.raises(stanlite.UsageError, match=message):
        call()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(stanlite.UsageError, match=r"stanlite\[plot\]"):
        plots.intervals({"x": [1.0, 2.0]})


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("error")
def test_a_report_stands_alone_and_users_text_stays_text(tmp_path):
    source = replace(results.evidence().provenance, stan_code=f'print("{AWKWARD}");')
    source = replace(source, terms=tuple(replace(t, file=AWKWARD, reason=AWKWARD) for t in source.terms))
    doubted = replace(results.evidence(), reliable=False, warnings=(f"beware {AWKWARD}",), provenance=source)
    found = compared(**{AWKWARD: doubted, "failed": stanlite.InferenceError(AWKWARD)})
    plots.report(found, tmp_path / "a.html", title=AWKWARD)
    for page in (Page(found._repr_html_()), Page((tmp_path / "a.html").read_text("utf-8"))):
        assert "script" not in page.tags and f"beware {AWKWARD}" in page.text
    assert re.search(r"likelihood\s*y ~ normal\(mu, 1\)", page.text) and "not reliable" in page.text
    assert len(page.links) == 2 and all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert AWKWARD in ElementTree.fromstring(base64.b64decode(page.links[0].partition(",")[2])).itertext()


def test_displays_of_a_fit_have_its_numbers():
    fit = results.fit()
    row = next(line for line in str(fit).splitlines() if line.startswith("mu")).split()
    assert list(map(float, row[1:8])) == pytest.approx(fit.summary().loc["mu"].tolist()[:7], abs=1e-3)
    assert "".join(row) in Page(fit._repr_html_()).text


@pytest.mark.parametrize("kind", results.SPECIAL)
def test_other_fits_are_drawn_as_their_summaries_say_and_have_a_report(kind, tmp_path):
    fit = results.special(kind)
    name, level = ("beta[dose]", 0.95) if kind == "latent" else ("beta[2]", 0.9)
    (outer,) = plots.intervals(fit, name, probability=level).axes[0].collections[0].get_segments()
    ends = fit.summary().loc[name, [f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]]
    np.testing.assert_allclose(outer[:, 0], ends, atol=0.005)
    plots.report(fit, tmp_path / "a.html")
    page = Page((tmp_path / "a.html").read_text("utf-8"))
    assert len(page.links) >= 2 and name in page.text and fit.provenance.data_hash in page.text
    assert ("log evidence" in page.text) == hasattr(fit, "evidence") and name in Page(fit._repr_html_()).text


def test_a_latent_field_and_natural_hyperparameters_are_drawn_when_named():
    fit = results.special("latent")
    assert {"u[0]", "u[2]", "likelihood.precision"} <= set(
        texts(plots.marginals(fit, ["u", "likelihood.precision"]))
    )
    medians = plots.intervals(fit.predictor).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(medians, fit.predictor.quantile(0.5), atol=0.005)


def test_resampled_draws_have_no_traces_and_no_report_of_their_own(tmp_path):
    details = stanlite.laplace(lambda x: -(x[0] ** 2) / 2, [0.3]).details
    with pytest.raises(stanlite.UsageError, match="not of a NormalFit"):
        plots.traces(details)
    with pytest.raises(stanlite.UsageError, match="not of a NormalFit"):
        plots.report(details, tmp_path / "report.html")
