"""What the solvers share: how they call a generated function, and how they fail.

Numbers travel in *rows* of one width: a value, then its derivatives in each direction, then padding. A
generated function maps rows to rows, adding the derivatives in its own parameters to the columns that are
theirs. A solver's *table* has a row for each number in its answer. A solver that needs a Jacobian is given
a second function for that, which holds the parameters fixed and has a column for each of its inputs.

Every solver is called as `solver(R, I, G, S, job, *functions, *operands)`, and returns a status or a failure.
"""

from stanlite_runtime.context import (
    ARGUMENT,
    CALL_INT_TOP,
    CALL_TOP,
    FREE,
    FREE_INTS,
    FULL,
    LIMIT,
    OK,
    REACHED,
    RESULTS,
    ROWS,
    SCALARS,
)
from stanlite_runtime.linalg.kernels import add_scaled, fill
from stanlite_runtime.primitives import address_of, call_subroutine, float_bits
from stanlite_runtime.subset import Ints, Reals, routine

# Failures. They follow the statuses, which a solver passes on from the function.
TOO_MANY_STEPS, STALLED, NOT_FINITE = 4, 5, 6

EPSILON = 2.0**-52
# Vectors are padded to a multiple of this, and hot loops take so many at a time: they then have no remainder.
LANES = 8


@routine(inline=True, python=lambda R, offset: offset)
def _aligned(R: Reals, offset: int) -> int:
    """A vector that straddles two cache lines cannot be read back quickly after it is written."""
    return offset + (-(address_of(R) >> 3) - offset) % LANES


@routine
def reserve(R: Reals, I: Ints, S: Ints, job: int, count: int) -> tuple[int, int]:
    """A status, and the offset of `count` zeros."""
    scalars = S[CALL_TOP]
    work = _aligned(R, scalars + 2)
    if count < 0 or work + count > S[LIMIT]:
        return FULL, 0
    I[job + SCALARS], I[job + FREE], I[job + FREE_INTS] = scalars, work + count, S[CALL_INT_TOP]
    I[job + REACHED] = 0
    fill(R, work, count, 0.0)
    return OK, work


@routine(inline=True)
def evaluate(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int, t: float, rows: int, results: int
) -> int:
    R[I[job + SCALARS]] = t
    I[job + ROWS], I[job + RESULTS] = rows, results
    S[ARGUMENT], S[CALL_TOP], S[CALL_INT_TOP] = job, I[job + FREE], I[job + FREE_INTS]
    return call_subroutine(f, R, I, G, S)


@routine(inline=True)
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@routine(inline=True)
def larger_bits(bits: int, x: float) -> int:
    """A running maximum of magnitudes. Their bits sort as they do, with NaN on top, and ints vectorise."""
    return max(bits, float_bits(abs(x)))


@routine
def set_values(R: Reals, rows: int, width: int, values: int, stride: int, count: int) -> None:
    for i in range(count):
        R[rows + i * width] = R[values + i * stride]


@routine
def seed(R: Reals, rows: int, width: int, count: int) -> None:
    """Gives each row a direction of its own."""
    for i in range(count):
        R[rows + i * width + 1 + i] = 1.0


@routine
def eliminate(R: Reals, a: int, n: int, b: int, width: int) -> bool:
    """Overwrites the rows of B with those of inverse(A) B, and spoils A. False if A is singular."""
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(R[a + i * n + j]) > abs(R[a + best * n + j]):
                best = i
        pivot = R[a + best * n + j]
        if not abs(pivot) > 0.0:
            return False
        _raise_row(R, a + j * n + j, a + best * n + j, n - j, 1.0 / pivot)
        _raise_row(R, b + j * width, b + best * width, width, 1.0 / pivot)
        for i in range(j + 1, n):
            factor = R[a + i * n + j]
            if factor != 0.0:
                add_scaled(R, a + i * n + j, R, a + j * n + j, n - j, -factor)
                add_scaled(R, b + i * width, R, b + j * width, width, -factor)
    for j in range(n - 1, 0, -1):
        for i in range(j):
            if R[a + i * n + j] != 0.0:
                add_scaled(R, b + i * width, R, b + j * width, width, -R[a + i * n + j])
    return True


@routine(inline=True)
def _raise_row(R: Reals, upper: int, lower: int, count: int, scale: float) -> None:
    for k in range(count):
        held = R[lower + k]
        R[lower + k] = R[upper + k]
        R[upper + k] = scale * held


@routine
def slopes(
    R: Reals, I: Ints, G: Reals, S: Ints, job: int, f: int,
    n: int, width: int, states: int, stride: int, times: int, count: int, out: int,
) -> int:  # fmt: skip
    """The values of `f` at `count` times and states."""
    status, rows = reserve(R, I, S, job, 2 * n * width)
    for k in range(count):
        if status == OK:
            set_values(R, rows, width, states + k * n * stride, stride, n)
            status = evaluate(R, I, G, S, job, f, R[times + k], rows, rows + n * width)
            set_values(R, out + k * n, 1, rows + n * width, width, n)
    return status


@routine
def tabled_forward(
    R: Reals, I: Ints, table: int, count: int, width: int, _x: int, _size: int, result: int, _scratch: int
) -> int:
    set_values(R, result, 1, table, width, count)
    return 0


@routine
def tabled_reverse(
    R: Reals, I: Ints, G: Reals,
    table: int, count: int, width: int, x: int, size: int, result: int, _scratch: int, active: int,
) -> None:  # fmt: skip
    if active & 2 != 0:
        for i in range(count):
            add_scaled(G, x, R, table + i * width + 1, size, G[result + i])
