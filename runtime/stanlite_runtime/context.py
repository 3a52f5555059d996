"""The ints through which generated code finds its memory and reaches Python; generated code calls them `S`."""

import ctypes

from stanlite_runtime.primitives import INF, call_back, call_kernel, ints_at, must_stop, reals_at, simd
from stanlite_runtime.subset import Ints, Reals, routine

# Addresses.
REALS, INTS, ADJOINTS, CALLBACK = 0, 1, 2, 3
# Offsets into those memories.
TOP, LIMIT, INT_TOP, INT_LIMIT, SAVED, SAVED_INTS, GENERATOR = 4, 5, 6, 7, 8, 9, 10
OUTPUT, OUTPUT_SIZE, DIM = 11, 12, 13
# What a subroutine is given, and where free memory starts before and after it.
ARGUMENT, CALL_TOP, CALL_INT_TOP = 14, 15, 16
# Where threads divide a density: which share this is, of how many, and the address of their team.
SHARE, SHARES, TEAM = 17, 18, 19
# For `must_stop`: how many more times it may be asked, and the address of a flag. The last is one that is never set.
STEPS_LEFT, STOP_FLAG, NO_STOP = 20, 21, 22
UNLIMITED = 2**62
# Of a recursive function: the frame that it has saved or is to go on from, and the number of the one that it calls.
FRAME, CALLEE = 23, 24
GROUP_WEIGHTS = 25  # The offset, among the reals, of the weights of the groups of terms.
DISCARD = 26  # How far beyond each adjoint there is a word that nothing reads.
# For `within_steps`: the kernel that it calls, the steps that a call may take, and how many calls needed more.
LIMITED_KERNEL, MOST_STEPS, OVERRUNS = 27, 28, 29
CONTEXT_SIZE = 30
# The ints of a solver's job. First, where its function finds its rows, its results and its leading scalars.
ROWS, RESULTS, SCALARS = 0, 1, 2
FREE, FREE_INTS = 3, 4  # Where the function's own memory starts.
REACHED = 5  # How many output times are done.
CAPTURED = 6  # From here on, whatever else the function needs from its caller.

OK, REJECTED, FATAL = 0, 1, 2
FULL = 3  # The work space ran out: grow it, and start again.
CALLING = -1  # A recursive function waits for a call.
GROW = -1  # In place of a message's number, asks the callback for more work space.

Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


def _notify_from_python(S: Ints, site: int, offset: int, size: int) -> int:
    return int(Callback(int(S[CALLBACK]))(site, offset, size))


@routine(inline=True, python=_notify_from_python)
def notify(S: Ints, site: int, offset: int, size: int) -> int:
    return call_back(S[CALLBACK], site, offset, size)


@routine
def fill(R: Reals, start: int, count: int, value: float) -> None:
    for i in simd(count):
        R[start + i] = value


@routine
def fill_ints(I: Ints, start: int, count: int, value: int) -> None:
    for i in simd(count):
        I[start + i] = value


@routine
def any_nonzero(R: Reals, start: int, count: int) -> bool:
    i = 0
    while i < count and R[start + i] == 0.0:
        i += 1
    return i < count


@routine
def _total_of_counted(weights: Reals, terms: Reals) -> float:
    total = 0.0
    for part in range(3):
        if weights[part] != 0.0:
            total += weights[part] * terms[1 + part]
    return total


@routine(inline=True)
def weighted_total(weights: Reals, terms: Reals) -> float:
    """In which a weight of zero leaves out even a part that is not finite."""
    total = weights[0] * terms[1] + weights[1] * terms[2] + weights[2] * terms[3]
    if total != total:
        return _total_of_counted(weights, terms)
    return total


@routine
def within_steps(context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    """A kernel itself, which rejects a point that takes too many steps."""
    S = ints_at(context)
    withheld = max(S[STEPS_LEFT] - S[MOST_STEPS], 0)
    S[STEPS_LEFT] -= withheld
    status = call_kernel(S[LIMITED_KERNEL], context, point, weights, gradient, terms)
    if withheld > 0 and S[STEPS_LEFT] < 0:
        S[OVERRUNS] += 1
        status, terms[0] = REJECTED, -INF
    S[STEPS_LEFT] += withheld
    return status


@routine
def run_batch(
    kernel: int,
    context: int,
    count: int,
    points: int,
    weights: Reals,
    gradients: int,
    terms: int,
    statuses: Ints,
    steps_a_row: int,
) -> int:
    """Rows of points, gradients and terms are given by address. Gives how many were done before any stop."""
    S = ints_at(context)
    for row in range(count):
        step, withheld = 8 * row * S[DIM], max(S[STEPS_LEFT] - steps_a_row, 0)
        S[STEPS_LEFT] -= withheld
        point, gradient = reals_at(points + step), reals_at(gradients + step)
        statuses[row] = call_kernel(kernel, context, point, weights, gradient, reals_at(terms + 32 * row))
        if must_stop(S, STEPS_LEFT):
            return row
        S[STEPS_LEFT] += withheld
    return count
