"""Checks on arrays that users give. `what` names the array in an error."""

from typing import Any

import numpy as np
from scipy import sparse

from stanlite.errors import DataError
from stanlite.numerics.arrays import finite_reals, require_each
from stanlite.numerics.options import whole_number
from stanlite.numerics.sparse_cholesky import IntArray, integers
from stanlite.protocols import FloatArray

LARGEST_FIELD = 20_000_000


def size(given: int, least: int, most: int = LARGEST_FIELD) -> int:
    return whole_number("size", given, least, most)


def per_observation(what: str, given: Any, count: int, *, missing: bool = False) -> FloatArray:
    """`given` as a value for each of `count` observations. One number stands for all."""
    values = finite_reals(what, given, missing=missing)
    if values.shape not in ((), (count,)):
        size = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
        raise DataError(f"{what} has {size}, but there are {count} observations")
    return np.array(np.broadcast_to(values, count))


def positions(what: str, given: Any, count: int, limit: int | None) -> IntArray:
    """Whole numbers from 0 and below `limit`. A missing one becomes -1."""
    values = per_observation(what, given, count, missing=True)
    absent = np.isnan(values)
    fits = (values == np.floor(values)) & (values >= 0) & (values < (limit or 2**31))
    require_each(what, values, absent | fits, "whole numbers from 0" + (f" to {limit - 1}" if limit else ""))
    return integers(np.where(absent, -1, values))


def matrix(what: str, given: Any) -> Any:
    """A sparse copy, by rows, with no entry twice."""
    if not sparse.issparse(given):
        given = finite_reals(what, given)
    if given.ndim != 2:
        raise DataError(f"{what} must be a matrix, but has shape {given.shape}")
    result = sparse.csr_array(given, dtype=float, copy=True)
    result.sum_duplicates()
    if not np.isfinite(result.data).all():
        raise DataError(f"{what} has an element that is not finite")
    return result


def square(what: str, given: Any) -> Any:
    result = matrix(what, given)
    if result.shape[0] != result.shape[1] or not result.shape[0]:
        raise DataError(f"{what} must be square and not empty, but has shape {result.shape}")
    return result


def symmetric(what: str, given: Any) -> Any:
    """The whole of a symmetric matrix, from that or from its upper triangle."""
    result = square(what, given)
    if not sparse.tril(result, -1).count_nonzero():
        return sparse.csr_array(result + sparse.triu(result, 1).T)
    gaps = abs(result - result.T).tocoo()
    if gaps.nnz and gaps.data.max() > 1e-8 * abs(result).max():
        i, j = (int(each[gaps.data.argmax()]) for each in (gaps.row, gaps.col))
        raise asymmetry(what, i, j, result[i, j], result[j, i])
    return sparse.csr_array((result + result.T) / 2)


def asymmetry(what: str, i: int, j: int, one: float, other: float) -> DataError:
    return DataError(
        f"{what} is not symmetric: element [{i}, {j}] is {one:g}, and [{j}, {i}] is {other:g}",
        hint="give the whole matrix, or its upper triangle alone",
    )


def upper_entries(graph: Any) -> tuple[IntArray, IntArray]:
    """Row by row, the diagonal and the places above it where the graph or its transpose is not zero."""
    upper = sparse.csr_array(sparse.triu(abs(graph) + abs(graph).T + sparse.eye_array(graph.shape[0])))
    upper.eliminate_zeros()
    upper.sort_indices()
    return integers(np.repeat(np.arange(graph.shape[0]), np.diff(upper.indptr))), integers(upper.indices)


def rows_of(what: str, given: Any, size: int) -> FloatArray:
    rows = np.empty((0, size)) if given is None else np.atleast_2d(finite_reals(what, given))
    if rows.ndim != 2 or rows.shape[1] != size:
        raise DataError(f"{what} has shape {rows.shape}, but each row needs the component's {size} elements")
    return rows


def row_basis(what: str, given: Any, size: int) -> FloatArray:
    """Orthonormal rows with the same span."""
    rows = rows_of(what, given, size)
    _, singular, basis = np.linalg.svd(rows / row_lengths(rows)[:, None], full_matrices=False)
    return np.asarray(basis[singular > 1e-10])


def row_lengths(rows: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)
