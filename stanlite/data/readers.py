"""Named values from files, mappings and data frames. What they must be is `checks`' business."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stanlite.data.json_text import parse_json
from stanlite.errors import DataError
from stanlite.syntax.files import read_text

MAX_FILE_BYTES = 2**31

_FROM_R = 'in R, `cmdstanr::write_stan_json(data, "data.json")` writes JSON'
_FROM_TABLE = "read it with pandas and pass the data frame, or convert it to JSON"
_OTHER_FORMATS = {
    **dict.fromkeys((".r", ".rdump", ".dump"), ("an R dump file", _FROM_R)),
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("a saved R object", _FROM_R)),
    **dict.fromkeys((".csv", ".tsv"), ("a CSV or TSV table", _FROM_TABLE)),
    **dict.fromkeys((".xls", ".xlsx", ".ods"), ("a spreadsheet", _FROM_TABLE)),
    **dict.fromkeys((".npz", ".npy"), ("a NumPy file", "pass what `numpy.load` returns, in a mapping")),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz"), ("a compressed file", "unpack it first")),
    **dict.fromkeys((".pkl", ".pickle"), ("a pickle", "convert it to JSON")),
    ".stan": ("a Stan program", "give the program first, and then the data"),
}


def read_data(source: object) -> dict[str, Any]:
    """The values in `source`: None, a JSON file's path, a mapping, a data frame, or a list of these."""
    merged: dict[str, Any] = {}
    for part in source if isinstance(source, list | tuple) else [source]:
        for name, value in _read_one(part).items():
            if name in merged and not _same(merged[name], value):
                raise DataError(f"two sources of data give different values for `{name}`", hint="remove one")
            merged[name] = value
    return merged


def _read_one(source: Any) -> dict[str, Any]:
    if source is None:
        return {}
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fsdecode(source))
    if isinstance(source, Mapping):
        names = list(source)
    elif hasattr(source, "columns"):
        names = list(getattr(source, "column_names", source.columns))
    elif isinstance(source, np.ndarray) and source.dtype.names:
        names = list(source.dtype.names)
    else:
        raise DataError(
            f"data must be a path, a mapping or a data frame, not {type(source).__name__}",
            hint='name each value, as in {"N": 3, "y": [1, 2, 3]}',
        )
    values = {}
    for name in names:
        if str(name) in values:
            raise DataError(f"the data has two columns or keys named `{name}`", hint="rename or remove one")
        try:
            values[str(name)] = source[name]
        except ValueError as error:  # A lazy mapping, such as an .npz file that would have to unpickle.
            raise DataError(f"cannot read `{name}` from the data: {error}") from None
    return values


def _read_file(path: str) -> dict[str, Any]:
    if path.lstrip().startswith("{") and not os.path.exists(path):
        raise DataError("data given as a string must be a path, not JSON text", hint="pass json.loads(text)")
    if (other := _OTHER_FORMATS.get(Path(path).suffix.lower())) and os.path.isfile(path):
        kind, hint = other
        raise DataError(f"{path} is {kind}, and the only data files that stanlite reads are JSON", hint=hint)
    return parse_json(read_text(path, "data file", DataError, MAX_FILE_BYTES), path)


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(first is second or np.array_equal(first, second) or np.array_equal(first, second, True))
    except (TypeError, ValueError):
        return False
