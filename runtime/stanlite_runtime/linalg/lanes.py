"""Routines for passes of a loop that run side by side. Each pass has one row of an m by n matrix."""

from stanlite_runtime.elementary import decay, log_of_normal
from stanlite_runtime.linalg.kernels import fill
from stanlite_runtime.primitives import INF, isfinite, long_simd, simd
from stanlite_runtime.subset import Ints, Reals, routine

_MOST_KINDS = 64


@routine
def _scaled_exponentials(R: Reals, terms: int, largest: int, total: int, x: int, m: int, n: int) -> None:
    for i in simd(m):
        R[largest + i], R[total + i] = -INF, 0.0
    for j in range(n):
        for i in simd(m):
            value, best = R[x + j * m + i], R[largest + i]
            # A plain choice would become a masked store, which AMD's processors are slow at.
            R[largest + i] = max(best, value) + (0.0 if value == value else value)
    for j in range(n):
        for i in long_simd(m):
            term = decay(R[x + j * m + i] - R[largest + i])
            R[terms + j * m + i] = term
            R[total + i] += term


@routine
def rows_log_sum_exp_forward(R: Reals, I: Ints, x: int, m: int, n: int, result: int, terms: int) -> int:
    """The scratch keeps the terms, their sums, and room for one more column."""
    total = terms + m * n
    _scaled_exponentials(R, terms, result, total, x, m, n)
    for i in long_simd(m):
        largest, rest = R[result + i], log_of_normal(R[total + i])
        R[result + i] = largest + (rest if isfinite(largest) else 0.0)
    return 0


@routine
def rows_log_sum_exp_reverse(
    R: Reals, I: Ints, G: Reals, x: int, m: int, n: int, result: int, terms: int, active: int
) -> None:
    total = terms + m * n
    for i in simd(m):
        R[total + m + i] = G[result + i] / R[total + i]
    for j in range(n):
        for i in simd(m):
            share = R[terms + j * m + i] * R[total + m + i]
            G[x + j * m + i] += share if isfinite(R[result + i]) else 0.0


@routine
def rows_softmax_forward(R: Reals, I: Ints, x: int, m: int, n: int, p: int, scratch: int) -> int:
    _scaled_exponentials(R, p, scratch + m, scratch, x, m, n)
    for i in simd(m):
        R[scratch + i] = 1.0 / R[scratch + i]
    for j in range(n):
        for i in simd(m):
            R[p + j * m + i] *= R[scratch + i]
    return 0


@routine
def rows_softmax_reverse(
    R: Reals, I: Ints, G: Reals, x: int, m: int, n: int, p: int, average: int, active: int
) -> None:
    fill(R, average, m, 0.0)
    for j in range(n):
        for i in simd(m):
            R[average + i] += R[p + j * m + i] * G[p + j * m + i]
    for j in range(n):
        for i in simd(m):
            G[x + j * m + i] += R[p + j * m + i] * (G[p + j * m + i] - R[average + i])


@routine
def group_rows(R: Reals, I: Ints, keys: int, m: int, n: int, widest: int, order: int, rest: int) -> int:
    """Sorts the rows into groups with equal keys.

    The m rows' numbers are followed by m + 1 places for the edges of the groups, and by their count.
    """
    starts = order + m
    for i in range(m):
        I[rest + i] = i
    left, placed, groups, kinds = m, 0, 0, 0
    while left > 0 and kinds < _MOST_KINDS:
        leader, start, kept = I[rest], placed, 0
        for i in range(left):
            row, same = I[rest + i], True
            for j in range(n):
                same = same and I[keys + j * m + row] == I[keys + j * m + leader]
            if same:
                if (placed - start) % widest == 0:
                    I[starts + groups] = placed
                    groups += 1
                I[order + placed] = row
                placed += 1
            else:
                I[rest + kept] = row
                kept += 1
        left = kept
        kinds += 1
    for i in range(left):
        I[order + placed + i] = I[rest + i]
        I[starts + groups + i] = placed + i
    I[starts + groups + left] = m
    I[starts + m + 1] = groups + left
    return 0
