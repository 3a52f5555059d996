"""The design matrices of a mixed model, from arrays or from the columns of a data frame."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.data.labels import (
    axes_of,
    label,
    labels_of,
    named_axis,
    positions_of,
    require_same_order,
    with_sizes,
)
from stanlite.errors import DataError, UsageError, warn
from stanlite.mixed.kinship import Kinship
from stanlite.numerics import options
from stanlite.numerics.arrays import numbers
from stanlite.results.mixed_fits import Design

_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*")


def from_arrays(X: object, y: object, Z: object, kinship: Kinship | None) -> Design:
    response = numbers("y", y)
    if response.ndim != 1 or not response.size:
        raise DataError(f"`y` must be a vector with at least one value, but has shape {response.shape}")
    n = len(response)
    if Z is None and kinship is None:
        raise UsageError("give `Z`, or a kinship matrix with a row for each observation")
    axes = [*axes_of("X", X, "nk"), *axes_of("y", y, "n"), *axes_of("Z", Z, "nq")]
    levels = labels_of(Z, "columns")
    if kinship and kinship.labels and not levels:  # Otherwise its rows are looked up by name.
        axes += with_sizes([named_axis(kinship.name, kinship.labels, "row")], "n" if Z is None else "q")
    require_same_order(axes)
    fixed = np.empty((n, 0)) if X is None else _matrix("X", X, n)
    random = sparse.eye_array(n, format="csr") if Z is None else sparse.csr_array(_matrix("Z", Z, n))
    if kinship and kinship.labels and levels:
        places = positions_of(levels, "`Z`", kinship.labels, f"`{kinship.name}`")
        random = random @ _indicators(
            np.arange(len(levels)), np.array(places), (len(levels), len(kinship.root))
        )
    elif kinship and len(kinship.root) != random.shape[1]:
        wanted = (
            f"`y` has {n} values, and there is no `Z`" if Z is None else f"`Z` has {random.shape[1]} columns"
        )
        raise DataError(f"`{kinship.name}` has {len(kinship.root)} rows, but {wanted}")
    if not random.shape[1]:
        raise DataError("`Z` must have at least one column")
    names = labels_of(X, "columns") or _counting(fixed.shape[1])
    levels = (kinship and kinship.labels) or levels or _counting(random.shape[1])
    return Design(fixed, response, random, _distinct("`X`", names), _distinct("`Z`", levels))


def from_frame(
    data: object,
    response: object,
    fixed: object,
    random: object,
    categorical: object,
    intercept: object,
    kinship: Kinship | None,
) -> Design:
    frame = _frame(data)
    if not isinstance(response, str):
        raise UsageError(f"`response` must be the name of a column, not {response!r}")
    _columns("response", response, frame)
    fixed, random = _columns("fixed", fixed, frame), _columns("random", random, frame)
    categorical = _columns("categorical", categorical, frame)
    for name in set(categorical) - {*fixed, *random}:
        raise UsageError(f"`categorical` names `{name}`, which is not in `fixed`")
    if response in (*fixed, *random) or not random:
        raise UsageError("`random` must name at least one column, and the response cannot be a predictor")
    columns = [("intercept", np.ones(len(frame)))] * options.flag("intercept", intercept)
    has_constant = bool(columns)
    for name in fixed:
        column = frame[name]
        if column.dtype.kind in "iufb" and name not in categorical:
            columns.append((name, numbers(name, column)))
            continue
        if column.isna().any():
            raise DataError(
                f"`{name}` has a missing value in row {column.isna().argmax() + 1}, counting from 1"
            )
        if name not in categorical:
            _refuse_measurements(name, column)
        seen, levels = _labels(column), _levels([column])
        levels = [level for level in levels if level in seen]
        columns += [(f"{name}={level}", seen == level) for level in levels[has_constant:]]
        has_constant = True
    X = np.array([values for _, values in columns], float).reshape(len(columns), len(frame)).T
    Z, levels = _incidence(frame, random, kinship)
    names = _distinct("the fixed part", tuple(name for name, _ in columns))
    return Design(X, numbers(response, frame[response]), Z, names, tuple(levels), response)


def _refuse_measurements(name: str, column: Any) -> None:
    """One stray word or a decimal comma turns a column into text, and each value would become a level."""
    if column.dtype.name == "category":
        return
    values = column.drop_duplicates().tolist()
    numeric = [value for value in values if _NUMBER.fullmatch(str(value))]
    are_codes = len(numeric) == len(values) and all(isinstance(v, str) and v.isdecimal() for v in values)
    if column.dtype.kind in "mM" or (2 * len(numeric) > len(values) and not are_codes):
        stray = next((value for value in values if not _NUMBER.fullmatch(str(value))), values[0])
        raise DataError(
            f"`{name}` looks like measurements, but has the type {column.dtype} and values such as {stray!r}",
            hint="convert it to numbers, or name it in `categorical` for an effect of each value",
        )


def _incidence(frame: Any, names: list[str], kinship: Kinship | None) -> tuple[Any, list[str]]:
    """A row has a 1 for each column's level, and so a 2 where two columns agree."""
    levels = _levels([frame[name] for name in names])
    if kinship and not kinship.labels and len(kinship.root) != len(levels):
        raise DataError(
            f"`{kinship.name}` has {len(kinship.root)} rows, but the random effects have {len(levels)} levels",
            hint="give it labels, as a data frame or a CSV file with a header",
        )
    if kinship and kinship.labels:
        levels = list(kinship.labels)
    if not levels:
        raise DataError("the random effects have no levels, since all their values are missing")
    Z = sparse.csr_array((len(frame), len(levels)))
    for name in names:
        known = np.flatnonzero(~frame[name].isna().to_numpy())
        if gaps := len(frame) - len(known):
            message = f"`{name}` is missing in {gaps} of {len(frame)} rows, which get no effect from it"
            warn(message)
        seen, codes = np.unique(_labels(frame[name])[known], return_inverse=True)
        places = positions_of(
            seen.tolist(), f"`{name}`", levels, f"`{kinship.name if kinship else 'random'}`"
        )
        Z = Z + _indicators(known, np.array(places, int)[codes], Z.shape)
    return Z, levels


def _frame(data: object) -> Any:
    import pandas

    if not isinstance(data, pandas.DataFrame | Mapping):
        raise UsageError(
            f"`data` must be a pandas data frame or a mapping of columns, not {type(data).__name__}"
        )
    if isinstance(data, Mapping) and any(
        np.iterable(v) and not isinstance(v, pandas.Series | str) for v in data.values()
    ):
        # pandas joins series by their labels, but cannot know which of them a plain column follows.
        require_same_order(axis for name, column in data.items() for axis in axes_of(str(name), column))
    try:
        frame = pandas.DataFrame(data)
    except ValueError as error:
        raise DataError(f"`data` is not a table: {error}") from None
    if not len(frame):
        raise DataError("`data` has no rows")
    return frame


def _columns(option: str, names: object, frame: Any) -> list[str]:
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise UsageError(f"`{option}` must be the name of a column, or a list of them, not {names!r}")
    for name in _distinct(f"`{option}`", tuple(listed)):
        if (count := list(frame.columns).count(name)) != 1:
            hint = f"its columns are {', '.join(map(str, frame.columns))}"
            raise DataError(
                f"`{option}` names `{name}`, but `data` has {count or 'no'} such columns", hint=hint
            )
    return list(listed)


def _labels(column: Any) -> Any:
    return np.array([label(value) for value in column.tolist()], object)


def _levels(columns: Sequence[Any]) -> list[str]:
    """The levels, in the order of pandas categories if all columns have them; otherwise sorted, numbers first."""
    if all(column.dtype.name == "category" for column in columns):
        values = [value for column in columns for value in column.cat.categories.tolist()]
    else:
        seen = {value for column in columns for value in column.dropna().tolist()}
        values = sorted(seen, key=lambda v: (0, v, "") if isinstance(v, int | float) else (1, 0, str(v)))
    return list(dict.fromkeys(map(label, values)))


def _indicators(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _matrix(name: str, values: Any, rows: int) -> Any:
    """A sparse `Z` stays so, as it may be too large to be dense."""
    if name == "Z" and sparse.issparse(values):
        matrix = sparse.csr_array(values, copy=True)
        matrix.data = numbers("Z.data", matrix.data)
    else:
        matrix = numbers(name, values)
    if matrix.ndim != 2 or matrix.shape[0] != rows:
        raise DataError(
            f"`{name}` has shape {matrix.shape}, but must be a matrix with {rows} rows, as `y` has"
        )
    return matrix


def _counting(count: int) -> tuple[str, ...]:
    return tuple(str(place + 1) for place in range(count))


def _distinct(owner: str, names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise DataError(f"{owner} has `{next(name for name in names if names.count(name) > 1)}` twice")
    return names
