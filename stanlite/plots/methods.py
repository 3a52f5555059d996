"""What ikde, tempering and quadrature did."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.plots import canvas
from stanlite.plots.canvas import BLUE, GREY, INK, RED, SERIES, Axes, Figure
from stanlite.plots.estimates import evidence_result
from stanlite.plots.quantities import MOST_PANELS, MOST_ROWS, Names, chosen, note_omitted
from stanlite.results.approximations import QuadratureFit
from stanlite.results.curves import TemperingCurve
from stanlite.results.evidence import EvidenceResult, Ordinate

_Details = TypeVar("_Details")


@checked_call
def ordinates(result: EvidenceResult, vars: Names = None, *, ax: Any = None) -> Figure:
    """A figure of each coordinate's draws with those before it fixed, and its density at the point.

    `result` is that of `evidence(method="ikde")`. `vars` names the coordinates; by default, where there are
    many, those with the largest errors are shown. With no traces kept, the log ordinates are. It is drawn on
    `ax` if that is given, with one Axes for each panel.
    """
    if not (found := evidence_result(result).ordinates):
        raise UsageError(f'this plot is of method="ikde", and the result is of `{result.method}`')
    traced = [ordinate for ordinate in found if ordinate.trace is not None]
    by_name = {ordinate.name: ordinate for ordinate in found}
    shown = [by_name[name] for name in chosen(list(by_name), vars)]
    wanted = len(shown)
    if vars is None:
        worst = sorted(shown, key=lambda ordinate: -ordinate.std_error)[
            : MOST_PANELS if traced else MOST_ROWS
        ]
        shown = [ordinate for ordinate in shown if ordinate in worst]
    if traced:
        figure, axes = canvas.panels(ax, len(shown), height=2.0)
        for one, ordinate in zip(axes, shown, strict=True):
            _ordinate(one, ordinate)
        if ax is None:
            figure.supylabel("conditional density", fontsize=10)
            figure.suptitle("On the unconstrained scale", fontsize=8.5, color=GREY, x=0.99, ha="right")
    else:
        figure = _log_ordinates(shown, ax)
    note_omitted(figure, ax, len(shown), wanted, "those with the largest errors")
    return figure


def _ordinate(ax: Axes, ordinate: Ordinate) -> None:
    height = math.exp(min(ordinate.log_density, 700.0))
    if ordinate.trace is None:
        ax.set_xlim(ordinate.value - 1.3 / height, ordinate.value + 1.3 / height)
        ax.text(0.53, 0.35, "by\nquadrature", color=GREY, fontsize=8.5, transform=ax.transAxes)
    else:
        low, high = np.quantile(ordinate.trace, [0.001, 0.999])
        counts, edges = np.histogram(ordinate.trace, 40, (low, high))
        ax.stairs(counts / len(ordinate.trace) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.35)
    ax.plot([ordinate.value] * 2, [0, height], color=INK, linewidth=0.9)
    ax.errorbar(ordinate.value, height, 2 * height * min(ordinate.std_error, 0.5), fmt="o", color=RED, ms=4)
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.locator_params(nbins=4)
    ax.set_xlabel(f"log density {ordinate.log_density:.3f} ± {ordinate.std_error:.1g}", fontsize=8.5)
    canvas.caption(ax, canvas.label(ordinate.name))


def _log_ordinates(shown: Sequence[Ordinate], ax: Any) -> Figure:
    figure, (axes,) = canvas.panels(ax, height=canvas.row_height(len(shown)))
    canvas.name_rows(axes, [ordinate.name for ordinate in shown])
    values, errors = np.array([(ordinate.log_density, ordinate.std_error) for ordinate in shown]).T
    axes.errorbar(values, range(len(shown)), xerr=2 * errors, fmt="o", color=BLUE, capsize=3)
    axes.set_xlabel("log ordinate (± 2 standard errors)")
    return figure


@checked_call
def tempering(result: EvidenceResult, *, ax: Any = None) -> Figure:
    """A figure of the tempered term's mean at each temperature. The area beneath is the estimate.

    `result` is that of `evidence` by the method "smc" or "ti". It is drawn on `ax` if that is given.
    """
    curve = _details(result, TemperingCurve, '"smc" or "ti"')
    figure, (axes,) = canvas.panels(ax, height=3.0)
    # From the prior, all happens close to zero, where the mean may be vast or may not exist.
    is_steep = len(curve.temperatures) > 2 and curve.temperatures[1] < 0.01
    t, means, variances = (x[int(is_steep) :] for x in (curve.temperatures, curve.means, curve.variances))
    axes.plot(t, means, "o-", color=BLUE, markersize=3.5, label="mean at each rung")
    if is_steep and means.min() < -30 * (scale := max(abs(means[-1]), 1.0)):
        axes.set_yscale("symlog", linthresh=scale / 10 if means.max() < 0 else scale)
    else:
        spread = np.sqrt(np.maximum(variances, 0))
        band = "± 1 standard deviation"
        axes.fill_between(t, means - spread, means + spread, color=BLUE, alpha=0.16, lw=0, label=band)
        canvas.full_numbers(axes)
    from_prior = result.provenance is not None and result.provenance.settings.get("path") == "prior"
    axes.set_ylabel("log likelihood" if from_prior else "log (posterior kernel / reference)")
    axes.set(xscale="log" if is_steep else "linear", xlabel="temperature")
    canvas.legend_above(axes)
    return figure


@checked_call
def quadrature(result: EvidenceResult, *, ax: Any = None) -> Figure:
    """A figure of the path of the grid's centre, and of the deviance there if that is known.

    `result` is an evidence by quadrature. It is drawn on `ax` if that is given; the deviance takes a second
    Axes.
    """
    fit = _details(result, QuadratureFit, '"quadrature"')
    figure, (means, *rest) = canvas.panels(ax, 1 + (fit.deviance_history is not None), height=3.0)
    offsets = (fit.mean_history - fit.mean_history[-1]) / np.sqrt(fit.covariance.diagonal())
    furthest = np.sort(np.argsort(-np.abs(offsets).max(axis=0), kind="stable")[: len(SERIES) - 1])
    if len(others := np.setdiff1d(range(offsets.shape[1]), furthest)):
        means.plot(offsets[:, others[:200]], color=GREY, linewidth=0.6, alpha=0.5)
    lines = [
        means.plot(offsets[:, i], "o-", color=colour, markersize=3)[0]
        for i, colour in zip(furthest, SERIES, strict=False)
    ]
    legend = means.legend(lines, ["name"] * len(lines), frameon=False, fontsize=8.5)
    for text, i in zip(legend.get_texts(), furthest, strict=True):
        text.set(text=canvas.label(fit.names[i]), **canvas.PLAIN)
    means.set_ylabel("standard deviations")
    canvas.caption(means, "Mean, less its last value")
    for deviance in rest:
        deviance.plot(fit.deviance_history, "o-", color=BLUE, markersize=3)
        canvas.full_numbers(deviance)
        canvas.caption(deviance, "Deviance at the mean")
    for axes in (means, *rest):
        axes.set_xlabel("iteration")
        axes.locator_params(axis="x", integer=True)
    return figure


def _details(result: EvidenceResult, kind: type[_Details], methods: str) -> _Details:
    if not isinstance(details := evidence_result(result).details, kind):
        raise UsageError(f"this plot is of a finished run of method={methods}; this is of `{result.method}`")
    return details
