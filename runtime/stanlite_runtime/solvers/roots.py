"""Roots of systems, by Newton's method with a line search or with Powell's dogleg.

Both go on until rounding stops them, so that the root is a smooth function of the parameters. Its
derivatives come from the implicit function theorem.
"""

from stanlite_runtime.context import FATAL, OK, STEPS_LEFT
from stanlite_runtime.linalg.kernels import add_scaled, copy, dot, fill
from stanlite_runtime.primitives import INF, NAN, hypot, isfinite, must_stop, sqrt
from stanlite_runtime.solvers.jobs import (
    EPSILON,
    NOT_FINITE,
    STALLED,
    TOO_MANY_STEPS,
    eliminate,
    evaluate,
    reserve,
    seed,
    set_values,
)
from stanlite_runtime.subset import Ints, Reals, routine

_MOST_RETREATS = 60


@routine
def _length(R: Reals, x: int, stride: int, n: int) -> float:
    total = 0.0
    for i in range(n):
        total = hypot(total, R[x + i * stride])
    return total


@routine
def _largest(R: Reals, x: int, stride: int, n: int) -> float:
    largest = 0.0
    for i in range(n):
        largest = max(largest, abs(R[x + i * stride]))
    return largest


@routine
def _is_tiny(R: Reals, step: int, x: int, n: int, tolerance: float) -> bool:
    tiny = True
    for i in range(n):
        tiny = tiny and abs(R[step + i]) <= tolerance * (1.0 + abs(R[x + i]))
    return tiny


@routine
def _solve(R: Reals, partials: int, n: int, matrix: int, rows: int, width: int) -> bool:
    """Overwrites the rows B with −inverse(J) B."""
    for i in range(n):
        for j in range(n):
            R[matrix + i * n + j] = -R[partials + i * (n + 1) + 1 + j]
    return eliminate(R, matrix, n, rows, width)


@routine
def _linear_residual(R: Reals, partials: int, n: int, step: int, share: float) -> float:
    """The length of `share` f + J step."""
    total = 0.0
    for i in range(n):
        row = partials + i * (n + 1)
        total = hypot(total, share * R[row] + dot(R, row + 1, R, step, n))
    return total


@routine
def _dogleg(R: Reals, step: int, partials: int, n: int, newton: int, regular: bool, radius: float) -> None:
    """Where the path down the gradient, and then on to Newton's step, leaves the trusted ball."""
    fill(R, step, n, 0.0)
    for i in range(n):
        row = partials + i * (n + 1)
        add_scaled(R, step, R, row + 1, n, -R[row])
    slope = _length(R, step, 1, n)
    gain = slope / _linear_residual(R, partials, n, step, 0.0)
    reach = min(radius, slope * gain * gain)
    for i in range(n):
        R[step + i] *= reach / slope
    if regular and reach < radius:
        across, along = 0.0, 0.0
        for i in range(n):
            gap = R[newton + i] - R[step + i]
            across, along = across + gap * gap, along + gap * R[step + i]
        room = (radius - reach) * (radius + reach)
        share = room / (along + sqrt(along * along + across * room))
        for i in range(n):
            R[step + i] += share * (R[newton + i] - R[step + i])


@routine
def find_root(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int, jacobian: int,
    dogleg: bool, n: int, width: int, guess: int, step_tol: float, f_tol: float, max_steps: int, table: int,
) -> int:  # fmt: skip
    wide = n + 1
    status, x = reserve(R, I, S, job, n * (3 + 3 * wide + n + width))
    if status != OK:
        return status
    newton, step, probe = x + n, x + 2 * n, x + 3 * n
    partials, tried, matrix = probe + n * wide, probe + 2 * n * wide, probe + 3 * n * wide
    copy(R, x, R, guess, n)
    seed(R, probe, wide, n)
    set_values(R, probe, wide, x, 1, n)
    status = evaluate(R, I, G, S, job, jacobian, 0.0, probe, partials)
    if status != OK:
        return status
    misfit, scale = _length(R, partials, wide, n), _length(R, x, 1, n)
    if not isfinite(misfit):
        return NOT_FINITE
    # The longest first steps are Stan's, so that the same one of several roots is likely to be found.
    radius = 100.0 * (scale if scale > 0 else 1.0) if dogleg else max(1000.0 * scale, 1.0) if scale > 0 else n
    steps, near = 0, False
    while misfit > 0.0:
        if must_stop(S, STEPS_LEFT):
            return FATAL
        small = (misfit if dogleg else _largest(R, partials, wide, n)) <= f_tol
        set_values(R, newton, 1, partials, wide, n)
        regular = _solve(R, partials, n, matrix, newton, 1)
        length, scale = _length(R, newton, 1, n), _length(R, x, 1, n)
        regular = regular and 0.0 < length < INF
        # Where the system is large, rounding alone can keep it above `f_tol`.
        near = small or (regular and not dogleg and _is_tiny(R, newton, x, n, min(step_tol, sqrt(EPSILON))))
        if near and (steps >= max_steps or length <= 4 * EPSILON * scale):
            break
        if steps >= max_steps:
            return TOO_MANY_STEPS
        steps += 1
        reach, improved = radius, False
        for _ in range(1 if small else _MOST_RETREATS):
            if regular and (length <= reach or not dogleg):
                fill(R, step, n, 0.0)
                add_scaled(R, step, R, newton, n, min(1.0, reach / length))
            else:
                _dogleg(R, step, partials, n, newton, regular, reach)
            taken = _length(R, step, 1, n)
            if not isfinite(taken):
                break
            for i in range(n):
                R[probe + i * wide] = R[x + i] + R[step + i]
            status = evaluate(R, I, G, S, job, jacobian, 0.0, probe, tried)
            if status != OK:
                return status
            new_misfit = _length(R, tried, wide, n)
            fall, promised = misfit - new_misfit, misfit - _linear_residual(R, partials, n, step, 1.0)
            improved = fall > 0.0 and fall >= 1e-4 * promised
            if improved:
                if dogleg:
                    radius = max(reach, 2 * taken) if fall >= 0.5 * promised else taken
                set_values(R, x, 1, probe, wide, n)
                partials, tried, misfit = tried, partials, new_misfit
                break
            reach = 0.5 * taken
        if not improved:
            if near:
                break
            return STALLED

    if width > 1:
        rows = matrix + n * n
        set_values(R, rows, width, x, 1, n)
        status = evaluate(R, I, G, S, job, f, 0.0, rows, table)
        if not _solve(R, partials, n, matrix, table, width):
            fill(R, table, n * width, NAN)
    set_values(R, table, width, x, 1, n)
    return status
