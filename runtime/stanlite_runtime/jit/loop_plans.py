"""How an innermost loop should be compiled."""

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

from stanlite_runtime import primitives
from stanlite_runtime.jit import machine
from stanlite_runtime.jit.locals import nodes_in
from stanlite_runtime.subset.routines import Routine

# Not `vectorize.enable` or `vectorize.width`: they let LLVM reorder any sum, and warn when it fails.
_MASKED_TAIL = '!"llvm.loop.vectorize.predicate.enable", i1 true'
# Interleaving, and the second vector loop that comes with it, cost much compile time and gain little.
_ONE_VECTOR = '!"llvm.loop.interleave.count", i32 1'
# The processor cannot look far enough ahead to overlap long chains, such as those of `exp`, by itself.
_TWO_VECTORS = '!"llvm.loop.interleave.count", i32 2'
_FOUR_VECTORS = '!"llvm.loop.interleave.count", i32 4'


class LoopPlan(NamedTuple):
    inline: bool  # Whether to copy in even the large inline routines.
    hints: list[str]


def plan_loop(loop: ast.For, global_named: Callable[[ast.expr], Any]) -> LoopPlan:
    nodes = (node for statement in loop.body for node in nodes_in(statement))
    callees = [global_named(node.func) for node in nodes if isinstance(node, ast.Call)]
    routines = [callee for callee in callees if isinstance(callee, Routine)]
    if not all(routine.inline for routine in routines):
        return LoopPlan(False, [_ONE_VECTOR])  # The call already stops it from vectorising.
    if isinstance(loop.iter, ast.Call) and global_named(loop.iter.func) is primitives.long_simd:
        return LoopPlan(True, [_FOUR_VECTORS])
    if _passes(loop, global_named) == 8 and not machine.has_feature("avx512f"):
        return LoopPlan(True, [_TWO_VECTORS])  # With four lanes, nothing is then left of the loop.
    # Masking the last vector spares a scalar copy of a long body. For a short body it is slower.
    masked = bool(routines) and machine.has_feature("avx512f")
    return LoopPlan(True, [_ONE_VECTOR, _MASKED_TAIL] if masked else [_ONE_VECTOR])


def converts_ints_singly() -> bool:
    """Whether a vector of ints would be taken apart to become floats."""
    return machine.has_feature("avx2") and not machine.has_feature("avx512dq")


def _passes(loop: ast.For, global_named: Callable[[ast.expr], Any]) -> Any:
    match loop.iter:
        case ast.Call(args=[ast.Constant(count)]):
            return count
        case ast.Call(args=[stop]):
            return global_named(stop)
    return None
