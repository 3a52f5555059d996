"""The summary of draws as people read it."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

from stanlite.inference.summaries import summary_table
from stanlite.protocols import FloatArray
from stanlite.sheets import Sheet

_LEVELS = (5, 50, 95)
_DIAGNOSTICS = {"ESS_bulk": ".0f", "ESS_tail": ".0f", "R_hat": ".3f"}


def summary_sheet(
    rows: Mapping[str, Mapping[str, float]], captions: Sequence[str], warnings: Sequence[str] = ()
) -> Sheet:
    """`rows` has each scalar's summary, by column."""
    header = ["", *next(iter(rows.values()))]
    return Sheet([[name, *_cells(row)] for name, row in rows.items()], header, captions, (), warnings, True)


def first_rows(columns: Mapping[str, FloatArray], most: int, caption: str, warnings: Sequence[str]) -> Sheet:
    rows = summary_table(dict(islice(columns.items(), most)), _LEVELS).to_dict("index")
    omitted = [f"{len(columns) - most:,} more rows are in `summary()`"] if len(columns) > most else []
    return summary_sheet(rows, [*omitted, caption], warnings)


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
