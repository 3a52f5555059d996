"""Shortens a table of observations to its sufficient statistics, at load. `passes/summaries.py` says how it is used."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray

IntArray = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A request and its answer start with these words: the number of rows; the offsets of the ints, the reals, the counts
# and the weights of squares; the number of runs or triangles; and whether the table became shorter. Each matrix
# follows with its offset and its number of rows; last come their numbers of columns.
ROWS, INTS, REALS, COUNTS, WEIGHTS, PIECES, SHORTER, ANSWERS = range(8)

_WORTHWHILE = 0.7  # The longest summary that is used, as a share of the table.
_SAMPLE = 20_000
# A summary's rounding errors do not average out as those of the rows do. They are about 1e-16 of a response's
# size, so a response that is fitted more closely than this keeps its rows.
_CLOSEST_FIT = 1e-5
_LARGEST = 1e100
_VECTOR = 4
_WIDEST_GAP = 8  # That costs less to fill than to start a new run.


class Layout(Enum):
    ROWS = auto()
    # For a single int key. Within a run it grows by one from row to row, so what it indexes is read in order. In
    # place of the keys come the runs' edges, and then for each run what must be added to a row's number.
    RUNS = auto()
    # For no key. The reals are the mean row, and then for each column a row that is zero before it; twice.
    TRIANGLE = auto()
    # For `passes/repeats.py`, whose rows differ in length. A request has the number of rows, the offset and the
    # number of their ints, and the offset of their ends. The answer's ints say which rows are kept.
    PASSES = auto()


@dataclass(frozen=True, slots=True)
class Table:
    """How many columns there are of each kind, in their order. The `responses` are the last linear ones.

    `keyed` says for each linear matrix, and then each linear column, whether the keys decide what multiplies it.
    """

    int_keys: int = 0
    real_keys: int = 0
    linear: int = 0
    responses: int = 0
    key_matrices: int = 0
    linear_matrices: int = 0
    keyed: tuple[bool, ...] = ()
    layout: Layout = Layout.ROWS


class Memory(Protocol):
    def view(self, offset: int, size: int, reals: bool = True) -> NDArray[Any]: ...

    def adopt(self, array: NDArray[Any]) -> int:
        """Keeps a contiguous array alive, and gives its offset."""


class _Rows(NamedTuple):
    groups: IntArray
    values: FloatArray  # Of the linear columns.
    weights: FloatArray  # Of the squares.

    def taken(self, rows: IntArray) -> "_Rows":
        return _Rows(self.groups[rows], self.values[rows], self.weights[rows])


def _joined(*parts: _Rows) -> _Rows:
    return _Rows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def summarise(table: Table, request: FloatArray, memory: Memory) -> bool:
    """Answers `request` in place, and says whether the table became shorter. Arrays have a row for each column."""
    if table.layout is Layout.PASSES:
        return _pick_passes(request, memory)
    count, int_offset, real_offset = map(int, request[:COUNTS])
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
    widths = [len(matrix) for matrix in linear_matrices]
    keyed = np.repeat(np.array(table.keyed, bool), widths + [1] * table.linear)

    def adopt(array: NDArray[Any]) -> int:
        return memory.adopt(np.ascontiguousarray(array))

    groups = _groups(keys, count, np.inf if table.layout is Layout.RUNS else _WORTHWHILE)
    summary = None if groups is None else _summary(groups, linear, keyed, table.responses)
    request[SHORTER] = summary is not None
    if groups is None or (summary is None and table.layout is not Layout.RUNS):
        request[COUNTS:PIECES] = adopt(np.ones(max(count, 1)))
        return False
    if summary and table.layout is Layout.TRIANGLE:
        varying = _varying(groups, linear)
        # Its squares are summed before they are scaled, so the residuals must keep that sum in the range of floats.
        is_moderate = np.abs(summary.values).max() < _LARGEST and abs(summary.values[-1, -1]) > 1 / _LARGEST
        if table.responses and varying[-1] and is_moderate:
            request[[REALS, PIECES]] = adopt(_triangle(summary.values, varying)), 1
            return True

    rows = summary or _Rows(groups, np.column_stack([np.empty((count, 0)), *linear]), np.ones(count))
    sizes, members = np.bincount(groups), _members(groups)
    if table.layout is Layout.RUNS:
        rows = _in_layers(rows, ints[0, members], fill=summary is not None)
    elif not table.int_keys:
        rows = _in_whole_vectors(rows)
    members, counts = members[rows.groups], (sizes / np.bincount(rows.groups))[rows.groups]
    ints = ints[:, members]
    if table.layout is Layout.RUNS:
        ints = _runs(ints[0])
        request[PIECES] = len(ints) // 2
    *short_matrices, short_reals = np.split(rows.values.T, np.cumsum(widths, dtype=int))
    arrays = ints, np.vstack([reals[: table.real_keys, members], short_reals]), counts, rows.weights
    request[:PIECES] = len(members), *map(adopt, arrays)
    for place, matrix in zip(
        places, [*(matrix[:, members] for matrix in key_matrices), *short_matrices], strict=True
    ):
        place[:] = adopt(matrix), len(members)
    return summary is not None


def _pick_passes(request: FloatArray, memory: Memory) -> bool:
    count, offset, size, ends_offset = map(int, request[:WEIGHTS])
    copies = np.ones(count)
    if size:
        ints, ends = memory.view(offset, size, reals=False), memory.view(ends_offset, count, reals=False)
        lengths, copies = np.diff(ends, prepend=0), np.zeros(count)
        for length in np.unique(lengths):
            chosen = np.flatnonzero(lengths == length)
            rows = np.zeros((len(chosen), 1 + length), np.int64)  # A row may be empty.
            rows[:, 1:] = ints[ends[chosen, None] - np.arange(length, 0, -1)]
            whole = rows.view(np.dtype((np.void, rows.strides[0])))[:, 0]
            _, firsts, counts = np.unique(whole, return_index=True, return_counts=True)
            copies[chosen[firsts]] = counts
    members = np.flatnonzero(copies)
    request[[ROWS, INTS, COUNTS]] = len(members), memory.adopt(members), memory.adopt(copies[members])
    return len(members) < count


def _groups(keys: list[NDArray[Any]], count: int, most: float) -> IntArray | None:
    """A number for each row, equal where all keys are, and in their order; None if more than this share differ."""
    if count > 2 * _SAMPLE and most < 1:
        sample = np.random.default_rng(0).choice(count, _SAMPLE, replace=False)
        if _groups([key[sample] for key in keys], _SAMPLE, 0.99) is None:
            return None
    groups = np.zeros(count, np.int64)
    for key in keys:
        values, codes = np.unique(key.view(np.int64), return_inverse=True)
        distinct, groups = np.unique(groups * len(values) + codes, return_inverse=True)
        if len(distinct) > most * count:
            return None
    return groups if count else None


def _members(groups: IntArray) -> IntArray:
    """A row of each group."""
    members = np.empty(groups.max() + 1, np.int64)
    members[groups] = np.arange(len(groups))
    return members


def _varying(groups: IntArray, columns: list[FloatArray]) -> Mask:
    members = _members(groups)
    return np.array([bool(np.any(column != column[members][groups])) for column in columns], bool)


def _summary(groups: IntArray, columns: list[FloatArray], keyed: Mask, responses: int) -> _Rows | None:
    """A group becomes its mean, and the triangular factor of what is left when the mean is taken away.

    The rows of those factors that are zero in all `keyed` columns mean the same in any group, so they are pooled.
    """
    sizes, varying = np.bincount(groups), _varying(groups, columns)
    is_response = np.arange(len(columns)) >= len(columns) - responses
    keyed = keyed | keyed[is_response].any()
    own, common = np.flatnonzero(varying & keyed), np.flatnonzero(varying & ~keyed)
    height = 1 + len(own)
    if np.minimum(sizes, height).sum() + len(common) > _WORTHWHILE * len(groups):
        return None
    if not all(np.isfinite(column).all() for column in columns):
        return None

    order, starts = np.argsort(groups, kind="stable"), np.cumsum(sizes) - sizes
    parts, pooled = [], [np.empty((0, len(common)))]
    misfit, scale = np.zeros(len(columns)), np.zeros(len(columns))
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        rows = order[starts[chosen, None] + np.arange(size)]
        values = np.empty((*rows.shape, len(columns)))
        for number, column in enumerate(columns):
            values[..., number] = column[rows]
        if size <= (1 if len(common) else height):
            parts.append(_Rows(chosen.repeat(size), values.reshape(rows.size, -1), np.ones(rows.size)))
            continue
        with np.errstate(over="ignore", under="ignore"):
            scale += np.einsum("ijk,ijk->k", values, values)
        if not np.isfinite(scale[varying]).all():
            return None
        parts.append(_Rows(chosen, _centre(values), np.full(len(chosen), float(size))))
        left = values[..., np.concatenate([own, common])]
        if len(own):
            left = _factor(left)
            diagonal = np.diagonal(left, axis1=1, axis2=2)[:, : len(own)]
            misfit[own[: diagonal.shape[1]]] += np.square(diagonal).sum(axis=0)
            is_own = left[..., : len(own)].any(axis=2)
            kept = chosen[np.nonzero(is_own)[0]]
            parts.append(_spread(kept, left[is_own], np.concatenate([own, common]), len(columns)))
            left = left[~is_own][:, len(own) :]
        if len(common) and left.size:
            pooled.append(_factor(left.reshape(-1, len(common))))
    if len(rest := np.concatenate(pooled)):
        factor = _factor(rest)
        misfit[common[: len(factor)]] = np.square(np.diagonal(factor))
        parts.append(_spread(np.arange(len(factor)) % len(sizes), factor, common, len(columns)))
    is_close = misfit <= _CLOSEST_FIT**2 * scale
    return None if is_close[is_response & varying].any() else _joined(*parts)


def _factor(values: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.qr(values, mode="r"))


def _centre(values: FloatArray) -> FloatArray:
    """Takes each group's mean row from (groups, rows, columns), and gives the means."""
    first = values[:, :1].copy()
    values -= first  # Exact for a large mean, and leaves nothing of a constant column.
    shift = values.mean(axis=1, keepdims=True)
    values -= shift
    return np.asarray(first + shift)[:, 0]


def _spread(groups: IntArray, factor: FloatArray, columns: IntArray, width: int) -> _Rows:
    values = np.zeros((len(groups), width))
    values[:, columns] = factor
    return _Rows(groups, values, np.ones(len(groups)))


def _triangle(values: FloatArray, varying: Mask) -> FloatArray:
    triangle = np.zeros((1 + len(varying), len(varying)))
    triangle[np.concatenate([[0], 1 + np.flatnonzero(varying)])] = values
    return np.stack([triangle, triangle])


def _in_whole_vectors(rows: _Rows) -> _Rows:
    """The last row is split, so that no row is left to a scalar loop."""
    count = len(rows.groups)
    padded = rows.taken(np.minimum(np.arange(count + -count % _VECTOR), count - 1))
    padded.weights[count - 1 :] /= 1 + -count % _VECTOR
    return padded


def _in_layers(rows: _Rows, keys: IntArray, fill: bool) -> _Rows:
    """The first row of each group, then the second, and so on. With `fill`, rows of zeros close short gaps."""
    rows = rows.taken(np.argsort(rows.groups, kind="stable"))
    layers = np.arange(len(rows.groups)) - np.searchsorted(rows.groups, rows.groups)
    rows = rows.taken(np.argsort(layers, kind="stable"))
    steps = np.diff(rows.groups)
    is_gap = fill & (steps > 1) & (steps <= _WIDEST_GAP) & (np.diff(keys[rows.groups]) == steps)
    copies = np.append(np.where(is_gap, steps, 1), 1)
    sources = np.arange(len(copies)).repeat(copies)
    rows, beyond = rows.taken(sources), np.arange(len(sources)) - (np.cumsum(copies) - copies)[sources]
    rows.groups[:] += beyond
    rows.values[beyond > 0] = 0.0
    return rows


def _runs(keys: IntArray) -> IntArray:
    starts = np.concatenate([[0], 1 + np.flatnonzero(np.diff(keys) != 1)])
    return np.concatenate([starts, [len(keys)], keys[starts] - starts])
