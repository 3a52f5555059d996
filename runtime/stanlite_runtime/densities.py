"""Branch-free pieces of log densities, which vectorise inside loops over observations."""

from stanlite_runtime.elementary import exp, log
from stanlite_runtime.linalg.kernels import fill
from stanlite_runtime.primitives import INF, simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine(inline=True)
def times_or_zero(weight: float, x: float) -> float:
    """The product, which a weight of zero makes zero even if `x` is infinite."""
    return 0.0 if weight == 0.0 else weight * x


@routine
def row_choices_forward(
    R: Reals,
    I: Ints,
    y: int,
    n: int,
    slopes: int,
    _n: int,
    m: int,
    alpha: int,
    _m: int,
    result: int,
    terms: int,
) -> int:
    """The sum over rows i of log_softmax(alpha + slopes[i])[y[i]]. Loops run across rows, as m is often tiny.

    The scratch keeps the n by m exponentials, then each row's sum of them, then each row's largest logit.
    """
    sums, largest = terms + n * m, terms + n * (m + 1)
    fill(R, sums, n, 0.0)
    fill(R, largest, n, -INF)
    for k in range(m):
        offset = R[alpha + k]
        for i in simd(n):
            R[largest + i] = max(R[largest + i], offset + R[slopes + k * n + i])
    for k in range(m):
        offset = R[alpha + k]
        for i in simd(n):
            term = exp(offset + R[slopes + k * n + i] - R[largest + i])
            R[terms + k * n + i] = term
            R[sums + i] += term
    total = 0.0
    for i in range(n):
        chosen = I[y + i] - 1
        total += R[alpha + chosen] + R[slopes + chosen * n + i] - R[largest + i]
    for i in simd(n):
        total -= log(R[sums + i])
    R[result] = total
    return 0


@routine
def row_choices_reverse(
    R: Reals, I: Ints, G: Reals, y: int, n: int, slopes: int, _n: int, m: int, alpha: int, _m: int,
    result: int, terms: int, active: int,
) -> None:  # fmt: skip
    weight, sums = G[result], terms + n * m
    for k in range(m):
        total = 0.0
        for i in simd(n):
            slope = weight * ((1.0 if I[y + i] == k + 1 else 0.0) - R[terms + k * n + i] / R[sums + i])
            total += slope
            if active & 2 != 0:
                G[slopes + k * n + i] += slope
        if active & 4 != 0:
            G[alpha + k] += total
