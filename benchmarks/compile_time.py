"""Compile time of generated kernels: the two back ends on the same text.

Run `python benchmarks/compile_time.py [NUMBER_OF_LOOPS ...]`. Times are CPU seconds. Each side has first
compiled a small kernel, so neither pays for its imports, or for routines that a cache would hold.
"""

import argparse
import itertools
import math
import os
import tempfile
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from stanlite_runtime.jit import native, numba_modules

IMPORTS = """
from stanlite_runtime.elementary import exp, inv_logit, log, log1p_exp
from stanlite_runtime.primitives import isfinite, simd
"""
# The loops of a regression's log density and gradient.
LOOPS = [
    "for i in simd(n):\n R[y + i] = a + b * R[x + i]",
    "for i in simd(n):\n z = (R[x + i] - R[y + i]) * b\n bad |= not isfinite(z)\n"
    " total -= 0.5 * z * z\n G[y + i] += z * b\n slope += z * z",
    "for i in simd(n):\n slope += G[y + i] * R[x + i]",
    "for i in simd(n):\n eta = a + b * R[x + i]\n"
    " total -= log1p_exp(-eta)\n slope += inv_logit(-eta) * R[x + i]",
    "for i in range(n):\n G[x + I[i]] += G[y + i]",
]
SIZE = 1000


def kernel_text(loops: int) -> str:
    lines = ["total = 0.0", "bad = False"]
    for position, loop in enumerate(itertools.islice(itertools.cycle(LOOPS), loops)):
        lines += [
            f"n, x, y = I[{SIZE + 3 * position}], I[{SIZE + 3 * position + 1}], I[{SIZE + 3 * position + 2}]"
        ]
        lines += [f"a = R[{position}]", "b = exp(a)", "if not b > 0.0:", " return 0.0", "total += log(b)"]
        lines += ["slope = 0.0", *loop.splitlines(), f"G[{position}] += slope * b"]
    lines.append("return 0.0 if bad else total")
    return "def kernel(R: Reals, I: Ints, G: Reals) -> float:\n" + "".join(f" {line}\n" for line in lines)


def compiled(backend: ModuleType, text: str) -> Callable[..., Any]:
    return backend.compile_source(IMPORTS + text, ["kernel"]).function("kernel")


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def run(kernel: Callable[..., Any], loops: int) -> tuple[float, float]:
    """The least time of a call, and its value."""
    rng = np.random.default_rng(0)
    reals = rng.normal(size=4 * SIZE)
    ints = np.concatenate([rng.integers(0, 50, SIZE), np.tile([SIZE, SIZE, 3 * SIZE], loops)])
    return min(timed(kernel, reals.copy(), ints, np.zeros_like(reals)) for _ in range(50))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loops", type=int, nargs="*", default=[5, 15, 60])
    sizes = parser.parse_args().loops
    warm_up = kernel_text(len(LOOPS)) + " # Not one of the kernels that are timed.\n"
    compiled(numba_modules, warm_up)
    compiled(native, warm_up)
    print("| loops | lines | llvm compiles | numba compiles | llvm runs | numba runs |")
    print("| --- " * 6 + "|")
    for loops in sizes:
        text = kernel_text(loops)
        (our_compile, ours), (their_compile, theirs) = (
            timed(compiled, native, text),
            timed(compiled, numba_modules, text),
        )
        (our_run, our_value), (their_run, their_value) = run(ours, loops), run(theirs, loops)
        if not math.isclose(our_value, their_value, rel_tol=1e-9):
            raise SystemExit(f"the kernels disagree: {our_value} and {their_value}")
        print(
            f"| {loops} | {len(text.splitlines())} | {our_compile:.2f} s | {their_compile:.2f} s "
            f"| {our_run * 1e6:.0f} µs | {their_run * 1e6:.0f} µs |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["STANLITE_CACHE_DIR"] = empty_cache
        main()
