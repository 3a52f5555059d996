"""Simulated draws as a CSV file, with Stan's names for the columns."""

import os
from pathlib import Path

from stanlite.errors import DataError
from stanlite.numerics.columns import scalar_columns
from stanlite.output_files import FileKind
from stanlite.results.simulation import Simulation

_MARK = "# stanlite: "


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()


_DRAWS = FileKind("a file of simulated draws", _is_ours)


def prepared_file(folder: str | None, name: str) -> Path | None:
    """Where the draws will go, once it is known that they can."""
    if folder is None:
        return None
    try:
        (place := Path(os.path.expanduser(folder))).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"cannot make the folder {folder}: {error.strerror or error}") from None
    return _DRAWS.check(place / name)


def write_draws(path: Path, found: Simulation) -> None:
    """A comment, the names, and a row for each draw with all its figures."""
    columns = scalar_columns(found)
    rows = zip(*(map(repr, column.tolist()) for column in columns.values()), strict=True)
    _DRAWS.write(path, "\n".join([_MARK + found._caption, ",".join(columns), *map(",".join, rows), ""]))
