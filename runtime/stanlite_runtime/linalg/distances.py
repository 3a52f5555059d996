"""Distances between points, and the most used Gaussian-process kernel."""

from stanlite_runtime.elementary import exp
from stanlite_runtime.linalg.kernels import fill, mirror_lower
from stanlite_runtime.primitives import long_simd, simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def squared_distances_forward(
    R: Reals, I: Ints, a: int, m: int, k: int, b: int, n: int, _k: int, d: int, scratch: int
) -> int:
    """From each row of A to each row of B."""
    fill(R, d, m * n, 0.0)
    for j in range(n):
        for h in range(k):
            centre = R[b + h * n + j]
            for i in simd(m):
                gap = R[a + h * m + i] - centre
                R[d + j * m + i] += gap * gap
    return 0


@routine
def squared_distances_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, k: int, b: int, n: int, _k: int, d: int, _: int, active: int
) -> None:
    for j in range(n):
        for h in range(k):
            centre, total = R[b + h * n + j], 0.0
            for i in simd(m):
                pull = 2.0 * G[d + j * m + i] * (R[a + h * m + i] - centre)
                total += pull
                if active & 1 != 0:
                    G[a + h * m + i] += pull
            if active & 2 != 0:
                G[b + h * n + j] -= total


@routine
def symmetric_decay_forward(
    R: Reals, I: Ints, d: int, n: int, _n: int, height: int, rate: int, c: int, scratch: int
) -> int:
    """height * exp(-rate * D) for a symmetric D, with half the exponentials."""
    top, slope = R[height], -R[rate]
    for j in range(n):
        # A whole number of vectors. What that puts on or above the diagonal is overwritten.
        for i in simd(max(n - (n - j + 2) // 4 * 4, 0), n):
            R[c + j * n + i] = top * exp(slope * R[d + j * n + i])
        R[c + j * n + j] = top
    mirror_lower(R, c, n)
    return 0


@routine
def symmetric_decay_reverse(
    R: Reals, I: Ints, G: Reals, d: int, n: int, _n: int, height: int, rate: int, c: int, _: int, active: int
) -> None:
    if active & 1 != 0:
        slope = -R[rate]
        for i in simd(n * n):
            G[d + i] += slope * G[c + i] * R[c + i]
    total, moment = 0.0, 0.0
    for i in long_simd(n * n):
        share = G[c + i] * R[c + i]
        total += share
        moment += share * R[d + i]
    if active & 2 != 0 and R[height] != 0.0:
        G[height] += total / R[height]
    if active & 4 != 0:
        G[rate] -= moment
