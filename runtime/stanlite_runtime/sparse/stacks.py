"""Many factors of one pattern, lying one after another."""

from stanlite_runtime.primitives import must_stop, reals_at
from stanlite_runtime.sparse.cholesky import factorise
from stanlite_runtime.sparse.solves import _backward, _forward
from stanlite_runtime.subset import Ints, Reals, routine


# fmt: off
@routine
def factorise_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, owner: Ints, entries: int, slots: Ints,
    matrices: int, values: int, factors: int, failed: Ints, W: Reals, I: Ints, S: Ints,
) -> None:
    """As `factorise`. The values and the factors are given by address."""
    for m in range(matrices):
        if must_stop(S, 0):
            return
        given, L = reals_at(values + 8 * m * entries), reals_at(factors + 8 * m * block[count])
        failed[m] = factorise(count, first, start, rows, block, owner, entries, slots, given, L, W, I, S)


@routine
def solve_each(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, place: Ints, matrices: int, factors: int,
    given: Reals, solved: Reals, vectors: int, forward: bool, backward: bool, batch: int, X: Reals, W: Reals,
    S: Ints,
) -> None:
    """Apply inverse(L) if `forward`, then inverse(L') if `backward`, to each factor's own `vectors`."""
    n = first[count]
    for m in range(matrices):
        L = reals_at(factors + 8 * m * block[count])
        for part in range((vectors + batch - 1) // batch):
            if must_stop(S, 0):
                return
            k, at = min(batch, vectors - part * batch), (m * vectors + part * batch) * n
            for h in range(k):
                for i in range(n):
                    X[place[i] * k + h] = given[at + h * n + i]
            if forward:
                _forward(count, first, start, rows, block, L, X, k, W)
            if backward:
                _backward(count, first, start, rows, block, L, X, k, W)
            for h in range(k):
                for i in range(n):
                    solved[at + h * n + i] = X[place[i] * k + h]
# fmt: on
