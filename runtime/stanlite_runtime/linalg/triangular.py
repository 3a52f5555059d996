"""Systems in a lower triangular matrix L, n by n, whose upper triangle is never read."""

from stanlite_runtime.linalg.kernels import (
    add_columns,
    add_dots,
    add_product,
    add_scaled,
    add_transposed_product,
    copy,
    dot,
    fill,
    keep_finite,
)
from stanlite_runtime.primitives import simd
from stanlite_runtime.subset import Ints, Reals, routine

BLOCK = 8


@routine
def solve_lower(X: Reals, x: int, L: Reals, l: int, n: int, count: int) -> None:
    """Overwrite the `count` columns of X with inverse(L) X."""
    for start in range(0, n, BLOCK):
        end = min(start + BLOCK, n)
        for j in range(count):
            column = x + j * n
            for i in range(start, end):
                total = X[column + i]
                for h in range(start, i):
                    total -= L[l + h * n + i] * X[column + h]
                X[column + i] = total / L[l + i * n + i]
        if end < n:
            below = l + start * n + end
            add_product(X, x + end, n, L, below, n, X, x + start, 1, n, n - end, count, BLOCK, -1.0)


@routine
def solve_lower_transposed(X: Reals, x: int, L: Reals, l: int, n: int, count: int) -> None:
    """Overwrite the `count` columns of X with inverse(L') X."""
    for end in range(n, 0, -BLOCK):
        start = max(end - BLOCK, 0)
        if end < n:
            below = l + start * n + end
            add_transposed_product(
                X, x + start, n, L, below, n, X, x + end, n, end - start, count, n - end, -1.0
            )
        for j in range(count):
            column = x + j * n
            for i in range(end - 1, start - 1, -1):
                total = X[column + i]
                for h in range(i + 1, end):
                    total -= L[l + i * n + h] * X[column + h]
                X[column + i] = total / L[l + i * n + i]


@routine
def lower_solve_forward(
    R: Reals, I: Ints, l: int, n: int, _n: int, b: int, _m: int, count: int, x: int, scratch: int
) -> int:
    copy(R, x, R, b, n * count)
    solve_lower(R, x, R, l, n, count)
    return 0


@routine
def lower_solve_reverse(
    R: Reals, I: Ints, G: Reals, l: int, n: int, _n: int, b: int, _m: int, k: int, x: int, _: int, active: int
) -> None:
    solve_lower_transposed(G, x, R, l, n, k)
    if active & 1 != 0:
        keep_finite(R, x, n * k)
        for j in range(n):
            add_columns(G, l + j * n + j, G, x + j, n, R, x + j, n, n - j, k, -1.0)
    if active & 2 != 0:
        add_scaled(G, b, G, x, n * k, 1.0)


@routine
def upper_solve_forward(
    R: Reals, I: Ints, l: int, n: int, _n: int, b: int, _m: int, count: int, x: int, scratch: int
) -> int:
    """inverse(L') B."""
    copy(R, x, R, b, n * count)
    solve_lower_transposed(R, x, R, l, n, count)
    return 0


@routine
def upper_solve_reverse(
    R: Reals, I: Ints, G: Reals, l: int, n: int, _n: int, b: int, _m: int, k: int, x: int, _: int, active: int
) -> None:
    solve_lower(G, x, R, l, n, k)
    if active & 1 != 0:
        keep_finite(R, x, n * k)
        for j in range(n):
            add_columns(G, l + j * n + j, R, x + j, n, G, x + j, n, n - j, k, -1.0)
    if active & 2 != 0:
        add_scaled(G, b, G, x, n * k, 1.0)


@routine
def mahalanobis_forward(
    R: Reals, I: Ints, l: int, n: int, _n: int, d: int, _m: int, result: int, z: int
) -> int:
    """The squared length of z = inverse(L) d. The scratch has room for z and for its adjoint."""
    copy(R, z, R, d, n)
    solve_lower(R, z, R, l, n, 1)
    R[result] = dot(R, z, R, z, n)
    return 0


@routine
def mahalanobis_reverse(
    R: Reals, I: Ints, G: Reals, l: int, n: int, _n: int, d: int, _m: int, result: int, z: int, active: int
) -> None:
    w, weight = z + n, 2.0 * G[result]
    copy(R, w, R, z, n)
    solve_lower_transposed(R, w, R, l, n, 1)
    if active & 1 != 0:
        for j in range(n):
            add_scaled(G, l + j * n + j, R, w + j, n - j, -weight * R[z + j])
    if active & 2 != 0:
        add_scaled(G, d, R, w, n, weight)


@routine
def rows_mahalanobis_forward(
    R: Reals, I: Ints, l: int, n: int, _n: int, d: int, m: int, _k: int, result: int, z: int
) -> int:
    """`mahalanobis_forward` for each of the m rows of D. Loops run across rows, as n is often tiny."""
    fill(R, result, m, 0.0)
    for j in range(n):
        column, scale = z + j * m, 1.0 / R[l + j * n + j]
        copy(R, column, R, d + j * m, m)
        add_columns(R, column, R, z, m, R, l + j, n, m, j, -1.0)
        for i in simd(m):
            value = scale * R[column + i]
            R[column + i] = value
            R[result + i] += value * value
    return 0


@routine
def rows_mahalanobis_reverse(
    R: Reals, I: Ints, G: Reals, l: int, n: int, _n: int, d: int, m: int, _k: int, y: int, z: int, active: int
) -> None:
    w = z + m * n
    for j in range(n - 1, -1, -1):
        column, diagonal = w + j * m, l + j * n + j
        scale = 1.0 / R[diagonal]
        for i in simd(m):
            R[column + i] = 2.0 * scale * G[y + i] * R[z + j * m + i]
        add_columns(R, column, R, column + m, m, R, diagonal + 1, 1, m, n - j - 1, -scale)
        if active & 1 != 0:
            add_dots(G, diagonal, R, column, m, R, z + j * m, m, n - j, -1.0)
    if active & 2 != 0:
        add_scaled(G, d, R, w, m * n, 1.0)
