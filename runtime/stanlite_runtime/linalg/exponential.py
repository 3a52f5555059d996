"""The matrix exponential, by Padé approximation with scaling and squaring (Higham, 2005).

Its adjoint is its derivative at the transpose, in the direction of the result's adjoint (Al-Mohy and Higham,
2009). So each matrix here is followed in memory by its derivative, which is worked on only if `slopes`.
"""

from stanlite_runtime.linalg.kernels import add_product, add_scaled, copy, fill
from stanlite_runtime.linalg.lu import factor_lu, solve_lu
from stanlite_runtime.linalg.orthogonal import transpose
from stanlite_runtime.primitives import NAN, isfinite, simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def _multiply(R: Reals, c: int, a: int, b: int, n: int, slopes: bool) -> None:
    size = n * n
    fill(R, c, 2 * size if slopes else size, 0.0)
    add_product(R, c, n, R, a, n, R, b, 1, n, n, n, n, 1.0)
    if slopes:
        add_product(R, c + size, n, R, a + size, n, R, b, 1, n, n, n, n, 1.0)
        add_product(R, c + size, n, R, a, n, R, b + size, 1, n, n, n, n, 1.0)


@routine
def _exponentiate(R: Reals, a: int, n: int, slopes: bool) -> int:
    """Where the result is. Overwrites the matrix, and the memory after it: 14 n n + n reals in all."""
    size = n * n
    both = 2 * size if slopes else size
    square, even, odd, power, spare = a + 2 * size, a + 4 * size, a + 6 * size, a + 8 * size, a + 10 * size
    norm = 0.0
    for j in range(n):
        total = 0.0
        for i in range(n):
            total += abs(R[a + j * n + i])
        if not isfinite(total):
            fill(R, a, both, NAN)
            return a
        norm = max(norm, total)
    degree = 3 if norm < 0.0108 else 5 if norm < 0.2 else 7 if norm < 0.783 else 9 if norm < 1.78 else 13
    squarings, scale = 0, 1.0
    while norm * scale > 4.74:
        squarings, scale = squarings + 1, 0.5 * scale
    for i in simd(both):
        R[a + i] *= scale

    _multiply(R, square, a, a, n, slopes)
    copy(R, power, R, square, both)
    fill(R, even, 4 * size, 0.0)
    for i in range(n):
        R[even + i * n + i] = 1.0
        R[odd + i * n + i] = 0.5
    weight = 0.5
    for k in range(2, degree, 2):
        if k > 2:
            _multiply(R, spare, power, square, n, slopes)
            power, spare = spare, power
        weight *= (degree - k + 1) / (k * (2 * degree - k + 1))
        add_scaled(R, even, R, power, both, weight)
        weight *= (degree - k) / ((k + 1) * (2 * degree - k))
        add_scaled(R, odd, R, power, both, weight)
    _multiply(R, power, a, odd, n, slopes)
    result, lu = odd, a + 12 * size
    for i in simd(both):
        R[result + i] = R[even + i] + R[power + i]
        R[even + i] -= R[power + i]
    factor_lu(R, lu, even, n)
    solve_lu(R, result, R, lu, n, n)
    if slopes:
        add_product(R, result + size, n, R, even + size, n, R, result, 1, n, n, n, n, -1.0)
        solve_lu(R, result + size, R, lu, n, n)
    for _ in range(squarings):
        _multiply(R, spare, result, result, n, slopes)
        result, spare = spare, result
    return result


@routine
def exponential_forward(R: Reals, I: Ints, a: int, n: int, _n: int, result: int, work: int) -> int:
    copy(R, work, R, a, n * n)
    copy(R, result, R, _exponentiate(R, work, n, False), n * n)
    return 0


@routine
def exponential_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, result: int, work: int, active: int
) -> None:
    transpose(R, work, R, a, n, n)
    copy(R, work + n * n, G, result, n * n)
    add_scaled(G, a, R, _exponentiate(R, work, n, True) + n * n, n * n, 1.0)
