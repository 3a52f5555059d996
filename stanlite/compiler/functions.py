"""The code of each version of a function: with its frame, optimised, and differentiated."""

from functools import cache

from stanlite.compiler import ir
from stanlite.compiler.autodiff.reverse import differentiate_function
from stanlite.compiler.ir import Block
from stanlite.compiler.passes import early, late
from stanlite.compiler.passes.simplify import simplify
from stanlite.compiler.passes.switches import Switches
from stanlite_runtime.context import ARGUMENT


def _framed(function: ir.Function) -> Block:
    """The frame has two names, so that no argument seems to depend on a result."""
    given, results = ir.new_frame("given"), ir.new_frame("results")
    return [
        *(ir.Load(frame, ir.CONTEXT, ARGUMENT) for frame in (given, results)),
        *(ir.Load(var, given, slot) for slot, var in function.parameters.items()),
        *function.body,
        *(ir.Store(results, slot, value, first=True) for slot, value in function.results.items()),
        ir.Notify(None, results, 0),
    ]


class Versions:
    def __init__(self, on: Switches) -> None:
        self._on = Switches(on.names - early.NEED_STAGES - late.NEED_STAGES)
        self._optimised, self._sweeps = cache(self._optimise), cache(self._differentiate)

    def _optimise(self, function: ir.Function) -> Block:
        stages = early.staged(_framed(function), self._on, lambda _: 0)
        return late.rearranged(stages, self._on, gradient=False, shared=False)[0].main

    def _differentiate(self, function: ir.Function, active: tuple[int, ...]) -> tuple[Block, Block]:
        return differentiate_function(self._optimised(function), [function.parameters[at] for at in active])

    def block(self, version: ir.Version) -> Block:
        function = version.subroutine
        if not isinstance(function, ir.Function):
            return simplify(function.body)
        if version.sweep == "value":
            return late.finished(self._optimised(function), self._on)
        forward, reverse = self._sweeps(function, version.active)
        return late.finished(forward if version.sweep == "forward" else reverse, self._on)
