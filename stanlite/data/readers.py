"""Named values from files, mappings and data frames. What they must be is `checks`' business."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stanlite.data.json_text import parse_json
from stanlite.data.r_dump import looks_like_r_dump, parse_r_dump
from stanlite.errors import DataError
from stanlite.syntax.files import read_text

MAX_FILE_BYTES = 2**31

_FROM_R = 'in R, `cmdstanr::write_stan_json(data, "data.json")` writes JSON'
_FROM_TABLE = "read it with pandas and pass the data frame, or convert it to JSON"
_OTHER_FORMATS = {
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("a saved R object", _FROM_R)),
    **dict.fromkeys((".csv", ".tsv"), ("a CSV or TSV table", _FROM_TABLE)),
    **dict.fromkeys((".xls", ".xlsx", ".ods"), ("a spreadsheet", _FROM_TABLE)),
    ".npy": ("one NumPy array with no name", "save named arrays with `numpy.savez`"),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz"), ("a compressed file", "unpack it first")),
    **dict.fromkeys((".pkl", ".pickle"), ("a pickle", "convert it to JSON")),
    ".stan": ("a Stan program", "give the program first, and then the data"),
}


def read_data(source: object) -> dict[str, Any]:
    """The values in `source`: None, a path, a mapping, a data frame, or a list of these, merged."""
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
    suffix = Path(path).suffix.lower() if os.path.isfile(path) else ""
    if suffix in _OTHER_FORMATS:
        kind, hint = _OTHER_FORMATS[suffix]
        raise DataError(f"{path} is {kind}, but stanlite reads JSON, R dump and .npz files", hint=hint)
    if suffix == ".npz":
        return _read_npz(path)
    text = read_text(path, "data file", DataError, MAX_FILE_BYTES)
    return parse_r_dump(text, path) if looks_like_r_dump(text) else parse_json(text, path)


def _read_npz(path: str) -> dict[str, Any]:
    from zipfile import ZipFile

    try:
        with ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_FILE_BYTES:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
    except Exception as error:  # A damaged archive fails in zipfile, zlib or NumPy, in many ways.
        raise DataError(
            f"cannot read {path}: {error}", hint="save numeric arrays with `numpy.savez`"
        ) from None
    raise DataError(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes")


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(first is second or np.array_equal(first, second) or np.array_equal(first, second, True))
    except (TypeError, ValueError):
        return False
