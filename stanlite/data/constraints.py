"""Stan's checks of bounds and structured types. Each is written as what must hold, so that NaN fails it."""

from typing import Any

import numpy as np

from stanlite.data.arrays import Array, Misfit, describe, first_false

TOLERANCE = 1e-8  # Stan Math's CONSTRAINT_TOLERANCE.

_MAY_BE_EMPTY = {"ordered", "positive_ordered", "corr_matrix", "cholesky_factor_corr"}
_ROUNDING_HINT = f"Stan allows an error of {TOLERANCE:g}: give more digits, or rescale the values"


def check_bound(values: Array, bound: Any, side: str) -> None:
    """`side` is lower or upper; `bound` is a number, or has the shape of the last axes of `values`."""
    bound = np.asarray(bound)
    if values.shape[max(0, values.ndim - bound.ndim) :] != bound.shape:
        raise Misfit(f"has {describe(values.shape)}, but its {side} bound has {describe(bound.shape)}")
    index = first_false(values >= bound if side == "lower" else values <= bound)
    if index is not None:
        limit = f"at {'least' if side == 'lower' else 'most'} {np.broadcast_to(bound, values.shape)[index]}"
        raise Misfit(f"is {values[index]}, but must be {limit}", index)


def check_structure(values: Array, keyword: str, rank: int) -> None:
    """`values` is an array of vectors (`rank` 1) or matrices (2) of the type `keyword`."""
    if 0 in values.shape[: values.ndim - rank]:
        return
    if values.size == 0:
        if keyword in _MAY_BE_EMPTY:
            return
        raise Misfit(f"is empty, which a {keyword} cannot be")
    _require(~np.isnan(values), values, "is {}, but must be a number")
    with np.errstate(all="ignore"):
        if rank == 1:
            _check_vectors(values, keyword)
        else:
            _check_matrices(values, keyword)


def _check_vectors(values: Array, keyword: str) -> None:
    if keyword in {"simplex", "positive_ordered"}:
        _require(values >= 0, values, "is {}, but must be at least 0")
    if keyword in {"ordered", "positive_ordered"}:
        rises = np.ones(values.shape, bool)
        rises[..., 1:] = values[..., 1:] > values[..., :-1]
        _require(rises, values, "is {}, but must be greater than the element before it")
    elif keyword == "unit_vector":
        _require_total(np.square(values).sum(-1), 1, "has squares that sum to")
    else:
        _require_total(values.sum(-1), int(keyword == "simplex"), "sums to")


def _check_matrices(values: Array, keyword: str) -> None:
    rows, columns = values.shape[-2:]
    if keyword.endswith("stochastic_matrix"):
        _require(values >= 0, values, "is {}, but must be at least 0")
    if keyword in {"row_stochastic_matrix", "sum_to_zero_matrix"}:
        _require_total(values.sum(-1), int(keyword != "sum_to_zero_matrix"), "sums to")
    if keyword in {"column_stochastic_matrix", "sum_to_zero_matrix"}:
        try:
            _require_total(values.sum(-2), int(keyword != "sum_to_zero_matrix"), "sums to")
        except Misfit as misfit:
            problem = f"has a column, number {misfit.index[-1] + 1}, that {misfit.problem}"
            raise Misfit(problem, misfit.index[:-1], misfit.hint) from None
    if keyword.startswith("cholesky_factor"):
        if rows < columns:
            raise Misfit(f"has {rows} rows and {columns} columns, but may not have more columns than rows")
        below, diagonal = np.tri(rows, columns, dtype=bool), np.eye(rows, columns, dtype=bool)
        _require(below | (values == 0), values, "is {}, but must be 0 above the diagonal")
        _require(~diagonal | (values > 0), values, "is {}, but must be positive on the diagonal")
    if keyword == "cholesky_factor_corr":
        _require_total(np.square(values).sum(-1), 1, "has squares that sum to")
    if keyword == "corr_matrix":
        is_one = abs(values - 1) <= TOLERANCE
        _require(~np.eye(rows, dtype=bool) | is_one, values, "is {}, but must be 1 on the diagonal")
    if keyword in {"corr_matrix", "cov_matrix"}:
        _require(np.isfinite(values), values, "is {}, but must be finite")
        mirrored = abs(values - values.swapaxes(-1, -2)) <= TOLERANCE
        _require(mirrored, values, "is {}, unlike the element across the diagonal: it must be symmetric")
        for index in np.ndindex(values.shape[:-2]):
            if not _is_positive_definite(values[index]):
                raise Misfit("is not positive definite", index)


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(matrix.size > 1 or matrix[0, 0] > TOLERANCE)


def _require(holds: Array, values: Array, problem: str, hint: str | None = None) -> None:
    if (index := first_false(holds)) is not None:
        raise Misfit(problem.format(values[index]), index, hint)


def _require_total(totals: Array, wanted: int, phrase: str) -> None:
    _require(abs(totals - wanted) <= TOLERANCE, totals, f"{phrase} {{}}, not {wanted}", _ROUNDING_HINT)
