"""Calls to a density's kernel: direct while they are known to be quick, and otherwise where Ctrl-C stops them.

Handing a call to a thread costs far more than most calls do. So a direct call gets as many steps as take a
moment at the pace last measured. If they run out, it starts again on a thread, which measures the pace anew.
"""

import ctypes
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler.execution import Loaded
from stanlite.protocols import FloatArray
from stanlite_runtime.context import LIMITED_KERNEL, MOST_STEPS, OVERRUNS, STEPS_LEFT, UNLIMITED
from stanlite_runtime.stopping import Flag, interruptibly, raise_if_stopped, stop_flag

_KernelFunction = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5)
_MOMENT = 0.1  # Seconds.
_LONGEST_DIRECT_ROW = 0.01
_LEEWAY = 16  # A row with this many times the measured steps may be in other loops, whose steps are slower.


def bound_call(address: int, context: int, *arrays: FloatArray) -> Callable[[], int]:
    """A call of the kernel at `address` on its point, weights, gradient and terms, which must outlive it."""
    arguments = map(ctypes.c_void_p, (context, *(array.ctypes.data for array in arrays)))
    return partial(_KernelFunction(address), *arguments)


def direct_steps(steps: int, seconds: float, rows: int) -> tuple[int, int]:
    """The steps for a direct call, and for each of its rows, going by a measured call. They are 0 if it was slow."""
    in_all = int((steps + 1) * _MOMENT / max(seconds, 1e-6)) if seconds < _LONGEST_DIRECT_ROW * rows else 0
    return in_all, min(in_all, _LEEWAY * (steps // rows + 1))


class NativeKernel:
    """The `Kernel` of a compiled density. After an exception it may still be running, and must not be used again."""

    def __init__(self, loaded: Loaded, dim: int, threads: int = 1, most_steps: int | None = None) -> None:
        self.workspace = loaded.workspace()
        self.address = loaded.executable.module.address("kernel")
        if threads > 1:
            from stanlite.compiler.teams import start_team

            self.address = start_team(self.workspace, loaded, dim, threads)
        if most_steps is not None:
            self.workspace.state[[LIMITED_KERNEL, MOST_STEPS]] = self.address, most_steps
            self.address = _limiter()
        self.context = self.workspace.context
        # A call at one point goes through these, whose addresses are taken only once.
        self.point, self.gradient, self.weights, self.terms = (np.zeros(size) for size in (dim, dim, 3, 4))
        self._call = bound_call(
            self.address, self.context, self.point, self.weights, self.gradient, self.terms
        )
        self._state = self.workspace.state.data  # Quicker to index than the array.
        self._prints = loaded.executable.code.prints  # A line must not be printed twice.
        self._steps = self._steps_a_row = 0  # For a direct call.

    @property
    def overruns(self) -> int:
        """How many points were rejected for taking more than `most_steps`."""
        return int(self._state[OVERRUNS])

    def watch(self, flag: Flag) -> None:
        self.workspace.watch(flag)

    def call(self) -> int:
        """The status at `point`."""
        if self._steps:
            self._state[STEPS_LEFT] = self._steps_a_row
            status = self._call()
            if self._state[STEPS_LEFT] >= 0:
                return status
        return interruptibly(partial(self._measured, self._call, 1))

    def run_rows(
        self,
        points: FloatArray,
        weights: FloatArray,
        gradients: FloatArray,
        terms: FloatArray,
        statuses: NDArray[np.int64],
    ) -> None:
        run = _batch_runner()

        def run_from(first: int, steps_a_row: int = UNLIMITED) -> int:
            point, gradient, term = (array[first:].ctypes.data for array in (points, gradients, terms))
            count, rest = len(points) - first, statuses[first:]
            return run(self.address, self.context, count, point, weights, gradient, term, rest, steps_a_row)

        done = 0
        if self._steps and stop_flag() is None:
            self._state[STEPS_LEFT] = self._steps
            done = run_from(0, self._steps_a_row)
        if done < len(points):
            interruptibly(partial(self._measured, partial(run_from, done), len(points) - done))

    def _measured(self, call: Callable[[], int], rows: int) -> int:
        self.workspace.watch(stop_flag())
        self._state[STEPS_LEFT], began = UNLIMITED, time.perf_counter()
        result = call()
        seconds, steps = time.perf_counter() - began, UNLIMITED - self._state[STEPS_LEFT]
        self.workspace.watch(None)
        raise_if_stopped()
        self._steps, self._steps_a_row = (0, 0) if self._prints else direct_steps(steps, seconds, rows)
        return result


@cache
def _limiter() -> int:
    from stanlite_runtime.context import within_steps
    from stanlite_runtime.jit.native import routine_module

    return routine_module(within_steps).address("within_steps")


@cache
def _batch_runner() -> Callable[..., int]:
    from stanlite_runtime.context import run_batch
    from stanlite_runtime.jit.native import compile_routine

    return compile_routine(run_batch)
