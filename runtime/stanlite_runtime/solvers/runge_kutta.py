"""Explicit Runge–Kutta pairs of orders 5 and 4: Dormand–Prince and Cash–Karp.

The first step, the error norm and the control of the step are Stan's, and sensitivities count in the norm as
they do there. So both take the same steps, and agree far more closely than their tolerances.
"""

from stanlite_runtime.context import FATAL, OK, REACHED, STEPS_LEFT
from stanlite_runtime.linalg.kernels import copy
from stanlite_runtime.primitives import bits_float, must_stop, power, simd
from stanlite_runtime.solvers.jobs import (
    LANES,
    STALLED,
    TOO_MANY_STEPS,
    evaluate,
    larger_bits,
    padded,
    reserve,
    seed,
    set_values,
)
from stanlite_runtime.subset import Ints, Reals, routine

DORMAND_PRINCE, CASH_KARP = 0, 1

# For each pair, seven lines of seven. Six stages, each its time and then its weights; the last is the new
# state, whose slope starts the next step. Then the weights of the error.
# fmt: off
_TABLEAUS = (
    1 / 5, 1 / 5, 0, 0, 0, 0, 0,
    3 / 10, 3 / 40, 9 / 40, 0, 0, 0, 0,
    4 / 5, 44 / 45, -56 / 15, 32 / 9, 0, 0, 0,
    8 / 9, 19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0,
    1, 9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0,
    1, 35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84,
    71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40,

    1 / 5, 1 / 5, 0, 0, 0, 0, 0,
    3 / 10, 3 / 40, 9 / 40, 0, 0, 0, 0,
    3 / 5, 3 / 10, -9 / 10, 6 / 5, 0, 0, 0,
    1, -11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0,
    7 / 8, 1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0,
    1, 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771,
    -277 / 64512, 0, 6925 / 370944, -6925 / 202752, -277 / 14336, 277 / 7084, 0,
)
# fmt: on
_STAGES = (1, 2, 3, 4, 5, 6)
_FIRST_STEP = 0.1
_MOST_FAILURES = 500


@routine(inline=True)
def _advance(R: Reals, out: int, y: int, k: int, size: int, h: float, line: int, stage: int) -> None:
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            total = R[y + i]
            for j in _STAGES:
                if j <= stage:
                    total += h * _TABLEAUS[line + j] * R[k + (j - 1) * size + i]
            R[out + i] = total


@routine(inline=True)
def _error(R: Reals, y: int, k: int, size: int, h: float, line: int, rel_tol: float, abs_tol: float) -> float:
    worst = 0
    for block in range(0, size, LANES):
        for lane in simd(LANES):
            i = block + lane
            total = _TABLEAUS[line] * R[k + i]
            for j in _STAGES:
                total += _TABLEAUS[line + j] * R[k + j * size + i]
            worst = larger_bits(
                worst, total * (h / (abs_tol + rel_tol * (abs(R[y + i]) + h * abs(R[k + i]))))
            )
    return bits_float(worst)


@routine(inline=True)  # So that what it calls is copied into it.
def _try_step(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int,
    tableau: int, t: float, h: float, y: int, trial: int, k: int, size: int, rel_tol: float, abs_tol: float,
) -> tuple[int, float]:  # fmt: skip
    """A status, and the error as a share of what is allowed."""
    for stage in _STAGES:
        line = tableau + 7 * (stage - 1)
        _advance(R, trial, y, k, size, h, line, stage)
        status = evaluate(R, I, G, S, job, f, t + _TABLEAUS[line] * h, trial, k + stage * size)
        if status != OK:
            return status, 0.0
    return OK, _error(R, y, k, size, h, tableau + 42, rel_tol, abs_tol)


@routine
def _interpolate(R: Reals, out: int, count: int, y: int, k: int, size: int, h: float, s: float) -> None:
    """Dormand–Prince's continuous extension, at the fraction `s` of a step."""
    rise, bump = h * s * s * (3 - 2 * s), h * s * s * (s - 1) * (s - 1)
    w1 = (
        rise * (35 / 384) - bump * (2558722523 - 31403016 * s) * (5 / 11282082432) + h * s * (s - 1) * (s - 1)
    )
    w3 = rise * (500 / 1113) + bump * (882725551 - 15701508 * s) * (100 / 32700410799)
    w4 = rise * (125 / 192) - bump * (443332067 - 31403016 * s) * (25 / 1880347072)
    w5 = rise * (-2187 / 6784) + bump * (23143187 - 3489224 * s) * (32805 / 199316789632)
    w6 = rise * (11 / 84) - bump * (29972135 - 7076736 * s) * (55 / 822651844)
    w7 = h * s * s * (s - 1) + bump * (7414447 - 829305 * s) * (10 / 29380423)
    for i in simd(count):
        at = k + i
        early = w1 * R[at] + w3 * R[at + 2 * size] + w4 * R[at + 3 * size]
        R[out + i] = R[y + i] + early + w5 * R[at + 4 * size] + w6 * R[at + 5 * size] + w7 * R[at + 6 * size]


@routine
def runge_kutta(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int,
    pair: int, n: int, width: int, y0: int, seeded: int, t0: float, times: int, count: int,
    rel_tol: float, abs_tol: float, max_steps: int, table: int,
) -> int:  # fmt: skip
    """The first `seeded` directions are those of the initial state."""
    used, size = n * width, padded(n * width)
    status, y = reserve(R, I, S, job, 9 * size)
    if status != OK:
        return status
    trial, k = y + size, y + 2 * size
    set_values(R, y, width, y0, 1, n)
    seed(R, y, width, seeded)
    status = evaluate(R, I, G, S, job, f, t0, y, k)
    t, wanted, done, steps, failures = t0, _FIRST_STEP, 0, 0, 0
    while status == OK and done < count:
        if must_stop(S, STEPS_LEFT):
            return FATAL
        # Cash–Karp cannot interpolate, so it stops at each output time.
        stop = R[times + (done if pair == CASH_KARP else count - 1)]
        stops = t + wanted >= stop
        h = stop - t if stops else wanted
        status, error = _try_step(R, I, G, S, job, f, 49 * pair, t, h, y, trial, k, size, rel_tol, abs_tol)
        if status != OK:
            break
        if not error <= 1.0:
            wanted = h * max(0.2, 0.9 * power(error, -1 / 3))
            failures += 1
            if failures > _MOST_FAILURES or t + wanted == t:
                return STALLED
            continue
        steps, failures = steps + 1, 0
        if steps > max_steps:
            return TOO_MANY_STEPS
        end = stop if stops else t + h
        while done < count and R[times + done] <= end:
            if R[times + done] == end:
                copy(R, table + done * used, R, trial, used)
            else:
                _interpolate(R, table + done * used, used, y, k, size, h, (R[times + done] - t) / h)
            done, steps = done + 1, 0
            I[job + REACHED] = done
        t, y, trial = end, trial, y
        copy(R, k, R, k + 6 * size, size)
        if error < 0.5:
            wanted = max(wanted, h * 0.9 * power(max(error, 1 / 3125), -0.2))
    return status
