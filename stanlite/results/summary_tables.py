"""The summary of draws as people read it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stanlite.numerics.columns import some_of_each
from stanlite.protocols import FloatArray
from stanlite.results.summaries import summary_frame
from stanlite.results.tables import Table

MOST_ROWS = 30  # In a display that nobody asked to be whole.
_LEVELS = (5, 50, 95)
_DIAGNOSTICS = {"ESS_bulk": ".0f", "ESS_tail": ".0f", "R_hat": ".3f"}


def summary_table(
    rows: Mapping[str, Mapping[str, float]], captions: Sequence[str], warnings: Sequence[str] = ()
) -> Table:
    """`rows` has each scalar's summary, by column."""
    header = ["", *next(iter(rows.values()))] if rows else []
    return Table([[name, *_cells(row)] for name, row in rows.items()], header, captions, (), warnings, True)


def first_rows(
    columns: Mapping[str, FloatArray], caption: str, warnings: Sequence[str] = (), most: int = MOST_ROWS
) -> Table:
    """Only the rows that are shown are worked out."""
    rows = summary_frame({name: columns[name] for name in some_of_each(columns, most)}, _LEVELS).to_dict(
        "index"
    )
    return summary_table(rows, [*_omitted(len(columns) - most), caption], warnings)


def table_of_frame(summary: Any, caption: str, warnings: Sequence[str] = ()) -> Table:
    rows = summary.loc[some_of_each(summary.index, MOST_ROWS)].to_dict("index")
    return summary_table(rows, [*_omitted(len(summary) - MOST_ROWS), caption], warnings)


def run_caption(chains: int, draws: int, seed: int | None) -> str:
    run = f"{chains} chain{'s' * (chains != 1)} of {draws} draw{'s' * (draws != 1)}"
    return run if seed is None else f"{run}, seed {seed}"


def _omitted(count: int) -> list[str]:
    return [f"{count:,} more in `summary()`"] if count > 0 else []


def _cells(row: Mapping[str, float]) -> list[str]:
    """A row has one number of decimals: enough for two or three figures of its spread."""
    size = max(abs(row["Mean"]), row["StdDev"])
    spread = row["StdDev"] if row["StdDev"] > 1e-12 * size else size
    if not 0 < spread < math.inf:
        form = ".4g"
    elif spread >= 1e-4 and size < 1e7:
        form = f".{max(0, 2 - math.floor(math.log10(spread / 2) + 0.5))}f"
    else:
        form = f".{min(2 + math.ceil(math.log10(size / spread)), 12)}e"
    forms = _DIAGNOSTICS | {"MCSE": ".2g"}
    return ["-" if math.isnan(x) else format(x, forms.get(name, form)) for name, x in row.items()]
