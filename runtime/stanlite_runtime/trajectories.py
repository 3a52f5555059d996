"""NUTS transitions on flat memory. They call a kernel by its address, so they run only as machine code.

The momentum lives in the coordinates that the metric whitens, where the U-turn criterion is a plain dot
product. Trees are built leaf by leaf, with a stack of finished subtrees in place of recursion.

A *draw* is a position and its gradient, n numbers each. An *end* of the trajectory is a draw followed by
its momentum and its whitened gradient. A *subtree* is its first, last and summed momenta.
"""

from stanlite_runtime.primitives import (
    address_of,
    c_exp,
    c_log,
    call_kernel,
    long_simd,
    must_stop,
    reals_at,
    shift_right_unsigned,
    simd,
    sqrt,
)
from stanlite_runtime.random import bits
from stanlite_runtime.subset import Ints, Reals, routine

# Slots of the integer memory. The indices of the free coordinates come last.
RANDOM = 0  # Four slots of xoshiro256++.
ADDRESS = 4
CONTEXT = 5
FREE_COUNT = 6
MASKED = 7
DENSE = 8
MAX_DEPTH = 9
ADAPTING = 10
POINT_AT = 11  # Offsets into the real memory: the kernel's full point,
GRADIENT_AT = 12  # its full gradient,
FACTOR_AT = 13  # the inverse metric's Cholesky factor, by rows, or its diagonal and low-rank part,
ENDS_AT = 14  # two ends,
CANDIDATE_AT = 15  # the draw chosen from the subtree being built,
STACK_AT = 16  # and the subtrees.
FAILED_AT = 17
TRANSITIONS = 18  # A count, which a progress bar reads.
DONE = 19  # Of those, how many belong to the rows being filled.
RANK = 20  # Of the metric's low-rank part.
WALLS_DIVERGE = 21
WALLS = 22  # How many trajectories have ended at one.
STEPS_LEFT, STOP_FLAG = 23, 24  # For `must_stop`.
FREE = 25

# Slots of the real memory. The current draw comes last.
WEIGHTS = 0
TERMS = 3
STATISTICS = 7  # In the order of Stan's CSV columns.
LOG_DENSITY = 7
ACCEPTANCE = 8
STEP = 9
DEPTH = 10
LEAPFROGS = 11
DIVERGENT = 12
ENERGY = 13
STATISTIC_COUNT = 7
TARGET_ACCEPTANCE = 14
ADAPTATION_COUNT = 15
MEAN_SHORTFALL = 16
MEAN_LOG_STEP = 17
LOG_STEP_CENTRE = 18
CURRENT = 19

FINISHED = 0
FATAL = 2
STOPPED = 3

_GRID = 2.0**-53
MAX_ENERGY_ERROR = 1000.0
CALM_ENERGY_ERROR = 10.0  # A trajectory that is rejected with less has met a wall, and was not unstable.


@routine(inline=True)
def status_at(R: Reals, I: Ints, point: int, gradient: int) -> int:
    """Call the kernel on offsets into R."""
    base = address_of(R)
    given, weights = reals_at(base + 8 * point), reals_at(base + 8 * WEIGHTS)
    slopes, terms = reals_at(base + 8 * gradient), reals_at(base + 8 * TERMS)
    return call_kernel(I[ADDRESS], I[CONTEXT], given, weights, slopes, terms)


@routine(inline=True)
def next_uniform(I: Ints) -> float:
    """A number in [0, 1)."""
    return float(shift_right_unsigned(bits(I, RANDOM), 11)) * _GRID


@routine(inline=True)
def copy(R: Reals, to: int, source: int, n: int) -> None:
    for i in simd(n):
        R[to + i] = R[source + i]


@routine
def stretch(R: Reals, I: Ints, vector: int) -> None:
    """Apply the metric's low-rank part in place, four directions at a time.

    After the outer diagonal come the inner one, a spare vector, and each direction with its stretch less one.
    """
    n = I[FREE_COUNT]
    for k in range(0, I[RANK], 4):
        a = I[FACTOR_AT] + 3 * n + k * (n + 1)
        b, c, d = a + n + 1, a + 2 * (n + 1), a + 3 * (n + 1)
        on_a = on_b = on_c = on_d = 0.0
        for i in simd(n):
            value = R[vector + i]
            on_a += R[a + i] * value
            on_b += R[b + i] * value
            on_c += R[c + i] * value
            on_d += R[d + i] * value
        on_a, on_b, on_c, on_d = on_a * R[a + n], on_b * R[b + n], on_c * R[c + n], on_d * R[d + n]
        for i in simd(n):
            R[vector + i] += on_a * R[a + i] + on_b * R[b + i] + on_c * R[c + i] + on_d * R[d + i]


@routine
def kick(R: Reals, I: Ints, end: int, step: float) -> float:
    """Whiten an end's gradient, move its momentum along that, and give the kinetic energy."""
    n, factor = I[FREE_COUNT], I[FACTOR_AT]
    gradient, momentum, force = end + n, end + 2 * n, end + 3 * n
    if I[DENSE]:
        for i in range(n):
            R[force + i] = 0.0
            slope, row = R[gradient + i], factor + i * n
            for j in simd(i + 1):
                R[force + j] += R[row + j] * slope
    else:
        for i in simd(n):
            R[force + i] = R[factor + i] * R[gradient + i]
        if I[RANK]:
            stretch(R, I, force)
            for i in simd(n):
                R[force + i] *= R[factor + n + i]
    squares = 0.0
    for i in long_simd(n):
        p = R[momentum + i] + step * R[force + i]
        R[momentum + i] = p
        squares += p * p
    return 0.5 * squares


@routine
def drift(R: Reals, I: Ints, end: int, step: float) -> int:
    """The first half kick of a leapfrog step, the move, and the kernel's status at the new position."""
    n, factor = I[FREE_COUNT], I[FACTOR_AT]
    momentum, force = end + 2 * n, end + 3 * n
    if I[DENSE]:
        for i in range(n):
            R[momentum + i] += 0.5 * step * R[force + i]
            velocity, row = 0.0, factor + i * n
            for j in simd(i + 1):
                velocity += R[row + j] * R[momentum + j]
            R[end + i] += step * velocity
    elif I[RANK]:
        spare = factor + 2 * n
        for i in simd(n):
            p = R[momentum + i] + 0.5 * step * R[force + i]
            R[momentum + i], R[spare + i] = p, R[factor + n + i] * p
        stretch(R, I, spare)
        for i in simd(n):
            R[end + i] += step * R[factor + i] * R[spare + i]
    else:
        for i in simd(n):
            p = R[momentum + i] + 0.5 * step * R[force + i]
            R[momentum + i] = p
            R[end + i] += step * R[factor + i] * p
    if not I[MASKED]:
        return status_at(R, I, end, end + n)
    point, gradient = I[POINT_AT], I[GRADIENT_AT]
    for i in simd(n):
        R[point + I[FREE + i]] = R[end + i]
    status = status_at(R, I, point, gradient)
    for i in simd(n):
        R[end + n + i] = R[gradient + I[FREE + i]]
    return status


@routine
def merge(R: Reals, n: int, far: int, near: int, total: int, first: int, last: int, summed: int) -> bool:
    """Extend the subtree (far, near, total) by (first, last, summed); false on a U-turn.

    As in Stan, the whole is checked, and so is each part with the nearest leaf of the other.
    """
    a = b = c = d = e = f = 0.0
    for i in simd(n):
        p_far, p_near, p_first, p_last = R[far + i], R[near + i], R[first + i], R[last + i]
        old, new = R[total + i], R[summed + i]
        a += p_far * (old + new)
        b += p_last * (old + new)
        c += p_far * (old + p_first)
        d += p_first * (old + p_first)
        e += p_near * (new + p_near)
        f += p_last * (new + p_near)
        R[total + i] = old + new
        R[near + i] = p_last
    return (a > 0.0) & (b > 0.0) & (c > 0.0) & (d > 0.0) & (e > 0.0) & (f > 0.0)


@routine
def begin(R: Reals, I: Ints) -> float:
    """Draw a momentum, make the current draw both ends and the whole tree, and give its energy."""
    n, end, stack = I[FREE_COUNT], I[ENDS_AT], I[STACK_AT]
    momentum = end + 2 * n
    i = 0
    while i < n:  # Marsaglia's polar method. A spare value lands on the force, which `kick` rewrites.
        x, y = 2.0 * next_uniform(I) - 1.0, 2.0 * next_uniform(I) - 1.0
        radius = x * x + y * y
        if 0.0 < radius < 1.0:
            scale = sqrt(-2.0 * c_log(radius) / radius)
            R[momentum + i], R[momentum + i + 1] = x * scale, y * scale
            i += 2
    copy(R, end, CURRENT, 2 * n)
    energy = kick(R, I, end, 0.0) - R[LOG_DENSITY]
    copy(R, end + 4 * n, end, 4 * n)
    for part in range(3):
        copy(R, stack + part * n, momentum, n)
    return energy


@routine
def transition(R: Reals, I: Ints) -> int:
    """Replace the current draw and its statistics by the next."""
    n, stack, candidate = I[FREE_COUNT], I[STACK_AT], I[CANDIDATE_AT]
    start_energy = R[ENERGY] = begin(R, I)
    R[DIVERGENT] = 0.0
    # Leaves weigh exp(gain - shift); the shift moves only to avert overflow.
    tree_weight, shift, acceptance = 1.0, 0.0, 0.0
    candidate_density = candidate_energy = gain = 0.0
    depth = leapfrogs = 0
    growing = True
    while growing and depth < I[MAX_DEPTH]:
        side = int(next_uniform(I) > 0.5)
        end, step = I[ENDS_AT] + 4 * n * side, (2 * side - 1) * R[STEP]
        momentum, top, subtree_weight = end + 2 * n, stack, 0.0
        first = summed = momentum
        for leaf in range(1 << depth):
            if must_stop(I, STEPS_LEFT):
                return STOPPED
            status = drift(R, I, end, step)
            if status == FATAL:
                I[FAILED_AT] = end
                return FATAL
            leapfrogs += 1
            energy = kick(R, I, end, 0.5 * step) - R[TERMS]
            was_calm, gain = gain > -CALM_ENERGY_ERROR, start_energy - energy
            if (status != 0) | (not -MAX_ENERGY_ERROR <= gain < 1e308):
                is_wall = was_calm & ((status != 0) | (R[TERMS] < -1e308))
                I[WALLS] += is_wall
                R[DIVERGENT], growing = 0.0 if is_wall & (I[WALLS_DIVERGE] == 0) else 1.0, False
                break
            if gain > shift + 300.0:
                rescale = c_exp(shift - gain)
                tree_weight, subtree_weight, shift = tree_weight * rescale, subtree_weight * rescale, gain
            weight = c_exp(gain - shift)
            ratio = weight if shift == 0.0 else c_exp(gain)
            acceptance += ratio if ratio < 1.0 else 1.0
            subtree_weight += weight
            if next_uniform(I) * subtree_weight <= weight:
                copy(R, candidate, end, 2 * n)
                candidate_density, candidate_energy = R[TERMS], energy
            first = summed = momentum
            if not leaf & 1:
                top += 3 * n
                for i in simd(n):
                    R[top + i] = R[top + n + i] = R[top + 2 * n + i] = R[momentum + i]
            else:  # Each trailing one of the leaf's number completes a subtree.
                pending = leaf
                while growing & (pending & 1):
                    growing = merge(R, n, top, top + n, top + 2 * n, first, momentum, summed)
                    first, summed, pending = top, top + 2 * n, pending >> 1
                    top -= 3 * n
                top += 3 * n
                if not growing:
                    break
        if growing:
            depth += 1
            if next_uniform(I) * tree_weight < subtree_weight:
                copy(R, CURRENT, candidate, 2 * n)
                R[LOG_DENSITY], R[ENERGY] = candidate_density, candidate_energy
            tree_weight += subtree_weight
            far, near = stack + n * (1 - side), stack + n * side
            growing = merge(R, n, far, near, stack + 2 * n, first, momentum, summed)
    R[ACCEPTANCE], R[DEPTH], R[LEAPFROGS] = acceptance / leapfrogs, depth, leapfrogs
    return FINISHED


@routine
def run(R: Reals, I: Ints, rows: Reals, width: int, iterations: int, thin: int) -> int:
    """Make transitions, and keep one in `thin` as a row: the statistics, then the start of the draw."""
    for _ in range(iterations):
        status = transition(R, I)
        if status != FINISHED:
            return status
        I[TRANSITIONS] += 1
        if I[DONE] % thin == 0:
            row = I[DONE] // thin * width
            for i in range(STATISTIC_COUNT):
                rows[row + i] = R[STATISTICS + i]
            for i in simd(width - STATISTIC_COUNT):
                rows[row + STATISTIC_COUNT + i] = R[CURRENT + i]
        I[DONE] += 1  # Only now, since another thread may take the rows so far.
        if I[ADAPTING]:  # Dual averaging, with Stan's t0 = 10, gamma = 0.05 and kappa = 0.75.
            count = R[ADAPTATION_COUNT] = R[ADAPTATION_COUNT] + 1.0
            R[MEAN_SHORTFALL] += (R[TARGET_ACCEPTANCE] - R[ACCEPTANCE] - R[MEAN_SHORTFALL]) / (count + 10.0)
            log_step = R[LOG_STEP_CENTRE] - R[MEAN_SHORTFALL] * sqrt(count) / 0.05
            R[MEAN_LOG_STEP] += (log_step - R[MEAN_LOG_STEP]) * c_exp(-0.75 * c_log(count))
            R[STEP] = c_exp(log_step)
    return FINISHED
