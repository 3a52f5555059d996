"""Runs a kernel that has outputs on many rows of numbers."""

from stanlite_runtime.context import GENERATOR, INTS, OK, OUTPUT, OUTPUT_SIZE, REALS, STEPS_LEFT
from stanlite_runtime.primitives import call_kernel, ints_at, must_stop, reals_at, simd
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def run_rows(
    kernel: int,
    context: int,
    first: int,
    count: int,
    rows: int,
    row_width: int,
    generators: int,
    weights: Reals,
    outputs: Reals,
    width: int,
    terms: int,
    statuses: Ints,
    steps_a_row: int,
) -> int:
    """Gives the first row that was stopped or whose outputs have another `width`, and otherwise `count`.

    The rows, their terms and their generators' states, if they have any, are given by address.
    """
    S = ints_at(context)
    for row in range(first, count):
        if generators != 0:
            state, given = ints_at(S[INTS] + 8 * S[GENERATOR]), ints_at(generators + 32 * row)
            for i in range(4):
                state[i] = given[i]
        withheld = max(S[STEPS_LEFT] - steps_a_row, 0)
        S[STEPS_LEFT] -= withheld
        point = reals_at(rows + 8 * row * row_width)
        statuses[row] = call_kernel(kernel, context, point, weights, weights, reals_at(terms + 32 * row))
        if must_stop(S, STEPS_LEFT):
            return row
        S[STEPS_LEFT] += withheld
        if statuses[row] == OK:
            if S[OUTPUT_SIZE] != width:
                return row
            R = reals_at(S[REALS] + 8 * S[OUTPUT])
            for i in simd(width):
                outputs[row * width + i] = R[i]
    return count
