"""The forward and backward recursions of a hidden Markov model with k states and n times.

Each time's log densities are shifted by their largest, and its probabilities scaled to add up to 1, so
nothing underflows however long the series is.
"""

from stanlite_runtime.elementary import exp, log
from stanlite_runtime.linalg.kernels import add_scaled, fill
from stanlite_runtime.primitives import simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def _filter(R: Reals, logs: int, k: int, n: int, gamma: int, rho: int, filtered: int, ratios: int) -> float:
    """The log likelihood.

    `filtered` gets each state's probability given the series so far, and `ratios` the factor by which that
    time's observation changed it. `ratios` has room for n more reals.
    """
    sums, total = ratios + k * n, 0.0
    for t in range(n):
        top = R[logs + t * k]
        for j in range(1, k):
            top = max(top, R[logs + t * k + j])
        for j in range(k):
            R[ratios + t * k + j] = R[logs + t * k + j] - top
        total += top
    for i in simd(k * n):
        R[ratios + i] = exp(R[ratios + i])
    for t in range(n):
        now, mass = t * k, 0.0
        for j in range(k):
            predicted = R[rho + j] if t == 0 else 0.0
            for i in range(k if t > 0 else 0):
                predicted += R[gamma + j * k + i] * R[filtered + now - k + i]
            R[filtered + now + j] = predicted * R[ratios + now + j]
            mass += R[filtered + now + j]
        R[sums + t] = mass
        for j in range(k):
            R[filtered + now + j] /= mass
            R[ratios + now + j] /= mass
    for t in simd(n):
        total += log(R[sums + t])
    return total


@routine
def _look_back(R: Reals, k: int, n: int, gamma: int, ratios: int, ahead: int) -> None:
    """`ahead` gets the factors that turn filtered probabilities into those given the whole series."""
    fill(R, ahead + (n - 1) * k, k, 1.0)
    for t in range(n - 1, 0, -1):
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += R[gamma + j * k + i] * R[ratios + t * k + j] * R[ahead + t * k + j]
            R[ahead + (t - 1) * k + i] = total


# fmt: off
@routine
def marginal_forward(
    R: Reals, I: Ints, logs: int, k: int, n: int, gamma: int, _a: int, _b: int, rho: int, _c: int,
    result: int, filtered: int,
) -> int:
    R[result] = _filter(R, logs, k, n, gamma, rho, filtered, filtered + 2 * k * n)
    return 0


@routine
def marginal_reverse(
    R: Reals, I: Ints, G: Reals, logs: int, k: int, n: int, gamma: int, _a: int, _b: int, rho: int, _c: int,
    result: int, filtered: int, active: int,
) -> None:
    ahead, ratios, weight = filtered + k * n, filtered + 2 * k * n, G[result]
    _look_back(R, k, n, gamma, ratios, ahead)
    if active & 1 != 0:
        for i in simd(k * n):
            G[logs + i] += weight * R[filtered + i] * R[ahead + i]
    if active & 2 != 0:
        for t in range(1, n):
            for j in range(k):
                share = weight * R[ratios + t * k + j] * R[ahead + t * k + j]
                add_scaled(G, gamma + j * k, R, filtered + (t - 1) * k, k, share)
    if active & 4 != 0:
        for j in range(k):
            G[rho + j] += weight * R[ratios + j] * R[ahead + j]


@routine
def states_forward(
    R: Reals, I: Ints, logs: int, k: int, n: int, gamma: int, _a: int, _b: int, rho: int, _c: int,
    smoothed: int, result: int, ahead: int,
) -> int:
    """Each state's probability given the series so far or, if `smoothed`, given all of it."""
    _filter(R, logs, k, n, gamma, rho, result, ahead + k * n)
    if smoothed != 0:
        _look_back(R, k, n, gamma, ahead + k * n, ahead)
        for i in simd(k * n):
            R[result + i] *= R[ahead + i]
    return 0
# fmt: on
