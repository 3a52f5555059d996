"""The sampler's transport x = m(θ) + L(θ)⁻ᵀ z, as a kernel around a model's own.

A short program of scalars gives *features* of the hyperparameters θ. Sums of constants times features fill the
*slots*: the field's precision Q and its shift r = Q m. Q = L D L' is then factored a *level* at a time, since the
pivots of one level do not touch each other. Where the field is a series that the program builds from innovations,
a triangular matrix, which has slots too, leads from the series back to those. Where a vector's sum is held near zero,
a last rotation gives that direction a coordinate of its own, outside the field.

`T` holds the counts below, and the addresses of the arrays.
"""

from stanlite_runtime.context import OK, REJECTED
from stanlite_runtime.elementary import exp, inv_logit, log
from stanlite_runtime.linalg.kernels import add_scaled, copy, dot, fill
from stanlite_runtime.primitives import INF, call_kernel, ints_at, isfinite, reals_at, simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine

KERNEL, CONTEXT, DIM, SIZE, STEP_COUNT, RUN_COUNT, SLOT_COUNT, LEVEL_COUNT, LINK_COUNT, LOG_SCALE = range(10)
STEPS = 10  # Of the program: an operation and two operands each.
CONSTANTS = 11  # One for each step.
RUNS = 12  # A feature, the first slot, the first coefficient and a length each.
COEFFICIENTS = 13
LEVELS = 14  # The first pivot, entry and update of each, and of one more.
ROWS, COLUMNS = (
    15,
    16,
)  # Of the entries below the diagonal. Slots hold the pivots, r, the entries and the links.
UPDATES = 17  # A slot, and the two entries whose product it loses.
LINKS = 18  # Of the triangular matrix: a coordinate, a column and a slot each. Each row ends on its diagonal.
POSITIONS, CENTRE, IS_PLAIN = (
    19,
    20,
    21,
)  # For each pivot: its coordinate, the origin of m, and 0 if it has links.
# Work space.
FEATURES = 22  # With two partials and an adjoint each.
SLOTS, SLOT_ADJOINTS, FACTOR, FACTOR_ADJOINTS = 23, 24, 25, 26
INVERSES, ROOTS, NORMALS, FIELD, FIELD_ADJOINTS, POINT = 27, 28, 29, 30, 31, 32
# Vectors whose sum is held near zero: the first coordinate, the length, and whether the sum is exactly zero.
SUM_COUNT, SUMS = 33, 34
HEADER = 35

CONSTANT, COORDINATE, ADD, MULTIPLY, POWER, EXP, LOG_ABS, INV_LOGIT = range(8)


@routine
def _fill_slots(T: Ints, point: Reals) -> None:
    steps, constants, F = ints_at(T[STEPS]), reals_at(T[CONSTANTS]), reals_at(T[FEATURES])
    for k in range(T[STEP_COUNT]):
        op, value, first, second = steps[3 * k], constants[k], 0.0, 0.0
        if op == COORDINATE:
            value = point[steps[3 * k + 1]]
        elif op != CONSTANT:
            a, b = F[4 * steps[3 * k + 1]], F[4 * steps[3 * k + 2]]
            if op == MULTIPLY:
                value, first, second = a * b, b, a
            elif op == ADD:
                value, first, second = a + b, 1.0, 1.0
            elif op == POWER:
                value = 1.0 / a if constants[k] == -1.0 else exp(constants[k] * log(a))
                first = constants[k] * value / a
            elif op == EXP:
                value = exp(a)
                first = value
            elif op == LOG_ABS:
                value, first = log(abs(a)), 1.0 / a
            else:
                value = inv_logit(a)
                first = value * (1.0 - value)
        F[4 * k], F[4 * k + 1], F[4 * k + 2], F[4 * k + 3] = value, first, second, 0.0
    runs, C, S = ints_at(T[RUNS]), reals_at(T[COEFFICIENTS]), reals_at(T[SLOTS])
    fill(S, 0, T[SLOT_COUNT], 0.0)
    for k in range(T[RUN_COUNT]):
        add_scaled(S, runs[4 * k + 1], C, runs[4 * k + 2], runs[4 * k + 3], F[4 * runs[4 * k]])


@routine
def _factor(T: Ints, point: Reals) -> float:
    """Factor Q, solve for L⁻¹ r in the place of r, and give the transport's log Jacobian."""
    _fill_slots(T, point)
    n, levels, updates = T[SIZE], ints_at(T[LEVELS]), ints_at(T[UPDATES])
    rows, columns, S, L = ints_at(T[ROWS]), ints_at(T[COLUMNS]), reals_at(T[SLOTS]), reals_at(T[FACTOR])
    inverses, roots, F = reals_at(T[INVERSES]), reals_at(T[ROOTS]), reals_at(T[FEATURES])
    for level in range(T[LEVEL_COUNT]):
        for p in simd(levels[3 * level], levels[3 * level + 3]):
            inverses[p] = 1.0 / S[p]
        for e in range(levels[3 * level + 1], levels[3 * level + 4]):
            row, column, entry = rows[e], columns[e], S[2 * n + e]
            ratio = entry * inverses[column]
            L[e] = ratio
            S[row] -= ratio * entry
            S[n + row] -= ratio * S[n + column]
        for u in range(levels[3 * level + 2], levels[3 * level + 5]):
            S[updates[3 * u]] -= L[updates[3 * u + 1]] * S[2 * n + updates[3 * u + 2]]
    for p in simd(n):
        roots[p] = sqrt(inverses[p])
    total, quarter = F[4 * T[LOG_SCALE]], n // 4
    for p in simd(quarter):
        total += log(roots[p] * roots[quarter + p] * roots[2 * quarter + p] * roots[3 * quarter + p])
    for p in range(4 * quarter, n):
        total += log(roots[p])
    return total


@routine
def _rotate(T: Ints, V: Reals, backward: bool) -> None:
    """Reflect each summed vector, so that its last element turns into the direction of its sum.

    If the sum is exactly zero that element has no coordinate, and Stan's are Helmert's contrasts of the vector.
    """
    sums = ints_at(T[SUMS])
    for k in range(T[SUM_COUNT]):
        first, n, is_exact = sums[3 * k], sums[3 * k + 1] - 1, sums[3 * k + 2] != 0
        last, total, root = 0.0 if is_exact else V[first + n], 0.0, sqrt(n + 1.0)
        if is_exact and backward:
            later = V[first + n - 1] / sqrt(n * (n + 1.0))
            last = -n * later
            for i in range(n - 1, 0, -1):
                scaled = V[first + i - 1] / sqrt(i * (i + 1.0))
                V[first + i] = later - i * scaled
                later += scaled
            V[first] = later
        for i in simd(n):
            total += V[first + i]
        shift = (last - total / (root - 1.0)) / root
        for i in simd(n):
            V[first + i] += shift
        last -= shift * (root - 1.0)
        if not is_exact:
            V[first + n] = last
        elif not backward:
            total = 0.0
            for i in range(1, n + 1):
                total += V[first + i - 1]
                V[first + i - 1] = (total - i * (V[first + i] if i < n else last)) / sqrt(i * (i + 1.0))


@routine
def _forward(T: Ints, given: Reals, point: Reals) -> float:
    """From (θ, z) to the model's point. Gives the log Jacobian."""
    log_jacobian = _factor(T, given)
    n, levels, positions = T[SIZE], ints_at(T[LEVELS]), ints_at(T[POSITIONS])
    rows, columns, S, L = ints_at(T[ROWS]), ints_at(T[COLUMNS]), reals_at(T[SLOTS]), reals_at(T[FACTOR])
    inverses, roots, Z, X = (
        reals_at(T[INVERSES]),
        reals_at(T[ROOTS]),
        reals_at(T[NORMALS]),
        reals_at(T[FIELD]),
    )
    for p in range(n):
        Z[p] = given[positions[p]]
    for p in simd(n):
        X[p] = inverses[p] * S[n + p] + roots[p] * Z[p]
    for e in range(levels[3 * T[LEVEL_COUNT] + 1] - 1, -1, -1):
        X[columns[e]] -= L[e] * X[rows[e]]
    centre, is_plain, links = reals_at(T[CENTRE]), reals_at(T[IS_PLAIN]), ints_at(T[LINKS])
    copy(point, 0, given, 0, T[DIM])
    for p in range(n):
        point[positions[p]] = is_plain[p] * (centre[p] + X[p])
    for k in range(T[LINK_COUNT]):
        column = links[3 * k + 1]
        point[links[3 * k]] += S[links[3 * k + 2]] * (centre[column] + X[column])
    _rotate(T, point, False)
    return log_jacobian


@routine
def _inverse(T: Ints, point: Reals, found: Reals) -> float:
    """From the model's point to (θ, z). It leaves the work space as `_forward` does."""
    copy(found, 0, point, 0, T[DIM])
    _rotate(T, found, True)
    log_jacobian = _factor(T, found)
    n, levels, positions = T[SIZE], ints_at(T[LEVELS]), ints_at(T[POSITIONS])
    rows, columns, S, L = ints_at(T[ROWS]), ints_at(T[COLUMNS]), reals_at(T[SLOTS]), reals_at(T[FACTOR])
    inverses, roots, Z, X = (
        reals_at(T[INVERSES]),
        reals_at(T[ROOTS]),
        reals_at(T[NORMALS]),
        reals_at(T[FIELD]),
    )
    centre, links = reals_at(T[CENTRE]), ints_at(T[LINKS])
    for p in range(n):
        X[p] = found[positions[p]] - centre[p]
    for k in range(T[LINK_COUNT]):
        at, column, entry = links[3 * k], links[3 * k + 1], S[links[3 * k + 2]]
        if column < n and positions[column] == at:
            X[column] = found[at] / entry - centre[column]
        else:
            found[at] -= entry * (centre[column] + X[column])
    for p in simd(n):
        Z[p] = X[p] - inverses[p] * S[n + p]
    for e in range(levels[3 * T[LEVEL_COUNT] + 1]):
        Z[columns[e]] += L[e] * X[rows[e]]
    for p in range(n):
        Z[p] /= roots[p]
        found[positions[p]] = Z[p]
    return log_jacobian


@routine
def _reverse_solves(T: Ints, gradient: Reals) -> None:
    """Finish the gradient in z, and give the factor and the slots their adjoints from the solves."""
    n, levels, positions = T[SIZE], ints_at(T[LEVELS]), ints_at(T[POSITIONS])
    rows, columns, S, L = ints_at(T[ROWS]), ints_at(T[COLUMNS]), reals_at(T[SLOTS]), reals_at(T[FACTOR])
    inverses, roots, Z, X = (
        reals_at(T[INVERSES]),
        reals_at(T[ROOTS]),
        reals_at(T[NORMALS]),
        reals_at(T[FIELD]),
    )
    GS, GL, GX = reals_at(T[SLOT_ADJOINTS]), reals_at(T[FACTOR_ADJOINTS]), reals_at(T[FIELD_ADJOINTS])
    centre, is_plain, links = reals_at(T[CENTRE]), reals_at(T[IS_PLAIN]), ints_at(T[LINKS])
    for p in range(n):
        GX[p] = is_plain[p] * gradient[positions[p]]
    GX[n] = 0.0
    for k in range(T[LINK_COUNT]):
        slope, column, slot = gradient[links[3 * k]], links[3 * k + 1], links[3 * k + 2]
        GS[slot] = slope * (centre[column] + X[column])
        GX[column] += slope * S[slot]
    for e in range(levels[3 * T[LEVEL_COUNT] + 1]):
        row, slope = rows[e], GX[columns[e]]
        GL[e], GS[2 * n + e] = -slope * X[row], 0.0
        GX[row] -= L[e] * slope
    for p in simd(n):
        slope = GX[p] * roots[p]
        GS[p] = -inverses[p] * (GX[p] * S[n + p] * inverses[p] + 0.5 * (slope * Z[p] + 1.0))
        GS[n + p], GX[p] = GX[p] * inverses[p], slope
    for p in range(n):
        gradient[positions[p]] = GX[p]


@routine
def _pull_back(T: Ints, gradient: Reals) -> None:
    """Turn the model's gradient into that in (θ, z), with the log Jacobian's."""
    _rotate(T, gradient, True)
    _reverse_solves(T, gradient)
    n, levels, updates, inverses = T[SIZE], ints_at(T[LEVELS]), ints_at(T[UPDATES]), reals_at(T[INVERSES])
    rows, columns, S, L = ints_at(T[ROWS]), ints_at(T[COLUMNS]), reals_at(T[SLOTS]), reals_at(T[FACTOR])
    GS, GL = reals_at(T[SLOT_ADJOINTS]), reals_at(T[FACTOR_ADJOINTS])
    for level in range(T[LEVEL_COUNT] - 1, -1, -1):
        for u in range(levels[3 * level + 2], levels[3 * level + 5]):
            slope, a, b = GS[updates[3 * u]], updates[3 * u + 1], 2 * n + updates[3 * u + 2]
            GL[a] -= slope * S[b]
            GS[b] -= slope * L[a]
        for e in range(levels[3 * level + 1], levels[3 * level + 4]):
            row, column, ratio = rows[e], columns[e], L[e]
            of_entry = (GL[e] - GS[row] * S[2 * n + e] - GS[n + row] * S[n + column]) * inverses[column]
            GS[2 * n + e] += of_entry - GS[row] * ratio
            GS[n + column] -= ratio * GS[n + row]
            GS[column] -= of_entry * ratio
    runs, C, steps, F = ints_at(T[RUNS]), reals_at(T[COEFFICIENTS]), ints_at(T[STEPS]), reals_at(T[FEATURES])
    for k in range(T[RUN_COUNT]):
        F[4 * runs[4 * k] + 3] += dot(GS, runs[4 * k + 1], C, runs[4 * k + 2], runs[4 * k + 3])
    F[4 * T[LOG_SCALE] + 3] += 1.0
    for k in range(T[STEP_COUNT] - 1, -1, -1):
        if steps[3 * k] == COORDINATE:
            gradient[steps[3 * k + 1]] += F[4 * k + 3]
        elif steps[3 * k] != CONSTANT and F[4 * k + 3] != 0.0:
            F[4 * steps[3 * k + 1] + 3] += F[4 * k + 3] * F[4 * k + 1]
            F[4 * steps[3 * k + 2] + 3] += F[4 * k + 3] * F[4 * k + 2]


@routine
def kernel(context: int, given: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    """A kernel in (θ, z). Only the total of its terms has the log Jacobian."""
    T = ints_at(context)
    point = reals_at(T[POINT])
    log_jacobian = _forward(T, given, point)
    if not isfinite(log_jacobian):
        terms[0] = -INF
        return REJECTED
    status = call_kernel(T[KERNEL], T[CONTEXT], point, weights, gradient, terms)
    if status == OK:
        terms[0] += log_jacobian
        _pull_back(T, gradient)
    return status


@routine
def map_rows(T: Ints, count: int, given: int, found: int, gradients: int, log_jacobians: Reals) -> None:
    """Rows, by address: from (θ, z) to the model's points, or back if there are `gradients` to pull back too."""
    for row in range(count):
        step = 8 * row * T[DIM]
        if gradients == 0:
            log_jacobians[row] = _forward(T, reals_at(given + step), reals_at(found + step))
        else:
            log_jacobians[row] = _inverse(T, reals_at(given + step), reals_at(found + step))
            _pull_back(T, reals_at(gradients + step))
