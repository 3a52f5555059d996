"""Slice sampling (Neal 2003) along differences of other points, above a level. It needs no gradient.

A *walker* is a row: a point, the log density that is sampled there (its *base*), and its *level*.
"""

from stanlite_runtime.context import OK
from stanlite_runtime.elementary import log
from stanlite_runtime.primitives import INF, address_of, call_kernel, must_stop, reals_at, sqrt
from stanlite_runtime.random import integer, uniform
from stanlite_runtime.subset import Ints, Reals, routine

# What the base is. The level is the rest of the target.
PRIOR, REFERENCE, POSTERIOR = 0, 1, 2
# The ints, `I`. The first two are for `must_stop`.
KERNEL, CONTEXT, DIM, BASE, EVALUATIONS, GENERATOR, INTS = 2, 3, 4, 5, 6, 7, 11
# The reals, `R`. From `VECTORS` on come a trial point, a direction, and the reference's centre and scale.
WEIGHTS, TERMS, TRIAL_BASE, TRIAL_LEVEL, VECTORS = 0, 3, 7, 8, 9

_MOST_SHRINKS = 40
_JUMPS, _ONE_COORDINATE = 0.1, 0.4  # Cumulative shares of the moves.


@routine
def _is_inside(I: Ints, R: Reals, height: float, floor: float) -> bool:
    """Whether the trial point has a base above `height` and a level above `floor`."""
    dim, base = I[DIM], 0.0
    if I[BASE] == REFERENCE:  # Student's t with 3 degrees of freedom in each coordinate, less its constant.
        for i in range(dim):
            z = (R[VECTORS + i] - R[VECTORS + 2 * dim + i]) / R[VECTORS + 3 * dim + i]
            base -= 2.0 * log(1.0 + z * z / 3.0)
        if not base > height:
            return False
    I[EVALUATIONS] += 1
    start = address_of(R)
    point, terms = reals_at(start + 8 * VECTORS), reals_at(start + 8 * TERMS)
    if call_kernel(I[KERNEL], I[CONTEXT], point, R, terms, terms) != OK:
        return False
    level = R[TERMS] - base
    if I[BASE] == PRIOR:
        base, level = R[TERMS + 1] + R[TERMS + 3], R[TERMS + 2]
    elif I[BASE] == POSTERIOR:
        base, level = R[TERMS], 0.0
    R[TRIAL_BASE], R[TRIAL_LEVEL] = base, level
    return base > height and level > floor and base + level < INF


@routine
def _move(I: Ints, R: Reals, walker: Reals, guides: Reals, guide_count: int, floor: float) -> None:
    dim, kind = I[DIM], uniform(I, GENERATOR)
    first = integer(I, GENERATOR, 0, guide_count - 1)
    second = (first + integer(I, GENERATOR, 1, guide_count - 1)) % guide_count
    direction, only = VECTORS + dim, -1
    width = 6.0 / sqrt(float(dim))  # Differences are longer than chords, and more so in many dimensions.
    if kind >= _JUMPS and kind < _ONE_COORDINATE:
        only, width = integer(I, GENERATOR, 0, dim - 1), 4.0
    for i in range(dim):
        gap = guides[first * dim + i] - guides[second * dim + i]
        R[direction + i] = gap if only < 0 or i == only else 0.0
    height = walker[dim] + log(uniform(I, GENERATOR))
    low = -width * uniform(I, GENERATOR)
    high = low + width
    # A whole difference leads from one mode to another, as a Metropolis move.
    for _ in range(1 if kind < _JUMPS else _MOST_SHRINKS):
        t = 1.0 if kind < _JUMPS else low + (high - low) * uniform(I, GENERATOR)
        for i in range(dim):
            R[VECTORS + i] = walker[i] + t * R[direction + i]
        if _is_inside(I, R, height, floor):
            for i in range(dim):
                walker[i] = R[VECTORS + i]
            walker[dim], walker[dim + 1] = R[TRIAL_BASE], R[TRIAL_LEVEL]
            return
        if t < 0.0:
            low = t
        else:
            high = t


@routine
def move_walkers(
    I: Ints, R: Reals, walkers: int, count: int, guides: Reals, guide_count: int, moves: int, floor: float
) -> None:
    """`walkers` is the address of `count` rows. `guides` are at least two points, which stay still."""
    for row in range(count):
        walker = reals_at(walkers + 8 * row * (I[DIM] + 2))
        for _ in range(moves):
            if must_stop(I, 0):
                return
            _move(I, R, walker, guides, guide_count, floor)
