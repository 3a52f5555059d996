"""Many factors of one pattern, lying one after another."""

from stanlite_runtime.primitives import address_of, must_stop, reals_at
from stanlite_runtime.sparse.cholesky import factorise, invert_selected
from stanlite_runtime.sparse.solves import backward, forward
from stanlite_runtime.subset import Ints, Reals, routine


@routine(inline=True)
def row_of(table: Reals, row: int, width: int) -> int:
    """The address of a row."""
    return address_of(table) + 8 * row * width


# fmt: off
@routine
def factorise_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, owner: Ints, entries: int, slots: Ints,
    matrices: int, values: Reals, factors: Reals, failed: Ints, W: Reals, I: Ints, S: Ints,
) -> None:
    """As `factorise`."""
    for m in range(matrices):
        if must_stop(S, 0):
            return
        given, L = reals_at(row_of(values, m, entries)), reals_at(row_of(factors, m, block[count]))
        failed[m] = factorise(count, first, start, rows, block, owner, entries, slots, given, L, W, I, S)


@routine
def solve_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, place: Ints, matrices: int, factors: Reals,
    given: Reals, solved: Reals, vectors: int, is_forward: bool, is_backward: bool, batch: int, X: Reals,
    W: Reals, S: Ints,
) -> None:
    """Apply inverse(L) if `is_forward`, then inverse(L') if `is_backward`, to each factor's own `vectors`.

    Their element i belongs to column `place[i]`. X and W have room for a `batch` of vectors.
    """
    n = first[count]
    for m in range(matrices):
        L = reals_at(row_of(factors, m, block[count]))
        for part in range((vectors + batch - 1) // batch):
            if must_stop(S, 0):
                return
            k, at = min(batch, vectors - part * batch), (m * vectors + part * batch) * n
            for h in range(k):
                for i in range(n):
                    X[place[i] * k + h] = given[at + h * n + i]
            if is_forward:
                forward(count, first, start, rows, block, L, X, k, W)
            if is_backward:
                backward(0, count, first, start, rows, block, L, X, k, W)
            for h in range(k):
                for i in range(n):
                    solved[at + h * n + i] = X[place[i] * k + h]


@routine
def colour_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, low: int, high: int, matrices: int,
    factors: Reals, lanes: Reals, k: int, W: Reals,
) -> None:
    """`backward`, in place, on each factor's own `k` vectors side by side."""
    for m in range(matrices):
        L, X = reals_at(row_of(factors, m, block[count])), reals_at(row_of(lanes, m, first[count] * k))
        backward(low, high, first, start, rows, block, L, X, k, W)


@routine
def invert_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, owner: Ints, matrices: int,
    factors: Reals, inverses: Reals, W: Reals, place: Ints, S: Ints,
) -> None:
    """As `invert_selected`."""
    for m in range(matrices):
        if must_stop(S, 0):
            return
        L, Z = reals_at(row_of(factors, m, block[count])), reals_at(row_of(inverses, m, block[count]))
        invert_selected(count, first, start, rows, block, owner, L, Z, W, place, S)
# fmt: on
