"""Errors against known answers, and whether the error bars hold: `python -m benchmarks.evidence.calibration`."""

import math
import time
from argparse import ArgumentParser
from typing import NamedTuple

import numpy as np

import stanlite
from benchmarks.evidence.cases import Case, add_arguments, cases_in


class Run(NamedTuple):
    error: float
    std_error: float  # With the truth's own uncertainty.
    reliable: bool
    seconds: float


def run(case: Case, method: str, tolerance: float, seed: int, verbose: bool) -> Run:
    start = time.process_time()
    try:
        result = case.model.evidence(method, tolerance, seed, threads=1)
    except stanlite.InferenceError as error:
        print(f"  {case.name}, seed {seed}: {error.problem}")
        return Run(math.inf, 1.0, False, time.process_time() - start)
    std_error = math.hypot(math.inf if result.std_error is None else result.std_error, case.uncertainty)
    if verbose and (not result.reliable or abs(case.error(result)) > 3.5 * std_error):
        print(f"  {case.name}, seed {seed}: {case.error(result):+.4f} ± {std_error:.4f}", *result.warnings)
    return Run(case.error(result), std_error, result.reliable, time.process_time() - start)


def row(name: str, runs: list[Run]) -> str:
    errors, std_errors, reliable, seconds = np.array(runs).T
    z = np.abs(errors / std_errors)
    cells = (
        f"{math.sqrt(np.mean(errors**2)):.4f}",
        f"{np.abs(errors).max():.4f}",
        f"{np.sum(z <= 2)}/{len(z)}",
        f"{math.sqrt(np.mean(z**2)):.2f}",
        f"{z[reliable > 0].max(initial=0):.1f}",
        f"{reliable.sum():.0f}/{len(z)}",
        f"{np.median(seconds):.2f}",
    )
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--tolerance", type=float, default=0.003)
    parser.add_argument("--seeds", type=int, default=1, help="how many, from 1")
    parser.add_argument("--most-dimensions", type=int, default=math.inf)
    parser.add_argument("--verbose", action="store_true", help="show each run that is unreliable or far off")
    arguments = parser.parse_args()
    cases = [
        c for c in cases_in(arguments.folder, arguments.only) if c.model.dim <= arguments.most_dimensions
    ]
    for method in arguments.methods:
        print(
            f"\n| {method} | RMS error | worst | within 2 s.e. | RMS z | worst reliable z | reliable | CPU s |"
        )
        print("| --- " * 8 + "|")
        pooled = []
        for case in cases:
            seeds = range(1, arguments.seeds + 1)
            runs = [run(case, method, arguments.tolerance, seed, arguments.verbose) for seed in seeds]
            print(row(case.name, runs), flush=True)
            pooled += runs
        print(row("all", pooled))


if __name__ == "__main__":
    main()
