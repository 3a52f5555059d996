"""General square systems and determinants, by elimination with row pivoting.

The factors of P A = L U take n (2 n + 1) reals: L, then U', then for each row the row it was swapped with.
As in Stan, a singular matrix is no error: its solutions are infinite or NaN.
"""

from stanlite_runtime.elementary import log
from stanlite_runtime.linalg.kernels import add_product, add_scaled, copy, fill, keep_finite
from stanlite_runtime.linalg.triangular import solve_lower, solve_lower_transposed
from stanlite_runtime.primitives import simd
from stanlite_runtime.subset import Ints, Reals, routine

BLOCK = 8


@routine(inline=True)
def _swap_rows(X: Reals, x: int, n: int, count: int, first: int, second: int) -> None:
    if first != second:
        for j in range(count):
            column = x + j * n
            held = X[column + first]
            X[column + first] = X[column + second]
            X[column + second] = held


@routine
def factor_lu(R: Reals, lu: int, a: int, n: int) -> None:
    upper, swaps = lu + n * n, lu + 2 * n * n
    copy(R, lu, R, a, n * n)
    for start in range(0, n, BLOCK):
        end = min(start + BLOCK, n)
        for j in range(start, end):
            column, best = lu + j * n, j
            for i in range(j + 1, n):
                if abs(R[column + i]) > abs(R[column + best]):
                    best = i
            R[swaps + j] = float(best)
            _swap_rows(R, lu, n, n, j, best)
            pivot = R[column + j]
            if pivot != 0.0:
                for i in simd(j + 1, n):
                    R[column + i] /= pivot
            for h in range(j + 1, end):
                add_scaled(R, lu + h * n + j + 1, R, column + j + 1, n - j - 1, -R[lu + h * n + j])
        for h in range(end, n):
            for j in range(start, end):
                for i in range(j + 1, end):
                    R[lu + h * n + i] -= R[lu + j * n + i] * R[lu + h * n + j]
        rest, below, beside = n - end, lu + start * n + end, lu + end * n + start
        add_product(R, lu + end * n + end, n, R, below, n, R, beside, 1, n, rest, rest, end - start, -1.0)
    for j in range(n):
        for i in range(j + 1):
            R[upper + i * n + j] = R[lu + j * n + i]
        R[lu + j * n + j] = 1.0


@routine
def solve_lu(X: Reals, x: int, R: Reals, lu: int, n: int, count: int) -> None:
    """Overwrite the `count` columns of X with inverse(A) X."""
    for i in range(n):
        _swap_rows(X, x, n, count, i, int(R[lu + 2 * n * n + i]))
    solve_lower(X, x, R, lu, n, count)
    solve_lower_transposed(X, x, R, lu + n * n, n, count)


@routine
def solve_lu_transposed(X: Reals, x: int, R: Reals, lu: int, n: int, count: int) -> None:
    """Overwrite the `count` columns of X with inverse(A') X."""
    solve_lower(X, x, R, lu + n * n, n, count)
    solve_lower_transposed(X, x, R, lu, n, count)
    for i in range(n - 1, -1, -1):
        _swap_rows(X, x, n, count, i, int(R[lu + 2 * n * n + i]))


@routine
def solve_forward(
    R: Reals, I: Ints, a: int, n: int, _n: int, b: int, _m: int, count: int, x: int, lu: int
) -> int:
    factor_lu(R, lu, a, n)
    copy(R, x, R, b, n * count)
    solve_lu(R, x, R, lu, n, count)
    return 0


@routine
def solve_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, b: int, _: int, k: int, x: int, lu: int, active: int
) -> None:
    solve_lu_transposed(G, x, R, lu, n, k)
    if active & 1 != 0:
        keep_finite(R, x, n * k)
        add_product(G, a, n, G, x, n, R, x, n, 1, n, n, k, -1.0)
    if active & 2 != 0:
        add_scaled(G, b, G, x, n * k, 1.0)


@routine
def _add_inverse_transposed(R: Reals, G: Reals, a: int, lu: int, n: int, scale: float) -> None:
    """Needs n * n spare reals after the factors."""
    inverse = lu + n * (2 * n + 1)
    fill(R, inverse, n * n, 0.0)
    for i in range(n):
        R[inverse + i * n + i] = 1.0
    solve_lu_transposed(R, inverse, R, lu, n, n)
    add_scaled(G, a, R, inverse, n * n, scale)


@routine
def determinant_forward(R: Reals, I: Ints, a: int, n: int, _n: int, result: int, lu: int) -> int:
    factor_lu(R, lu, a, n)
    product = 1.0
    for i in range(n):
        pivot = R[lu + n * n + i * n + i]
        product *= pivot if int(R[lu + 2 * n * n + i]) == i else -pivot
    R[result] = product
    return 0


@routine
def determinant_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, result: int, lu: int, active: int
) -> None:
    _add_inverse_transposed(R, G, a, lu, n, G[result] * R[result])


@routine
def log_determinant_forward(R: Reals, I: Ints, a: int, n: int, _n: int, result: int, lu: int) -> int:
    factor_lu(R, lu, a, n)
    total = 0.0
    for i in range(n):
        total += log(abs(R[lu + n * n + i * n + i]))
    R[result] = total
    return 0


@routine
def log_determinant_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, result: int, lu: int, active: int
) -> None:
    _add_inverse_transposed(R, G, a, lu, n, G[result])
