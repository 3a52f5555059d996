"""Reflections and rotations, from which the decompositions are built.

A reflection is I - w w', where w has length √2 or is zero.
"""

from stanlite_runtime.linalg.kernels import add_scaled, dot, fill
from stanlite_runtime.primitives import isfinite, simd, sqrt
from stanlite_runtime.subset import Reals, routine

EPSILON = 2.0**-52
TINY = 2.0**-1022


@routine
def set_identity(R: Reals, a: int, m: int, n: int) -> None:
    fill(R, a, m * n, 0.0)
    for i in range(min(m, n)):
        R[a + i * m + i] = 1.0


@routine
def transpose(Y: Reals, y: int, X: Reals, x: int, m: int, n: int) -> None:
    """X is m by n."""
    for j in range(n):
        for i in range(m):
            Y[y + i * n + j] = X[x + j * m + i]


@routine
def magnitude(R: Reals, x: int, n: int) -> float:
    """The largest absolute value, or 1 if all are zero; not finite if any is not."""
    top = 0.0
    for i in range(n):
        if not isfinite(R[x + i]):
            return R[x + i]
        top = max(top, abs(R[x + i]))
    return top if top > 0.0 else 1.0


@routine
def make_reflection(R: Reals, w: int, x: int, n: int, always: bool) -> float:
    """The reflection that takes x to the far side of the first axis, and the place where x lands.

    Unless `always`, an x that is already on that axis stays where it is.
    """
    head, tail = R[x], dot(R, x + 1, R, x + 1, n - 1)
    if (tail + head * head if always else tail) <= TINY:
        fill(R, w, n, 0.0)
        return head
    length = sqrt(head * head + tail)
    landing, scale = -length if head >= 0.0 else length, 1.0 / sqrt(length * (length + abs(head)))
    for i in range(n):
        R[w + i] = scale * R[x + i]
    R[w] = scale * (head - landing)
    return landing


@routine
def reflect(X: Reals, x: int, step: int, count: int, R: Reals, w: int, n: int) -> None:
    """Reflect n elements of each of `count` columns."""
    for j in range(count):
        add_scaled(X, x + j * step, R, w, n, -dot(X, x + j * step, R, w, n))


@routine(inline=True)
def rotate(R: Reals, x: int, y: int, n: int, cosine: float, sine: float) -> None:
    for i in simd(n):
        first, second = R[x + i], R[y + i]
        R[x + i] = cosine * first - sine * second
        R[y + i] = sine * first + cosine * second


@routine
def swap(R: Reals, x: int, y: int, n: int) -> None:
    for i in range(n):
        held = R[x + i]
        R[x + i] = R[y + i]
        R[y + i] = held
