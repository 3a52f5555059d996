"""The Cholesky factor, and what it tells of a symmetric matrix."""

from stanlite_runtime.linalg.kernels import (
    add_columns,
    add_product,
    add_scaled,
    add_transposed_product,
    copy,
    dot,
    fill,
    keep_finite,
)
from stanlite_runtime.linalg.triangular import solve_lower, solve_lower_transposed
from stanlite_runtime.primitives import simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine

BLOCK = 8


@routine
def factor(R: Reals, l: int, a: int, n: int) -> bool:
    """Write at `l` the factor of the lower triangle at `a`; false if that is not positive definite."""
    copy(R, l, R, a, n * n)
    for start in range(0, n, BLOCK):
        end = min(start + BLOCK, n)
        if start > 0:
            rows = l + start
            add_product(
                R, rows + start * n, n, R, rows, n, R, rows, n, 1, n - start, end - start, start, -1.0
            )
        for j in range(start, end):
            diagonal, row = l + j * n + j, l + start * n + j
            add_columns(R, diagonal, R, row, n, R, row, n, n - j, j - start, -1.0)
            if not R[diagonal] > 0.0:
                return False
            root = sqrt(R[diagonal])
            R[diagonal] = root
            for i in simd(1, n - j):
                R[diagonal + i] /= root
            fill(R, l + j * n, j, 0.0)
    return True


@routine
def _pull_back(R: Reals, G: Reals, l: int, n: int) -> None:
    """Undo `factor` step by step, turning the factor's adjoint into that of the lower triangle."""
    for block in range((n + BLOCK - 1) // BLOCK - 1, -1, -1):
        start = block * BLOCK
        end = min(start + BLOCK, n)
        for j in range(end - 1, start - 1, -1):
            diagonal, below = l + j * n + j, n - j - 1
            fill(G, l + j * n + start, j - start, 0.0)
            scale = 1.0 / R[diagonal]
            for i in simd(1, n - j):
                G[diagonal + i] *= scale
            G[diagonal] = 0.5 * (scale * G[diagonal] - scale * dot(G, diagonal + 1, R, diagonal + 1, below))
            for h in range(start, j):
                row = l + h * n + j
                weight, total = R[row], 0.0
                for i in simd(n - j):
                    total += G[diagonal + i] * R[row + i]
                    G[row + i] -= weight * G[diagonal + i]
                G[row] -= total
        if start > 0:
            rows, width = l + start, end - start
            panel = rows + start * n
            add_product(G, rows, n, G, panel, n, R, rows, 1, n, n - start, start, width, -1.0)
            add_transposed_product(G, rows, n, G, panel, n, R, rows, n, width, start, n - start, -1.0)


@routine
def cholesky_forward(R: Reals, I: Ints, a: int, n: int, _n: int, l: int, scratch: int) -> int:
    return 0 if factor(R, l, a, n) else 1


@routine
def cholesky_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, l: int, scratch: int, active: int
) -> None:
    """The whole adjoint goes to the lower triangle, as in Stan's `cholesky_decompose`."""
    _pull_back(R, G, l, n)
    for j in range(n):
        add_scaled(G, a + j * n + j, G, l + j * n + j, n - j, 1.0)


@routine
def symmetric_cholesky_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, l: int, scratch: int, active: int
) -> None:
    """The two triangles share the adjoint equally, as in Stan's densities."""
    _pull_back(R, G, l, n)
    for j in range(n):
        add_scaled(G, a + j * n + j, G, l + j * n + j, n - j, 0.5)
        for i in range(j + 1):
            G[a + j * n + i] += 0.5 * G[l + i * n + j]


@routine
def is_positive_definite_forward(R: Reals, I: Ints, a: int, n: int, _n: int, result: int, l: int) -> int:
    R[result] = 1.0 if factor(R, l, a, n) else 0.0
    return 0


@routine
def asymmetric_pairs_forward(
    R: Reals, I: Ints, a: int, n: int, _n: int, tolerance: int, result: int, scratch: int
) -> int:
    """How many elements below the diagonal are not within the tolerance of their mirror images."""
    count, limit = 0, R[tolerance]
    for j in range(n):
        for i in range(j + 1, n):
            count += 0 if abs(R[a + j * n + i] - R[a + i * n + j]) <= limit else 1
    R[result] = float(count)
    return 0


@routine
def spd_solve_forward(
    R: Reals, I: Ints, a: int, n: int, _n: int, b: int, _m: int, count: int, x: int, l: int
) -> int:
    if not factor(R, l, a, n):
        return 1
    copy(R, x, R, b, n * count)
    solve_lower(R, x, R, l, n, count)
    solve_lower_transposed(R, x, R, l, n, count)
    return 0


@routine
def spd_solve_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, b: int, _m: int, k: int, x: int, l: int, active: int
) -> None:
    solve_lower(G, x, R, l, n, k)
    solve_lower_transposed(G, x, R, l, n, k)
    if active & 1 != 0:
        keep_finite(R, x, n * k)
        add_product(G, a, n, G, x, n, R, x, n, 1, n, n, k, -1.0)
    if active & 2 != 0:
        add_scaled(G, b, G, x, n * k, 1.0)
