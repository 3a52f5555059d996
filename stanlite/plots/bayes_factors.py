"""Bayes factors of hypotheses and of inclusion, and how they and the posterior move with the priors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.plots import canvas
from stanlite.plots.canvas import BLUE, GREY, INK, PLAIN, SERIES, Axes, Figure
from stanlite.plots.estimates import COLOURS, verdict_caption
from stanlite.plots.quantities import MOST_ROWS, note_omitted
from stanlite.results.evidence import Verdict, exponential_text, worst_of
from stanlite.results.hypothesis import HypothesisTest
from stanlite.results.inclusion import Inclusion
from stanlite.results.sensitivity import NOTABLE, PowerScaling, Sensitivity

_STRONG = math.log(10)


def _require(result: object, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise UsageError(f"this plot is of the result of `{maker}`, not of a {type(result).__name__}")


@checked_call
def hypotheses(tests: HypothesisTest | Sequence[HypothesisTest], *, ax: Any = None) -> Figure:
    """A figure of each hypothesis's log Bayes factor over the model as written, with two standard errors.

    `tests` is one result of `hypothesis`, or several. `ax` is an Axes to draw on.
    """
    listed = list(tests) if isinstance(tests, Sequence) and tests else [tests]
    for each in listed:
        _require(each, HypothesisTest, "hypothesis")
    rows: list[Any] = listed
    figure, (axes,) = canvas.panels(ax, height=canvas.row_height(1.4 * len(rows)))
    canvas.name_rows(axes, [each.hypothesis for each in rows])
    _factors(
        axes,
        [(each.log_bayes_factor, each.std_error or 0.0, each.verdict) for each in rows],
        "the hypothesis",
    )
    verdict_caption(axes, worst_of(each.verdict for each in rows))
    return figure


@checked_call
def inclusion(found: Inclusion, *, ax: Any = None) -> Figure:
    """A figure of each element's log Bayes factor for inclusion, and of its posterior and prior probabilities.

    `found` is the result of `inclusion`. To draw on your own Axes, `ax` is one, for the Bayes factors alone, or two.
    """
    _require(found, Inclusion, "inclusion")
    count, rows = 1 if ax is not None and np.size(ax) == 1 else 2, np.arange(len(found.names))
    figure, (factors, *rest) = canvas.panels(ax, count, height=canvas.row_height(1.3 * len(rows)))
    canvas.name_rows(factors, found.names)
    _factors(
        factors,
        [(*each, found.verdict) for each in zip(found.log_bayes_factor, found.std_error, strict=True)],
        "inclusion",
    )
    verdict_caption(factors, found.verdict)
    for axes in rest:
        canvas.name_rows(axes, [""] * len(rows))
        axes.barh(rows, found.probability, 0.55, color=COLOURS[found.verdict])
        axes.vlines(found.prior_probability, rows - 0.4, rows + 0.4, color=INK, linewidth=1)
        axes.set(xlim=(0, 1.04), xlabel="posterior probability\n(a line marks the prior)")
    return figure


def _factors(ax: Axes, rows: Sequence[tuple[float, float, Verdict]], favoured: str) -> None:
    ax.axvspan(-_STRONG, _STRONG, color=GREY, alpha=0.12, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_xlabel(f"log Bayes factor for {favoured}\n(shaded from 1/10 to 10)")
    ax.margins(x=0.15)
    ax.locator_params(axis="x", nbins=5)
    for height, (value, error, verdict) in enumerate(rows):
        face = COLOURS[verdict] if verdict == "reliable" else "white"
        ax.errorbar(value, height, xerr=2 * error, fmt="o", color=COLOURS[verdict], mfc=face)
        how: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 8.5, "color": INK}
        ax.annotate(
            f"{exponential_text(abs(value), 3)} {'for' if value > 0 else 'against'}",
            (value, height),
            (0, 6),
            **how,
        )


@checked_call
def sensitivity(curve: Sensitivity, *, ax: Any = None) -> Figure:
    """A figure of the log Bayes factor, or else the log evidence, against what was varied, with two standard errors.

    `curve` is the result of `sensitivity`. A dashed line marks the value as written. `ax` is an Axes to draw on.
    """
    _require(curve, Sensitivity, "sensitivity")
    figure, (axes,) = canvas.panels(ax)
    order, logs = np.argsort(curve.values), curve.log_bayes_factor
    x, y, errors = (
        each[order] for each in (curve.values, curve.log_evidence if logs is None else logs, curve.std_error)
    )
    axes.fill_between(x, y - 2 * errors, y + 2 * errors, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, y, color=BLUE)
    for verdict in dict.fromkeys(curve.verdicts):
        own, colour = np.array(curve.verdicts)[order] == verdict, COLOURS[verdict]
        axes.plot(
            x[own], y[own], "o", color=colour, mfc=colour if verdict == "reliable" else "white", markersize=4
        )
    if x[0] > 0 and x[-1] > 8 * x[0]:
        axes.set_xscale("log")
        steps = (1.0,) if x[-1] > 3000 * x[0] else (1.0, 2.0, 5.0)
        axes.xaxis.get_major_locator().set_params(subs=steps)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if x[0] <= curve.written <= x[-1]:
        axes.axvline(curve.written, color=GREY, linestyle="--", linewidth=1)
    if logs is not None:
        limits = axes.get_ylim()
        axes.axhspan(-_STRONG, _STRONG, color=GREY, alpha=0.12, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_ylim(limits)
    varied = (
        f"factor on the prior scale of {canvas.label(curve.name)}"
        if curve.is_prior_scale
        else canvas.label(curve.name)
    )
    axes.set_xlabel(varied, **PLAIN)
    axes.set_ylabel(
        "log evidence" if logs is None else f"log Bayes factor for\n{canvas.label(curve.hypothesis)}", **PLAIN
    )
    canvas.full_numbers(axes)
    verdict_caption(axes, curve.verdict)
    return figure


@checked_call
def power_scaling(found: PowerScaling, *, ax: Any = None) -> Figure:
    """A figure of each scalar's sensitivity to the prior and to the likelihood. Beyond the line it is notable.

    `found` is the result of a fit's `power_scaling`. `ax` is an Axes to draw on.
    """
    _require(found, PowerScaling, "power_scaling")
    rows = np.arange(min(len(found.names), MOST_ROWS))
    figure, (axes,) = canvas.panels(ax, height=canvas.row_height(len(rows)))
    canvas.name_rows(axes, found.names[: len(rows)])
    for shift, name, colour in ((-0.17, "prior", SERIES[0]), (0.17, "likelihood", SERIES[2])):
        axes.barh(rows + shift, getattr(found, name)[rows], 0.32, color=colour, label=name)
    axes.axvline(NOTABLE, color=INK, linestyle="--", linewidth=0.8)
    axes.set_xlabel("sensitivity to power-scaling")
    canvas.legend_above(axes)
    note_omitted(figure, ax, len(rows), len(found.names), "the first")
    return figure
