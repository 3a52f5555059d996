"""Numbers and labels from what users pass: arrays, sparse matrices and data frames."""

from typing import Any

import numpy as np

from stanlite.errors import DataError
from stanlite.protocols import FloatArray


def numbers(name: str, values: Any) -> FloatArray:
    """A finite copy."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        dense = values.toarray() if hasattr(values, "toarray") else values
        array: FloatArray = np.ma.filled(np.ma.array(dense, float), np.nan)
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
