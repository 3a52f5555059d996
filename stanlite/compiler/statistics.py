"""Shortens a table of observations to its sufficient statistics, at load. `passes/summaries.py` says how it is used."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray

IntArray = NDArray[np.int64]

# A request and its answer start with this many words: the number of rows, then the offsets of the ints, the
# reals, the counts and the weights of squares. Each matrix follows with its offset and its number of rows; last
# come their numbers of columns.
ANSWERS = 5

_WORTHWHILE = 0.7  # The longest summary that is used, as a share of the table.
_SAMPLE = 20_000
# A summary's rounding errors do not average out as those of the rows do. They are about 1e-16 of a response's
# size, so a response that is fitted more closely than this keeps its rows.
_CLOSEST_FIT = 1e-5


@dataclass(frozen=True, slots=True)
class Table:
    """How many columns there are of each kind, in their order. The `responses` are the last linear ones."""

    int_keys: int
    real_keys: int
    linear: int
    responses: int
    key_matrices: int
    linear_matrices: int


class Memory(Protocol):
    def view(self, offset: int, size: int, reals: bool = True) -> NDArray[Any]: ...

    def adopt(self, array: NDArray[Any]) -> int:
        """Keeps a contiguous array alive, and gives its offset."""


def summarise(table: Table, request: FloatArray, memory: Memory) -> bool:
    """Answers `request` in place, and says whether the table became shorter. Arrays have a row for each column."""
    count, int_offset, real_offset = map(int, request[:3])
    ints = memory.view(int_offset, table.int_keys * count, reals=False).reshape(table.int_keys, count)
    width = table.real_keys + table.linear
    reals = memory.view(real_offset, width * count).reshape(width, count)
    matrix_count = table.key_matrices + table.linear_matrices
    places = request[ANSWERS : ANSWERS + 2 * matrix_count].reshape(matrix_count, 2)
    matrices = [
        memory.view(offset, rows * columns).reshape(columns, rows)[:, :count]
        for (offset, rows), columns in zip(
            places.astype(int), request[ANSWERS + places.size :].astype(int), strict=True
        )
    ]
    key_matrices, linear_matrices = matrices[: table.key_matrices], matrices[table.key_matrices :]
    keys = [*ints, *reals[: table.real_keys], *(column for matrix in key_matrices for column in matrix)]
    linear = [*(column for matrix in linear_matrices for column in matrix), *reals[table.real_keys :]]

    groups = _groups(keys, count)
    summary = None if groups is None else _summary(groups, linear, table.responses)
    if summary is None:
        request[3:ANSWERS] = memory.adopt(np.ones(max(count, 1)))
        return False
    members, values, counts, weights = summary
    *short_matrices, short_reals = np.split(
        values, np.cumsum([len(matrix) for matrix in linear_matrices], dtype=int)
    )
    arrays = ints[:, members], np.vstack([reals[: table.real_keys, members], short_reals]), counts, weights
    request[:ANSWERS] = len(members), *(memory.adopt(np.ascontiguousarray(array)) for array in arrays)
    for place, matrix in zip(
        places, [*(matrix[:, members] for matrix in key_matrices), *short_matrices], strict=True
    ):
        place[:] = memory.adopt(np.ascontiguousarray(matrix)), len(members)
    return True


def _groups(keys: list[NDArray[Any]], count: int, most: float = _WORTHWHILE) -> IntArray | None:
    """A number for each row, equal where all keys are; None if too many differ."""
    if count > 2 * _SAMPLE:
        sample = np.random.default_rng(0).choice(count, _SAMPLE, replace=False)
        if _groups([key[sample] for key in keys], _SAMPLE, most=0.99) is None:
            return None
    groups = np.zeros(count, np.int64)
    for key in keys:
        values, codes = np.unique(key.view(np.int64), return_inverse=True)
        distinct, groups = np.unique(groups * len(values) + codes, return_inverse=True)
        if len(distinct) > most * count:
            return None
    return groups if count else None


def _summary(
    groups: IntArray, columns: list[FloatArray], responses: int
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray] | None:
    """For each new row: an old one with its keys, its linear columns, its count, and the weight of its square.

    A large group becomes its mean, and the triangular factor of what is left when the mean is taken away.
    """
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable")
    starts = np.cumsum(sizes) - sizes
    firsts = order[starts]
    varying = np.array([bool(np.any(column != column[firsts][groups])) for column in columns], bool)
    height = 1 + int(varying.sum())
    if np.minimum(sizes, height).sum() > _WORTHWHILE * len(groups) or not all(
        np.isfinite(c).all() for c in columns
    ):
        return None

    parts = []
    misfit, scale = np.zeros(height - 1), np.zeros(height - 1)
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        values = np.empty((*rows.shape, len(columns)))
        for number, column in enumerate(columns):
            values[..., number] = column[rows]
        weights = np.ones(rows.shape)
        if size > height:
            scale += np.square(values[..., varying]).sum(axis=(0, 1))
            values, weights = _factored(values, varying), weights[:, :height]
            weights[:, 0] = size
            misfit += np.square(np.diagonal(values[:, 1:, varying], axis1=1, axis2=2)).sum(axis=0)
        counts = np.full(weights.size, size / weights.shape[1])
        members = rows[:, : weights.shape[1]].ravel()
        parts.append((members, values.reshape(weights.size, len(columns)), counts, weights.ravel()))
    is_response = (np.arange(len(columns)) >= len(columns) - responses)[varying]
    if not np.isfinite(scale).all() or np.any((misfit < _CLOSEST_FIT**2 * scale)[is_response]):
        return None
    members, values, counts, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return members, values.T, counts, weights


def _factored(values: FloatArray, varying: NDArray[np.bool_]) -> FloatArray:
    """(groups, rows, columns) to each group's mean row and then its factor."""
    first = values[:, :1].copy()
    values -= first  # Exact for a large mean, and leaves nothing of a constant column.
    shift = values.mean(axis=1, keepdims=True)
    values -= shift
    result = np.zeros((len(values), 1 + varying.sum(), values.shape[2]))
    result[:, :1] = first + shift
    if varying.any():
        result[:, 1:, varying] = np.linalg.qr(values[..., varying], mode="r")
    return result
