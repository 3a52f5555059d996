"""How near three gradients come to a loop of only their loads and special functions.

    python -m benchmarks.kernel_limits [--rows N]

A limit reads each datum once and calls the runtime's own vector functions, and sums the results so that none is
dropped. It has no other arithmetic and no store, and is the quicker of two ways of unrolling. The kernels run with the
passes of `SUMMARIES` off, so neither merged rows nor sufficient statistics shorten their work, and then with them
all. The logistic kernel takes one logarithm for a product of many rows, so it has a stricter limit too, with none.
"""

import argparse
import time
from collections.abc import Callable, Set
from functools import partial
from pathlib import Path

import numpy as np

import stanlite
from benchmarks import simulate
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.pipeline import OPTIMISATIONS
from stanlite.compiler.program import CompiledProgram
from stanlite_runtime.jit.native import compile_source

SUMMARIES = {"statistics", "repeats", "nests", "totals", "designs"}
PROGRAMS = Path(__file__).with_name("programs")
GROUPED_NORMAL = """
data { int N, J; array[N] int<lower=1, upper=J> group; vector[N] y; }
parameters { vector[J] effect; real<lower=0> sigma; }
model { effect ~ std_normal(); y ~ normal(effect[group], sigma); }
"""
REPEAT = """
from stanlite_runtime.primitives import call_kernel
from stanlite_runtime.subset import Reals

def repeat(kernel: int, context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals, calls: int) -> int:
    failed = 0
    for _ in range(calls):
        failed |= call_kernel(kernel, context, point, weights, gradient, terms)
    return failed
"""
LIMIT = """
from stanlite_runtime.elementary import decay, log1p_exp, log_of_normal
from stanlite_runtime.primitives import accumulate, long_simd, simd
from stanlite_runtime.subset import Ints, Reals

def limit(R: Reals, I: Ints, n: int, calls: int) -> float:
    total = 0.0
    for _ in range(calls):
        for i in {loop}(n):
            total = accumulate(total, {term})
    return total
"""
_ROW = "R[i] + R[n + i] + R[2 * n + i] + R[3 * n + i] + R[4 * n + i]"  # Four predictors and the outcome.
TERMS = {
    "logistic": {"exp and log1p": f"log1p_exp({_ROW})", "exp alone": f"decay({_ROW})"},
    "mixture": {"three exp and a log": "log_of_normal(decay(R[i]) + decay(R[i] + 1.0) + decay(R[i] + 2.0))"},
    "grouped normal": {"a gather": "R[i] + R[n + I[i]]"},
}


def kernel_of(code: str, data: simulate.Data, passes: Set[str]) -> Callable[[int], object]:
    model = stanlite.Model(code=code, data=data)
    density = ProgramDensity(CompiledProgram(model._program, passes), model.data, None)
    kernel, repeat = density.kernel(gradient=True), compile_source(REPEAT, ["repeat"]).function("repeat")
    point = np.random.default_rng(0).uniform(-0.5, 0.5, model.dim)

    def run(calls: int) -> None:
        if repeat(kernel.address, kernel.context, point, np.ones(3), np.empty(model.dim), np.empty(4), calls):
            raise RuntimeError("the point is rejected")

    return run


def least_seconds(runs: list[Callable[[int], object]], calls: int) -> list[float]:
    """Of one call of each. They take turns, so a busy machine slows all alike."""
    seconds = np.empty((15, len(runs)))
    for turn, position in np.ndindex(seconds.shape):
        start = time.thread_time()
        runs[position](calls)
        seconds[turn, position] = time.thread_time() - start
    return list(seconds.min(axis=0) / calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=3000)
    rows, random = parser.parse_args().rows, np.random.default_rng(1)
    grouped = simulate.hierarchical(random, rows)
    cases = {
        "logistic": ((PROGRAMS / "logistic.stan").read_text(), simulate.logistic(random, rows)),
        "mixture": ((PROGRAMS / "mixture.stan").read_text(), simulate.mixture(random, rows)),
        "grouped normal": (GROUPED_NORMAL, {key: grouped[key] for key in ("N", "J", "group", "y")}),
    }
    memory = random.normal(size=5 * rows + 100), np.asarray(grouped["group"], np.int64)
    print("| Kernel | ns a row | Limit | ns a row | Share | With all passes |\n" + "| --- " * 6 + "|")
    for name, case in cases.items():
        kernels = [kernel_of(*case, passes) for passes in (OPTIMISATIONS - SUMMARIES, OPTIMISATIONS)]
        for label, term in TERMS[name].items():
            texts = (LIMIT.format(loop=loop, term=term) for loop in ("simd", "long_simd"))
            limits = [
                partial(compile_source(text, ["limit"]).function("limit"), *memory, rows) for text in texts
            ]
            ours, usual, *others = (
                1e9 * each / rows for each in least_seconds([*kernels, *limits], 1 + 10**6 // rows)
            )
            best = min(others)
            print(f"| {name} | {ours:.2f} | {label} | {best:.2f} | {best / ours:.0%} | {best / usual:.0%} |")


if __name__ == "__main__":
    main()
