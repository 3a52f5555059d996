"""Posterior intervals, marginal densities, and the chains' traces."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.numerics import options
from stanlite.plots import canvas
from stanlite.plots.canvas import BLUE, GREY, INK, RED, SERIES, Axes, Figure
from stanlite.plots.quantities import (
    MOST_PANELS,
    MOST_ROWS,
    Names,
    Quantity,
    Sampled,
    note_omitted,
    quantities,
)
from stanlite.protocols import FloatArray
from stanlite.results.base_fits import SampledFit
from stanlite.results.fit import Fit

_MOST_BARS = 60
_MOST_POINTS = 4000  # In a panel of traces.


@checked_call
def intervals(result: Any, vars: Names = None, *, probability: float = 0.9, ax: Any = None) -> Figure:
    """A figure of each scalar's median, with its central 50% interval and that of `probability`.

    `result` is a fit, an evidence result that has draws or marginals, or a mapping of names to either. `vars`
    names the variables or scalars to show; by default they are the first of each parameter. Variables of unlike
    scales get separate axes, unless `ax` is given to draw on.
    """
    tail = (1 - options.positive_number("probability", probability, 1)) / 2
    shown, total = quantities(result, vars, MOST_ROWS)
    ends = {name: one.quantiles([tail, 0.25, 0.5, 0.75, 1 - tail]) for name, one in shown.items()}
    groups = _of_like_scale(ends) if ax is None else [list(ends)]
    height = canvas.row_height(0.8 * len(ends) + 1.3 * (len(groups) - 1)) / len(groups)
    figure, axes = canvas.panels(ax, len(groups), height=height, columns=1, shares=list(map(len, groups)))
    for one, names in zip(axes, groups, strict=True):
        low, lower, median, upper, high = np.array([ends[name] for name in names]).T
        rows = np.arange(len(names))
        canvas.name_rows(one, names)
        one.hlines(rows, low, high, color=BLUE, linewidth=1.2)
        one.hlines(rows, lower, upper, color=BLUE, linewidth=4)
        one.plot(median, rows, "o", color=INK, mfc="white", markersize=5)
        if (low < 0).any() and (high > 0).any():
            one.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes[-1].set_xlabel(f"median, with 50% and {100 * probability:g}% intervals")
    note_omitted(figure, ax, len(shown), total)
    return figure


def _of_like_scale(ends: Mapping[str, FloatArray]) -> list[list[str]]:
    """A variable has an axis of its own where sharing one would squeeze it, or those before it."""

    def width(names: list[str]) -> float:
        return float(np.ptp([ends[name] for name in names]))

    groups: list[list[str]] = []
    for _, members in itertools.groupby(ends, lambda name: name.partition("[")[0]):
        names = list(members)
        if groups and not width(groups[-1] + names) > 8 * min(width(groups[-1]), width(names)):
            groups[-1] += names
        else:
            groups.append(names)
    return groups


@checked_call
def marginals(result: Any, vars: Names = None, *, probability: float = 0.9, ax: Any = None) -> Figure:
    """A figure of each scalar's posterior density, its median, and its central interval of `probability`.

    `result` and `vars` are as for `intervals`. It is drawn on `ax` if that is given, with one Axes for each
    scalar.
    """
    tail = (1 - options.positive_number("probability", probability, 1)) / 2
    shown, total = quantities(result, vars, MOST_PANELS)
    figure, axes = canvas.panels(ax, len(shown), height=1.7 if len(shown) > 2 else 2.6)
    for one, (name, quantity) in zip(axes, shown.items(), strict=True):
        _marginal(one, quantity, tail)
        canvas.as_density(one)
        canvas.caption(one, canvas.label(name))
    note_omitted(figure, ax, len(shown), total)
    return figure


def _marginal(ax: Axes, quantity: Quantity, tail: float) -> None:
    low, median, high = quantity.quantiles([tail, 0.5, 1 - tail])
    if isinstance(quantity, Sampled):
        values, counts = np.unique(quantity.finite, return_counts=True)
        if not len(values):
            ax.text(0.5, 0.5, "no finite draws", color=RED, ha="center", transform=ax.transAxes)
            return
        is_whole = len(values) <= _MOST_BARS and (values == values.round()).all()
        if is_whole or len(values) <= 4 or not np.ptp(quantity.quantiles([0.0005, 0.9995])):
            ax.vlines(values, 0, counts / counts.sum(), color=BLUE, linewidth=min(6, 90 / len(values)))
            ax.locator_params(axis="x", integer=bool(is_whole))
            ax.margins(x=0.15)
            return
    x, density = quantity.curve()
    ax.fill_between(x, density, where=(low <= x) & (x <= high), color=BLUE, alpha=0.22, linewidth=0)
    ax.plot(x, density, color=BLUE, linewidth=1.4)
    ax.plot([median] * 2, [0, np.interp(median, x, density)], color=BLUE, linewidth=0.9)


@checked_call
def traces(fit: SampledFit, vars: Names = None, *, ax: Any = None) -> Figure:
    """A figure of each chain's draws in order. Divergent transitions are red marks beneath.

    `fit` is a sampler's result, and `vars` names the variables or scalars to show. It is drawn on `ax` if that
    is given, with one Axes for each scalar.
    """
    if not isinstance(fit, SampledFit):
        raise UsageError(f"this plot is of the result of `sample`, not of a {type(fit).__name__}")
    shown, total = quantities(fit, vars, MOST_PANELS // 2)
    figure, axes = canvas.panels(ax, len(shown), height=1.7 if len(shown) > 2 else 2.4, columns=2)
    length = fit._draws.length
    kept = np.arange(0, length, -(-length * max(fit.chains, 4) // _MOST_POINTS))
    divergent = np.flatnonzero(fit._statistic("divergent__").any(axis=0) if isinstance(fit, Fit) else [])
    for one, (name, quantity) in zip(axes, shown.items(), strict=True):
        assert isinstance(quantity, Sampled)
        for chain, draws in enumerate(quantity.draws):
            one.plot(kept + 1, draws[kept], color=SERIES[chain % len(SERIES)], linewidth=0.5, alpha=0.75)
        one.vlines(divergent + 1, 0, 0.06, color=RED, linewidth=0.8, transform=one.get_xaxis_transform())
        one.margins(x=0)
        canvas.caption(one, canvas.label(name))
    for one in axes[-2:]:
        one.set_xlabel("draw")
    note_omitted(figure, ax, len(shown), total)
    return figure
