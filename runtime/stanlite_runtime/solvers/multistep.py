"""Implicit multistep methods of varying order and step, for y' = f(t, y) and for f(t, y, y') = 0.

Each step extrapolates the history, and corrects it by Newton's method. Sensitivities are corrected along
with the state, by the same matrix. An `implicit` function takes the rows of y and then those of y'.
"""

from stanlite_runtime.context import FATAL, OK, REACHED, STEPS_LEFT
from stanlite_runtime.linalg.kernels import add_scaled, copy, dot, fill
from stanlite_runtime.primitives import INF, NAN, isfinite, must_stop, power, simd, sqrt
from stanlite_runtime.solvers.history import (
    CHANGE,
    EARLIER,
    PREDICTED,
    RESIDUAL,
    TRIAL,
    UPDATE,
    VECTORS,
    correct,
    interpolate,
    norm,
    norm_of_values,
    predict,
    rescale,
)
from stanlite_runtime.solvers.jobs import (
    EPSILON,
    LANES,
    NOT_FINITE,
    STALLED,
    TOO_MANY_STEPS,
    eliminate,
    evaluate,
    padded,
    reserve,
    seed,
    set_values,
)
from stanlite_runtime.solvers.multistep_formulas import (
    ERROR,
    ERROR_ABOVE,
    ERROR_BELOW,
    FORMULAS,
    HIGHEST_ORDERS,
    LINE,
    TERMS,
)
from stanlite_runtime.subset import Ints, Reals, routine

_MOST_ITERATIONS = 4
_MOST_FAILURES = 70
_MATRIX_LIFE = 30  # In steps.
_FIRST_RATE = 0.7  # Of convergence, until one is measured.
# The sensitivities of algebraic variables jump at the start, and take these steps to settle.
_SETTLING_STEPS = 3


@routine(inline=True)
def _multiply(R: Reals, out: int, a: int, n: int, rows: int, width: int) -> None:
    for row in range(n):
        if width == 1:
            R[out + row] = dot(R, a + row * n, R, rows, n)
            continue
        for block in range(0, width, LANES):
            to, first = out + row * width + block, R[a + row * n]
            for lane in simd(LANES):
                R[to + lane] = first * R[rows + block + lane]
            for j in range(1, n):
                factor = R[a + row * n + j]
                for lane in simd(LANES):
                    R[to + lane] += factor * R[rows + j * width + block + lane]


@routine(inline=True)
def _set_trial_slope(R: Reals, z: int, size: int, used: int, h: float) -> None:
    for i in simd(used):
        R[z + TRIAL * size + used + i] = (R[z + (PREDICTED + 1) * size + i] + R[z + CHANGE * size + i]) / h


@routine
def _invert_newton_matrix(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, jacobian: int,
    implicit: bool, n: int, width: int, z: int, size: int, t: float, gamma: float,
) -> int:  # fmt: skip
    """Of 1 − γ ∂f/∂y, or of ∂f/∂y' + γ ∂f/∂y, at the trial. It goes after the vectors; NaN if there is none."""
    inputs, inverse = 2 * n if implicit else n, z + VECTORS * size
    matrix, probe = inverse + n * n, inverse + 2 * n * n
    partials = probe + inputs * (1 + inputs)
    seed(R, probe, 1 + inputs, inputs)
    set_values(R, probe, 1 + inputs, z + TRIAL * size, width, inputs)
    status = evaluate(R, I, G, S, job, jacobian, t, probe, partials)
    for i in range(n):
        row = partials + i * (1 + inputs) + 1
        for j in range(n):
            unit, slope = 1.0 if i == j else 0.0, gamma * R[row + j]
            if not isfinite(slope):  # As of sqrt(y) at 0. It would make every correction look converged.
                slope = 0.0
            R[matrix + i * n + j] = R[row + n + j] + slope if implicit else unit - slope
            R[inverse + i * n + j] = unit
    if not eliminate(R, matrix, n, inverse, n):
        R[inverse] = NAN
    return status


@routine(inline=True)  # So that what it calls is copied into it.
def _iterate(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int,
    implicit: bool, n: int, width: int, z: int, size: int, t: float, h: float, order: int, line: int, rate: float,
) -> tuple[int, float, float]:  # fmt: skip
    """Finds the change. Gives a status, the change's norm (infinite without convergence), and the new rate."""
    predicted, change, trial = z + PREDICTED * size, z + CHANGE * size, z + TRIAL * size
    residual, update, previous = z + RESIDUAL * size, z + UPDATE * size, 0.0
    for iteration in range(_MOST_ITERATIONS):
        if implicit:
            _set_trial_slope(R, z, size, n * width, h)
        status = evaluate(R, I, G, S, job, f, t, trial, residual)
        if status != OK:
            return status, INF, rate
        for block in range(0, size, LANES):
            for lane in simd(LANES):
                i = block + lane
                scaled, slope = h * R[residual + i], R[predicted + size + i] + R[change + i]
                R[residual + i] = -scaled if implicit else scaled - slope
        _multiply(R, update, z + VECTORS * size, n, residual, width)
        for block in range(0, size, LANES):
            for lane in simd(LANES):
                i = block + lane
                R[change + i] += R[update + i]
                R[trial + i] = R[predicted + i] + FORMULAS[line] * R[change + i]
        moved = norm(R, z, size, UPDATE)
        if iteration > 0:
            rate = max(0.2 * rate, moved / previous)
        if moved * min(1.0, 1.5 * rate) * FORMULAS[line + ERROR] * (order + 2) <= 0.5:
            return OK, norm(R, z, size, CHANGE) if iteration else moved, rate
        if not isfinite(moved) or (iteration > 1 and moved > 2 * previous):
            break
        previous = moved
    return OK, INF, rate


@routine(inline=True)
def _growth(error: float, order: int, caution: float) -> float:
    return 1.0 / (caution * (power(error, 1.0 / (order + 1)) + 1e-6))


@routine
def _best_step(
    R: Reals, z: int, size: int, order: int, line: int, error: float, may_rise: bool
) -> tuple[int, float]:
    """The order that allows the longest next step, and that step's ratio to this one."""
    best, ratio = order, _growth(error, order, 1.2)
    if order > 1:
        other = _growth(FORMULAS[line + ERROR_BELOW] * norm(R, z, size, order), order - 1, 1.3)
        if other > ratio:
            best, ratio = order - 1, other
    if may_rise:
        add_scaled(R, z + EARLIER * size, R, z + CHANGE * size, size, -1.0)
        other = _growth(FORMULAS[line + ERROR_ABOVE] * norm(R, z, size, EARLIER), order + 1, 1.4)
        if other > ratio:
            best, ratio = order + 1, other
    return best, ratio


@routine
def multistep(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int, jacobian: int,
    implicit: bool, yp0: int, family: int, n: int, width: int, y0: int, seeded: int, t0: float,
    times: int, count: int, rel_tol: float, abs_tol: float, max_steps: int, table: int,
) -> int:  # fmt: skip
    """The first `seeded` directions are those of the initial state. Only if `implicit` is `yp0` read."""
    used, size, inputs = n * width, padded(n * width), 2 * n if implicit else n
    status, z = reserve(R, I, S, job, VECTORS * size + 2 * n * n + (inputs + n) * (1 + inputs))
    if status != OK:
        return status
    set_values(R, z, width, y0, 1, n)
    seed(R, z, width, seeded)
    if implicit:
        set_values(R, z + size, width, yp0, 1, n)
    else:
        status = evaluate(R, I, G, S, job, f, t0, z, z + size)
    predict(R, z, size, rel_tol, abs_tol)
    speed, caution = norm(R, z, size, 1), sqrt(min(max(rel_tol, 100 * EPSILON), 1e-3))
    if status == OK and not isfinite(speed):
        return NOT_FINITE
    h = 1.0 / (1.0 / (caution * (R[times] - t0)) + caution * speed)
    rescale(R, z, size, 1, h)

    # Time counts from t0, so that the first steps can be tiny. Step and order stay for `hold` more steps.
    t, last, order, hold, most_growth = 0.0, R[times + count - 1] - t0, 1, 2, 1e4
    done, steps, taken, failures, age, rate, gamma = 0, 0, 0, 0, 0, _FIRST_RATE, 0.0
    while status == OK and done < count:
        if must_stop(S, STEPS_LEFT):
            return FATAL
        end, line = min(t + h, last), LINE * (family * (TERMS - 1) + order - 1)
        if end == last:
            rescale(R, z, size, order, (last - t) / h)
            h = last - t
        predict(R, z, size, rel_tol, abs_tol)
        if gamma != h * FORMULAS[line] or age >= _MATRIX_LIFE:
            gamma, age, rate = h * FORMULAS[line], 0, _FIRST_RATE
            _set_trial_slope(R, z, size, used, h)
            status = _invert_newton_matrix(
                R, I, G, S, job, jacobian, implicit, n, width, z, size, t0 + end, gamma
            )
            if status != OK:
                break
        status, moved, rate = _iterate(
            R, I, G, S, job, f, implicit, n, width, z, size, t0 + end, h, order, line, rate
        )
        converged, settling = moved < INF, implicit and taken < _SETTLING_STEPS
        if converged and settling:
            moved = norm_of_values(R, z, size, CHANGE, n, width)
        error = moved * FORMULAS[line + ERROR]

        if error <= 1.0:
            t, steps, taken, age, hold, failures = end, steps + 1, taken + 1, age + 1, hold - 1, 0
            if steps > max_steps:
                return TOO_MANY_STEPS
            correct(R, z, size, line)
            while done < count and R[times + done] - t0 <= t:
                interpolate(R, table + done * used, used, z, size, (R[times + done] - t0 - t) / h)
                done, steps = done + 1, 0
                I[job + REACHED] = done
            if hold > 0 or settling:
                if hold <= 1:
                    copy(R, z + EARLIER * size, R, z + CHANGE * size, size)
                continue
            best, ratio = _best_step(R, z, size, order, line, error, order < HIGHEST_ORDERS[family])
            if ratio < 1.1:
                hold = 3
                continue
            if best > order:
                add_scaled(R, z + best * size, R, z + CHANGE * size, size, FORMULAS[line + order] / best)
            ratio, most_growth = min(ratio, most_growth), 10.0
        elif status != OK or (age > 0 and not converged):
            age = _MATRIX_LIFE
            continue
        else:
            best, ratio, failures, most_growth = order, 0.25, failures + 1, 2.0
            if converged:
                best, ratio = _best_step(R, z, size, order, line, error, False)
                ratio = max(0.1, min(ratio, 0.9 if failures == 1 else 0.2))
            if failures > _MOST_FAILURES or t + ratio * h == t:
                return STALLED
            if failures >= 3:  # The history is not to be trusted, as after a jump.
                best = 1
                if not implicit:
                    status = evaluate(R, I, G, S, job, f, t0 + t, z, z + RESIDUAL * size)
                    fill(R, z + size, size, 0.0)
                    add_scaled(R, z + size, R, z + RESIDUAL * size, size, h)
        h, order, hold = h * ratio, best, best + 1
        rescale(R, z, size, order, ratio)
    return status
