"""The QR decomposition by Householder reflections, with R's diagonal made non-negative.

The result is the first `width` columns of Q, and then R, of m rows. A reflection is its own inverse, so the
adjoint recovers each step's matrix from the next, and nothing but the reflections is kept.
"""

from stanlite_runtime.linalg.kernels import add_scaled, copy, dot, fill
from stanlite_runtime.linalg.orthogonal import make_reflection, reflect, set_identity
from stanlite_runtime.primitives import simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def _flip(X: Reals, q: int, m: int, n: int, width: int, R: Reals, landings: int) -> None:
    """Change the sign of each column of Q and row of R whose diagonal element came out negative."""
    for k in range(min(m, n)):
        if R[landings + k] < 0.0:
            for i in simd(m if k < width else 0):
                X[q + k * m + i] = -X[q + k * m + i]
            for j in range(k, n):
                X[q + (width + j) * m + k] = -X[q + (width + j) * m + k]


@routine
def qr_forward(R: Reals, I: Ints, a: int, m: int, n: int, width: int, q: int, landings: int) -> int:
    r, steps = q + m * width, min(m, n)
    mirrors = landings + steps
    copy(R, r, R, a, m * n)
    for k in range(steps):
        corner, w = r + k * m + k, mirrors + k * m
        R[landings + k] = make_reflection(R, w, corner, m - k, True)
        reflect(R, corner + m, m, n - k - 1, R, w, m - k)
        fill(R, corner, m - k, 0.0)
        R[corner] = R[landings + k]
    set_identity(R, q, m, width)
    for k in range(min(steps, width) - 1, -1, -1):
        reflect(R, q + k * m + k, m, width - k, R, mirrors + k * m, m - k)
    _flip(R, q, m, n, width, R, landings)
    return 0


@routine
def _unreflect(R: Reals, G: Reals, x: int, dx: int, step: int, count: int, w: int, dw: int, n: int) -> None:
    """Take back `reflect` from the columns at `x` and their adjoints at `dx`, and add to w's adjoint."""
    for j in range(count):
        column, adjoint = x + j * step, dx + j * step
        along, pull = dot(R, column, R, w, n), dot(G, adjoint, R, w, n)
        for i in simd(n):
            R[column + i] -= along * R[w + i]
            R[dw + i] += along * G[adjoint + i] - pull * R[column + i]
            G[adjoint + i] -= pull * R[w + i]


@routine
def qr_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, width: int, q: int, landings: int, active: int
) -> None:
    steps, dr = min(m, n), q + m * width
    mirrors = landings + steps
    pulls, held = mirrors + m * steps, mirrors + 2 * m * steps
    fill(R, pulls, m * steps, 0.0)
    copy(R, held, R, q, m * (width + n))
    _flip(R, held, m, n, width, R, landings)
    _flip(G, q, m, n, width, R, landings)
    for k in range(min(steps, width)):
        corner = k * m + k
        _unreflect(R, G, held + corner, q + corner, m, width - k, mirrors + k * m, pulls + k * m, m - k)
    for k in range(steps - 1, -1, -1):
        x, dx, w, dw = held + (width + k) * m + k, dr + k * m + k, mirrors + k * m, pulls + k * m
        fill(G, dx + 1, m - k - 1, 0.0)
        _unreflect(R, G, x, dx, m, n - k, w, dw, m - k)
        landing = R[landings + k]
        if R[w] != 0.0:  # w is x - landing e, scaled to a fixed length.
            add_scaled(R, dw, R, w, m - k, -0.5 * dot(R, dw, R, w, m - k))
            scale = 1.0 / sqrt(landing * (landing - R[x]))
            add_scaled(G, dx, R, dw, m - k, scale)
            add_scaled(G, dx, R, x, m - k, -scale * R[dw] / landing)
    add_scaled(G, a, G, dr, m * n, 1.0)
