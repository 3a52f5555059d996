"""Implicit multistep methods of varying order and step, for y' = f(t, y) and for f(t, y, y') = 0.

The history is a polynomial: term j is hʲ / j! times the jth derivative. Each step extrapolates it, and
corrects it by Newton's method. Sensitivities are corrected along with the state, by the same matrix.
"""

from stanlite_runtime.context import OK, REACHED
from stanlite_runtime.jit import Ints, Reals, routine
from stanlite_runtime.linalg.kernels import add_scaled, copy, fill
from stanlite_runtime.primitives import bits_float, isfinite, power, simd, sqrt
from stanlite_runtime.solvers.jobs import (
    EPSILON,
    NOT_FINITE,
    STALLED,
    TOO_MANY_STEPS,
    eliminate,
    evaluate,
    larger_bits,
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

_TERMS = tuple(range(TERMS))
_MOST_ITERATIONS = 4
_MOST_FAILURES = 70
_MATRIX_LIFE = 30  # In steps.
# The sensitivities of algebraic variables jump at the start, and take these steps to settle.
_SETTLING_STEPS = 3


@routine(inline=True)
def _predict(R: Reals, out: int, z: int, size: int, weights: int, rel_tol: float, abs_tol: float) -> None:
    """Shifts the polynomial by one step."""
    for i in simd(size):
        at, to = z + i, out + i
        a, b, c, d = R[at], R[at + size], R[at + 2 * size], R[at + 3 * size]
        e, f, g, h = R[at + 4 * size], R[at + 5 * size], R[at + 6 * size], R[at + 7 * size]
        R[weights + i] = 1.0 / (abs_tol + rel_tol * abs(a))
        R[to] = h + g + f + e + d + c + b + a
        R[to + size] = 7 * h + 6 * g + 5 * f + 4 * e + 3 * d + 2 * c + b
        R[to + 2 * size] = 21 * h + 15 * g + 10 * f + 6 * e + 3 * d + c
        R[to + 3 * size] = 35 * h + 20 * g + 10 * f + 4 * e + d
        R[to + 4 * size] = 35 * h + 15 * g + 5 * f + e
        R[to + 5 * size] = 21 * h + 6 * g + f
        R[to + 6 * size] = 7 * h + g
        R[to + 7 * size] = h


@routine(inline=True)
def _correct(R: Reals, z: int, predicted: int, change: int, size: int, line: int) -> None:
    for i in simd(size):
        for j in _TERMS:
            R[z + j * size + i] = R[predicted + j * size + i] + FORMULAS[line + j] * R[change + i]


@routine
def _rescale(R: Reals, z: int, size: int, order: int, ratio: float) -> None:
    """For a step `ratio` times as long, and with no terms beyond `order`."""
    for i in simd(size):
        scale = 1.0
        for j in _TERMS:
            R[z + j * size + i] = scale * R[z + j * size + i] if j <= order else 0.0
            scale *= ratio


@routine(inline=True)
def _interpolate(R: Reals, out: int, count: int, z: int, size: int, s: float) -> None:
    for i in simd(count):
        total = 0.0
        for j in _TERMS:
            total = total * s + R[z + (TERMS - 1 - j) * size + i]
        R[out + i] = total


@routine(inline=True)
def _norm(R: Reals, x: int, weights: int, size: int) -> float:
    worst = 0
    for i in simd(size):
        worst = larger_bits(worst, R[x + i] * R[weights + i])
    return bits_float(worst)


@routine
def _norm_of_values(R: Reals, x: int, weights: int, n: int, width: int) -> float:
    worst = 0
    for i in range(n):
        worst = larger_bits(worst, R[x + i * width] * R[weights + i * width])
    return bits_float(worst)


@routine(inline=True)
def _multiply(R: Reals, out: int, a: int, n: int, rows: int, width: int) -> None:
    for i in range(n):
        if width == 1:
            total = 0.0
            for j in simd(n):
                total += R[a + i * n + j] * R[rows + j]
            R[out + i] = total
        else:
            first = R[a + i * n]
            for k in simd(width):
                R[out + i * width + k] = first * R[rows + k]
            for j in range(1, n):
                add_scaled(R, out + i * width, R, rows + j * width, width, R[a + i * n + j])


@routine
def _invert_newton_matrix(
    R: Reals, inverse: int, partials: int, n: int, gamma: float, implicit: bool
) -> bool:
    """Of 1 − γ ∂f/∂y, or if `implicit` of ∂f/∂y' + γ ∂f/∂y. It needs n * n spare reals after `inverse`."""
    matrix, width = inverse + n * n, 1 + (2 * n if implicit else n)
    for i in range(n):
        row = partials + i * width + 1
        for j in range(n):
            unit, slope = 1.0 if i == j else 0.0, gamma * R[row + j]
            R[matrix + i * n + j] = R[row + n + j] + slope if implicit else unit - slope
            R[inverse + i * n + j] = unit
    return eliminate(R, matrix, n, inverse, n)


@routine(inline=True)
def _growth(error: float, order: int, caution: float) -> float:
    return 1.0 / (caution * (power(error, 1.0 / (order + 1)) + 1e-6))


@routine
def multistep(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int, jacobian: int,
    implicit: bool, yp0: int, family: int, n: int, width: int, y0: int, seeded: int, t0: float,
    times: int, count: int, rel_tol: float, abs_tol: float, max_steps: int, table: int,
) -> int:  # fmt: skip
    """An `implicit` function takes the rows of y and then those of y'; only then is `yp0` read."""
    used, size, inputs = n * width, padded(n * width), 2 * n if implicit else n
    status, z = reserve(R, I, S, job, (2 * TERMS + 7) * size + (inputs + n) * (1 + inputs) + 2 * n * n)
    if status != OK:
        return status
    predicted, weights = z + TERMS * size, z + 2 * TERMS * size
    change, earlier, residual, update = (
        weights + size,
        weights + 2 * size,
        weights + 3 * size,
        weights + 4 * size,
    )
    trial, probe = weights + 5 * size, weights + 7 * size
    partials = probe + inputs * (1 + inputs)
    inverse = partials + n * (1 + inputs)
    seed(R, probe, 1 + inputs, inputs)

    set_values(R, z, width, y0, 1, n)
    seed(R, z, width, seeded)
    if implicit:
        set_values(R, z + size, width, yp0, 1, n)
    else:
        status = evaluate(R, I, G, S, job, f, t0, z, z + size)
        if status != OK:
            return status
    _predict(R, predicted, z, size, weights, rel_tol, abs_tol)
    speed, tolerance = _norm(R, z + size, weights, size), min(max(rel_tol, 100 * EPSILON), 1e-3)
    if not isfinite(speed):
        return NOT_FINITE
    h = 1.0 / (1.0 / (sqrt(tolerance) * (R[times] - t0)) + sqrt(tolerance) * speed)
    _rescale(R, z, size, 1, h)

    # Time counts from t0, so that the first steps can be tiny.
    t, last, order, hold, most_growth = 0.0, R[times + count - 1] - t0, 1, 2, 1e4
    done, steps, taken, failures, age, rate, matrix_gamma = 0, 0, 0, 0, 0, 0.7, 0.0
    while done < count:
        stops = t + h >= last
        if stops:
            _rescale(R, z, size, order, (last - t) / h)
            h = last - t
        end, line = last if stops else t + h, LINE * (family * (TERMS - 1) + order - 1)
        lead, converged, previous = FORMULAS[line], False, 0.0
        _predict(R, predicted, z, size, weights, rel_tol, abs_tol)
        for i in simd(size):
            R[change + i], R[trial + i] = 0.0, R[predicted + i]
        for iteration in range(_MOST_ITERATIONS):
            if implicit:
                for i in simd(used):
                    R[trial + used + i] = (R[predicted + size + i] + R[change + i]) / h
            if h * lead != matrix_gamma or age >= _MATRIX_LIFE:
                set_values(R, probe, 1 + inputs, trial, width, inputs)
                status = evaluate(R, I, G, S, job, jacobian, t0 + end, probe, partials)
                if status != OK:
                    return status
                matrix_gamma, age, rate = h * lead, 0, 0.7
                if not _invert_newton_matrix(R, inverse, partials, n, matrix_gamma, implicit):
                    break
            status = evaluate(R, I, G, S, job, f, t0 + end, trial, residual)
            if status != OK:
                return status
            for i in simd(size):
                scaled = h * R[residual + i]
                R[residual + i] = -scaled if implicit else scaled - R[predicted + size + i] - R[change + i]
            _multiply(R, update, inverse, n, residual, width)
            worst = 0
            for i in simd(size):
                R[change + i] += R[update + i]
                R[trial + i] = R[predicted + i] + lead * R[change + i]
                worst = larger_bits(worst, R[update + i] * R[weights + i])
            moved = bits_float(worst)
            if iteration > 0:
                rate = max(0.2 * rate, moved / previous)
            converged = moved * min(1.0, 1.5 * rate) * FORMULAS[line + ERROR] * (order + 2) <= 0.5
            if converged or not isfinite(moved) or (iteration > 1 and moved > 2 * previous):
                break
            previous = moved

        settling = implicit and taken < _SETTLING_STEPS
        error = _norm_of_values(R, change, weights, n, width) if settling else _norm(R, change, weights, size)
        error *= FORMULAS[line + ERROR]
        accepted, ratio, new_order = converged and error <= 1.0, 1.0, order
        if accepted:
            t, steps, taken, age, hold, failures = end, steps + 1, taken + 1, age + 1, hold - 1, 0
            if steps > max_steps:
                return TOO_MANY_STEPS
            _correct(R, z, predicted, change, size, line)
            while done < count and R[times + done] - t0 <= t:
                _interpolate(R, table + done * used, used, z, size, (R[times + done] - t0 - t) / h)
                done, steps = done + 1, 0
                I[job + REACHED] = done
            if hold > 0 or settling:
                copy(R, earlier, R, change, size)
                continue
        elif not converged and age > 0:
            matrix_gamma = 0.0  # Try again with a fresh matrix.
            continue
        else:
            failures += 1

        if converged:
            ratio = _growth(error, order, 1.2)
            if order > 1:
                below = FORMULAS[line + ERROR_BELOW] * _norm(R, z + order * size, weights, size)
                other = _growth(below, order - 1, 1.3)
                if other > ratio:
                    ratio, new_order = other, order - 1
        if accepted:
            if order < HIGHEST_ORDERS[family]:
                add_scaled(R, earlier, R, change, size, -1.0)
                other = _growth(
                    FORMULAS[line + ERROR_ABOVE] * _norm(R, earlier, weights, size), order + 1, 1.4
                )
                if other > ratio:
                    ratio, new_order = other, order + 1
            if ratio < 1.1:
                hold = 3
                continue
            if new_order > order:
                add_scaled(R, z + new_order * size, R, change, size, FORMULAS[line + order] / new_order)
            ratio, most_growth = min(ratio, most_growth), 10.0
        else:
            ratio, most_growth = (
                max(0.1, min(ratio, 0.9 if failures == 1 else 0.2)) if converged else 0.25,
                2.0,
            )
            if failures > _MOST_FAILURES or t + ratio * h == t:
                return STALLED
            if failures >= 3 and order > 1:
                new_order = 1
                if not implicit:  # The history is not to be trusted, as after a jump.
                    status = evaluate(R, I, G, S, job, f, t0 + t, z, residual)
                    if status != OK:
                        return status
                    fill(R, z + size, size, 0.0)
                    add_scaled(R, z + size, R, residual, size, h)
        h, order, hold = h * ratio, new_order, new_order + 1
        _rescale(R, z, size, order, ratio)
    return OK
