"""Eigenvalues and eigenvectors of a symmetric matrix: Golub and Van Loan, Matrix Computations, section 8.3.

The signs of reflections and rotations, and the test for convergence, are Stan's, so that the eigenvectors'
signs are too.
"""

from stanlite_runtime.linalg.kernels import add_product, add_transposed_product, fill
from stanlite_runtime.linalg.orthogonal import (
    EPSILON,
    magnitude,
    make_reflection,
    reflect,
    rotate,
    set_identity,
    swap,
)
from stanlite_runtime.primitives import NAN, isfinite, simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def _tridiagonalise(R: Reals, a: int, n: int, diagonal: int, beside: int, p: int) -> None:
    """Leaves each reflection below the diagonal, in the column that it cleared."""
    for k in range(n - 1):
        w, m, rest = a + k * n + k + 1, n - k - 1, a + (k + 1) * (n + 1)
        R[beside + k] = make_reflection(R, w, w, m, False)
        fill(R, p, m, 0.0)
        for j in range(m):
            column, weight = rest + j * n, R[w + j]
            total = R[column + j] * weight
            for i in simd(j + 1, m):
                total += R[column + i] * R[w + i]
                R[p + i] += R[column + i] * weight
            R[p + j] += total
        half = 0.0
        for i in range(m):
            half += 0.5 * R[p + i] * R[w + i]
        for i in range(m):
            R[p + i] -= half * R[w + i]
        for j in range(m):
            column, of_p, of_w = rest + j * n, R[w + j], R[p + j]
            for i in simd(j, m):
                R[column + i] -= of_p * R[p + i] + of_w * R[w + i]
    for k in range(n):
        R[diagonal + k] = R[a + k * n + k]


@routine
def _chase(R: Reals, d: int, e: int, first: int, last: int, vectors: int, height: int) -> None:
    """One implicit QR step with Wilkinson's shift."""
    gap, corner = 0.5 * (R[d + last - 1] - R[d + last]), R[e + last - 1]
    radius = sqrt(gap * gap + corner * corner)
    shift = R[d + last] - corner * corner / (gap + (radius if gap >= 0.0 else -radius))
    lead, bulge = R[d + first] - shift, R[e + first]
    for k in range(first, last):
        if bulge == 0.0:
            break
        length = sqrt(lead * lead + bulge * bulge)
        c, s = lead / length, -bulge / length
        if k > first:
            R[e + k - 1] = length
        above, across, below = R[d + k], R[e + k], R[d + k + 1]
        left, right = s * above + c * across, s * across + c * below
        R[d + k] = c * (c * above - s * across) - s * (c * across - s * below)
        R[d + k + 1] = s * left + c * right
        lead = c * left - s * right
        R[e + k] = lead
        if k < last - 1:
            bulge = -s * R[e + k + 1]
            R[e + k + 1] *= c
        rotate(R, vectors + k * height, vectors + (k + 1) * height, height, c, s)


@routine
def _diagonalise(R: Reals, d: int, e: int, n: int, vectors: int, height: int) -> bool:
    first, last = 0, n - 1
    for _ in range(30 * n):
        for i in range(first, last):
            relative = R[e + i] / EPSILON
            if relative * relative <= abs(R[d + i]) + abs(R[d + i + 1]):
                R[e + i] = 0.0
        while last > 0 and R[e + last - 1] == 0.0:
            last -= 1
        if last == 0:
            return True
        first = last - 1
        while first > 0 and R[e + first - 1] != 0.0:
            first -= 1
        _chase(R, d, e, first, last, vectors, height)
    return False


@routine
def eigen_forward(R: Reals, I: Ints, a: int, n: int, _n: int, wanted: int, vectors: int, work: int) -> int:
    """From the lower triangle: the vectors, if they are `wanted`, and then a column of rising values."""
    values, beside, height = vectors + n * n, work + n * n, n if wanted != 0 else 0
    scale = magnitude(R, a, n * n)
    if n == 0 or not isfinite(scale):
        fill(R, vectors, n * n + n, NAN)
        return 0
    for i in simd(n * n):
        R[work + i] = R[a + i] / scale
    _tridiagonalise(R, work, n, values, beside, beside + n)
    set_identity(R, vectors, n, n)
    for k in range(height - 1, 0, -1):
        reflect(R, vectors + k * n + k, n, n - k, R, work + (k - 1) * n + k, n - k)
    if not _diagonalise(R, values, beside, n, vectors, height):
        return 1
    for i in range(n):
        least = i
        for j in range(i + 1, n):
            least = j if R[values + j] < R[values + least] else least
        swap(R, values + i, values + least, 1)
        swap(R, vectors + i * n, vectors + least * n, height)
        R[values + i] *= scale
    return 0


@routine
def eigen_reverse(
    R: Reals, I: Ints, G: Reals, a: int, n: int, _n: int, wanted: int, vectors: int, work: int, active: int
) -> None:
    values, middle = vectors + n * n, work + n * n
    if wanted == 0:
        eigen_forward(R, I, a, n, n, 1, vectors, work)
    fill(R, work, 2 * n * n, 0.0)
    add_transposed_product(R, middle, n, R, vectors, n, G, vectors, n, n, n, n, 1.0)
    for j in range(n):
        for i in range(n):
            if R[middle + j * n + i] != 0.0:  # Equal values do no harm while their vectors are unused.
                R[middle + j * n + i] /= R[values + j] - R[values + i]
        R[middle + j * n + j] = G[values + j]
    add_product(R, work, n, R, vectors, n, R, middle, 1, n, n, n, n, 1.0)
    add_product(G, a, n, R, work, n, R, vectors, n, 1, n, n, n, 1.0)
