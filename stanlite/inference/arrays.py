"""Numbers and labels from what users pass: arrays, sparse matrices and data frames."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from stanlite.errors import DataError
from stanlite.protocols import FloatArray

Labels = tuple[str, ...]


def as_reals(values: Any) -> FloatArray:
    """What is masked is NaN. Raises TypeError or ValueError, also where NumPy would drop an imaginary part."""
    if np.iscomplexobj(values):
        raise TypeError
    dense = values.toarray() if hasattr(values, "toarray") else values
    return np.asarray(np.ma.filled(np.ma.asarray(dense, float), np.nan))


def numbers(name: str, values: Any) -> FloatArray:
    """A finite copy."""
    try:
        array = as_reals(values)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be an array of real numbers") from None
    if not np.isfinite(array).all():
        place = ", ".join(str(index + 1) for index in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise DataError(f"`{name}` has a missing or infinite value at [{place}], counting from 1")
    return np.array(array)


def label(value: object) -> str:
    """A column with a gap holds its whole numbers as floats, so 7.0 is "7"."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def labels_of(table: object, axis: str) -> tuple[str, ...] | None:
    """A data frame's `columns` or `index`, unless pandas made them up."""
    if not hasattr(table, "columns"):
        return None
    labels = getattr(table, axis, None)
    if labels is None or (type(labels).__name__ == "RangeIndex" and (labels.start, labels.step) == (0, 1)):
        return None
    return tuple(map(label, labels))


def row_labels(values: Any) -> Labels | None:
    """The index of a series or a data frame."""
    return tuple(map(label, values.index.tolist())) if hasattr(values, "iloc") else None


def refuse_misaligned(labelled: Mapping[str, Labels | None]) -> None:
    """Values are paired by position, so their labels must not say otherwise.

    Row numbers that differ as sets are what a filter leaves, and say nothing.
    """
    given = [(name, labels) for name, labels in labelled.items() if labels]
    for (one, ours), (other, theirs) in combinations(given, 2):
        if ours == theirs or len(ours) != len(theirs):
            continue
        shared = set(ours) & set(theirs)
        if sorted(ours) == sorted(theirs) or not all(each.isdecimal() for each in shared):
            for place, (a, b) in enumerate(zip(ours, theirs, strict=True), 1):
                if a != b and not shared.isdisjoint((a, b)):
                    raise DataError(
                        f"`{one}` and `{other}` are in different orders: at position {place} their labels "
                        f"are {a!r} and {b!r}",
                        hint="put them in one order with `.loc`, or pass `.to_numpy()` to pair them as they stand",
                    )


def refuse_misaligned_prior(columns: Labels | None, mean: object, covariance: object) -> None:
    for name, given in (("prior_mean", mean), ("prior_covariance", covariance)):
        refuse_misaligned(
            {"X": columns, name: row_labels(given), f"{name}.columns": labels_of(given, "columns")}
        )
