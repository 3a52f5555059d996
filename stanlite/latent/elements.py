"""Which element of a component each observation takes: by position or, if the elements have labels, by those."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stanlite.data.labels import Axis, label, look_up, named_axis, positions_of, require_same_order
from stanlite.errors import DataError
from stanlite.latent import inputs
from stanlite.numerics.sparse_cholesky import IntArray, integers


def elements(
    what: str, given: Any, count: int, limit: int, axes: Sequence[Axis], observations: Sequence[Axis]
) -> IntArray:
    """Positions below `limit`, and -1 for none. `axes` label the elements."""
    named = [(axis.name, axis.index) for axis in axes if axis.index and not axis.index.is_made_up]
    values = np.ma.filled(np.ma.asarray(given, object), np.nan) if named else np.empty(0)
    if values.shape != (count,):
        return inputs.positions(what, given, count, limit)
    (name, key), present = named[0], [not _is_missing(value) for value in values]
    labels, wanted = list(map(label, key.values)), list(map(label, values[present]))
    are_numbers = not any(isinstance(value, str) for value in values) and not key.is_text
    are_labels = min(look_up(wanted, labels), default=-1) >= 0
    if are_labels or any(isinstance(value, str) for value in values):
        found = np.full(count, -1)
        found[present] = positions_of(wanted, what, labels, f"`{name}`")
        is_categorical = str(getattr(given, "dtype", "")) == "category"
        may_be_positions = are_numbers and all(each.isdecimal() and int(each) < limit for each in wanted)
        if may_be_positions and not is_categorical and wanted != list(map(str, found[present])):
            raise DataError(
                f"{what} may hold the labels of `{name}` or positions in it, and the two differ",
                hint='for labels, pass it `.astype("category")`; for positions, pass the matrix `.to_numpy()`',
            )
        return integers(found)
    positions = inputs.positions(what, given, count, limit)
    if positions.min() >= 0 and positions.max() < len(labels):
        # Observations that are labelled as the elements are must each take their own.
        taken = [key.labels[position] for position in positions]
        alike = [axis for axis in observations if axis.index and axis.index.distinct == set(taken)]
        require_same_order([*alike, named_axis(name, taken, "the element taken by observation")])
    return positions


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and value != value)
