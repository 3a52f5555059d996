"""The work space of a multistep method, and its history: term j is hʲ / j! times the jth derivative."""

from stanlite_runtime.primitives import bits_float, float_bits, simd
from stanlite_runtime.solvers.jobs import (
    LANES,
    larger_bits,
)
from stanlite_runtime.solvers.multistep_formulas import FORMULAS, TERMS
from stanlite_runtime.subset import Reals, routine

# The vectors of the work space, counted from `z`, where the history lies. TRIAL has room for y and y'.
PREDICTED, WEIGHTS, CHANGE, EARLIER, RESIDUAL, UPDATE, TRIAL, VECTORS = 8, 16, 17, 18, 19, 20, 21, 23

_TERMS = tuple(range(TERMS))


@routine
def predict(R: Reals, z: int, size: int, rel_tol: float, abs_tol: float) -> None:
    """Shifts the history by one step, for a first trial, and sets the weights of errors."""
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            at, to = z + i, z + PREDICTED * size + i
            a, b, c, d = R[at], R[at + size], R[at + 2 * size], R[at + 3 * size]
            e, f, g, h = R[at + 4 * size], R[at + 5 * size], R[at + 6 * size], R[at + 7 * size]
            R[to] = R[at + TRIAL * size] = ((h + g) + (f + e)) + ((d + c) + b) + a
            R[to + size] = 7 * h + 6 * g + 5 * f + 4 * e + 3 * d + 2 * c + b
            R[to + 2 * size] = 21 * h + 15 * g + 10 * f + 6 * e + 3 * d + c
            R[to + 3 * size] = 35 * h + 20 * g + 10 * f + 4 * e + d
            R[to + 4 * size] = 35 * h + 15 * g + 5 * f + e
            R[to + 5 * size] = 21 * h + 6 * g + f
            R[to + 6 * size] = 7 * h + g
            R[to + 7 * size] = h
            R[at + WEIGHTS * size], R[at + CHANGE * size] = 1.0 / (abs_tol + rel_tol * abs(a)), 0.0


@routine
def correct(R: Reals, z: int, size: int, line: int) -> None:
    """The prediction, with the change that the formula at `line` asks for, becomes the history."""
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            change = R[z + CHANGE * size + i]
            for j in _TERMS:
                R[z + j * size + i] = R[z + (PREDICTED + j) * size + i] + FORMULAS[line + j] * change


@routine
def rescale(R: Reals, z: int, size: int, order: int, ratio: float) -> None:
    """For a step `ratio` times as long, and with no terms beyond `order`."""
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            scale = 1.0
            for j in _TERMS:
                term = scale * R[z + j * size + i]
                R[z + j * size + i] = term if j <= order else 0.0
                scale *= ratio


@routine
def interpolate(R: Reals, out: int, count: int, z: int, size: int, s: float) -> None:
    for i in simd(count):
        total = 0.0
        for j in range(TERMS):
            total = total * s + R[z + (TERMS - 1 - j) * size + i]
        R[out + i] = total


@routine(inline=True)
def norm(R: Reals, z: int, size: int, vector: int) -> float:
    worst = 0
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            worst = max(worst, float_bits(abs(R[z + vector * size + i] * R[z + WEIGHTS * size + i])))
    return bits_float(worst)


@routine
def norm_of_values(R: Reals, z: int, size: int, vector: int, n: int, width: int) -> float:
    worst = 0
    for i in range(n):
        worst = larger_bits(worst, R[z + vector * size + i * width] * R[z + WEIGHTS * size + i * width])
    return bits_float(worst)
