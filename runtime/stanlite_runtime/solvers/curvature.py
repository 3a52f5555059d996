"""The precision inverse(K) + W of a latent Gaussian, factored with no inverse of K, which may be singular.

W is minus the likelihood's Hessian. Such a block diagonal matrix, of size n with blocks of size b, is held as
n rows by b columns. It is split as W = C J C', where J is a diagonal of signs with the positive ones first.
Then J + C' K C = L J L' has a triangular factor just if the precision is positive definite.

A *curvature* is the memory that holds all this. Its first real is the number of positive signs.
"""

from stanlite_runtime.elementary import log
from stanlite_runtime.linalg.cholesky import factor
from stanlite_runtime.linalg.kernels import add_columns, add_scaled, copy, dot, fill
from stanlite_runtime.linalg.symmetric_eigen import eigen_forward
from stanlite_runtime.linalg.triangular import solve_lower, solve_lower_transposed
from stanlite_runtime.primitives import simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine

# What was factored: a W with no negative part; one with such a part; W without that part, since with it the
# precision is indefinite; or nothing.
CONCAVE, MIXED, CLIPPED, BROKEN = 0, 1, 2, 3

_ROUNDING = 1e-12  # A block's eigenvalue may fall this far below zero, relative to the largest.
_SWAMPED = 1e15  # Beside so large a diagonal, rounding loses J.


@routine(inline=True)
def curvature_size(n: int, b: int) -> int:
    return 1 + n * (b + 1 + 2 * n) + 4 * b * (b + 1)


@routine(inline=True)
def _parts(c: int, n: int, b: int) -> tuple[int, int, int, int]:
    """The blocks of C; where each of their columns stands once sorted by sign; L; and spare memory."""
    places = c + 1 + n * b
    return c + 1, places, places + n, places + n + n * n


@routine
def _split_block(R: Reals, I: Ints, root: int, signs: int, hessian: int, n: int, b: int, spare: int) -> None:
    vectors = spare + b * b
    values = vectors + b * b
    for k in range(b):
        for i in range(b):
            R[spare + k * b + i] = -R[hessian + k * n + i]
    if factor(R, vectors, spare, b):
        fill(R, values, b, 1.0)
    else:
        eigen_forward(R, I, spare, b, b, 1, vectors, values + b)
    for k in range(b):
        R[signs + k] = -1.0 if R[values + k] < -_ROUNDING * R[values + b - 1] else 1.0
        scale = sqrt(max(R[signs + k] * R[values + k], 0.0))
        for i in range(b):
            R[root + k * n + i] = scale * R[vectors + k * b + i]


@routine
def _split(R: Reals, I: Ints, c: int, hessian: int, n: int, b: int) -> None:
    roots, places, _l, spare = _parts(c, n, b)
    if b == 1:
        for i in simd(n):
            R[roots + i] = sqrt(abs(R[hessian + i]))
            R[places + i] = -1.0 if R[hessian + i] > 0.0 else 1.0
    else:
        for block in range(n // b):
            start = block * b
            _split_block(R, I, roots + start, places + start, hessian + start, n, b, spare)
    positives = 0
    for i in range(n):
        positives += 1 if R[places + i] > 0.0 else 0
    R[c] = float(positives)
    front, back = 0, positives
    for i in range(n):
        if R[places + i] > 0.0:
            R[places + i] = float(front)
            front += 1
        else:
            R[places + i] = float(back)
            back += 1


@routine
def _gather(R: Reals, c: int, n: int, b: int, y: int, x: int, count: int) -> None:
    """Y = C' X."""
    roots, places, _l, _spare = _parts(c, n, b)
    for j in range(count):
        if b == 1 and int(R[c]) == n:
            for i in simd(n):
                R[y + j * n + i] = R[roots + i] * R[x + j * n + i]
        else:
            for block in range(n // b):
                start = block * b
                for k in range(b):
                    total = dot(R, roots + k * n + start, R, x + j * n + start, b)
                    R[y + j * n + int(R[places + start + k])] = total


@routine
def _scatter(R: Reals, c: int, n: int, b: int, x: int, y: int, count: int) -> None:
    """X = C Y."""
    roots, places, _l, _spare = _parts(c, n, b)
    for j in range(count):
        if b == 1 and int(R[c]) == n:
            for i in simd(n):
                R[x + j * n + i] = R[roots + i] * R[y + j * n + i]
        else:
            fill(R, x + j * n, n, 0.0)
            for block in range(n // b):
                start = block * b
                for k in range(b):
                    weight = R[y + j * n + int(R[places + start + k])]
                    add_scaled(R, x + j * n + start, R, roots + k * n + start, b, weight)


@routine
def _signed_factor(R: Reals, l: int, n: int, positives: int) -> bool:
    """Overwrites the lower triangle of L J L' with L."""
    for j in range(n):
        diagonal, plus = l + j * n + j, min(j, positives)
        add_columns(R, diagonal, R, l + j, n, R, l + j, n, n - j, plus, -1.0)
        add_columns(R, diagonal, R, l + plus * n + j, n, R, l + plus * n + j, n, n - j, j - plus, 1.0)
        sign = 1.0 if j < positives else -1.0
        if not sign * R[diagonal] > 0.0:
            return False
        scale = sign / sqrt(sign * R[diagonal])
        for i in simd(n - j):
            R[diagonal + i] *= scale
        fill(R, l + j * n, j, 0.0)
    return True


@routine
def _combine(R: Reals, c: int, covariance: int, n: int, b: int) -> bool:
    """Finds L."""
    _roots, _places, l, spare = _parts(c, n, b)
    positives = int(R[c])
    _gather(R, c, n, b, l, covariance, n)
    for j in range(n):
        for i in range(n):
            R[spare + j * n + i] = R[l + i * n + j]
    _gather(R, c, n, b, l, spare, n)
    for i in range(n):
        if not R[l + i * n + i] < _SWAMPED:
            return False
        R[l + i * n + i] += 1.0 if i < positives else -1.0
    return factor(R, l, l, n) if positives == n else _signed_factor(R, l, n, positives)


@routine
def factor_curvature(R: Reals, I: Ints, c: int, covariance: int, hessian: int, n: int, b: int) -> int:
    _split(R, I, c, hessian, n, b)
    positives = int(R[c])
    if _combine(R, c, covariance, n, b):
        return CONCAVE if positives == n else MIXED
    roots, places, _l, _spare = _parts(c, n, b)
    for i in range(n):
        if int(R[places + i]) >= positives:
            fill(R, roots + i % b * n + i - i % b, b, 0.0)
        R[places + i] = float(i)
    R[c] = float(n)
    return CLIPPED if positives < n and _combine(R, c, covariance, n, b) else BROKEN


@routine
def half_log_determinant(R: Reals, c: int, n: int, b: int) -> float:
    """Of I + K W."""
    _roots, _places, l, _spare = _parts(c, n, b)
    total = 0.0
    for i in range(n):
        total += log(R[l + i * n + i])
    return total


@routine
def solve_marginal(R: Reals, c: int, n: int, b: int, x: int, count: int) -> None:
    """Overwrites up to n columns X with W inverse(I + K W) X, which is inverse(K + inverse(W)) X."""
    _roots, _places, l, spare = _parts(c, n, b)
    _gather(R, c, n, b, spare, x, count)
    solve_lower(R, spare, R, l, n, count)
    for j in range(count):
        for i in range(int(R[c]), n):
            R[spare + j * n + i] = -R[spare + j * n + i]
    solve_lower_transposed(R, spare, R, l, n, count)
    _scatter(R, c, n, b, x, spare, count)


@routine
def multiply(R: Reals, y: int, matrix: int, x: int, n: int) -> None:
    fill(R, y, n, 0.0)
    add_columns(R, y, R, matrix, n, R, x, 1, n, n, 1.0)


@routine
def solve_precision(R: Reals, c: int, covariance: int, n: int, b: int, x: int, y: int) -> None:
    """Writes at `y` the solution of (inverse(K) + W) y = x, and overwrites `x` with inverse(K) y."""
    multiply(R, y, covariance, x, n)
    solve_marginal(R, c, n, b, y, 1)
    add_scaled(R, x, R, y, n, -1.0)
    multiply(R, y, covariance, x, n)


@routine
def posterior_blocks(R: Reals, c: int, covariance: int, n: int, b: int, out: int, width: int) -> None:
    """The diagonal blocks of size `width` of the precision's inverse."""
    _roots, _places, l, spare = _parts(c, n, b)
    positives = int(R[c])
    _gather(R, c, n, b, spare, covariance, n)
    solve_lower(R, spare, R, l, n, n)
    for j in range(n):
        start, column = j - j % width, out + j % width * n
        copy(R, column + start, R, covariance + j * n + start, width)
        for i in range(start, start + width):
            left, right = spare + i * n, spare + j * n
            R[column + i] -= dot(R, left, R, right, positives)
            R[column + i] += dot(R, left + positives, R, right + positives, n - positives)
