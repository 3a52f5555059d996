"""Threads that each run one share of a kernel. The caller runs the first, and adds up the results in order.

They wait on locks that are given by address, with the C functions that take and release them.
"""

from stanlite_runtime.context import DIM, FATAL, OK, SHARES, STEPS_LEFT, STOP_FLAG, TEAM, weighted_total
from stanlite_runtime.primitives import INF, address_of, call_back, call_kernel, ints_at, reals_at, simd
from stanlite_runtime.subset import Ints, Reals, routine

# The ints of a team, `T`. Each helper's follow them.
KERNEL, ACQUIRE, RELEASE, HAS_GRADIENT, DISMISSED, POINT, WEIGHTS = 0, 1, 2, 3, 4, 5, 6
HELPERS = 7
# The ints of a helper: its memory, the locks that start it and that tell of its end, and its kernel's status.
CONTEXT, GRADIENT, TERMS, START, DONE, STATUS = 0, 1, 2, 3, 4, 5
HELPER_SIZE = 6

# Trying for some tens of microseconds costs about as much as being put to sleep and woken.
_TRIES = 1000


@routine
def _wait_for(T: Ints, lock: int) -> None:
    for _ in range(_TRIES):
        if call_back(T[ACQUIRE], lock, 0, 0) & 1:  # It gives a C int, so the upper bits mean nothing.
            return
    call_back(T[ACQUIRE], lock, 1, 0)


@routine
def serve(T: Ints, own: int) -> None:
    """The life of the helper whose ints start at `own`."""
    _wait_for(T, T[own + START])
    while T[DISMISSED] == 0:
        point, weights = reals_at(T[POINT]), reals_at(T[WEIGHTS])
        gradient, terms = reals_at(T[own + GRADIENT]), reals_at(T[own + TERMS])
        T[own + STATUS] = call_kernel(T[KERNEL], T[own + CONTEXT], point, weights, gradient, terms)
        call_back(T[RELEASE], T[own + DONE], 0, 0)
        _wait_for(T, T[own + START])


@routine
def lead(context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    """A kernel itself, whose context is that of the first share."""
    S = ints_at(context)
    T, shares = ints_at(S[TEAM]), S[SHARES]
    end = HELPERS + HELPER_SIZE * (shares - 1)
    T[POINT], T[WEIGHTS] = address_of(point), address_of(weights)
    for own in range(HELPERS, end, HELPER_SIZE):
        theirs = ints_at(T[own + CONTEXT])
        theirs[STEPS_LEFT], theirs[STOP_FLAG] = S[STEPS_LEFT], S[STOP_FLAG]
        call_back(T[RELEASE], T[own + START], 0, 0)
    status = call_kernel(T[KERNEL], context, point, weights, gradient, terms)
    for own in range(HELPERS, end, HELPER_SIZE):
        _wait_for(T, T[own + DONE])
        status, theirs = max(status, T[own + STATUS]), ints_at(T[own + CONTEXT])
        S[STEPS_LEFT] = min(S[STEPS_LEFT], theirs[STEPS_LEFT])
    if status == FATAL:
        # One thread might have been rejected before it came so far, so one thread decides.
        S[SHARES] = 1
        status = call_kernel(T[KERNEL], context, point, weights, gradient, terms)
        S[SHARES] = shares
        return status
    if status != OK:
        terms[0] = -INF
        return status
    for own in range(HELPERS, end, HELPER_SIZE):
        their_gradient, their_terms = reals_at(T[own + GRADIENT]), reals_at(T[own + TERMS])
        for part in range(1, 4):
            terms[part] += their_terms[part]
        for i in simd(S[DIM] * T[HAS_GRADIENT]):
            gradient[i] += their_gradient[i]
    terms[0] = weighted_total(weights, terms)
    return OK
