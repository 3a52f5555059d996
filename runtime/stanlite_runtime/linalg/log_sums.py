"""Sums of exponentials, scaled by the largest term so that none overflows."""

from stanlite_runtime.elementary import decay, exp, log
from stanlite_runtime.linalg.kernels import add_scaled, dot, fill
from stanlite_runtime.primitives import INF, c_exp, c_log, isfinite, simd
from stanlite_runtime.subset import Ints, Reals, routine

_FEWEST_IN_VECTORS = 8


@routine(inline=True)
def _largest(R: Reals, x: int, n: int) -> float:
    """NaN if any element is."""
    largest = -INF
    for i in range(n):
        value = R[x + i]
        largest = value if value > largest or value != value else largest
    return largest


@routine
def _scaled_exponentials(R: Reals, terms: int, x: int, n: int, largest: float) -> float:
    total = 0.0
    if n < _FEWEST_IN_VECTORS:  # The C library's tables make the wait for a single value shorter.
        for i in range(n):
            gap = R[x + i] - largest
            term = 1.0 if gap == 0.0 else c_exp(gap)
            R[terms + i] = term
            total += term
        return total
    for i in simd(n):
        term = decay(R[x + i] - largest)
        R[terms + i] = term
        total += term
    return total


@routine
def log_sum_exp_forward(R: Reals, I: Ints, x: int, n: int, result: int, terms: int) -> int:
    """The scratch keeps the n terms and then their sum."""
    largest = _largest(R, x, n)
    if isfinite(largest):
        total = _scaled_exponentials(R, terms, x, n, largest)
        R[terms + n] = total
        R[result] = largest + c_log(total)
    else:
        fill(R, terms, n, 0.0)
        R[terms + n] = 1.0
        R[result] = largest
    return 0


@routine
def log_sum_exp_reverse(
    R: Reals, I: Ints, G: Reals, x: int, n: int, result: int, terms: int, active: int
) -> None:
    add_scaled(G, x, R, terms, n, G[result] / R[terms + n])


@routine
def softmax_forward(R: Reals, I: Ints, x: int, n: int, p: int, scratch: int) -> int:
    total = _scaled_exponentials(R, p, x, n, _largest(R, x, n))
    for i in simd(n):
        R[p + i] /= total
    return 0


@routine
def softmax_reverse(R: Reals, I: Ints, G: Reals, x: int, n: int, p: int, scratch: int, active: int) -> None:
    average = dot(R, p, G, p, n)
    for i in simd(n):
        G[x + i] += R[p + i] * (G[p + i] - average)


@routine
def log_mix_forward(R: Reals, I: Ints, weights: int, n: int, x: int, _n: int, result: int, terms: int) -> int:
    """log(sum(weights * exp(x))), for finite x. Unlike a `log_sum_exp`, it has a slope at a zero weight."""
    largest = -INF
    for i in range(n):
        if R[weights + i] > 0.0 and R[x + i] > largest:
            largest = R[x + i]
    total = 0.0
    for i in range(n):
        term = exp(R[x + i] - largest)
        R[terms + i] = term
        if R[weights + i] > 0.0:
            total += R[weights + i] * term
    R[terms + n] = total
    R[result] = largest + log(total)
    return 0


@routine
def log_mix_reverse(
    R: Reals, I: Ints, G: Reals, weights: int, n: int, x: int, _n: int, result: int, terms: int, active: int
) -> None:
    scale = G[result] / R[terms + n]
    if active & 1 != 0:
        add_scaled(G, weights, R, terms, n, scale)
    if active & 2 != 0:
        for i in range(n):
            if R[weights + i] > 0.0:
                G[x + i] += scale * R[weights + i] * R[terms + i]
