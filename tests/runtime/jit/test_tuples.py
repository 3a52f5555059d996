"""Tuples that cross a call between separately compiled routines."""

import math

import pytest

from stanlite_runtime import modified_bessel
from stanlite_runtime.jit.native import compile_routine


def test_ignoring_a_third_float_does_not_spoil_later_calls():
    # Each uses one of the same three floats. On x86-64 an unused third must not fill the x87 stack.
    first, third = map(compile_routine, (modified_bessel.log_bessel_i, modified_bessel.log_bessel_i_slope_x))
    for _ in range(20):
        first(0.5, 1.0)
        assert third(0.5, 1.0) == pytest.approx(1 / math.tanh(1) - 0.5)
