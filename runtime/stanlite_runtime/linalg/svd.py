"""The thin singular value decomposition of a matrix with no more columns than rows, and its pseudo-inverse.

It takes two-sided Jacobi rotations, after a pivoted QR decomposition if the matrix is not square. That is
Stan's method, and so gives Stan's signs. The result is U, then V, then the falling singular values.
"""

from stanlite_runtime.linalg.cholesky import spd_solve_forward
from stanlite_runtime.linalg.kernels import add_product, add_scaled, add_transposed_product, copy, dot, fill
from stanlite_runtime.linalg.lu import factor_lu, solve_lu
from stanlite_runtime.linalg.orthogonal import (
    EPSILON,
    TINY,
    magnitude,
    make_reflection,
    reflect,
    rotate,
    set_identity,
    swap,
    transpose,
)
from stanlite_runtime.linalg.products import inner_square_forward
from stanlite_runtime.primitives import NAN, isfinite, simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def _triangularise(R: Reals, a: int, m: int, n: int, square: int, v: int) -> None:
    """Pivoted QR: R goes to `square`, the reflections stay in `a`, and V's columns move as A's do."""
    for k in range(n):
        best, longest = k, -1.0
        for j in range(k, n):
            length = dot(R, a + j * m + k, R, a + j * m + k, m - k)
            if length > longest:
                best, longest = j, length
        swap(R, a + k * m, a + best * m, m)
        swap(R, v + k * n, v + best * n, n)
        corner = a + k * m + k
        fill(R, square + k * n, n, 0.0)
        copy(R, square + k * n, R, a + k * m, k)
        R[square + k * n + k] = make_reflection(R, corner, corner, m - k, False)
        reflect(R, corner + m, m, n - k - 1, R, corner, m - k)


@routine(inline=True)
def _rotations(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    """The cosines and sines, left and then right, that make [[a, b], [c, d]] diagonal."""
    c1, s1, c2, s2 = 1.0, 0.0, 1.0, 0.0
    if abs(c - b) >= TINY:  # First it is made symmetric.
        ratio = (a + d) / (c - b)
        s1 = 1.0 / sqrt(1.0 + ratio * ratio)
        c1 = ratio * s1
    across = c1 * b + s1 * d
    if abs(across) >= TINY:
        ratio = (c1 * a + s1 * c - c1 * d + s1 * b) / (2.0 * abs(across))
        root = sqrt(1.0 + ratio * ratio)
        tangent = 1.0 / (ratio + (root if ratio > 0.0 else -root))
        c2 = 1.0 / sqrt(1.0 + tangent * tangent)
        s2 = -tangent * c2 if across > 0.0 else tangent * c2
    return c1 * c2 + s1 * s2, s1 * c2 - c1 * s2, c2, s2


@routine
def _diagonalise(R: Reals, w: int, n: int, left: int, right: int, height: int) -> bool:
    top = 0.0
    for i in range(n):
        top = max(top, abs(R[w + i * n + i]))
    for _ in range(200):
        settled = True
        for p in range(1, n):
            for q in range(p):
                pp, pq, qp, qq = w + p * n + p, w + q * n + p, w + p * n + q, w + q * n + q
                if max(abs(R[pq]), abs(R[qp])) > max(TINY, 2.0 * EPSILON * top):
                    settled = False
                    c1, s1, c2, s2 = _rotations(R[pp], R[pq], R[qp], R[qq])
                    for j in range(n):
                        column = w + j * n
                        first, second = R[column + p], R[column + q]
                        R[column + p] = c1 * first + s1 * second
                        R[column + q] = c1 * second - s1 * first
                    rotate(R, w + p * n, w + q * n, n, c2, s2)
                    rotate(R, left + p * n, left + q * n, height, c1, -s1)
                    rotate(R, right + p * n, right + q * n, height, c2, s2)
                    top = max(top, abs(R[pp]), abs(R[qq]))
        if settled:
            return True
    return False


@routine
def svd_forward(
    R: Reals, I: Ints, a: int, m: int, n: int, turned: int, wanted: int, u: int, work: int
) -> int:
    """U and V only if they are `wanted`; signs as for the transpose if `turned`. Needs n (m + 2 n) reals."""
    v, square, height = u + m * n, work + m * n, n if wanted != 0 else 0
    values, inner = v + n * n, square + n * n
    scale = magnitude(R, a, m * n)
    if n == 0 or not isfinite(scale):
        fill(R, u, n * (m + n + 1), NAN)
        return 0
    for i in simd(m * n):
        R[work + i] = R[a + i] / scale
    set_identity(R, v, n, n)
    if m > n:
        _triangularise(R, work, m, n, square, v)
    else:
        square = work
    left, right = inner, v
    if turned != 0:
        transpose(R, inner, R, square, n, n)
        copy(R, square, R, inner, n * n)
        left, right = v, inner
    set_identity(R, inner, n, n)
    if not _diagonalise(R, square, n, left, right, height):
        return 1
    for k in range(n):
        R[values + k] = scale * abs(R[square + k * n + k])
        for i in range(n if R[square + k * n + k] < 0.0 else 0):
            R[left + k * n + i] = -R[left + k * n + i]
    fill(R, u, m * n, 0.0)
    for k in range(n):
        best = k
        for j in range(k + 1, n):
            best = j if R[values + j] > R[values + best] else best
        swap(R, values + k, values + best, 1)
        swap(R, inner + k * n, inner + best * n, height)
        swap(R, v + k * n, v + best * n, height)
        copy(R, u + k * m, R, inner + k * n, n)
    for k in range(height - 1 if m > n else -1, -1, -1):
        reflect(R, u + k, m, n, R, work + k * m + k, m - k)
    return 0


@routine(inline=True)
def _share(amount: float, gap: float) -> float:
    """Equal or zero singular values do no harm while their vectors are unused."""
    return amount / gap if amount != 0.0 else 0.0


@routine
def svd_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, turned: int, wanted: int, u: int, work: int, _: int
) -> None:
    v, of_u = u + m * n, work + m * n
    values, of_v = v + n * n, of_u + n * n
    if wanted == 0:
        svd_forward(R, I, a, m, n, turned, 1, u, work)
    fill(R, work, n * (m + 2 * n), 0.0)
    add_transposed_product(R, of_u, n, R, u, m, G, u, m, n, n, m, 1.0)
    add_transposed_product(R, of_v, n, R, v, n, G, v, n, n, n, n, 1.0)
    if m > n:  # U may also turn out of its own span.
        add_product(G, u, m, R, u, m, R, of_u, 1, n, m, n, n, -1.0)
        for j in range(n):
            for i in range(m):
                R[work + j * m + i] = _share(G[u + j * m + i], R[values + j])
    for j in range(n):
        for i in range(j):
            ij, ji = j * n + i, i * n + j
            twist_u, twist_v = 0.5 * (R[of_u + ij] - R[of_u + ji]), 0.5 * (R[of_v + ij] - R[of_v + ji])
            together = _share(twist_u + twist_v, R[values + j] - R[values + i])
            apart = _share(twist_u - twist_v, R[values + j] + R[values + i])
            R[of_u + ij] = together + apart
            R[of_u + ji] = together - apart
        R[of_u + j * n + j] = G[values + j]
    add_product(R, work, m, R, u, m, R, of_u, 1, n, m, n, n, 1.0)
    add_product(G, a, m, R, work, m, R, v, n, 1, m, n, n, 1.0)


@routine
def pseudo_inverse_forward(R: Reals, I: Ints, a: int, m: int, n: int, x: int, work: int) -> int:
    """Elimination or the normal equations serve while the matrix is well enough conditioned for them."""
    limit = 1e20 if m == n else 1e5 * n * n
    if m == n:
        factor_lu(R, work, a, n)
        set_identity(R, x, n, n)
        solve_lu(R, x, R, work, n, n)
    else:
        gram = work + m * n
        transpose(R, work, R, a, m, n)
        inner_square_forward(R, I, a, m, n, gram, 0)
        if spd_solve_forward(R, I, gram, n, n, work, n, m, x, gram + n * n) != 0:
            limit = 0.0
    if dot(R, a, R, a, m * n) * dot(R, x, R, x, m * n) < limit:
        return 0
    v, values = work + m * n, work + n * (m + n)
    failed = svd_forward(R, I, a, m, n, 0, 1, work, values + n)
    for k in range(n):
        scale = 0.0 if R[values + k] <= n * EPSILON * R[values] else 1.0 / R[values + k]
        for i in simd(n):
            R[v + k * n + i] *= scale
    fill(R, x, m * n, 0.0)
    add_product(R, x, n, R, v, n, R, work, m, 1, n, m, n, 1.0)
    return failed


@routine
def pseudo_inverse_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, x: int, work: int, active: int
) -> None:
    """With D the adjoint of X, A's is -X' D X' + (I - A X) D' X X' + X' X D' (I - X A) while the rank holds."""
    xt, dt, dx, xx = work, work + m * n, work + 2 * m * n, work + 2 * m * n + n * n
    inner, xa = xx + n * n, xx + 2 * n * n
    transpose(R, xt, R, x, n, m)
    transpose(R, dt, G, x, n, m)
    fill(R, dx, 4 * n * n, 0.0)
    add_product(R, dx, n, R, x, n, R, dt, 1, m, n, n, m, 1.0)
    add_product(R, xx, n, R, x, n, R, xt, 1, m, n, n, m, 1.0)
    add_product(R, xa, n, R, x, n, R, a, 1, m, n, n, m, 1.0)
    transpose(R, inner, R, dx, n, n)
    add_scaled(R, inner, R, dx, n * n, -1.0)
    add_product(R, inner, n, R, dx, n, R, xa, 1, n, n, n, n, 1.0)
    add_product(G, a, m, R, xt, m, R, inner, 1, n, m, n, n, -1.0)
    add_product(R, dt, m, R, a, m, R, dx, 1, n, m, n, n, -1.0)
    add_product(G, a, m, R, dt, m, R, xx, 1, n, m, n, n, 1.0)
