"""Products with sparse matrices of one pattern, for many problems at once.

Row r has the `columns` from `pointers[r]` up to `pointers[r + 1]`. Problem b has its values from `A[b * a_step]`,
so with a step of zero all share them. Its other arrays are row b of a table.

Pair p is of the rows `first[p]` and `second[p]`. `slots` has, pair after pair, the entry of a symmetric matrix for
each product of their entries; for a row with itself, only for each entry with those up to it.
"""

from stanlite_runtime.subset import Ints, Reals, routine


# fmt: off
@routine
def multiply(
    problems: int, rows: int, width: int, pointers: Ints, columns: Ints, A: Reals, a_step: int, X: Reals, Y: Reals
) -> None:
    """Y = A X."""
    for b in range(problems):
        a, x = b * a_step, b * width
        for r in range(rows):
            total = 0.0
            for e in range(pointers[r], pointers[r + 1]):
                total += A[a + e] * X[x + columns[e]]
            Y[b * rows + r] = total


@routine
def add_transposed(
    problems: int, rows: int, width: int, pointers: Ints, columns: Ints, A: Reals, a_step: int, Y: Reals, X: Reals
) -> None:
    """X += A' Y."""
    for b in range(problems):
        a, x = b * a_step, b * width
        for r in range(rows):
            weight = Y[b * rows + r]
            for e in range(pointers[r], pointers[r + 1]):
                X[x + columns[e]] += weight * A[a + e]


@routine
def add_pairs(
    problems: int, pairs: int, rows: int, blocks: int, first: Ints, second: Ints, owners: Ints,
    W: Reals, E: Reals, slopes: Reals, sums: Reals,
) -> None:
    """Each pair's owner gets -W[p] times the product of its elements of E, or half that for a square. `slopes` get
    the gradient in E.
    """
    for b in range(problems):
        total = 0.0
        for p in range(pairs):
            i, j = b * rows + first[p], b * rows + second[p]
            pull = W[b * pairs + p] * E[j]
            slopes[i] -= pull
            if i == j:
                total -= 0.5 * pull * E[i]
            else:
                total -= pull * E[i]
                slopes[j] -= W[b * pairs + p] * E[i]
            if p + 1 == pairs or owners[p + 1] != owners[p]:
                sums[b * blocks + owners[p]] += total
                total = 0.0


@routine
def add_gram(
    problems: int, pairs: int, entries: int, first: Ints, second: Ints, pointers: Ints, columns: Ints,
    slots: Ints, A: Reals, a_step: int, W: Reals, H: Reals,
) -> None:
    """H += the Hessian of the sum of W[p] times the product of pair p's rows of A x, or half that for a square."""
    for b in range(problems):
        a, h, at = b * a_step, b * entries, 0
        for p in range(pairs):
            low, high, is_square = pointers[second[p]], pointers[second[p] + 1], first[p] == second[p]
            for e in range(pointers[first[p]], pointers[first[p] + 1]):
                scale = W[b * pairs + p] * A[a + e]
                if is_square:
                    for f in range(low, e + 1):
                        H[h + slots[at + f - low]] += scale * A[a + f]
                    at += e + 1 - low
                else:
                    for f in range(low, high):
                        H[h + slots[at + f - low]] += (2.0 if columns[e] == columns[f] else 1.0) * scale * A[a + f]
                    at += high - low


@routine
def pull_back_gram(
    problems: int, pairs: int, entries: int, first: Ints, second: Ints, pointers: Ints, columns: Ints,
    slots: Ints, A: Reals, a_step: int, W: Reals, dH: Reals, dW: Reals, dA: Reals, da_step: int,
) -> None:
    """The adjoint of `add_gram`. It sets dW, and adds to dA."""
    for b in range(problems):
        a, da, h, at = b * a_step, b * da_step, b * entries, 0
        for p in range(pairs):
            low, is_square, weight, total = pointers[second[p]], first[p] == second[p], W[b * pairs + p], 0.0
            for e in range(pointers[first[p]], pointers[first[p] + 1]):
                high, inner = e + 1 if is_square else pointers[second[p] + 1], 0.0
                for f in range(low, high):
                    adjoint = dH[h + slots[at + f - low]]
                    if columns[e] == columns[f] and not is_square:
                        adjoint *= 2.0
                    inner += adjoint * A[a + f]
                    dA[da + f] += adjoint * weight * A[a + e]
                at += high - low
                dA[da + e] += weight * inner
                total += inner * A[a + e]
            dW[b * pairs + p] = total
# fmt: on
