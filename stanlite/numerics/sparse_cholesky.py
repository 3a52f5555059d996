"""Sparse Cholesky factors: a pattern is ordered and analysed once, then factored for any values."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu

from stanlite.protocols import FloatArray
from stanlite_runtime.jit.native import compile_routine
from stanlite_runtime.sparse import cholesky, stacks, symbolic
from stanlite_runtime.stopping import interruptibly, raise_if_stopped, stoppably

IntArray = NDArray[np.int64]

_BATCH = 32
_TALL, _WIDE, _SIMILAR = 24, 48, 0.6
_QUICK_ENTRIES = 20_000  # Of a pattern whose analysis Ctrl-C can wait for.
compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = functools.cache(compile_routine)


def integers(values: ArrayLike) -> IntArray:
    return np.ascontiguousarray(values, dtype=np.int64)


class Pattern:
    """Where a symmetric matrix may be non-zero.

    An entry stands for its mirror image too, so give each pair once, from either triangle. Entries that
    are repeated add up. A pattern and its factors may be shared between threads.
    """

    def __init__(self, size: int, rows: ArrayLike, columns: ArrayLike) -> None:
        i, j = integers(rows), integers(columns)
        if i.shape != j.shape or (i.size and not 0 <= min(i.min(), j.min()) <= max(i.max(), j.max()) < size):
            raise ValueError(f"the entries do not lie in a matrix of size {size}")
        self.size = size
        if size + len(i) < _QUICK_ENTRIES:
            self._analyse(i, j)
        else:
            interruptibly(functools.partial(self._analyse, i, j))

    def _analyse(self, i: IntArray, j: IntArray) -> None:
        size, place = self.size, _fill_reducing_places(self.size, i, j)
        raise_if_stopped()
        after, sizes = np.zeros((2, size + 1), np.int64)
        compiled(symbolic.postorder)(size, _tree(size, *_by_rows(size, place[i], place[j])), after, sizes)
        self._place = after[place]
        i, j = self._place[i], self._place[j]
        self._find_supernodes(*_by_rows(size, i, j))
        if (padding := self._padding()).size:
            self._find_supernodes(*_by_rows(size, *np.hstack([[i, j], padding])))
        self._slots = self._slots_of(np.maximum(i, j), np.minimum(i, j))
        self._diagonal = self._slots_of(self._place, self._place)

    def _find_supernodes(self, pointers: IntArray, columns: IntArray) -> None:
        n = self.size
        parent, counts, seen = _tree(n, pointers, columns), np.empty(n, np.int64), np.empty(n, np.int64)
        compiled(symbolic.column_counts)(n, pointers, columns, parent, counts, seen)
        self.nonzeros = int(counts.sum())
        self.multiplications = float(np.square(counts, dtype=float).sum() / 2)  # Of one factorisation.
        begins = np.ones(n, bool)
        begins[1:] = (parent[:-1] != np.arange(1, n)) | (counts[:-1] != counts[1:] + 1)
        self._owner = integers(np.cumsum(begins) - 1)
        first = integers(np.append(np.flatnonzero(begins), n))
        heights = counts[first[:-1]]
        start, block = (
            integers(np.append(0, np.cumsum(each))) for each in (heights, heights * np.diff(first))
        )
        above = np.append(self._owner, len(heights))[parent[first[1:] - 1]]
        rows = np.empty(start[-1], np.int64)
        compiled(symbolic.supernode_rows)(n, pointers, columns, self._owner, above, start.copy(), rows, seen)
        self._tallest = int(heights.max(initial=0))
        self._supernodes = (len(heights), first, start, rows, block)

    def _padding(self) -> IntArray:
        """Zero entries that join thin siblings with nearly the same many rows, as those of crossed effects are.

        One wide update of their parent is several times as fast as many thin ones.
        """
        count, first, start, rows, _ = self._supernodes
        widths, heights = np.diff(first), np.diff(start)
        below = heights - widths
        above = np.where(below > 0, self._owner[rows[np.minimum(start[:-1] + widths, len(rows) - 1)]], -1)
        is_thin = (below >= _TALL) & (4 * widths <= _WIDE) & (below >= _SIMILAR * heights[above])
        follows = np.append(False, is_thin[1:] & is_thin[:-1] & (above[1:] == above[:-1]))[:count]
        run = np.maximum.accumulate(np.where(follows, 0, np.arange(count)))
        part = (first[:-1] - first[run]) // np.clip(below[run] // 4, 1, _WIDE)
        follows &= part == np.roll(part, 1)
        head = np.maximum.accumulate(np.where(follows, 0, np.arange(count)))
        is_joined = np.repeat(follows, heights)
        return np.array([rows[is_joined], np.repeat(first[head], heights)[is_joined]])

    def _slots_of(self, i: IntArray, j: IntArray) -> IntArray:
        count, first, start, rows, block = self._supernodes
        heights, s = np.diff(start), self._owner[j]
        keys = np.repeat(np.arange(count), heights) * self.size + rows
        down = np.searchsorted(keys, s * self.size + i) - start[s]
        return integers(block[s] + (j - first[s]) * heights[s] + down)

    @property
    def places(self) -> IntArray:
        """Each variable's column in the factor. Those that the matrix links, however remotely, lie together."""
        return self._place

    @property
    def supernodes(self) -> IntArray:
        """The first column of each run of columns with one pattern, and then the size."""
        return self._supernodes[1]

    def first_readers(self) -> IntArray:
        """For each column, the first one that has an entry in its row."""
        _, first, start, rows, _ = self._supernodes
        found = np.arange(self.size)
        np.minimum.at(found, rows, np.repeat(first[:-1], np.diff(start)))
        return found

    def factor(self, values: ArrayLike) -> "Factors":
        """The factors of matrices that each have a row of `values` at the entries."""
        values = np.ascontiguousarray(values, dtype=float)
        if values.shape[1:] != self._slots.shape:
            raise ValueError(f"values of shape {values.shape} were given for {self._slots.size} entries")
        count, *_, block = self._supernodes
        rows, failed = np.empty((len(values), block[-1])), np.empty(len(values), np.int64)
        work = np.empty(self._tallest * cholesky.BLOCK), np.empty(3 * count + self.size, np.int64)
        given = (
            *self._supernodes,
            self._owner,
            values.shape[1],
            self._slots,
            len(values),
            values,
            rows,
            failed,
        )
        stoppably(
            functools.partial(compiled(stacks.factorise_each), *given, *work),
            len(values) * self.multiplications,
        )
        rows[failed >= 0] = np.nan
        return Factors(self, rows, failed < 0)


@dataclass(frozen=True, slots=True)
class Factors:
    """Matrices A = L L', a row each, which is NaN unless it `is_definite`.

    Vectors have the shape (matrices, size) or (matrices, count, size).
    """

    pattern: Pattern
    rows: FloatArray
    is_definite: NDArray[np.bool_]

    @property
    def roots(self) -> FloatArray:
        """The diagonal of each L."""
        return self.rows[:, self.pattern._diagonal]

    @property
    def log_determinants(self) -> FloatArray:
        return np.asarray(2 * np.log(self.roots).sum(axis=1))

    def solve(self, vectors: ArrayLike) -> FloatArray:
        return self._solved(vectors, forward=True, backward=True)

    def colour(self, normals: ArrayLike) -> FloatArray:
        """x = inverse(L') z, so that standard normals z give draws with precision A, and x'Ax = z'z."""
        return self._solved(normals, forward=False, backward=True)

    def whiten_gradients(self, gradients: ArrayLike) -> FloatArray:
        """The transpose of `colour`."""
        return self._solved(gradients, forward=True, backward=False)

    def _solved(self, vectors: ArrayLike, forward: bool, backward: bool) -> FloatArray:
        given, pattern = np.ascontiguousarray(vectors, dtype=float), self.pattern
        if given.ndim not in (2, 3) or (len(given), given.shape[-1]) != (len(self.rows), pattern.size):
            raise ValueError(
                f"vectors of shape {given.shape} do not fit {len(self.rows)} matrices of size {pattern.size}"
            )
        solved, count = np.empty_like(given), given.shape[1] if given.ndim == 3 else 1
        batch = 1 if count < 4 else min(count, _BATCH)
        work = np.empty(pattern.size * batch), np.empty(pattern._tallest * batch)
        layout = *pattern._supernodes, pattern._place, len(self.rows), self.rows
        arguments = *layout, given, solved, count, forward, backward, batch, *work
        stoppably(functools.partial(compiled(stacks.solve_each), *arguments), count * self.rows.size)
        return solved

    def colour_lanes(self, lanes: FloatArray, low: int, high: int) -> None:
        """`colour` in place, for the supernodes from `low` up to `high`, once all later ones are done.

        `lanes` has the shape (matrices, size, vectors), in the order of the factor's columns.
        """
        pattern, width = self.pattern, lanes.shape[2]
        arguments = low, high, len(self.rows), self.rows, lanes, width, np.empty(pattern._tallest * width)
        compiled(stacks.colour_each)(*pattern._supernodes, *arguments)

    def selected_inverse(self) -> tuple[FloatArray, FloatArray]:
        """Each inverse's diagonal, and its values at the pattern's entries."""
        pattern, Z = self.pattern, np.empty_like(self.rows)
        work = np.empty(pattern._tallest**2), np.empty(pattern._tallest, np.int64)
        given = *pattern._supernodes, pattern._owner, len(Z), self.rows, Z, *work
        stoppably(
            functools.partial(compiled(stacks.invert_each), *given), 2 * len(Z) * pattern.multiplications
        )
        return Z[:, pattern._diagonal], Z[:, pattern._slots]


def _by_rows(size: int, i: IntArray, j: IntArray) -> tuple[IntArray, IntArray]:
    """The strict lower triangle, compressed."""
    i, j = i[i != j], j[i != j]
    lower = sparse.csr_array((np.ones(len(i), bool), (np.maximum(i, j), np.minimum(i, j))), (size, size))
    return integers(lower.indptr), integers(lower.indices)


def _tree(size: int, pointers: IntArray, columns: IntArray) -> IntArray:
    parent, ancestor = np.empty((2, size), np.int64)
    compiled(symbolic.elimination_tree)(size, pointers, columns, parent, ancestor)
    return integers(parent)


def _fill_reducing_places(size: int, i: IntArray, j: IntArray) -> IntArray:
    """Minimum degree, with dense rows set aside and put last, since they make it take quadratic time."""
    pointers, columns = _by_rows(size, i, j)
    lower = sparse.csr_array((np.ones(len(columns)), columns, pointers), (size, size))
    degrees = np.diff(pointers) + np.bincount(columns, minlength=size)
    order = np.argsort(degrees, kind="stable")
    kept = np.flatnonzero(degrees <= 10 * math.sqrt(size))
    place = np.empty(size, np.int64)
    place[order] = np.arange(size)
    if len(kept):
        # SciPy gives SuperLU's ordering only with a factorisation: ask for one that drops everything.
        dominant = sparse.csc_matrix(lower[kept][:, kept] + 1e3 * size * sparse.eye_array(len(kept)))
        dominant.indices, dominant.indptr = dominant.indices.astype(np.intc), dominant.indptr.astype(np.intc)
        options = {"SymmetricMode": True}
        place[kept] = spilu(
            dominant,
            0.5,
            1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options=options,
        ).perm_c
    return place
