"""Evidences with their errors: side by side, and as they settled."""

import math
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.plots import canvas
from stanlite.plots.canvas import AMBER, BLUE, GREY, INK, RED, Axes, Figure
from stanlite.results.comparison import ComparedModel, Comparison
from stanlite.results.evidence import EvidenceResult, Verdict, verdict_on

COLOURS = {"reliable": BLUE, "imprecise": AMBER, "doubtful": RED, "no evidence": RED}


@checked_call
def comparison(compared: Comparison, *, ax: Any = None) -> Figure:
    """A figure of each model's log Bayes factor and its probability, with two standard errors.

    `compared` is the result of `compare`. To draw on your own Axes, `ax` is one, for the Bayes factors alone,
    or two.
    """
    if not isinstance(compared, Comparison):
        raise UsageError(f"this plot is of the result of `compare`, not of a {type(compared).__name__}")
    rows = sorted(compared.models.items(), key=lambda item: _order(item[1]))
    count = 1 if ax is not None and np.size(ax) == 1 else 2
    figure, (factors, *rest) = canvas.panels(ax, count, height=canvas.row_height(1.4 * len(rows)))
    canvas.name_rows(factors, [name for name, _ in rows])
    factors.axvline(0, color=GREY, linewidth=0.8)
    factors.set_xlabel("log Bayes factor\n± 2 standard errors")
    factors.margins(x=0.45)
    factors.locator_params(axis="x", nbins=5)
    for height, (name, row) in enumerate(rows):
        _factor(
            factors,
            height,
            row,
            "best" if compared.reference is None else "reference",
            name == compared._against,
        )
    for probabilities in rest:
        canvas.name_rows(probabilities, [""] * len(rows))
        probabilities.set(xlim=(0, 1.04), xlabel="posterior probability")
        for height, (_, row) in enumerate(rows):
            _probability(probabilities, height, row)
    verdict_caption(factors, compared.verdict)
    premises = ["improper priors cancel"] * any(row._prior_cancels for _, row in rows)
    premises += ["same observations, on the user's word"] * compared.same_observations
    if premises:
        factors.set_xlabel("\n".join([factors.get_xlabel(), *(f"({each})" for each in premises)]))
    return figure


def verdict_caption(ax: Axes, verdict: Verdict) -> None:
    if verdict == "imprecise":
        canvas.caption(ax, "Imprecise: above the tolerance", AMBER)
    elif verdict != "reliable":
        canvas.caption(ax, "Not reliable: see the warnings", RED)


def _order(row: ComparedModel) -> float:
    return math.inf if row.log_bayes_factor is None else -row.log_bayes_factor


def _bar(error: float | None) -> float | None:
    return 2 * error if error and math.isfinite(error) else None


def _factor(ax: Axes, height: int, row: ComparedModel, word: str, is_zero: bool) -> None:
    if row.log_bayes_factor is None:
        ax.text(0.03, height, "no evidence", color=RED, va="center", transform=ax.get_yaxis_transform())
        return
    colour, error = COLOURS[row.verdict], _bar(row.log_bayes_factor_error)
    face = colour if row.verdict == "reliable" else "white"
    ax.errorbar(row.log_bayes_factor, height, xerr=error, fmt="o", color=colour, mfc=face, capsize=3)
    # The bar is often shorter than the dot is wide, so it is given in figures too.
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 4) if error else 2
    text = f"{row.log_bayes_factor:.{decimals}f}".replace("-", "−")
    text += f" ± {max(error, 1e-4):.{decimals}f}" if error else " ± ?"
    how: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 8.5, "color": INK}
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    ax.annotate(word if is_zero else text, (row.log_bayes_factor, height), (0, 7), bbox=box, **how)


def _probability(ax: Axes, height: int, row: ComparedModel) -> None:
    if row.probability is None:
        return
    error = _bar(row.probability_error)
    ax.barh(height, row.probability, 0.55, xerr=error, color=COLOURS[row.verdict], ecolor=INK)
    inside = row.probability > 0.6
    ax.annotate(
        "> 0.999" if row.probability > 0.9995 else f"{row.probability:.3g}",
        (row.probability + (error or 0) * (-1 if inside else 1), height),
        (-5 if inside else 5, 0),
        textcoords="offset points",
        ha="right" if inside else "left",
        va="center",
        fontsize=8.5,
        color="white" if inside else INK,
    )


@checked_call
def convergence(result: EvidenceResult, *, ax: Any = None) -> Figure:
    """A figure of the estimate from the first part of the draws and from more, in a band of two standard
    errors.

    `result` is that of `evidence`. It is drawn on `ax` if that is given.
    """
    if (record := evidence_result(result).convergence) is None:
        raise UsageError("this result was not reached in steps, so it has no convergence to plot")
    figure, (axes,) = canvas.panels(ax, height=3.0)
    colour = COLOURS[verdict := verdict_on(result.reliable, result.imprecise)]
    margin = 2 * np.where(np.isfinite(record.std_errors), record.std_errors, np.nan)
    if np.isfinite(margin).sum() > 1:
        low, high = record.values - margin, record.values + margin
        axes.fill_between(record.work, low, high, color=colour, alpha=0.16, lw=0, label="± 2 standard errors")
    axes.axhline(record.values[-1], color=GREY, linewidth=0.9, linestyle="--")
    axes.plot(record.work, record.values, "o-", color=colour, markersize=4, label="estimate")
    axes.errorbar(record.work[-1], record.values[-1], margin[-1], color=colour, capsize=3)
    if record.work[-1] > 100:
        axes.set_xscale("log")
        axes.minorticks_off()
    ticks = record.work[:: -math.ceil(len(record.work) / 12)]
    axes.set_xticks(ticks, [f"{work:,.0f}" for work in ticks])
    axes.set_xlabel(record.unit, **canvas.PLAIN)
    axes.set_ylabel("log integral" if result.log_evidence is None else "log evidence")
    canvas.full_numbers(axes)
    canvas.legend_above(axes)
    verdict_caption(axes, verdict)
    return figure


def evidence_result(result: object) -> EvidenceResult:
    if not isinstance(result, EvidenceResult):
        raise UsageError(f"this plot is of the result of `evidence`, not of a {type(result).__name__}")
    return result
