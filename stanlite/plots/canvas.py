"""What all plots share: matplotlib itself, the figure, the colours, and labels that stay plain text."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from stanlite.errors import UsageError

Axes = Any
Figure = Any

# Paul Tol's colours, which colour-blind readers can tell apart.
BLUE, AMBER, RED, GREY, INK = "#33669a", "#b8620a", "#cc3311", "#8a9099", "#22262b"
SERIES = (BLUE, "#ee7733", "#009988", "#999933", "#33bbee", "#aa3377", "#882255", GREY)
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # Keywords for any text that is the user's.
WIDTH = 7.0  # Inches.

_LONGEST_LABEL = 40
_detached = ContextVar("detached", default=False)


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise UsageError("plots need matplotlib", hint="pip install 'stanlite[plot]'") from None


@contextmanager
def detached() -> Iterator[None]:
    """Figures made within are unknown to pyplot, so they need no display and are never shown."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def panels(
    ax: Any, count: int = 1, *, height: float = 3.4, columns: int = 3, shares: Sequence[float] | None = None
) -> tuple[Figure, list[Axes]]:
    """The figure and `count` axes: the caller's `ax`, or new ones in rows of `height` inches on average."""
    require_matplotlib()
    if ax is not None:
        from matplotlib import axes as module

        axes = list(np.ravel(ax))
        if len(axes) < count or not all(isinstance(one, module.Axes) for one in axes):
            raise UsageError(f"`ax` must be {count} matplotlib Axes")
        return axes[0].figure, axes[:count]
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    figure = _new_figure(figsize=(WIDTH, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns, height_ratios=shares, wspace=0.06, hspace=0.06)
    axes = [figure.add_subplot(grid[place]) for place in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.spines[["left", "bottom"]].set_color(GREY)
        one.tick_params(color=GREY, labelsize=9)
    return figure, axes


def _new_figure(**settings: Any) -> Figure:
    if _detached.get():
        from matplotlib import figure

        return figure.Figure(**settings)
    from matplotlib import pyplot

    made = pyplot.figure(**settings)
    if "inline" in pyplot.get_backend():
        pyplot.close(made)  # A notebook shows what is returned, and would otherwise show it twice.
    return made


def label(text: object) -> str:
    """A name on one line, of a length that leaves room for the plot."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    half = _LONGEST_LABEL // 2
    return line if len(line) <= _LONGEST_LABEL else f"{line[:half]}…{line[1 - half :]}"


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Label the heights 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), list(map(label, names)), **PLAIN)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=GREY, alpha=0.18, linewidth=0.7)
    ax.set_axisbelow(True)


def row_height(count: float) -> float:
    """Inches for a panel with this many named rows."""
    return 1.2 + 0.3 * count


def caption(ax: Axes, text: str, colour: str = INK) -> None:
    """A panel's own title."""
    ax.set_title(text, loc="left", fontsize=10, color=colour, **PLAIN)


def legend_above(ax: Axes) -> None:
    """Where it hides nothing."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize=9, borderaxespad=0)


def full_numbers(ax: Axes) -> None:
    """Heights as they are. matplotlib would move all but their last digits to a corner."""
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-6, 9))


def as_density(ax: Axes) -> None:
    """For a panel whose shape matters, and not its heights."""
    ax.set_yticks([])
    ax.set_ylim(bottom=0)
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
