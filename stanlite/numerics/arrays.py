"""Numbers from what users pass: arrays, sparse matrices and data frames."""

from typing import Any

import numpy as np

from stanlite.errors import DataError
from stanlite.protocols import FloatArray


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


def finite_reals(what: str, given: Any, *, missing: bool = False) -> FloatArray:
    """Finite numbers, and with `missing` also NaN, which stands for None and for what is masked."""
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.astype(float).to_numpy()
        values = np.array(as_reals(given))
    except (TypeError, ValueError):
        hint = "number any labels with `pandas.factorize`, or make columns of them with `pandas.get_dummies`"
        raise DataError(f"{what} must be an array of real numbers", hint=hint) from None
    require_each(what, values, np.isfinite(values) | (missing & np.isnan(values)), "finite")
    return values


def require_each(what: str, values: FloatArray, holds: Any, condition: str) -> None:
    if not np.all(holds):
        place = np.unravel_index(np.argmin(holds), values.shape)
        element = f"element {', '.join(map(str, place))}" if place else "it"
        raise DataError(f"{what} must be {condition}, but {element} is {values[place]:g}")
