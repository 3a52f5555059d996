"""Cholesky factors made from free values, and from samples."""

from stanlite_runtime.elementary import exp, log1p
from stanlite_runtime.linalg.kernels import add_scaled, copy, dot, fill
from stanlite_runtime.primitives import simd, sqrt, tanh
from stanlite_runtime.subset import Ints, Reals, routine

LOG_TWO = 0.6931471805599453


@routine
def factor_fault_forward(R: Reals, I: Ints, l: int, m: int, n: int, result: int, scratch: int) -> int:
    """The position, from 1 and by column, of an element that no Cholesky factor has; else 0. Needs m >= n."""
    I[result] = 0
    for j in range(n):
        for i in range(j + 1):
            value = R[l + j * m + i]
            if not (value > 0.0 if i == j else value == 0.0):
                I[result] = j * m + i + 1
                return 0
    return 0


@routine
def covariance_factor_forward(R: Reals, I: Ints, y: int, _: int, m: int, n: int, l: int, scratch: int) -> int:
    """Fills the lower triangle by row, with the exponential on the diagonal."""
    fill(R, l, m * n, 0.0)
    for i in range(m):
        for j in range(min(i + 1, n)):
            R[l + j * m + i] = exp(R[y]) if i == j else R[y]
            y += 1
    return 0


@routine
def covariance_factor_reverse(
    R: Reals, I: Ints, G: Reals, y: int, _: int, m: int, n: int, l: int, scratch: int, active: int
) -> None:
    for i in range(m):
        for j in range(min(i + 1, n)):
            at = l + j * m + i
            G[y] += G[at] * R[at] if i == j else G[at]
            y += 1


@routine(inline=True)
def _position(i: int, j: int, n: int, by_column: int) -> int:
    """Of [i, j] among the elements below the diagonal."""
    return j * (2 * n - j - 1) // 2 + i - j - 1 if by_column != 0 else i * (i - 1) // 2 + j


@routine
def correlation_factor_forward(
    R: Reals, I: Ints, y: int, count: int, n: int, by_column: int, l: int, saved: int
) -> int:
    """The factor whose partial correlations are tanh(y). Saves each tanh, and each element's own slope.

    What is left of a row's length is kept as a product, which unlike 1 minus a sum of squares keeps its
    accuracy near the boundary.
    """
    fill(R, l, n * n, 0.0)
    for i in range(n):
        left = 1.0
        for j in range(i):
            at = _position(i, j, n, by_column)
            correlation, small = tanh(R[y + at]), exp(-abs(R[y + at]))
            sech = 2.0 * small / (1.0 + small * small)
            R[l + j * n + i] = left * correlation
            left *= sech
            R[saved + at] = correlation
            R[saved + count + at] = left * sech
        R[l + i * n + i] = left
    return 0


@routine
def correlation_factor_reverse(
    R: Reals, I: Ints, G: Reals, y: int, count: int, n: int, by_column: int, l: int, saved: int, active: int
) -> None:
    for i in range(1, n):
        later = G[l + i * n + i] * R[l + i * n + i]
        for j in range(i - 1, -1, -1):
            at, element = _position(i, j, n, by_column), l + j * n + i
            G[y + at] += G[element] * R[saved + count + at] - later * R[saved + at]
            later += G[element] * R[element]


@routine
def correlation_log_slope_forward(
    R: Reals, I: Ints, y: int, count: int, n: int, whole: int, result: int, slopes: int
) -> int:
    """The log Jacobian of the factor, y being by row; or of the `whole` matrix, y being by column."""
    total = 0.0
    for i in range(1, n):
        for j in range(i):
            at = _position(i, j, n, whole)
            power, size = n - j if whole != 0 else i - j + 1, abs(R[y + at])
            small = exp(-2.0 * size)
            total += power * (LOG_TWO - size - log1p(small))
            slope = power * (1.0 - small) / (1.0 + small)
            R[slopes + at] = -slope if R[y + at] > 0.0 else slope
    R[result] = total
    return 0


@routine
def correlation_log_slope_reverse(
    R: Reals, I: Ints, G: Reals, y: int, count: int, n: int, whole: int, result: int, slopes: int, active: int
) -> None:
    add_scaled(G, y, R, slopes, count, G[result])


@routine
def condensed_sample_forward(
    R: Reals, I: Ints, y: int, m: int, _n: int, n: int, result: int, centred: int
) -> int:
    """For m points in n dimensions: min(m, n) rows whose cross product is their scatter, then their mean.

    Gram-Schmidt gives the rows without forming the scatter, which would square the condition number.
    """
    kept = min(m, n)
    fill(R, result, (kept + 1) * n, 0.0)
    if m == 0:
        return 0
    for j in range(n):
        total = 0.0
        for i in simd(m):
            total += R[y + i * n + j]
        mean = total / m
        for i in simd(m):
            R[centred + j * m + i] = R[y + i * n + j] - mean
        R[result + j * (kept + 1) + kept] = mean
    for j in range(n):
        column = centred + j * m
        if m <= n:
            copy(R, result + j * (kept + 1), R, column, m)
            continue
        length = sqrt(dot(R, column, R, column, m))
        R[result + j * (kept + 1) + j] = length
        if length > 0.0:
            for h in range(j + 1, n):
                overlap = dot(R, column, R, centred + h * m, m) / length
                R[result + h * (kept + 1) + j] = overlap
                add_scaled(R, centred + h * m, R, column, m, -overlap / length)
    return 0
